"""Bars by level: accuracy, coverage, and how far reconciliation moved the forecasts."""

from __future__ import annotations

from collections.abc import Mapping
from textwrap import wrap

import numpy as np
import pandas as pd

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.pipeline.backtest import BASELINE, INTERVAL
from htsdl.report.charts.chart import GREY, INK, PALETTE, Chart, Trace, literal
from htsdl.report.scores import Scores


def accuracy_charts(scores: Scores, hierarchy: Hierarchy) -> list[Chart]:
    def bars(title: str, score: str) -> Chart:
        return _bars(title, hierarchy, {method: scores.levels(score, method)[:-1] for method in scores.methods})

    nominal = INTERVAL[1] - INTERVAL[0]
    coverage = bars(f"Actuals inside the {nominal:.0%} interval", "coverage")
    target = {"x": [nominal] * 2, "y": [-0.5, len(hierarchy.levels) - 0.5], "mode": "lines", "hoverinfo": "skip"}
    coverage.traces.append({**target, "showlegend": False, "line": {"color": INK, "width": 1, "dash": "dash"}})
    coverage.options["xaxis"]["range"] = [0, 1.01]
    return [bars("Error as a share of actuals (WAPE)", "wape"), coverage]


def change_chart(changes: pd.DataFrame, hierarchy: Hierarchy) -> Chart:
    series = {"Size of the changes": changes["moved"].to_numpy(), "Net change": changes["net"].to_numpy()}
    return _bars("Change as a share of the unreconciled forecasts", hierarchy, series)


def method_name(method: str) -> str:
    return "Seasonal naive" if method == BASELINE else method


def _bars(title: str, hierarchy: Hierarchy, series: Mapping[str, np.ndarray]) -> Chart:
    rows = list(range(len(hierarchy.levels)))
    traces: list[Trace] = [
        {
            "type": "bar",
            "orientation": "h",
            "name": literal(method_name(name)),
            "x": values,
            "y": rows,
            "marker": {"color": GREY if name == BASELINE else PALETTE[index % len(PALETTE)]},
            "hovertemplate": "%{x:.1%}",
        }
        for index, (name, values) in enumerate(series.items())
    ]
    # Long names break after a slash, so that the bars keep their room on a phone.
    lines = [wrap(level.name.replace("/", "/ "), 22)[:3] for level in hierarchy.levels]
    names = ["<br>".join(literal(line.replace("/ ", "/")) for line in each) for each in lines]
    options = {
        "height": 80 + len(rows) * max(10 + 12 * len(series), 4 + 13 * max(map(len, lines))),
        "showlegend": True,
        "bargap": 0.3,
        "xaxis": {"tickformat": ".3~%"},
        "yaxis": {
            "tickvals": rows,
            "ticktext": names,
            "range": [len(rows) - 0.5, -0.5],
            "ticklabelstandoff": 6,
            "showgrid": False,
            "zeroline": False,
        },
    }
    return Chart(title, traces, options)
