"""What clusters are worth to a forecast, beside random clusters, one cluster for each level, and none.

    python scripts/bench_cluster_uses.py methods --data FOLDER   # each clusterer, on whole histories
    python scripts/bench_cluster_uses.py short --data FOLDER     # series with under a season of history
    python scripts/bench_cluster_uses.py promotions              # items with at most one promotion behind them
    python scripts/bench_cluster_uses.py network --data FOLDER   # DeepAR's time, for a fixed number of passes

Random clusters are the default's memberships dealt to other nodes, so they have the same number, sizes and softness.
Errors are RMSSE, scaled by the one-step naive error, and are shown against random clusters'. The latest `--skip`
horizons are left out, so that nothing is chosen on the dates of the forecasting benchmarks.
"""

import argparse
import json
import logging
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import htsdl
from htsdl.data.panel import Panel

SETS = ("tourism_large", "aus_retail", "us_gas", "wiki2", "traffic")


def default(**options):
    return replace(htsdl.Pipeline(1).clusterer, **options)


@dataclass
class Shuffled:
    clusterer: object

    def fit(self, panel, runtime):
        generator, levels = torch.Generator().manual_seed(runtime.seed), []
        for level in self.clusterer.fit(panel, runtime):
            if level is not None:
                order = torch.randperm(len(level.labels), generator=generator)
                level = replace(level, labels=level.labels[order], memberships=level.memberships[order])
            levels.append(level)
        return tuple(levels)


@dataclass
class Foreknown:
    """The clusters of the histories before they were cut short: what a perfect assignment would give."""

    whole: Panel

    def fit(self, panel, runtime):
        return default().fit(self.whole, runtime)


def rivals():
    return {"random": Shuffled(default()), "default": default(), "one": default(n_clusters=1), "none": "none"}


def windows(options, sets=SETS):
    """Each set's name, a seed, the history, and the actual values `[node, step]` after it."""
    catalog = json.loads((options.data / "catalog.json").read_text())
    for name in options.sets or sets:
        entry = catalog[name]
        table = pd.read_parquet(options.data / f"{entry.get('file', name)}.parquet")
        table = table[table["ds"] <= entry["end"]] if "end" in entry else table
        panel, horizon = htsdl.read(table, entry["structure"], "ds", "y", entry.get("per")), entry["horizon"]
        for seed in range(options.windows):
            origin = panel.length - (options.skip + seed + 1) * horizon
            yield name, seed, panel.until(origin), panel.values[:, origin : origin + horizon]


def trial(panel, actual, seed, whole=None, **parts):
    """Each node's RMSSE, on the scale of its `whole` history, and the fit's CPU seconds."""
    start = time.process_time()
    mean = htsdl.Pipeline(actual.shape[1], seed=seed, **parts).fit(panel).predict().mean
    scale = (whole or panel).values.diff().square().nanmean(1)
    return ((mean - actual).square().nanmean(1) / scale.where(scale > 0, torch.nan)).sqrt(), time.process_time() - start


def over_levels(panel, errors):
    return float(np.mean([errors[level.nodes].nanmean() for level in panel.hierarchy.levels]))


def show(rows):
    table = pd.DataFrame(rows, columns=["set", "method", "error", "seconds"]).groupby(["set", "method"], sort=False)
    errors, seconds = (table[name].mean().unstack(sort=False) for name in ("error", "seconds"))
    ratios = errors.div(errors["random"], axis=0)
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    print(f"RMSSE over that of random clusters\n{ratios.round(4).to_string()}")
    print(f"CPU seconds\n{seconds.round(2).to_string()}")


def methods(options):
    rows = []
    for name, seed, panel, actual in windows(options):
        for method, clusterer in (rivals() | {each: each for each in ("multilevel", "levelwise")}).items():
            errors, seconds = trial(panel, actual, seed, clusterer=clusterer)
            rows.append((name, method, over_levels(panel, errors), seconds))
    show(rows)


