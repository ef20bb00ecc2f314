"""Time the Kalman filter beside statsmodels, and Kalman reconciliation beside AutoETS.

    python scripts/bench_statespace.py --data FOLDER [likelihood] [tourism] [walmart]

FOLDER holds tourism_large.parquet and walmart_weekly.parquet, with key columns, `ds` and `y`.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch

import htsdl
from htsdl.statespace.arima import arima
from htsdl.statespace.inference import log_likelihood
from htsdl.statespace.structural import harmonics, structural


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, np.ndarray]:
    """The result, and the least wall-clock and CPU seconds."""
    times = []
    for _ in range(repeats):
        start = np.array([time.perf_counter(), time.process_time()])
        result = function()
        times.append(np.array([time.perf_counter(), time.process_time()]) - start)
    return result, np.min(times, 0)


def compare(task: str, ours: np.ndarray, peer: str, theirs: np.ndarray) -> None:
    for k, clock in enumerate(("wall-clock", "CPU time")):
        print(f"{task}, {clock}: htsdl {ours[k]:.3f} s, {peer} {theirs[k]:.3f} s, ratio {theirs[k] / ours[k]:.1f}")


def likelihood(data: Path | None, count: int = 1000, length: int = 228) -> None:
    """Each series has its own parameters and 2% gaps. Our time includes building the models; the peer's does not."""
    import statsmodels.api as sm

    random = np.random.default_rng(0)
    values = random.standard_normal((count, length)).cumsum(1) + 3 * np.sin(np.arange(length) * np.pi / 6)
    values[random.random(values.shape) < 0.02] = np.nan
    parameters = random.uniform(0.1, 0.4, (count, 4))
    p, y = torch.from_numpy(parameters), torch.from_numpy(values)
    cases = {
        "level, slope and season": (
            lambda: structural(*p.T, frequencies=harmonics(12, 5)),
            lambda each: sm.tsa.UnobservedComponents(
                each, "lltrend", freq_seasonal=[{"period": 12, "harmonics": 5}], use_exact_diffuse=True
            ),
        ),
        "ARIMA(2,1,1)": (
            lambda: arima(p[:, :2], p[:, 2:3], p[:, 3], differences=1),
            lambda each: sm.tsa.SARIMAX(each, order=(2, 1, 1), use_exact_diffuse=True),
        ),
    }
    for name, (build, peer) in cases.items():
        models = [peer(each) for each in values]
        ours, our_time = timed(lambda build=build: log_likelihood(build(), y), 5)
        theirs, their_time = timed(lambda models=models: [m.loglike(row) for m, row in zip(models, parameters)], 2)
        compare(f"Likelihood of {count:,} series, {name}", our_time, "statsmodels", their_time)
        print(f"  largest relative difference {np.abs(ours.numpy() / theirs - 1).max():.1e}")


def tourism(data: Path) -> None:
    from statsforecast.models import AutoETS

    panel = htsdl.read(data / "tourism_large.parquet", "state/zone/region*purpose", "ds", "y")
    base = htsdl.Pipeline(12, clusterer="none", forecaster="dlm", reconciler="none").fit(panel).predict().base
    covariance = base.step_covariance()
    _, ours = timed(lambda: htsdl.reconcile(base.mean, panel.hierarchy, "kalman", step_covariance=covariance), 3)
    tenth = panel.values[5::10].nan_to_num(0.0).numpy()
    AutoETS(season_length=12).forecast(tenth[0], 12)
    _, theirs = timed(lambda: [AutoETS(season_length=12).forecast(each, 12) for each in tenth])
    compare(f"Kalman reconciliation of {len(base.mean)} nodes", ours, f"AutoETS on {len(tenth)} nodes", theirs)


def walmart(data: Path) -> None:
    # A process of its own, so that the peak is this run's alone.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        print(pool.submit(_walmart, data).result())


def _walmart(data: Path) -> str:
    panel = htsdl.read(data / "walmart_weekly.parquet", "store*dept", "ds", "y")
    model = htsdl.Pipeline(13, reconciler="kalman").fit(panel)
    _, seconds = timed(lambda: model.reconciled("kalman"))
    rows = len(model.predict().to_frame())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return (
        f"Kalman reconciliation of {panel.hierarchy.n_nodes:,} nodes: {seconds[0]:.2f} s wall-clock, "
        f"{seconds[1]:.2f} s CPU time; the pipeline with {rows:,} rows of quantiles peaks at {peak:.2f} GB"
    )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (likelihood, tourism, walmart)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default all, or without --data the likelihood alone")
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    available = list(parts) if arguments.data else ["likelihood"]
    if wrong := set(arguments.parts) - set(available):
        parser.error(f"cannot run {min(wrong)}; choose from {', '.join(parts)}, and give --data for the last two")
    warnings.simplefilter("ignore")
    for part in arguments.parts or available:
        parts[part](arguments.data)
