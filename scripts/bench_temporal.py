"""Temporal hierarchies: the solver beside cvxpy, the memory across nodes and time, and the effect on accuracy.

    python scripts/bench_temporal.py solver
    python scripts/bench_temporal.py scale --data FOLDER
    python scripts/bench_temporal.py accuracy --data FOLDER

FOLDER holds NAME.parquet files and a catalog.json with the structure of each. Times are CPU times.
"""

import argparse
import json
import resource
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import htsdl
from htsdl.data.panel import Panel
from htsdl.reconciliation.fused.lasso import fused_lasso
from htsdl.reconciliation.fused.sparse_fused import PenaltySearch

# The spans, the horizon, and how the table is read where that is not the catalogue's way.
SETS = {
    "tourism_small": (4, 4, {}),
    "tourism_large": (12, 12, {}),
    "labour": (12, 12, {}),
    "aus_retail": (12, 12, {}),
    "traffic": (7, 14, {}),
    "wiki2": (7, 7, {}),
    "m5_store_dept": (7, 28, {}),
    "ae_demand": (52, 52, {"per": "measure", "structure": "component"}),
}


def timed(function: Callable[[], np.ndarray], repeats: int = 1) -> tuple[np.ndarray, float]:
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        result = function()
        seconds.append(time.process_time() - began)
    return result, float(np.median(seconds))


def solver(count: int = 200, period: int = 48) -> None:
    import cvxpy as cp

    hierarchy, random = htsdl.Hierarchy.temporal(period), np.random.default_rng(0)
    summing = hierarchy.summing_matrix.toarray()
    size = np.sqrt(summing.sum(1))
    shared = summing @ random.normal(size=(count, period, 200)).cumsum(1) / 8
    errors = shared + size[:, None] * random.normal(size=(count, len(size), 200))
    covariance = 0.8 * errors @ errors.transpose(0, 2, 1) / 200 + 0.2 * np.diag(size**2)
    base = 10 * size**2 + errors[..., 0]
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    design = whitening @ summing
    response = (whitening @ (base - base[:, -period:] @ summing.T)[..., None])[..., 0]
    mint = np.stack([np.linalg.lstsq(x, y, rcond=None)[0] for x, y in zip(design, response)])

    def ours(rows: int, penalties: np.ndarray) -> np.ndarray:
        x, lasso, fusion = torch.from_numpy(design[:rows]), *torch.from_numpy(penalties).expand(rows, -1, 2).unbind(2)
        return fused_lasso(x.mT @ x, torch.from_numpy(mint[:rows, None]), lasso, fusion)[:, 0].numpy()

    def theirs(rows: int, penalties: np.ndarray) -> np.ndarray:
        solutions = np.empty((rows, len(penalties), period))
        for row in range(rows):
            x, weights = cp.Variable(period), cp.Parameter(2, nonneg=True)
            sizes = cp.norm1(cp.multiply(1 / np.abs(mint[row]), x))
            jumps = cp.norm1(cp.multiply(1 / np.abs(np.diff(mint[row])), cp.diff(x)))
            fit = cp.sum_squares(response[row] - design[row] @ x)
            problem = cp.Problem(cp.Minimize(fit + weights[0] * sizes + weights[1] * jumps))
            for k, weights.value in enumerate(penalties):
                problem.solve(cp.CLARABEL, ignore_dpp=len(penalties) == 1)
                solutions[row, k] = x.value
        return solutions

    def objective(x: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        rows, target = len(x), mint[: len(x), None]
        fit = np.square(response[:rows, None] - x @ design[:rows].transpose(0, 2, 1)).sum(2)
        return (
            fit
            + penalties[:, 0] * np.abs(x / target).sum(2)
            + penalties[:, 1] * np.abs(np.diff(x) / np.diff(target)).sum(2)
        )

    path = (
        np.array(
            [
                (lasso, fusion)
                for fusion in PenaltySearch.fusions
                for lasso in PenaltySearch.lassos
                if 0 < lasso < np.inf
            ]
        )
        / 4
    )
    ours(1, path), theirs(1, path[:1])
    for label, rows, penalties in (
        ("one pair of penalties", count, np.array([[0.1, 0.1]])),
        ("a path", count // 10, path),
    ):
        fast, our_time = timed(partial(ours, rows, penalties), 5)
        slow, their_time = timed(partial(theirs, rows, penalties))
        gap = objective(fast, penalties) / objective(slow, penalties) - 1
        print(
            f"{label}, {rows} series by {len(penalties)}: {our_time * 1e3:.1f} ms, cvxpy {their_time * 1e3:.0f} ms, "
            f"{their_time / our_time:.0f} times the speed; objective relative to cvxpy's {gap.min():+.1e} to "
            f"{gap.max():+.1e}; {(fast == 0).mean():.0%} zeros"
        )


def read(folder: Path, name: str) -> Panel:
    entry = json.loads((folder / "catalog.json").read_text())[name]
    return htsdl.read(
        folder / f"{name}.parquet", **{"structure": entry["structure"], "time": "ds", "target": "y"} | SETS[name][2]
    )


def scale(folder: Path) -> None:
    for name in ("ae_demand", "tourism_large"):
        panel, (period, horizon, _) = read(folder, name), SETS[name]
        began = time.process_time()
        forecast = htsdl.Pipeline(horizon, temporal=period).fit(panel).predict()
        rows, seconds, gap = len(forecast.to_frame()), time.process_time() - began, 0.0
        for span, each in forecast.spans.items():
            sums = panel.hierarchy.aggregate(forecast.mean[panel.hierarchy.n_upper :].unflatten(1, (-1, span)).sum(2))
            gap = max(gap, float(((each.mean - sums).abs() / sums.abs().clamp(min=1e-300)).max()))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{name}: {rows:,} rows in {seconds:.1f} s, largest relative gap {gap:.1e}, peak memory {peak:.2f} GB")


def accuracy(folder: Path, names: list[str], windows: int) -> None:
    """The change in RMSE that `temporal` brings: the mean over levels of the geometric mean over their nodes."""
    rows = []
    for name in names:
        panel, (period, horizon, _) = read(folder, name), SETS[name]
        origins = [
            panel.length - k * horizon for k in range(1, windows + 1) if panel.length - k * horizon >= 2 * period
        ]
        errors = []
        for temporal in (None, period):
            means = [htsdl.Pipeline(horizon, temporal=temporal).fit(panel.until(at)).predict().mean for at in origins]
            errors.append(torch.cat([panel.values[:, at : at + horizon] - mean for at, mean in zip(origins, means)], 1))
        row = {"set": name, "temporal": period, "windows": len(origins)}
        for label, span in (("finest span", 1), ("coarsest span", period)):
            plain, joint = (each.unflatten(1, (-1, span)).sum(2).square().nanmean(1).log() / 2 for each in errors)
            change = (joint - plain).where((joint - plain).isfinite(), torch.nan)
            row[label] = f"{np.mean([change[level.nodes].nanmean().expm1() for level in panel.hierarchy.levels]):+.1%}"
        rows.append(row)
    print(pd.DataFrame(rows).to_string(index=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["solver", "scale", "accuracy"])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    parser.add_argument("--windows", type=int, default=3)
    options = parser.parse_args()
    if options.part == "solver":
        solver()
    elif options.data is None:
        parser.error(f"{options.part} needs --data")
    elif options.part == "scale":
        scale(options.data)
    else:
        accuracy(options.data, options.sets, options.windows)


if __name__ == "__main__":
    main()
