"""The default on tasks of fev-bench, beside their published scores.

    python scripts/bench_leaderboard.py --data FOLDER [NAME ...] [--preset best]

FOLDER's `leaderboard.json` gives each task a Parquet `file` (key columns, `ds`, `y`), a `structure` or `per`, `freq`,
`horizon`, `windows`, `seasonality` and the `published` scores by model. Optional are `known` (the covariates),
`country`, `rows` (a pandas query), `weekly` (sum the days), `present_at_end` (leave out series that stop early) and
`all_levels` (score the parents too).

The score is fev-bench's scaled quantile loss, on back-to-back windows that end at the last date. Shchur et al.,
fev-bench: A Realistic Benchmark for Time Series Forecasting.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import htsdl
from htsdl.data.panel import Panel
from htsdl.hierarchy.formula import parse_structure
from htsdl.metrics.point import naive_error

DECILES = torch.arange(1, 10, dtype=torch.float64) / 10


def load(folder: Path, task: dict[str, Any]) -> Panel:
    structure, per, known = task.get("structure", []), task.get("per"), task.get("known", [])
    keys = [per] if per else list(parse_structure(structure).keys)
    table = pd.read_parquet(folder / task["file"], columns=[*keys, "ds", "y", *known])
    table = table.query(task.get("rows", "ds == ds"))
    if task.get("present_at_end"):
        table = table.merge(table.loc[table["ds"] == table["ds"].max(), keys])
    if task.get("weekly"):
        for name in table[known].select_dtypes(exclude="number"):
            table[name] = table[name].ne("none")
        table["ds"] = table["ds"].dt.to_period(task["freq"]).dt.end_time.dt.normalize()
        table = table.groupby([*keys, "ds"], observed=True, as_index=False).sum()
    options = {"freq": task["freq"], "covariates": known, "holidays": task.get("country")}
    return htsdl.read(table, structure, "ds", "y", per, gaps="missing", **options)


def score(panel: Panel, task: dict[str, Any], preset: str) -> float:
    horizon, losses = task["horizon"], []
    scored = slice(None) if task.get("all_levels") else panel.hierarchy.levels[-1].nodes
    for origin in (panel.length - back * horizon for back in range(task["windows"], 0, -1)):
        history = panel.until(origin)
        quantiles = htsdl.Pipeline(horizon, preset=preset).fit(history).predict().quantiles(DECILES.tolist())
        over = (quantiles - panel.values[:, origin : origin + horizon, None])[scored]
        scale = naive_error(history.values[scored], task["seasonality"])[:, None]
        pinball = (over * ((over > 0).double() - DECILES)).mean(2)
        losses.append(float((2 * pinball / scale.where(scale > 0, torch.nan)).nanmean()))
    return float(np.mean(losses))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--preset", default="fast")
    arguments = parser.parse_args()
    tasks, rows = json.loads((arguments.data / "leaderboard.json").read_text()), {}
    for name in arguments.names or tasks:
        ours = score(load(arguments.data, tasks[name]), tasks[name], arguments.preset)
        rows[name] = {"score": ours} | {f"over {model}": ours / own for model, own in tasks[name]["published"].items()}
    table = pd.DataFrame(rows).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
