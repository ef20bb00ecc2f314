"""Histories and forecasts: of one node, and of each level's largest."""

from __future__ import annotations

import numpy as np
import pandas as pd

from htsdl.data.panel import Panel, excerpt
from htsdl.report.charts.chart import BLUE, INK, ORANGE, PALETTE, Chart, Trace, literal, node_name, positions
from htsdl.report.findings import Outlook

_BAND = "rgba(31, 99, 198, 0.18)"
_LONGEST = 2000


def recent_columns(outlook: Outlook) -> int:
    """How much history sets the forecasts in context without dwarfing them."""
    panel, windows = outlook.panel, outlook.windows
    if not windows:
        return min(panel.length, _LONGEST)
    covered = int((panel.dates >= windows[0].dates[0]).sum())
    wanted = max((2 if covered else 5) * len(windows[0].dates), 2 * panel.calendar.season, 24)
    return min(panel.length, covered + wanted, _LONGEST)


def node_chart(outlook: Outlook, node: int, columns: int) -> Chart:
    """One node over the latest `columns`. A trace's `meta` names the array whose row it draws."""
    panel = outlook.panel
    history = {"x": positions(panel.dates[-columns:]), "y": _latest(panel, node, columns)}
    traces: list[Trace] = []
    for index, window in enumerate(outlook.windows):
        single, first = len(window.dates) == 1, index == len(outlook.windows) - 1
        shared: Trace = {"x": positions(window.dates), "mode": "markers" if single else "lines", "legendrank": 2}
        shared |= {"mode": "lines+markers", "marker": {"size": 5}} if 1 < len(window.dates) < 5 else {}
        edge = {"line": {"width": 0, "color": BLUE}, "marker": {"symbol": "line-ew-open", "size": 10, "color": BLUE}}
        styles: dict[str, Trace] = {
            "low": {"name": "10% quantile", **edge, "showlegend": False},
            "high": {"name": "80% interval", **edge, "fill": "tonexty", "fillcolor": _BAND, "legendrank": 3},
            "base": {"name": "Unreconciled", "line": {"color": ORANGE, "width": 1.3, "dash": "dot"}, "legendrank": 4},
            "mean": {"name": "Forecast", "line": {"color": BLUE, "width": 2.2}},
        }
        styles["high"]["hovertemplate"] = "90% quantile : %{y}<extra></extra>"
        for name, style in styles.items():
            if name in window.arrays:
                drawn = {"y": window.arrays[name][node], "meta": f"{name}{index}", "showlegend": first}
                traces.append({**shared, **drawn, **style})
    # Markers keep a value between two holes in sight.
    line = {"mode": "lines+markers", "line": {"color": INK, "width": 1.3}, "marker": {"size": 2.5}}
    traces.append({**history, **line, "name": "Actual", "meta": "history", "legendrank": 1})
    options = {"height": 360, "showlegend": bool(outlook.windows), "hovermode": "x unified"}
    return Chart(panel.hierarchy.ids[node], traces, options | _axes())


def previous_trace(dates: pd.Index) -> Trace:
    style = {
        "mode": "lines" if len(dates) > 1 else "markers",
        "line": {"color": PALETTE[2], "width": 1.5, "dash": "dash"},
    }
    return {"x": positions(dates), "name": "Previous forecast", "meta": "previous", "legendrank": 5, **style}


def level_chart(outlook: Outlook, index: int, sizes: np.ndarray, columns: int) -> Chart:
    """A level's largest nodes, with forecasts dashed, as hts draws them."""
    panel, level = outlook.panel, outlook.panel.hierarchy.levels[index]
    nodes = level.start + np.argsort(-sizes[level.nodes], kind="stable")[: len(PALETTE)]
    dates, ahead = positions(panel.dates[-columns:]), [positions(window.dates) for window in outlook.windows]
    traces: list[Trace] = []
    for node, colour in zip(nodes, PALETTE):
        line = {"color": colour, "width": 1.3}
        shared = {"name": literal(node_name(panel.hierarchy, node), 40), "mode": "lines", "legendgroup": str(node)}
        traces.append({**shared, "x": dates, "y": _latest(panel, node, columns), "line": line})
        for x, window in zip(ahead, outlook.windows):
            dashed = {"line": line | {"dash": "dot", "width": 1.8}, "mode": "lines" if len(x) > 1 else "markers"}
            traces.append({**shared, **dashed, "x": x, "y": window.arrays["mean"][node], "showlegend": False})
    largest = f": the {len(nodes)} largest of {len(level):,}" if len(level) > len(nodes) else ""
    return Chart(
        level.name + largest,
        traces,
        {"height": 260, "showlegend": len(nodes) > 1, "hoverlabel": {"namelength": -1}} | _axes(),
    )


def _axes() -> dict[str, Trace]:
    return {"xaxis": {"showgrid": False, "showline": True}, "yaxis": {"hoverformat": ",.4~r"}}


def _latest(panel: Panel, node: int, columns: int) -> np.ndarray:
    return excerpt(panel, np.array([node]), slice(-columns, None))[0].numpy(force=True)
