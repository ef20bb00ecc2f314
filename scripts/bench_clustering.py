"""Time and score the clusterers.

python scripts/bench_clustering.py kmeans --data FOLDER          # beside tslearn, on two UCR sets
python scripts/bench_clustering.py levels --data FOLDER          # the default clusterer on whole hierarchies
python scripts/bench_clustering.py differentiable --data FOLDER  # its objective beside Algorithm 1's
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import htsdl
from htsdl.clustering.anchored import Anchored
from htsdl.clustering.differentiable import Differentiable
from htsdl.clustering.multilevel import Multilevel
from htsdl.data.panel import Panel
from htsdl.data.simulated.arma import simulate_arma
from htsdl.metrics.agreement import agreement
from htsdl.runtime.settings import Runtime

# tslearn needs about half a minute for one iteration on Trace.
ITERATIONS = {"ucr_italy_power": 10, "ucr_trace": 2}
BARYCENTER_STEPS = 5


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """The result, and the seconds on the clock and on the CPU."""
    clock, cpu = time.perf_counter(), time.process_time()
    result = call(*arguments)
    return result, time.perf_counter() - clock, time.process_time() - cpu


def read(folder: Path, name: str) -> Panel:
    entry = json.loads((folder / "catalog.json").read_text())[name]
    return htsdl.read(folder / f"{entry.get('file', name)}.parquet", entry["structure"], "ds", "y", entry.get("per"))


def kmeans(options: argparse.Namespace) -> None:
    """Both sides take the same k-means iterations and the same limit on L-BFGS within each, at gamma = 1."""
    with warnings.catch_warnings(action="ignore"):
        from tslearn.clustering import TimeSeriesKMeans

    for name in options.sets or ITERATIONS:
        table = pd.read_parquet(options.data / f"{name}.parquet")
        x = table.pivot(index="series", columns="ds", values="y").to_numpy(dtype=float)
        truth = table.groupby("series", observed=True)["label"].first().to_numpy()
        same = {"n_clusters": len(set(truth)), "max_iter": options.iterations or ITERATIONS[name], "tol": 0.0}
        rows = []
        for seed in range(options.seeds):
            models = {
                "htsdl": htsdl.SoftDTWKMeans(**same, barycenter_steps=BARYCENTER_STEPS, seed=seed),
                "tslearn": TimeSeriesKMeans(
                    **same, metric="softdtw", max_iter_barycenter=BARYCENTER_STEPS, random_state=seed
                ),
            }
            for side, model in models.items():
                if seed == 0:
                    model.fit(x[:: len(x) // 12, :8])
                _, clock, cpu = timed(model.fit, x)
                rows.append({"side": side, "clock": clock, "cpu": cpu, "ari": agreement(truth, model.labels_)["ari"]})
        runs = pd.DataFrame(rows)
        mean = runs.groupby("side").mean()
        ratio = mean.loc["tslearn"] / mean.loc["htsdl"]
        print(f"\n{name}: {same['max_iter']} iterations, mean of {options.seeds} seeds\n{mean.round(4)}")
        print("ARI by seed:", runs.round(4).groupby("side")["ari"].agg(list).to_dict())
        print(f"speed-up: {ratio['clock']:.0f} on the clock, {ratio['cpu']:.0f} in CPU time", flush=True)


def levels(options: argparse.Namespace) -> None:
    names = options.sets or ("wiki2", "traffic", "tourism_large", "walmart_weekly", "m5_full_56d")
    panels: dict[str, Callable[[], Panel]] = {name: lambda name=name: read(options.data, name) for name in names}
    if not options.sets:
        for members, lengths in ((550, (24, 120)), (5500, (24, 120)), (550, (240, 1200))):
            name = f"arma, {4 * members:,} hierarchies of up to {lengths[1]:,} steps"
            panels[name] = lambda members=members, lengths=lengths: simulate_arma(4, 4, members, lengths)
    Anchored().fit(simulate_arma(), Runtime())
    for name, make in panels.items():
        panel, clusterer = make(), Anchored()
        nodes = len(panel.values)
        clustering, clock, cpu = timed(clusterer.fit, panel, Runtime())
        counts, assign = [level.memberships.shape[1] for level in clustering if level], timed(clusterer.assign, panel)
        times = f"fit {clock:.2f} s ({cpu:.2f} CPU), assign {assign[1]:.2f} s ({assign[2]:.2f} CPU)"
        print(f"{name}: {nodes:,} nodes, {times}, clusters {counts}", flush=True)


def differentiable(options: argparse.Namespace) -> None:
    """Eq. 6 with hard labels and exact transport, for the same k. Algorithm 1 runs until it stops improving."""
    for name in options.sets or ("tourism_large", "us_gas", "wiki2", "co2_nations"):
        panel, values = read(options.data, name), []
        for seed in range(options.seeds):
            pair = Multilevel(n_clusters=8, max_iter=50, barycenter_steps=5, tol=1e-5), Differentiable(n_clusters=8)
            fits = [clusterer.fit(panel, Runtime(seed)) for clusterer in pair]
            values.append([sum(level.objective[-1][-1] for level in fit if level) for fit in fits])
        theirs, ours = np.mean(values, 0)
        print(f"{name}: Algorithm 1 {theirs:.2f}, differentiable {ours:.2f}, ratio {ours / theirs:.3f}", flush=True)


def main() -> None:
    parts = {"kmeans": kmeans, "levels": levels, "differentiable": differentiable}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, required=True, help="a folder of Parquet files with a catalog.json")
    parser.add_argument("--sets", nargs="*", help="only these data sets")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--iterations", type=int, help="of k-means, on both sides")
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
