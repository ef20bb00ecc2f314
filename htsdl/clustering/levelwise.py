"""Clustering each level on its own series, and the walk over the levels that every clusterer shares."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.clustering.protocol import Clustering, LevelClusters
from htsdl.clustering.solvers.lloyd import Partition, Space, descend, nearest, seed_partition
from htsdl.clustering.solvers.membership import memberships
from htsdl.clustering.solvers.pruning import prune
from htsdl.clustering.solvers.series import Divergence, Series
from htsdl.clustering.solvers.series_space import SeriesSpace
from htsdl.clustering.solvers.window import SCALINGS, Clipping, windows
from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.options import check_choice, check_count, check_number
from htsdl.progress import track
from htsdl.runtime.placement import accelerated
from htsdl.runtime.settings import Runtime
from htsdl.runtime.shards import Shards


@dataclass
class Nodes:
    """One level of a panel, ready to compare.

    `observed` `[node]` marks the nodes that have data in the window. `child` is the level below, if that is
    clustered, and `parents` `[child node]` maps it to this one. `divergences` `[node, cluster]` and `labels` `[node]`
    are set once the level is assigned.
    """

    level: int
    series: Series
    observed: Tensor
    child: Nodes | None = None
    parents: Tensor = field(init=False)
    divergences: Tensor = field(init=False)
    labels: Tensor = field(init=False)


@dataclass
class Levelwise:
    """K-means under the soft-DTW divergence on each level's own series: the paper's Soft-DTW baseline.

    Args:
        n_clusters: A fixed number for every level. None starts from the square root of the level's size, then merges
            and removes.
        max_clusters: The most that a level starts from.
        merge: Merge two clusters that are closer than this many times the two halves of pure noise would be. 0 never
            merges.
        min_size: Remove clusters of fewer nodes.
        min_nodes: A level with fewer nodes that have data is forecast directly.
        depth: Cluster only this many of the largest levels. None is all.
        window: The latest steps that are compared, or `all`. `auto` is 3 to 12 seasons: 84 days, 84 months, 156 weeks,
            32 years.
        scaling: `robust` clips spikes and standardises, `standard` only standardises, `mean` keeps relative amplitude,
            and `none` keeps the units.
        band: How many steps a series may warp. `auto` is a 24th of the season, at least 1. None is no limit.
        gamma: Soft-DTW's smoothing, in the squared units of the scaled series.
        fuzziness: Above 1; nearer 1 is harder. Memberships are in proportion to `divergence ^ (-2 / (fuzziness - 1))`.
        sample: Means are fitted to at most this many nodes of a level. All nodes are then assigned.
        max_iter: The most iterations of k-means.
        barycenter_steps: L-BFGS steps in each.
        tol: The relative gain below which iterations stop.
        distributed: Shard the fit over the ranks of a process group, if one is up. Each must then call `fit` with the
            same panel.
    """

    n_clusters: int | None = None
    max_clusters: int = 16
    merge: float = 1.5
    min_size: int = 3
    min_nodes: int = 30
    depth: int | None = None
    window: int | str = "auto"
    scaling: str = "robust"
    band: int | str | None = "auto"
    gamma: float = 1.0
    fuzziness: float = 1.5
    sample: int | None = 2048
    max_iter: int = 5
    barycenter_steps: int = 1
    tol: float = 0.01
    distributed: bool = True

    clipping_: Clipping = field(init=False, default_factory=Clipping, repr=False)
    calendar_: Calendar | None = field(init=False, default=None, repr=False)
    length_: int = field(init=False, default=0, repr=False)
    width_: int = field(init=False, default=0, repr=False)
    band_: int | None = field(init=False, default=None, repr=False)
    children_: list[int | None] = field(init=False, default_factory=list, repr=False)
    barycenters_: list[Any] = field(init=False, default_factory=list, repr=False)
    centres_: list[Any] = field(init=False, default_factory=list, repr=False)
    objective_: list[tuple[tuple[float, ...], ...]] = field(init=False, default_factory=list, repr=False)
    _seconds: dict[int, float] = field(init=False, default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        for name in ("max_clusters", "min_size", "min_nodes", "max_iter", "barycenter_steps"):
            check_count(f"clusterer.{name}", getattr(self, name), 1)
        for name in ("n_clusters", "depth", "sample"):
            check_count(f"clusterer.{name}", getattr(self, name), 1, None)
        check_count("clusterer.window", self.window, 1, "auto", "all")
        check_count("clusterer.band", self.band, 0, "auto", None)
        check_choice("clusterer.scaling", self.scaling, SCALINGS)
        check_number("clusterer.gamma", self.gamma, 0)
        check_number("clusterer.fuzziness", self.fuzziness, 1)
        check_number("clusterer.merge", self.merge, 0, inclusive=True)
        check_number("clusterer.tol", self.tol, 0, inclusive=True)

    @property
    def divergence(self) -> Divergence:
        """The divergence that `fit` settled on."""
        return Divergence(self.gamma, self.band_)

    def seconds(self, level: int) -> float:
        """The CPU time that this process's latest `fit` spent on a level, apart from training any network."""
        return self._seconds.get(level, 0.0)

    def fit(self, panel: Panel, runtime: Runtime) -> Clustering:
        self._lay_out(panel)
        levels = self.nodes(panel)
        with accelerated(runtime.trainer.available_device()):
            self._fit(levels, runtime)
        return self._clustering(levels)

    def assign(self, panel: Panel) -> Clustering:
        levels, lag = self.nodes(panel), self._lag(panel)
        for nodes in levels:
            nodes.divergences = self._divergences(nodes, Shards())
            if lag:
                self._compare_newcomers(panel, nodes, lag)
            nodes.labels = self._label(nodes)
        return self._clustering(levels)

    def nodes(self, panel: Panel) -> list[Nodes]:
        """The clustered levels as they are compared, finest first, ending at the barycenters' point of the season.

        Args:
            panel: The series and their hierarchy.
        """
        stop = max(panel.length - self._lag(panel), 0)
        if len(panel.hierarchy.levels) != len(self.barycenters_):
            raise HtsdlError(
                f"The clusters were learned on {len(self.barycenters_)} levels, but this panel has "
                f"{len(panel.hierarchy.levels)}. Read it with the same structure, or fit again."
            )
        width = panel.length if self.window == "all" and self.band_ is None else self.width_
        levels: dict[int, Nodes] = {}
        for level in reversed(range(len(self.barycenters_))):
            if self.barycenters_[level] is None:
                continue
            values = panel.values[panel.hierarchy.levels[level].nodes, max(stop - width, 0) : stop].detach()
            nodes = levels[level] = Nodes(
                level, windows(values, width, self.scaling, self.clipping_), ~values.isnan().all(1)
            )
            child = self.children_[level]
            if child in levels and (parents := panel.hierarchy.parents(child, level)) is not None:
                nodes.child, nodes.parents = levels[child], torch.from_numpy(parents).to(values.device)
        return list(levels.values())

    def _fit(self, levels: list[Nodes], runtime: Runtime) -> None:
        for nodes in track(levels, "Clustering"):
            start = time.process_time()
            known = self._fit_level(nodes, np.random.default_rng([runtime.seed % 2**64, nodes.level]), runtime)
            nodes.divergences = self._divergences(nodes, self._shards) if known is None else known
            nodes.labels = self._label(nodes)
            self._seconds[nodes.level] = time.process_time() - start

    def _fit_level(self, nodes: Nodes, rng: np.random.Generator, runtime: Runtime) -> Tensor | None:
        """Learn a level's clusters, and return every node's divergences from them if those came with the fit."""
        rows = self._sample(nodes, rng)
        partition = self._partition(self._series_space(nodes.series[rows]), rng, nodes.level)
        self.barycenters_[nodes.level], self.objective_[nodes.level] = partition.centres, partition.objective
        return partition.distances if len(rows) == len(nodes.series) else None

    def _label(self, nodes: Nodes) -> Tensor:
        return nearest(nodes.divergences)

    def _keep(self, nodes: Nodes, rows: Tensor, labels: Tensor, partition: Partition) -> None:
        """Keep clusters that were found in another space, with the barycenters of their members' own series."""
        self.centres_[nodes.level], self.objective_[nodes.level] = partition.centres, partition.objective
        self.barycenters_[nodes.level] = self._series_space(nodes.series[rows]).means(labels, len(partition.centres))

    def _partition(self, space: Space, rng: np.random.Generator, level: int) -> Partition:
        return self._pruned(
            space, descend(space, seed_partition(space, self._count(space), rng), self.max_iter, self.tol)
        )

    def _count(self, space: Space) -> int:
        generous = min(self.max_clusters, round(float(space.weights.sum()) ** 0.5))
        return min(self.n_clusters or generous, len(space.weights))

    def _pruned(self, space: Space, partition: Partition) -> Partition:
        if self.n_clusters is not None:
            return partition
        return prune(space, partition, self.merge, self.min_size, self.max_iter, self.tol)

    def _sample(self, nodes: Nodes, rng: np.random.Generator) -> Tensor:
        rows = nodes.observed.nonzero()[:, 0]
        if self.sample is None or len(rows) <= self.sample:
            return rows
        return rows[torch.from_numpy(np.sort(rng.choice(len(rows), self.sample, replace=False)))]

    @property
    def _shards(self) -> Shards:
        return Shards.of_group() if self.distributed else Shards()

    def _series_space(self, series: Series) -> SeriesSpace:
        return SeriesSpace(series, self.divergence, int(series.lengths.max()), self.barycenter_steps, self._shards)

    def _divergences(self, nodes: Nodes, shards: Shards) -> Tensor:
        space = SeriesSpace(nodes.series, self.divergence, self.width_, self.barycenter_steps, shards)
        return space.distances(self.barycenters_[nodes.level])

    def _clustering(self, levels: list[Nodes]) -> Clustering:
        clustering: list[LevelClusters | None] = [None] * len(self.barycenters_)
        for nodes in levels:
            means, objective = self.barycenters_[nodes.level].to(nodes.labels.device), self.objective_[nodes.level]
            weights = memberships(nodes.divergences, self.fuzziness)
            clustering[nodes.level] = LevelClusters(nodes.labels, weights, means, objective)
        return tuple(clustering)

    def _lay_out(self, panel: Panel) -> None:
        """Settle the window, the band and the levels to cluster, which get an empty set of barycenters."""
        hierarchy, season = panel.hierarchy, panel.calendar.season
        width = {"auto": _few_seasons(season), "all": panel.length}.get(str(self.window)) or int(self.window)
        self.calendar_, self.length_, self.width_ = panel.calendar, panel.length, max(1, min(width, panel.length))
        self.band_ = max(1, season // 24) if isinstance(self.band, str) else self.band
        observed = ~panel.values[:, -self.width_ :].isnan().all(1)
        sizes = [int(observed[level.nodes].sum()) for level in hierarchy.levels]
        largest = sorted(range(len(sizes)), key=lambda level: (sizes[level], level), reverse=True)[: self.depth]
        chosen = [level in largest and size >= self.min_nodes for level, size in enumerate(sizes)]
        self.children_ = [hierarchy.child_level(level) if used else None for level, used in enumerate(chosen)]
        self.barycenters_ = [torch.empty(0, self.width_) if used else None for used in chosen]
        self.centres_, self.objective_ = [None] * len(sizes), [()] * len(sizes)

    def _lag(self, panel: Panel) -> int:
        """How many of the panel's last columns to leave out, so that it ends at the barycenters' point of the season.

        Without this a narrow band would compare Mondays with Thursdays.
        """
        if (fitted := self.calendar_) is None:
            raise HtsdlError("The clusterer has no clusters yet. Call fit first.")
        if self.band_ is None or fitted.season == 1:
            return 0
        cycle = min(fitted.cycles or (fitted.season,), key=lambda each: abs(each - fitted.season))
        cycle = cycle if round(cycle) == fitted.season else fitted.season
        return round((_steps_between(fitted, panel.calendar) + panel.length - self.length_) % cycle) % fitted.season

    def _compare_newcomers(self, panel: Panel, nodes: Nodes, lag: int) -> None:
        """Series with most of their data in the columns left out meet the barycenters a season earlier instead."""
        values = panel.values[panel.hierarchy.levels[nodes.level].nodes]
        rows = ((~values[:, -lag:].isnan()).sum(1) > nodes.series.lengths * nodes.observed).nonzero()[:, 0]
        means = self.barycenters_[nodes.level][:, : lag - panel.calendar.season]
        if len(rows) and means.shape[1]:
            newcomers = windows(values[rows], means.shape[1], self.scaling, self.clipping_)
            nodes.divergences[rows] = self.divergence.pairwise(newcomers, means)


def _few_seasons(season: int) -> int:
    """Three to twelve seasons, about 84 steps and at least 32. Past 384 steps, one season is enough."""
    return max(32, min(max(3, min(12, round(84 / season))) * season, max(season, 384)))


def _steps_between(first: Calendar, second: Calendar) -> int:
    if first.freq != second.freq:
        raise HtsdlError(
            f"The clusters were learned at the frequency {first.freq}, but this panel has {second.freq}. "
            "Read it with the same data.freq, or fit again."
        )
    if first.start == second.start:
        return 0
    start, end = first.dates(0, 1)[0], second.dates(0, 1)[0]
    if isinstance(first.freq, int):
        return int(end - start) // first.freq
    steps = len(pd.date_range(min(start, end), max(start, end), freq=first.freq)) - 1
    return steps if end > start else -steps
