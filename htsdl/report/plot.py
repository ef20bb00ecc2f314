"""The report's plots as Plotly figures, for notebooks and for the logger."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.options import check_choice
from htsdl.pipeline.backtest import Backtest
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.pipeline import Pipeline
from htsdl.report.charts.changes import MOST_MAPPED, changes_by_level, weights_chart
from htsdl.report.charts.chart import as_figure
from htsdl.report.charts.clusters import NO_CLUSTERS, portraits
from htsdl.report.charts.levels import accuracy_charts, change_chart
from htsdl.report.charts.series import level_chart, node_chart, recent_columns
from htsdl.report.findings import Findings
from htsdl.training.journal import Journal

KINDS = ("series", "clusters", "accuracy", "changes", "weights")
_MOST_PANELS = 48

Chosen = int | str | Sequence[int | str] | None


def plot(
    subject: Panel | Pipeline | Forecast | Backtest,
    kind: str = "series",
    *,
    levels: Chosen = None,
    nodes: Chosen = None,
    span: int = 1,
) -> Any:
    """A Plotly figure. A notebook displays it; elsewhere call its `show()` or `write_html(path)`.

    Args:
        subject: A panel, a fitted pipeline, a forecast or a backtest.
        kind: `series` shows histories and forecasts, and `clusters` each cluster's mean over its members. `accuracy`
            sets WAPE and coverage beside seasonal naive, `changes` shows how far reconciliation moved each level, and
            `weights` is the heat map of SP.
        levels: Names or positions. `series` draws the eight largest nodes of each, by default of all levels. `clusters`
            takes the finest clustered level by default.
        nodes: Ids or positions, each drawn with its interval, in place of `levels`.
        span: Which span of a temporal hierarchy to draw.
    """
    check_choice("plot", kind, KINDS)
    takes = {"series": ("levels" if nodes is None else "nodes", "span"), "clusters": ("levels",)}.get(kind, ())
    for name, given in (("levels", levels is not None), ("nodes", nodes is not None), ("span", span != 1)):
        if given and name not in takes:
            raise HtsdlError(f"This plot of {kind} has no use for {name}. Leave it out.")
    findings = _findings(subject)
    hierarchy, forecast = findings.panel.hierarchy, findings.forecast
    listed = [levels] if isinstance(levels, int | str) else levels
    chosen = None if listed is None else [hierarchy.level_index(level) for level in listed]
    if kind == "series":
        return _series(findings, chosen, nodes, span)
    if forecast is None:
        raise HtsdlError(f"A panel has no {kind}. Plot a fitted pipeline or its forecast.")
    if kind == "clusters":
        return _clusters(findings, chosen)
    if kind == "changes":
        return as_figure([change_chart(changes_by_level(forecast), hierarchy)])
    if kind == "accuracy":
        if findings.scores is None:
            raise HtsdlError("This forecast has no past forecasts to score. Plot a backtest instead.")
        return as_figure(accuracy_charts(findings.scores, hierarchy))
    if (chart := weights_chart(forecast)) is None:
        raise HtsdlError(
            f"SP is drawn for 2 to {MOST_MAPPED} nodes that one matrix reconciles, which does not hold for these "
            f"{hierarchy.n_nodes:,}. Plot the changes instead."
        )
    return as_figure([chart])


def record_plots(findings: Findings, journal: Journal) -> None:
    """Send a run's clusters and forecasts to a logger that shows plots."""
    if not journal.takes_figures:
        return
    levels = findings.panel.hierarchy.levels
    if findings.forecast is not None:
        journal.figure("forecasts", _series(findings, range(len(levels))[:_MOST_PANELS], None, 1))
    for index, found in portraits(findings).items():
        journal.figure(f"clusters_level_{index}", as_figure([portrait.chart for portrait in found], columns=3))


def _findings(subject: object) -> Findings:
    if isinstance(subject, Panel):
        return Findings("cluster", subject)
    if isinstance(subject, Backtest):
        return Findings.of_backtest(subject)
    if isinstance(subject, Pipeline):
        return Findings.of_forecast(subject.predict(), reconciler=subject.reconciler)
    if isinstance(subject, Forecast):
        return Findings.of_forecast(subject)
    raise HtsdlError(f"Cannot plot a {type(subject).__name__}. Give a panel, a pipeline, a forecast or a backtest.")


def _series(findings: Findings, levels: Sequence[int] | None, nodes: Chosen, span: int) -> Any:
    hierarchy, outlook = findings.panel.hierarchy, findings.outlook(span)
    columns = recent_columns(outlook)
    if nodes is None:
        panels: Sequence[int] = range(len(hierarchy.levels)) if levels is None else levels
    else:
        panels = hierarchy.node_indices(nodes).tolist()
    if not 1 <= len(panels) <= _MOST_PANELS:
        raise HtsdlError(f"A figure holds 1 to {_MOST_PANELS} panels, not {len(panels):,}. Choose levels or nodes.")
    if nodes is None:
        return as_figure([level_chart(outlook, level, findings.sizes, columns) for level in panels])
    return as_figure([node_chart(outlook, node, columns) for node in panels])


def _clusters(findings: Findings, levels: Sequence[int] | None) -> Any:
    found, names = portraits(findings), [level.name for level in findings.panel.hierarchy.levels]
    if not found:
        raise HtsdlError(NO_CLUSTERS)
    for level in (levels := levels or [max(found)]):
        if level not in found:
            raise HtsdlError(f"The level {names[level]!r} has no clusters. Use one of {[names[k] for k in found]}.")
    return as_figure([portrait.chart for level in levels for portrait in found[level]], columns=3)
