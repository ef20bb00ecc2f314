"""The nodes that a page can hold, and what its script needs to search, drill into and draw them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from htsdl.data.panel import excerpt
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.pipeline.backtest import BASELINE
from htsdl.pipeline.explaining.wording import steps
from htsdl.report.charts.chart import shortened
from htsdl.report.charts.series import node_chart, previous_trace, recent_columns
from htsdl.report.findings import Findings, Outlook
from htsdl.report.html.reasons import MOST_PARTS, alert_name, why

MOST_NODES = 4000
_LONGEST_KEY, _FULL_HISTORY, _MOST_SPANS = 120, 800, 4
_BYTES_A_VALUE = 4 * 4 / 3

Links = dict[tuple[int, int], np.ndarray]


def explorer(findings: Findings, wanted: Sequence[int], budget: int) -> tuple[np.ndarray, dict[str, Any]]:
    """The positions of the nodes that fit in about `budget` bytes, `wanted` before others, and the script's data."""
    hierarchy, spans = findings.panel.hierarchy, findings.spans
    spans = [spans[k] for k in np.unique(np.linspace(0, len(spans) - 1, _MOST_SPANS).round().astype(int))]
    names = [steps(span, findings.panel.calendar) for span in spans]
    names = [f"{names[0].removeprefix('1 ').capitalize()}s", *findings.periods] if findings.periods else names
    outlooks, links = [*map(findings.outlook, spans), *findings.periods.values()], _links(hierarchy)
    recent = [recent_columns(outlook) for outlook in outlooks]
    columns = [max(count, min(each.panel.length, _FULL_HISTORY)) for count, each in zip(recent, outlooks)]
    forecast = findings.forecast if findings.kind == "forecast" else None
    explained = 0
    if forecast is not None and (account := forecast.base.account):
        explained = min(2 + len(account.parts) + len(account.covariates), MOST_PARTS) * len(forecast.dates)
    explained += 0 if findings.review is None else len(findings.review.dates)
    if _room(hierarchy, outlooks, [*columns, explained], budget) < min(hierarchy.n_nodes, MOST_NODES // 4):
        columns = recent
    room = _room(hierarchy, outlooks, [*columns, explained], budget)
    nodes = choose_nodes(hierarchy, findings.sizes, room, wanted, links)

    views: list[dict[str, Any]] = []
    for name, outlook, count, shown in zip(names, outlooks, columns, recent):
        arrays = {"history": excerpt(outlook.panel, nodes, slice(-count, None)).numpy(force=True)}
        for index, window in enumerate(outlook.windows):
            arrays |= {f"{key}{index}": values[nodes] for key, values in window.arrays.items()}
        chart = node_chart(outlook, 0, count)
        if findings.review is not None and not views:
            arrays["previous"] = findings.review.previous[nodes]
            chart.traces.insert(-1, previous_trace(findings.review.dates))
        views.append({"name": name, "traces": chart.traces, "layout": chart.layout, "arrays": arrays, "recent": shown})

    keys = []
    for key in hierarchy.keys:
        column = hierarchy.nodes[key].cat
        used, codes = np.unique(column.codes.to_numpy()[nodes], return_inverse=True)
        labels = [None if code < 0 else shortened(column.categories[code], _LONGEST_KEY) for code in used]
        keys.append({"name": shortened(key, _LONGEST_KEY), "values": labels, "codes": codes.tolist()})
    levels = [
        {"name": level.name, "size": len(level), "keys": [hierarchy.keys.index(key) for key in level.keys]}
        for level in hierarchy.levels
    ]
    data = {"views": views, "keys": keys, "levels": levels, "level": hierarchy.level_of[nodes].tolist()}
    data["links"] = [_link(hierarchy, nodes, *pair, parents) for pair, parents in links.items()]
    data |= {"why": forecast and why(forecast, nodes), "alerts": _alerts(findings, nodes)}
    return nodes, data | {"ids": nodes.tolist(), "size": findings.sizes[nodes], "facts": _facts(findings, nodes)}


def choose_nodes(
    hierarchy: Hierarchy, sizes: np.ndarray, room: int, wanted: Sequence[int] = (), links: Links | None = None
) -> np.ndarray:
    """At most `room` nodes: `wanted`, as many of each level's largest as fit, and every node above any of those."""
    if hierarchy.n_nodes <= room:
        return np.arange(hierarchy.n_nodes)
    links, rank = _links(hierarchy) if links is None else links, np.empty(hierarchy.n_nodes, dtype=np.int64)
    for level in hierarchy.levels:
        rank[level.start + np.argsort(-sizes[level.nodes], kind="stable")] = np.arange(len(level))
    rank[list(wanted)] = np.arange(-len(wanted), 0)
    # A parent ranks no lower than its best child, and of equal ranks the upper node comes first.
    for (parent, child), parents in sorted(links.items(), key=lambda link: -link[0][1]):
        np.minimum.at(rank[hierarchy.levels[parent].nodes], parents, rank[hierarchy.levels[child].nodes])
    rank[np.argmax(sizes[hierarchy.levels[0].nodes])] = -len(wanted) - 1
    return np.sort(np.argsort(rank, kind="stable")[:room])


def _links(hierarchy: Hierarchy) -> Links:
    """For each level and each one directly below it, the parent of every node of the lower."""
    keys, links = [set(level.keys) for level in hierarchy.levels], {}
    ancestors = [hierarchy.ancestors(index) for index in range(len(keys))]
    for parent, own in enumerate(keys):
        finer = [child for child in range(parent + 1, len(keys)) if own < keys[child]]
        for child in finer:
            if not any(keys[other] < keys[child] for other in finer):
                links[parent, child] = parents = np.zeros(len(hierarchy.levels[child]), dtype=np.int64)
                parents[ancestors[child]] = ancestors[parent]
    return links


def _link(hierarchy: Hierarchy, nodes: np.ndarray, parent: int, child: int, parents: np.ndarray) -> dict[str, Any]:
    """Among the shown `nodes`, each child's parent, and how many children each parent has in all."""
    upper, lower = hierarchy.levels[parent], hierarchy.levels[child]
    above, below = (nodes[(nodes >= level.start) & (nodes < level.stop)] - level.start for level in (upper, lower))
    return {
        "parent": parent,
        "child": child,
        "parents": np.searchsorted(nodes, upper.start + parents[below]).tolist(),
        "counts": np.bincount(parents, minlength=len(upper))[above].tolist(),
    }


def _room(hierarchy: Hierarchy, outlooks: Sequence[Outlook], columns: Sequence[int], budget: int) -> int:
    values = sum(columns) + sum(len(w.arrays) * len(w.dates) for outlook in outlooks for w in outlook.windows)
    text = 0
    for key in hierarchy.keys:
        names = hierarchy.nodes[key].cat.categories
        sample = names[:: 1 + len(names) // 200]
        longest = max(len(shortened(name, _LONGEST_KEY).encode("utf-8", "replace")) for name in sample)
        text += 16 + longest * min(len(names), MOST_NODES) // min(hierarchy.n_nodes, MOST_NODES)
    return max(1, min(MOST_NODES, int(budget / (_BYTES_A_VALUE * (values + 8) + text))))


def _alerts(findings: Findings, nodes: np.ndarray) -> list[list[Any]]:
    """The place among `nodes` and the text of each of their alerts."""
    if (found := findings.alerts) is None:
        return []
    found = found[found["node"].isin(nodes)][:MOST_NODES]
    rows = zip(nodes.searchsorted(found["node"]).tolist(), found["alert"], found["detail"])
    return [[place, f"{alert_name(alert)}: {shortened(detail, 400)}"] for place, alert, detail in rows]


def _facts(findings: Findings, nodes: np.ndarray) -> list[dict[str, Any]]:
    """The figures under a node's chart, each with the name of its format."""
    panel, forecast, facts = findings.panel, findings.forecast, []
    unit = steps(1, panel.calendar).removeprefix("1 ")
    if forecast is not None and findings.kind == "forecast":
        count = min(len(forecast.dates), panel.length)
        mean, before = forecast.mean[nodes].mean(1), excerpt(panel, nodes, slice(-count, None)).nanmean(1)
        facts.append((f"Forecast per {unit}", "number", mean.numpy(force=True)))
        change = ((mean - before) / before.abs()).numpy(force=True)
        facts.append((f"Against the last {steps(count, panel.calendar)}", "change", change))
    else:
        facts.append((f"Recent size per {unit}", "number", findings.sizes[nodes]))
    if (scores := findings.scores) is not None:
        facts.append(("Error" if scores.tested else "Past error", "share", scores.nodes("wape")[nodes]))
        facts.append(("Seasonal naive’s", "share", scores.nodes("wape", BASELINE)[nodes]))
    labels = np.full(panel.hierarchy.n_nodes, np.nan)
    for level, clusters in zip(panel.hierarchy.levels, findings.clustering):
        if clusters is not None:
            labels[level.nodes] = clusters.labels.numpy(force=True)
    facts.append(("Cluster", "number", labels[nodes]))
    return [{"name": name, "format": form, "values": values} for name, form, values in facts]
