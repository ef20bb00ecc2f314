"""The series that stand for clusters, and the way back from them to the nodes.

A soft-DTW barycenter has no dates of its own and goes stale when data arrives. So barycenters only decide the
memberships. What is forecast is the membership-weighted, date-aligned average of the scaled members, rebuilt from
the panel at hand.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from htsdl.clustering.protocol import Clustering
from htsdl.data.launches import launched_shares
from htsdl.data.panel import Panel
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.forecasting.validation import Validation


@dataclass(frozen=True)
class Link:
    """One level's `nodes` and the `rows` that are forecast for them. `memberships` is None where they are the same."""

    nodes: slice
    rows: slice
    memberships: Tensor | None


@dataclass(frozen=True)
class ClusterMeans:
    """`series` is what the forecaster sees: each level's cluster means, or its nodes where it has no clusters.

    `nodes` holds every node, and `scale` `[node]` the size by which each was divided (one if it is not clustered).
    """

    series: SeriesBatch
    nodes: SeriesBatch
    scale: Tensor
    links: tuple[Link, ...]

    def spread(self, values: Tensor) -> Tensor:
        """Mix `[..., series, step]` into `[..., node, step]` by membership. Units stay those of `values`."""
        return torch.cat([weighted_means(link.memberships, values[..., link.rows, :]) for link in self.links], -2)

    @property
    def members(self) -> SeriesBatch:
        """The `nodes`, knowing their memberships."""
        return self.nodes.clustered_by(tuple(link.memberships for link in self.links))

    @property
    def clustered(self) -> Tensor:
        """`[node]`: whether each node's level has clusters."""
        flags = torch.tensor([link.memberships is not None for link in self.links], device=self.scale.device)
        return flags[self.nodes.level]


def cluster_means(
    panel: Panel, clustering: Clustering, horizon: int, barycenters: bool = False, validation: Validation | None = None
) -> ClusterMeans:
    """Build the series to forecast. With `barycenters`, those are forecast themselves, as Han et al. do."""
    hierarchy, values = panel.hierarchy, panel.values
    level = torch.from_numpy(hierarchy.level_of).to(values.device)
    covariates, launches = partial(panel.covariate_values, panel.length + horizon), partial(launched_shares, panel)
    validation, is_mean = validation or Validation(), torch.zeros_like(level).bool()
    nodes = SeriesBatch(
        values, panel.calendar, hierarchy.ids, level, is_mean, covariates, validation, panel, launches=launches
    )

    links, ids, start = [], [], 0
    for each, clusters in zip(hierarchy.levels, clustering):
        count = len(each) if clusters is None else clusters.memberships.shape[1]
        links.append(Link(each.nodes, slice(start, start + count), None if clusters is None else clusters.memberships))
        ids.append(hierarchy.ids[each.nodes] if clusters is None else [f"{each.name}//{k}" for k in range(count)])
        start += count
    if all(clusters is None for clusters in clustering):
        return ClusterMeans(nodes, nodes, values.new_ones(len(values)), tuple(links))
    is_clustered = torch.tensor([clusters is not None for clusters in clustering], device=values.device)
    scale = torch.cat([member_scale(block, panel.calendar.season) for block in values.split(2**18 // panel.length + 1)])
    scale = torch.where(is_clustered[level], scale, 1.0)

    means = torch.cat([_gather(links, block / scale[:, None]) for block in values.split(32, 1)], 1)
    if barycenters:
        for link, clusters in zip(links, clustering):
            if clusters is not None:
                means[link.rows] = _placed(clusters.barycenters, means[link.rows])
    row_level = torch.repeat_interleave(torch.tensor([len(each) for each in ids], device=values.device))
    names = np.concatenate([np.asarray(each, dtype=object) for each in ids])
    drivers = partial(panel.covariate_values, panel.length + horizon, partial(_gather_driver, links))
    rows = means, panel.calendar, names, row_level, is_clustered[row_level], drivers, validation
    series = SeriesBatch(*rows, launches=lambda width: _gather(links, launches(width)))
    return ClusterMeans(series, nodes, scale, tuple(links))


def nodes_in_clusters(panel: Panel, clustering: Clustering, horizon: int, validation: Validation) -> ClusterMeans:
    """The nodes themselves, which know their memberships."""
    plain = cluster_means(panel, (None,) * len(clustering), horizon, validation=validation)
    nodes = plain.nodes.clustered_by(tuple(None if each is None else each.memberships for each in clustering))
    return replace(plain, series=nodes, nodes=nodes)


def member_scale(values: Tensor, season: int) -> Tensor:
    """`[series]`: the root mean square of the latest seasons, held up by the whole history's where a series has faded.

    Under the plain mean, one sale of a rare item would be a spike that dominates its cluster.
    """
    squares = values.square()
    recent = squares[:, -season * -(-max(2 * season, 12) // season) :].nanmean(1).nan_to_num(0.0)
    scale = torch.maximum(recent, squares.nanmean(1).nan_to_num(0.0) / 16).sqrt()
    return torch.where(scale > 0, scale, 1.0)


def _gather(links: list[Link] | tuple[Link, ...], values: Tensor) -> Tensor:
    parts = [
        weighted_means(None if link.memberships is None else link.memberships.T, values[..., link.nodes, :])
        for link in links
    ]
    return torch.cat(parts, -2)


def _gather_driver(links: list[Link], values: Tensor) -> Tensor:
    return torch.cat([_gather(links, block) for block in values.split(32, 1)], 1)


def weighted_means(weights: Tensor | None, values: Tensor) -> Tensor:
    """Weighted averages over the values that are there; NaN where none is."""
    if weights is None:
        return values
    weights = weights.to(values.dtype)
    total = weights @ values.isfinite().to(values.dtype)
    return torch.where(total > 0, (weights @ values.nan_to_num(0.0)) / torch.where(total > 0, total, 1.0), torch.nan)


def _placed(barycenters: Tensor, averages: Tensor) -> Tensor:
    """Barycenters on the latest dates, moved to the centre and spread that the members' average has there."""
    length = min(barycenters.shape[1], averages.shape[1])
    shape, recent = barycenters[:, -length:].to(averages.dtype), averages[:, -length:]
    shape, centre = shape - shape.nanmean(1, keepdim=True), recent.nanmean(1, keepdim=True)
    gain = (recent - centre).abs().nanmean(1, keepdim=True) / shape.abs().nanmean(1, keepdim=True).clamp(min=1e-300)
    return torch.nn.functional.pad(centre + gain * shape, (averages.shape[1] - length, 0), value=torch.nan)
