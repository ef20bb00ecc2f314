"""Accuracy and speed of the default pipeline, and what its clusters contribute.

    python scripts/bench_forecasts.py accuracy --data FOLDER [NAME ...] [--peer]
    python scripts/bench_forecasts.py ablation --data FOLDER [NAME ...] [--seasons 2]
    python scripts/bench_forecasts.py speed    --data FOLDER [NAME ...] [--peer-nodes 60]

FOLDER holds `NAME.parquet` (key columns, `ds`, `y`) and a `catalog.json` that gives each name a `structure` and a
`horizon`. Optional are `file`, `rows` (a pandas query), `per`, `end`, `known` (the covariates), `country`, `peer`
(recorded `rmsse` and `wape`) and `best_published_scrps`. The peer is LightGBM where there are covariates or a country,
and otherwise AutoETS with MinT. Three back-to-back windows end at the last date. Each series starts at its first value
other than zero. Scores are taken within each level, then averaged over levels and windows.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peer
import torch
from torch import Tensor
from torch.nn.functional import pad

import htsdl
from htsdl.clustering.protocol import Clustering
from htsdl.data.panel import Panel
from htsdl.forecasting.blend.forecaster import Blend
from htsdl.metrics.distribution import scaled_crps
from htsdl.metrics.point import rmsse
from htsdl.pipeline.parts import build
from htsdl.runtime.settings import Runtime

PERCENTILES = [k / 100 for k in range(1, 100)]


@dataclass
class Shuffled:
    """The default clusters, with their members dealt out at random."""

    def fit(self, panel: Panel, runtime: Runtime) -> Clustering:
        generator, levels = torch.Generator().manual_seed(runtime.seed), []
        for clusters in build("clusterer", "anchored").fit(panel, runtime):
            order = clusters and torch.randperm(len(clusters.labels), generator=generator)
            levels.append(
                clusters and replace(clusters, labels=clusters.labels[order], memberships=clusters.memberships[order])
            )
        return tuple(levels)


def load(folder: Path, name: str, entry: dict[str, Any]) -> Panel:
    table = pd.read_parquet(folder / f"{entry.get('file', name)}.parquet")
    panel = read(table.query(entry["rows"]) if "rows" in entry else table, entry, end=entry.get("end"))
    bottom = panel.bottom.nan_to_num(0.0)
    early = (bottom != 0).cumsum(1) == 0
    return replace(panel, bottom=bottom.masked_fill(early, torch.nan), start=early.sum(1))


def read(table: pd.DataFrame, entry: dict[str, Any], end: str | None = None) -> Panel:
    drivers = {"covariates": entry.get("known"), "holidays": entry.get("country")}
    return htsdl.read(table, entry["structure"], "ds", "y", entry.get("per"), end=end, **drivers)


def table_of(history: Panel, horizon: int) -> pd.DataFrame:
    """The bottom rows, with the covariates, which run on over the horizon."""
    if not history.covariates:
        return history.to_frame()
    length = history.length + horizon
    series, column = np.nonzero(np.arange(length) >= history.start.numpy()[:, None])
    table = history.hierarchy.nodes.iloc[series - history.hierarchy.n_bottom].reset_index(drop=True)
    table["ds"] = history.calendar.dates(0, length)[column]
    table["y"] = pad(history.bottom, (0, horizon), value=torch.nan).numpy()[series, column]
    for name, covariate in history.covariates.items():
        values = history.driver(name, length).numpy()[series, column]
        table[name] = np.array(covariate.labels, object)[values.astype(int)] if covariate.labels else values
    return table


def windows(panel: Panel, horizon: int, seasons: int | None = None) -> Iterator[tuple[Panel, Tensor]]:
    """Each window's history, cut to `seasons` if given, and its actuals. The latest comes last."""
    for origin in range(panel.length - 3 * horizon, panel.length, horizon):
        history = panel.until(origin)
        if seasons:
            first = max(origin - seasons * max(panel.calendar.season, 6), 0)
            history = Panel.from_bottom(panel.hierarchy, panel.calendar.shifted(first), history.bottom[:, first:])
        yield history, panel.values[:, origin : origin + horizon].nan_to_num(0.0)


def scores(history: Panel, actual: Tensor, mean: Tensor) -> np.ndarray:
    """RMSSE, scaled by the one-step naive error, and WAPE."""
    by_node = rmsse(actual, mean, history.values).nan_to_num(torch.nan, torch.nan)
    levels = [level.nodes for level in history.hierarchy.levels]
    wape = [(actual - mean)[rows].abs().sum() / actual[rows].abs().sum() for rows in levels]
    return np.array([np.mean([by_node[rows].nanmean() for rows in levels]), np.mean(wape)])


def peer_scores(history: Panel, actual: Tensor) -> np.ndarray:
    """The peer's scores under each of its two settings."""
    if history.covariates or history.holidays:
        bottoms = (peer.lightgbm(history, actual.shape[1], loss)[0] for loss in ("tweedie", "l2"))
        return np.array([scores(history, actual, history.hierarchy.aggregate(torch.tensor(each))) for each in bottoms])
    base, residuals, _ = peer.auto_ets(history.values.numpy(), history.calendar.season, actual.shape[1])
    summing = history.hierarchy.summing_matrix.toarray()
    means = (peer.min_trace(summing, base, residuals, method) for method in ("mint_shrink", "wls_var"))
    return np.array([scores(history, actual, torch.from_numpy(mean)) for mean in means])


