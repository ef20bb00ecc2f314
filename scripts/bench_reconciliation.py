"""Time building and reconciling M5's 42,840 nodes beside hierarchicalforecast.

    python scripts/bench_reconciliation.py --data FOLDER [build] [wls] [mint] [memory] [nonnegative]

FOLDER holds m5_full_56d.parquet. The base forecasts are each node's weekday means over the last four weeks, with noise
so that they do not add up. The file has 56 days, so the 500 residuals a node are simulated: bottom shocks of each
series' own size with a common factor, summed, plus noise of each node's own.
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import htsdl
from htsdl.data.panel import Panel

STRUCTURE = "state_id/store_id*cat_id/dept_id/item_id"
HORIZON = 28


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, np.ndarray]:
    """The result, and the least wall-clock and CPU seconds of `repeats` runs."""
    seconds = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        result = work()
        seconds.append((time.perf_counter() - wall, time.process_time() - cpu))
    return result, np.min(seconds, axis=0)


def report(name: str, fast: np.ndarray, slow: np.ndarray, remark: str) -> None:
    print(
        f"{name}: {fast[0]:.3f} s against {slow[0]:.2f} s, ratio {slow[0] / fast[0]:.1f} "
        f"(CPU {fast[1]:.3f} s against {slow[1]:.2f} s, ratio {slow[1] / fast[1]:.1f}); {remark}",
        flush=True,
    )


def difference(ours: np.ndarray, theirs: np.ndarray) -> str:
    return f"largest difference {np.max(np.abs(ours - theirs) / np.maximum(np.abs(ours), 1)):.0e}"


def slope(panel: Panel, base: np.ndarray, residuals: np.ndarray, result: np.ndarray, held: Any = False) -> float:
    """How far `result` is from the optimum of wls_var, checked apart from any solver.

    At the optimum the objective has no slope where a bottom series is free, and none downhill where it is `held`.
    """
    variance = np.mean(residuals**2, 1, keepdims=True)
    slopes = panel.hierarchy.summing_matrix.T @ ((result - base) / variance)
    slopes *= np.sqrt(variance[panel.hierarchy.n_upper :])
    return float(np.abs(np.where(held, slopes.clip(max=0), slopes)).max())


def read(frame: pd.DataFrame) -> Panel:
    return htsdl.read(frame, STRUCTURE, "ds", "y")


def problem(panel: Panel, dates: int) -> tuple[np.ndarray, np.ndarray]:
    rng, summing = np.random.default_rng(0), panel.hierarchy.summing_matrix
    values = panel.values.nan_to_num(0.0).numpy()
    size = values.std(1, keepdims=True) + 0.1
    base = np.tile(values[:, -28:].reshape(-1, 4, 7).mean(1), HORIZON // 7)
    base = np.abs(base + 0.3 * size * rng.normal(size=base.shape))
    shocks = rng.normal(size=(summing.shape[1], dates))
    shocks += 0.1 * rng.normal(size=dates)
    residuals = summing @ (shocks * size[-len(shocks) :])
    residuals += 0.3 * size * rng.normal(size=residuals.shape)
    return base, residuals


def build(frame: pd.DataFrame) -> None:
    from hierarchicalforecast.utils import aggregate

    _, ours = timed(lambda: read(frame).values, 3)
    hierarchy = read(frame).hierarchy
    spec, rooted = [["all", *level.keys] for level in hierarchy.levels], frame.assign(all="all")
    (table, _, _), theirs = timed(lambda: aggregate(rooted, spec, sparse_s=True))
    report("build", ours, theirs, f"{hierarchy.n_nodes:,} and {table.unique_id.nunique():,} nodes")


def wls(frame: pd.DataFrame) -> None:
    from hierarchicalforecast.methods import MinTraceSparse

    panel = read(frame)
    base, residuals = problem(panel, 56)
    residuals -= (
        residuals.mean(1, keepdims=True) - 1e-5
    )  # The peer's sparse form centres them, and refuses a zero mean.
    peer, zeros = MinTraceSparse("wls_var"), np.zeros_like(residuals)
    summing, hierarchy_of = panel.hierarchy.summing_matrix, htsdl.Hierarchy.from_summing_matrix
    result, ours = timed(lambda: htsdl.reconcile(base, hierarchy_of(summing), "wls_var", residuals=residuals), 3)
    other, theirs = timed(lambda: peer.fit_predict(S=summing, y_hat=base, y_insample=residuals, y_hat_insample=zeros))
    slopes = (slope(panel, base, residuals, each) for each in (result, other["mean"]))
    report(
        "wls_var from the summing matrix",
        ours,
        theirs,
        "{}; slopes within {:.0e} and {:.0e}".format(difference(result, other["mean"]), *slopes),
    )


def mint(frame: pd.DataFrame) -> None:
    from hierarchicalforecast.methods import MinTrace

    items = np.sort(frame.item_id.astype(str).unique())
    panel = read(frame[frame.item_id.isin(items[np.linspace(0, len(items) - 1, 239).astype(int)])])
    base, residuals = problem(panel, 500)
    result, ours = timed(lambda: htsdl.reconcile(base, panel.hierarchy, "mint_shrink", residuals=residuals), 5)
    peer, zeros = MinTrace("mint_shrink", num_threads=2), np.zeros_like(residuals)
    summing = panel.hierarchy.summing_matrix.toarray()
    other, theirs = timed(lambda: peer.fit_predict(S=summing, y_hat=base, y_insample=residuals, y_hat_insample=zeros))
    report(f"mint_shrink on {len(base):,} nodes", ours, theirs, difference(result, other["mean"]))


def memory(frame: pd.DataFrame) -> None:
    panel = read(frame)
    base, residuals = problem(panel, 500)
    _, seconds = timed(lambda: htsdl.reconcile(base, panel.hierarchy, "mint_shrink", residuals=residuals))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"mint_shrink on {len(base):,} nodes: {seconds[0]:.2f} s (CPU {seconds[1]:.2f} s), "
        f"whole process at most {peak / 1e9:.2f} GB"
    )


def nonnegative(frame: pd.DataFrame) -> None:
    panel = read(frame)
    base, residuals = problem(panel, 56)
    bottom = base[panel.hierarchy.n_upper :]
    bottom[np.random.default_rng(1).random(bottom.shape) < 0.1] *= -1
    arguments = base, panel.hierarchy, "wls_var"
    _, free = timed(lambda: htsdl.reconcile(*arguments, residuals=residuals), 3)
    result, bounded = timed(lambda: htsdl.reconcile(*arguments, residuals=residuals, nonnegative=True))
    held = result[-len(bottom) :] == 0
    breach = slope(panel, base, residuals, result, held)
    report("free against non-negative wls_var", free, bounded, f"{held.mean():.0%} at zero, slope within {breach:.0e}")


def main() -> None:
    parts = {part.__name__: part for part in (memory, build, wls, mint, nonnegative)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("parts", nargs="*", metavar="PART")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"There is no part {unknown.pop()}. Choose from: {', '.join(parts)}.")
    frame = pd.read_parquet(arguments.data / "m5_full_56d.parquet")
    # The peak of memory is the process's, so that part runs first.
    for name, part in parts.items():
        if name in (arguments.parts or parts):
            part(frame)


if __name__ == "__main__":
    main()
