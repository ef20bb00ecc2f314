"""Each cluster's mean over some of its members, with its size and the words that mark it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from htsdl.adapting.cluster_means import member_scale, weighted_means
from htsdl.clustering.words import marking_words
from htsdl.data.notes import counted
from htsdl.data.panel import Panel, excerpt
from htsdl.report.charts.chart import BLUE, Chart, positions
from htsdl.report.findings import Findings

NO_CLUSTERS = "No level was clustered: each has too few nodes, or the clusterer is none."
_MOST_CLUSTERS, _MOST_IN_ALL, _MOST_MEMBERS, _LONGEST, _MOST_VALUES = 24, 300, 20, 160, 140_000
_MOST_AVERAGED = 10_000
"""Of a larger level, so many evenly spaced nodes make the means that are drawn."""


@dataclass(frozen=True)
class Portrait:
    """`share` is the cluster's part of its level's volume, and `largest` lists its most important nodes.

    `words` are its rows of `marking_words`, the strongest first.
    """

    cluster: int
    size: int
    share: float
    largest: np.ndarray
    words: list[dict[str, Any]]
    chart: Chart


def portraits(findings: Findings) -> dict[int, list[Portrait]]:
    """For each clustered level, its clusters of most volume. Members are drawn from the most to the least typical."""
    clustered = {index: clusters for index, clusters in enumerate(findings.clustering) if clusters is not None}
    if not clustered:
        return {}
    panel = findings.clustered_panel
    words: dict[tuple[str, int], list[dict[str, Any]]] = {}
    for word in marking_words(panel, findings.clustering).to_dict("records"):
        words.setdefault((word["level"], word["cluster"]), []).append(word)
    most = max(1, min(_MOST_CLUSTERS, _MOST_IN_ALL // len(clustered)))
    width = min(max(clusters.barycenters.shape[1] for clusters in clustered.values()), _LONGEST, panel.length)
    width = max(width, min(panel.length, 24))
    total = sum(min(most, clusters.memberships.shape[1]) for clusters in clustered.values())
    count = min(_MOST_MEMBERS, max(1, _MOST_VALUES // (total * width)))
    dates = positions(panel.dates[-width:])
    # All members are one line, broken by a gap after each.
    repeated = np.tile(np.append(dates, dates[-1]), count)

    found: dict[int, list[Portrait]] = {}
    for index, clusters in clustered.items():
        level, labels = panel.hierarchy.levels[index], clusters.labels.numpy(force=True)
        memberships, sizes = clusters.memberships.numpy(force=True), findings.sizes[level.nodes]
        counts, sample = np.bincount(labels), np.arange(0, len(level), -(-len(level) // _MOST_AVERAGED))
        means = weighted_means(clusters.memberships[sample].T, _scaled(panel, level.start + sample, width))
        for cluster in np.lexsort((-counts, -np.bincount(labels, sizes)))[
            : min(most, np.count_nonzero(counts))
        ].tolist():
            members = np.flatnonzero(labels == cluster)
            typical = members[np.argsort(-memberships[members, cluster], kind="stable")]
            drawn = level.start + typical[np.linspace(0, len(members) - 1, min(count, len(members))).astype(int)]
            lines = np.full((count, width + 1), np.nan)
            lines[: len(drawn), :-1] = _scaled(panel, drawn, width).numpy(force=True)
            mean = means[cluster].numpy(force=True)
            marks = words.get((level.name, cluster), [])
            title = (
                f"{cluster} ({counted(len(members), 'node')}) {', '.join(mark['word'] for mark in marks[:2])}".strip()
            )
            portrait = Portrait(
                cluster,
                len(members),
                float(sizes[members].sum() / (sizes.sum() or np.nan)),
                level.start + members[np.argsort(-sizes[members], kind="stable")[:2]],
                marks,
                _chart(title, dates, mean, repeated, lines.ravel()),
            )
            found.setdefault(index, []).append(portrait)
    return found


def _scaled(panel: Panel, nodes: np.ndarray, width: int) -> Tensor:
    blocks = np.array_split(nodes, len(nodes) * panel.length // 2**19 + 1)
    parts = (excerpt(panel, block) for block in blocks if len(block))
    return torch.cat([each[:, -width:] / member_scale(each, panel.calendar.season)[:, None] for each in parts])


def _chart(title: str, dates: np.ndarray, mean: np.ndarray, repeated: np.ndarray, members: np.ndarray) -> Chart:
    faint = {"color": "rgba(91, 104, 117, 0.22)", "width": 1}
    traces = [
        {"name": "Members", "x": repeated, "y": members, "mode": "lines", "line": faint, "hoverinfo": "skip"},
        {"name": "Mean", "x": dates, "y": mean, "mode": "lines", "line": {"color": BLUE, "width": 2}},
    ]
    yaxis: dict[str, object] = {"nticks": 4, "hoverformat": ".2f", "zeroline": False}
    if np.isfinite(members).any() and np.isfinite(mean).any():
        # A few members' spikes would flatten the mean.
        low, high = np.quantile(members[np.isfinite(members)], [0.02, 0.97])
        low, high = min(low, np.nanmin(mean)), max(high, np.nanmax(mean))
        yaxis["range"] = [float(low - (pad := 0.08 * (high - low) or 0.5)), float(high + pad)]
    return Chart(title, traces, {"height": 150, "xaxis": {"showgrid": False, "nticks": 4}, "yaxis": yaxis})