def accuracy(panel: Panel, entry: dict[str, Any], arguments: argparse.Namespace) -> dict[str, float]:
    horizon, ours, naive, theirs, covered = entry["horizon"], [], [], [], []
    for history, actual in windows(panel, horizon):
        forecast = htsdl.Pipeline(horizon).fit(history).predict()
        ours.append(scores(history, actual, forecast.mean))
        repeats = (history.values[:, torch.arange(horizon) % lag - lag] for lag in (1, panel.calendar.season))
        naive.append([scores(history, actual, mean.nan_to_num(0.0)) for mean in repeats])
        lower, upper = forecast.quantiles([0.1, 0.9]).unbind(-1)
        inside = ((lower <= actual) & (actual <= upper)).double()
        covered.append([inside[level.nodes].mean() for level in panel.hierarchy.levels])
        if arguments.peer or "peer" not in entry:
            theirs.append(peer_scores(history, actual))
    rival = min(np.mean(theirs, 0).tolist()) if theirs else [entry["peer"]["rmsse"], entry["peer"]["wape"]]
    score, best = np.mean(ours, 0), np.min([rival, *np.mean(naive, 0)], 0)
    quantiles = forecast.quantiles(PERCENTILES).movedim(-1, 0).flatten(1)
    crps = float(scaled_crps(actual.flatten(), quantiles, PERCENTILES))
    return {
        "rmsse/peer": score[0] / rival[0],
        "rmsse/best": score[0] / best[0],
        "wape/best": score[1] / best[1],
        "cover80": float(np.mean(covered)),
        "top80": float(np.mean(covered, 0)[0]),
        "scrps/published": crps / entry.get("best_published_scrps", np.nan),
    }


def ablation(panel: Panel, entry: dict[str, Any], arguments: argparse.Namespace) -> dict[str, float]:
    """Each variant's RMSSE, and its processor time, over the default's."""
    variants: dict[str, dict[str, Any]] = {
        "default": {},
        "none": {"clusterer": "none"},
        "by level": {"clusterer": "none", "forecaster": Blend(pooled=True)},
        "mix": {"adapter": "mix"},
        "random": {"clusterer": Shuffled()},
    }
    errors, seconds = dict.fromkeys(variants, 0.0), dict.fromkeys(variants, 0.0)
    for history, actual in windows(panel, entry["horizon"], arguments.seasons):
        for name, parts in variants.items():
            start = time.process_time()
            mean = htsdl.Pipeline(entry["horizon"], **parts).fit(history).predict().mean
            seconds[name] += time.process_time() - start
            errors[name] += scores(history, actual, mean)[0]
    row = {name: errors[name] / errors["default"] for name in list(variants)[1:]}
    return row | {f"time {name}": seconds[name] / seconds["default"] for name in ("none", "mix")}


def speed(panel: Panel, entry: dict[str, Any], arguments: argparse.Namespace) -> dict[str, float]:
    """From a data frame to means and three quantiles, against one setting of the peer for its means alone."""
    horizon, count, seconds = entry["horizon"], panel.hierarchy.n_nodes, []
    history = panel.until(panel.length - horizon)
    table = table_of(history, horizon)
    for _ in range(3):
        start = time.perf_counter()
        htsdl.Pipeline(horizon).fit(read(table, entry)).predict().to_frame()
        seconds.append(time.perf_counter() - start)
    if history.covariates or history.holidays:
        theirs = peer.lightgbm(history, horizon, "tweedie")[1]
    else:
        rows = np.random.default_rng(0).permutation(count)[: arguments.peer_nodes]
        theirs = peer.auto_ets(history.values.numpy()[rows], panel.calendar.season, horizon)[2] * count / len(rows)
    ours = float(np.median(seconds))
    return {"seconds": ours, "peer seconds": theirs, "speed-up": theirs / ours}


def main() -> None:
    parts: dict[str, Callable[..., dict[str, float]]] = {"accuracy": accuracy, "ablation": ablation, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*", help="by default, the sets with recorded peer scores")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--peer", action="store_true", help="run the peer even where its scores are recorded (slow)")
    parser.add_argument("--seasons", type=int, help="cut each history to this many seasons, of at least six steps")
    parser.add_argument("--peer-nodes", type=int, help="time AutoETS on a random sample of this many nodes")
    arguments = parser.parse_intermixed_args()

    catalog = json.loads((arguments.data / "catalog.json").read_text())
    names = arguments.names or [name for name, entry in catalog.items() if "peer" in entry]
    htsdl.Pipeline(7).fit(htsdl.example().until(60)).predict().to_frame()  # loads the compiled kernels
    rows = {n: parts[arguments.part](load(arguments.data, n, catalog[n]), catalog[n], arguments) for n in names}
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean().where(table.columns.str.endswith("80"), np.exp(np.log(table).mean()))
    print(table.round(3).to_string(na_rep=""), "\nThe mean is geometric, except of coverage.")


if __name__ == "__main__":
    main()
