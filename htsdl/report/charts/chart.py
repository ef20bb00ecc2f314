"""Plotly charts as plain dicts, so that writing a page needs no import of Plotly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from htsdl.hierarchy.hierarchy import Hierarchy

INK, MUTED, GRID, BLUE, ORANGE, GREY = "#1c2733", "#5b6875", "#e9edf1", "#1f63c6", "#d9730d", "#aab4be"
PALETTE = (BLUE, ORANGE, "#16917a", "#9b51c4", "#cf3f5b", "#8a7a12", "#35a5d6", "#66727e")
FONT = "Inter, system-ui, -apple-system, 'Segoe UI', Roboto, sans-serif"

Trace = dict[str, Any]


@dataclass(frozen=True)
class Chart:
    """`title` is plain text. Text inside `traces` and `options` has been through `literal`."""

    title: str
    traces: list[Trace]
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def layout(self) -> dict[str, Any]:
        axis = {"gridcolor": GRID, "linecolor": GREY, "zerolinecolor": GREY, "automargin": True}
        layout: dict[str, Any] = {
            "height": 260,
            "font": {"family": FONT, "size": 12, "color": MUTED},
            "margin": {"l": 8, "r": 12, "t": 8, "b": 8},
            "paper_bgcolor": "white",
            "plot_bgcolor": "white",
            "showlegend": False,
            "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
            **self.options,
        }
        return layout | {name: axis | self.options.get(name, {}) for name in ("xaxis", "yaxis")}


def literal(text: object, longest: int = 80) -> str:
    """A user's text for Plotly, which would otherwise read tags, `$...$` and `%{...}` in it."""
    entities = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&#36;", "%": "&#37;"}
    return shortened(text, longest).translate({ord(mark): entity for mark, entity in entities.items()})


def shortened(text: object, longest: int) -> str:
    whole = str(text)
    return whole if len(whole) <= longest else f"{whole[: longest // 2]}…{whole[-((longest - 1) // 2) :]}"


def node_name(hierarchy: Hierarchy, node: int) -> str:
    keys = hierarchy.levels[hierarchy.level_of[node]].keys
    return " · ".join(shortened(hierarchy.nodes[key].array[node], 60) for key in keys) or "Total"


def positions(dates: pd.Index) -> np.ndarray:
    """Dates as wall-clock text, or counts as they are."""
    if isinstance(dates, pd.DatetimeIndex):
        return dates.tz_localize(None).astype(str).to_numpy(dtype=object)
    return dates.to_numpy(dtype=np.float64)


def as_figure(charts: Sequence[Chart], columns: int = 1) -> Any:
    """A `plotly.graph_objects.Figure` with a panel for each chart."""
    from plotly.subplots import make_subplots

    columns = min(columns, len(charts))
    rows, row = -(-len(charts) // columns), max(chart.layout["height"] for chart in charts) + 70
    titles = [literal(chart.title, 120 // columns) for chart in charts]
    figure = make_subplots(rows, columns, subplot_titles=titles, vertical_spacing=80 / (rows * row))
    figure.update_annotations(font={"size": 13, "color": INK})
    for index, chart in enumerate(charts):
        place, layout = {"row": index // columns + 1, "col": index % columns + 1}, chart.layout
        # Panels in one column each have a legend beside them, and panels side by side share the first's.
        legend, listed = f"legend{index + 1 if index else ''}", layout["showlegend"] and (columns == 1 or not index)
        for trace in chart.traces:
            own = {"showlegend": listed and trace.get("showlegend", True), "legend": legend}
            figure.add_trace({**trace, **own}, **place)
        top = figure.get_subplot(**place).yaxis.domain[1]
        figure.update_layout(
            {legend: {"x": 1.01, "y": top, "yanchor": "top", "tracegroupgap": 0, "traceorder": "normal"}}
        )
        figure.update_xaxes(layout["xaxis"], **place).update_yaxes(layout["yaxis"], **place)
    shared = {name: value for name, value in charts[0].layout.items() if name not in ("xaxis", "yaxis", "legend")}
    margin = {"l": 50, "r": 20, "t": 40, "b": 40}
    return figure.update_layout(
        shared | {"height": rows * row, "margin": margin, "showlegend": True, "template": "none"}
    )
