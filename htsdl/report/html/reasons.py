"""The alerts, what each driver does, and the chart of why a node's forecast is what it is."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from htsdl.data.notes import counted
from htsdl.data.panel import Panel
from htsdl.forecasting.account import Account, Response
from htsdl.pipeline.explaining.effects import weighted_effects
from htsdl.pipeline.explaining.explanation import BASELINE, RECONCILIATION, Explanation
from htsdl.pipeline.explaining.wording import share
from htsdl.pipeline.forecast import Forecast
from htsdl.report.charts.chart import GREY, INK, PALETTE, Chart, Trace, literal, positions, shortened
from htsdl.report.html.markup import Markup, tag

MOST_PARTS = 9
_OPEN, _MOST_ALERTS, _MOST_VALUES, _MOST_DRIVERS = 6, 50, 40, 30

Link = Callable[[int], Markup]


def alert_name(alert: str) -> str:
    return alert.replace("_", " ").capitalize()


def alerts_section(found: pd.DataFrame, link: Link) -> Markup:
    """`found` is as `find_alerts` gives it."""
    listed = found[~found["repeated"]][:_MOST_ALERTS]
    items = [
        tag("li", link(node), tag("span.badge", alert_name(alert)), tag("span", shortened(detail, 400)))
        for node, alert, detail in zip(listed["node"], listed["alert"], listed["detail"])
    ]
    counts = ", ".join(
        f"{alert_name(name).lower()} ({count:,})" for name, count in found["alert"].value_counts().items()
    )
    rest = " The table of alerts beside this page has them all." if len(listed) < len(found) else ""
    lead = f"{counted(found['node'].nunique(), 'node')} to look at, the largest first: {counts}.{rest}"
    return tag("div", tag("p.lead", lead), tag("div.card", *_folded("ul.alerts", items, _OPEN)))


def drivers_section(account: Account, panel: Panel, link: Link) -> Markup:
    """A card for each driver, with a row for each of its values, the strongest first."""
    effects, weights = (each.numpy(force=True).T for each in weighted_effects(account))
    with np.errstate(invalid="ignore"):
        overall = np.nansum(weights * effects, 1) / weights.sum(1)

    def row(index: int) -> Markup:
        response, own = account.responses[index], effects[index]
        known = own[~np.isnan(own)]
        changes = np.array([overall[index], *np.quantile(known, [0.1, 0.9])])
        # A price is shown by what a cut of a tenth does, so that every bar is a change in the target.
        change, *ends = 0.9**changes - 1 if response.kind == "elasticity" else changes
        low, high = (share(end, "+") for end in sorted(ends))
        note = tag("small", f"{len(known):,} series")
        if low != high:
            most = link(panel.hierarchy.n_upper + int(np.nanargmax(np.abs(own) * weights[index])))
            note = tag("small", f"{low} to {high} for most of {len(known):,} series. Matters most to ", most)
        label = tag("span", _occasion(response, overall[index], panel), note)
        return tag("li", label, _bar(change), tag("strong.number", share(change, "+")))

    strongest = [int(index) for index in np.argsort(-np.abs(overall), kind="stable") if np.isfinite(overall[index])]
    by_driver: dict[str, list[int]] = {name: [] for name in panel.covariates}
    for index in strongest:
        by_driver.setdefault(account.responses[index].driver, []).append(index)
    cards = [
        tag("div.card", tag("h3", shortened(name, 80)), *_folded("ul.effects", [*map(row, own[:_MOST_VALUES])], _OPEN))
        for name, own in list(by_driver.items())[:_MOST_DRIVERS]
        if own
    ]
    lead = "How much each driver changes the series that it applies to, weighted by their size, with all else the same."
    return tag("div", tag("p.lead", lead), tag("div.stacked", *cards))


def _occasion(response: Response, effect: float, panel: Panel) -> str:
    kind = covariate.kind if (covariate := panel.covariates.get(response.driver)) else "text"
    if response.kind == "elasticity":
        return f"10% cheaper (elasticity {effect:z.2f})"
    if response.value is None:
        return "When it is 1" if kind == "flag" else "One standard deviation higher"
    return shortened(response.value or "(empty)", 60) if kind == "text" else f"When it is {response.value}"


def why(forecast: Forecast, nodes: np.ndarray) -> dict[str, Any] | None:
    """What the script needs to draw the parts of those nodes' forecasts. The least of many parts are drawn as one."""
    if forecast.base.account is None:
        return None
    explanation = Explanation.of(forecast.hierarchy, forecast.mean, forecast.base, forecast.panel)
    least = 1e-9 * forecast.mean[nodes].abs().max()
    parts = {
        name: own for name, part in explanation.parts() if (own := part[nodes]).abs().max() > least or name == BASELINE
    }
    if len(parts) > MOST_PARTS:
        minor = sorted(list(parts)[1:], key=lambda name: float(parts[name].abs().sum()))[: len(parts) - MOST_PARTS + 1]
        rest = torch.stack([parts.pop(name) for name in minor]).sum(0)
        parts[f"{len(minor)} smaller parts"] = rest
    chart = Chart("", list(_traces(list(parts), forecast.dates)), _layout())
    arrays = [part.numpy(force=True) for part in parts.values()]
    return {
        "traces": chart.traces,
        "layout": chart.layout,
        "arrays": arrays,
        "names": [shortened(n, 40) for n in parts],
    }


def _traces(names: list[str], dates: pd.Index) -> Iterator[Trace]:
    colours, x = iter(PALETTE), positions(dates)
    for name in names:
        colour = GREY if name == BASELINE else INK if name == RECONCILIATION else next(colours)
        yield {"type": "bar", "name": literal(name, 40), "x": x, "marker": {"color": colour}}


def _layout() -> dict[str, Any]:
    axes = {"xaxis": {"showgrid": False}, "yaxis": {"hoverformat": ",.4~r"}}
    return {"height": 200, "barmode": "relative", "bargap": 0.15, "hovermode": "x unified", **axes}


def _bar(uplift: float) -> Markup:
    """From the middle, where the ends are a closure and a doubling."""
    width = 50 * min(abs(uplift), 1)
    style = f"width:{width:.1f}%;margin-left:{50 - width * (uplift < 0):.1f}%"
    return tag("span.bar", tag("span.down" if uplift < 0 else "span.up", style=style))


def _folded(kind: str, items: list[Markup], shown: int) -> list[Markup]:
    more = tag("details", tag("summary", f"{len(items) - shown} more"), tag(kind, *items[shown:]))
    return [tag(kind, *items[:shown]), *([more] if len(items) > shown else [])]
