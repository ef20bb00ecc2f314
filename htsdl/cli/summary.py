"""The few lines with which a run ends."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from htsdl.clustering.protocol import Clustering
    from htsdl.data.panel import Panel
    from htsdl.pipeline.forecast import Forecast


def what_was_read(panel: Panel) -> str:
    hierarchy, calendar = panel.hierarchy, panel.calendar
    first, last = panel.dates[[0, -1]].astype(str)
    season = f"a season of {calendar.season}" if calendar.season > 1 else "no season"
    return (
        f"Read {hierarchy.n_bottom:,} series of {panel.target} from {first} to {last}: {panel.length:,} steps of "
        f"{calendar.freq}, {season}, {hierarchy.n_nodes:,} nodes."
    )


def clusters_by_level(panel: Panel, clustering: Clustering) -> str:
    levels = panel.hierarchy.levels
    counts = ["-" if clusters is None else clusters.memberships.shape[1] for clusters in clustering]
    table = {"level": [level.name for level in levels], "nodes": [len(level) for level in levels], "clusters": counts}
    return show(pd.DataFrame(table))


def forecast_span(dates: pd.Index) -> str:
    first, last = dates[[0, -1]].astype(str)
    return f"Forecast {len(dates):,} steps, from {first} to {last}."


def spans_line(forecast: Forecast) -> list[str]:
    """The spans of a temporal forecast, and how much a sparse reconciler left alone. Others have no such line."""
    from htsdl.pipeline.temporal.forecast import TemporalForecast

    return [forecast.summary()] if isinstance(forecast, TemporalForecast) else []


def alerts_line(alerts: pd.DataFrame) -> list[str]:
    counts = ", ".join(f"{count:,} {alert}" for alert, count in alerts["alert"].value_counts().items())
    return [f"Alerts: {counts}."] if counts else []


def show(table: pd.DataFrame) -> str:
    """A table as indented text, with names to the left and numbers to the right."""
    columns = []
    for name, column in table.items():
        cells = [str(name), *map(_cell, column)]
        width = max(map(len, cells))
        is_text = all(isinstance(value, str) and value != "-" for value in column.dropna())
        columns.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
    return "\n".join(("  " + "  ".join(row)).rstrip() for row in zip(*columns))


def _cell(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.2e}" if 0 < abs(value) < 5e-4 else f"{value:.4f}" if abs(value) < 100 else f"{value:.1f}"
