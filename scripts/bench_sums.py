"""How often the quantiles of 14-day sums hold, by backtest.

    python scripts/bench_sums.py --data FOLDER [FOLDER ...] [--names NAME ...] [--windows 10] [--skip 0]

A FOLDER is as for `bench_forecasts.py`, and its daily sets with a peer are used. Back-to-back windows end `--skip`
days before the last date, and the model is fitted anew for each.

The share of sums at or below a quantile is taken within each level, then averaged over levels and windows. A sum
that equals its quantile, as small counts do, counts by the chance that the forecast gives to the tie.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from bench_forecasts import load

import htsdl
from htsdl.data.panel import Panel

DAYS, QUANTILES = 14, (0.8, 0.95)
GRID = (np.arange(200) + 0.5) / 200


def held(panel: Panel, origin: int) -> np.ndarray:
    """`[level, quantile]`."""
    summed = htsdl.Pipeline(DAYS).fit(panel.until(origin)).predict().summed(DAYS)
    actual, quantiles = panel.values[:, origin : origin + DAYS].sum(1, keepdim=True), summed.quantiles(GRID)[:, 0]
    below, upto = ((side(quantiles, actual)).double().mean(1, keepdim=True) for side in (torch.lt, torch.le))
    share = ((actual.new_tensor(QUANTILES) - below + 1e-9) / (upto - below + 1e-9)).clamp(0, 1)
    share = share.where(actual.isfinite(), torch.nan)
    return np.stack([share[level.nodes].nanmean(0) for level in panel.hierarchy.levels])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, nargs="+", required=True)
    parser.add_argument("--names", nargs="*")
    parser.add_argument("--windows", type=int, default=10)
    parser.add_argument("--skip", type=int, default=0)
    arguments, rows = parser.parse_args(), {}
    for folder in arguments.data:
        for name, entry in json.loads((folder / "catalog.json").read_text()).items():
            if entry["freq"] != "D" or "peer" not in entry or name not in (arguments.names or [name]):
                continue
            panel = load(folder, name, entry)
            origins = panel.length - arguments.skip - DAYS * np.arange(1, arguments.windows + 1)
            shares = np.nanmean([held(panel, int(origin)) for origin in origins], 0)
            rows[f"{folder.name}/{name}"] = np.concatenate([shares.mean(0), shares[-1], shares[0]])
    columns = [f"{where}q{quantile}" for where in ("", "bottom ", "top ") for quantile in QUANTILES]
    table = pd.DataFrame(rows, columns).T
    table.loc["mean"] = table.mean()
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