def cut_short(panel, seed):
    """The panel with a fifth of its living bottom series cut to under a season, and their nodes."""
    rng, season = np.random.default_rng(seed), panel.calendar.season
    living = np.flatnonzero(panel.bottom[:, -season:].isfinite().all(1) & (panel.bottom[:, -season:] != 0).any(1))
    rows, start = torch.from_numpy(rng.choice(living, len(living) // 5, replace=False)), panel.start.clone()
    start[rows] = panel.length - torch.from_numpy(rng.integers(2, season, len(rows)))
    bottom = panel.bottom.where(torch.arange(panel.length) >= start[:, None], torch.nan)
    return replace(panel, bottom=bottom, start=start), rows + panel.hierarchy.n_upper


def short(options):
    rows = []
    for name, seed, whole, actual in windows(options):
        panel, young = cut_short(whole, seed)
        for method, clusterer in (rivals() | {"multilevel": "multilevel", "foreknown": Foreknown(whole)}).items():
            errors, seconds = trial(panel, actual, seed, whole, clusterer=clusterer)
            rows.append((name, method, float(errors[young].nanmean()), seconds))
    show(rows)


def promoted(seed, items=120, days=182, horizon=7):
    """Four kinds of item, each with its own week and its own uplift, which no key reveals.

    Half of the items have had one promotion of three days, and all have one in the horizon.
    """
    rng, day = np.random.default_rng(seed), np.arange(days + horizon)
    kind = rng.integers(4, size=items)
    weeks, uplifts = np.exp(0.3 * rng.standard_normal((4, 7))), np.array([0.1, 0.5, 1.0, 2.0])
    firsts = (
        np.where(rng.random(items) < 0.5, rng.integers(14, days - 3, items), -9),
        days + rng.integers(4, size=items),
    )
    promo = sum((day >= first[:, None]) & (day < first[:, None] + 3) for first in firsts)
    sales = rng.poisson(
        rng.lognormal(2.5, 0.5, (items, 1)) * weeks[kind][:, day % 7] * (1 + uplifts[kind, None] * promo)
    )
    table = pd.DataFrame(
        {
            "item": np.arange(items).repeat(len(day)),
            "ds": np.tile(pd.date_range("2024-01-01", periods=len(day)), items),
            "y": sales.ravel(),
            "promo": promo.ravel(),
        }
    )
    panel = htsdl.read(table, "item", "ds", "y", covariates=["promo"])
    return panel.until(days), panel.values[:, days:]


def promotions(options):
    rows = []
    for seed in range(options.windows):
        panel, actual = promoted(seed)
        for method, clusterer in rivals().items():
            errors, seconds = trial(panel, actual, seed, clusterer=clusterer)
            rows.append(("simulated", method, float(errors[panel.hierarchy.n_upper :].mean()), seconds))
    show(rows)


def network(options):
    """The members take their clusters' forecasts as they are (`adapter=mix`), so the network sees the means alone."""
    parts, rows = {"forecaster": {"name": "deepar", "passes": 1.0, "patience": 1000}, "adapter": "mix"}, []
    for name, seed, panel, actual in windows(options, ("tourism_large", "wiki2")):
        if not rows:
            trial(panel, actual, seed, trainer={"name": "auto", "max_steps": 1}, **parts)
        for method, clusterer in rivals().items():
            errors, seconds = trial(
                panel, actual, seed, clusterer=clusterer, trainer={"name": "auto", "max_steps": 10**6}, **parts
            )
            rows.append((name, method, over_levels(panel, errors), seconds))
    show(rows)


def main():
    parts = {part.__name__: part for part in (methods, short, promotions, network)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, help="a folder of Parquet files with a catalog.json")
    parser.add_argument("--sets", nargs="*", help="only these data sets")
    parser.add_argument("--windows", type=int, default=3, help="origins of each set, or seeds of the simulation")
    parser.add_argument("--skip", type=int, default=3, help="the latest horizons to leave out")
    options = parser.parse_args()
    if options.data is None and options.part != "promotions":
        parser.error(f"{options.part} needs --data.")
    logging.disable(logging.WARNING)
    parts[options.part](options)


if __name__ == "__main__":
    main()
