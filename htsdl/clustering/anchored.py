"""The bottom-up clustering of a hierarchy, with each node's own series in its cost."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from htsdl.clustering.levelwise import Nodes
from htsdl.clustering.multilevel import Multilevel
from htsdl.clustering.protocol import Clustering, LevelClusters
from htsdl.clustering.solvers.lloyd import nearest
from htsdl.clustering.solvers.measures import MeasureSpace
from htsdl.clustering.solvers.series_space import SeriesSpace
from htsdl.clustering.solvers.young import Youth
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.options import check_number
from htsdl.runtime.settings import Runtime
from htsdl.runtime.threads import one_thread_if_small


@dataclass
class Anchored(Multilevel):
    """Above the bottom, k-means on

        own_share D(the node's series, the cluster's barycenter) + (1 - own_share) W(its measure, the cluster's atoms).

    `Multilevel` has the second term alone. It knows a node only by its children's labels, so it inherits their
    mistakes, although the node's own series has averaged their noise away. The first term alone is `Levelwise`. The
    other options are those of `Multilevel`.

    Args:
        max_iter: The most iterations of k-means. More than one does not improve the forecasts.
        own_share: The weight of the node's own series, from 0 to 1.
        young: A series with at most so many seasons of history, and at most half of the window, does not shape the
            clusters, and leans toward those of its siblings. That needs a band, which ties a barycenter to dates.
    """

    max_iter: int = 1
    own_share: float = 0.5
    young: float = 2.0
    youth_: Youth = field(init=False, default_factory=Youth, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("clusterer.own_share", self.own_share, 0, inclusive=True)
        check_number("clusterer.young", self.young, 0, inclusive=True)
        if self.own_share > 1:
            raise HtsdlError(f"clusterer.own_share is a share, so it must be at most 1, not {self.own_share!r}.")

    def fit(self, panel: Panel, runtime: Runtime) -> Clustering:
        with self._threads(panel):
            return self._with_young(panel, super().fit(panel, runtime))

    def assign(self, panel: Panel) -> Clustering:
        with self._threads(panel):
            return self._with_young(panel, super().assign(panel))

    def _threads(self, panel: Panel) -> AbstractContextManager[None]:
        """A narrow band makes each pair cheap."""
        return one_thread_if_small(panel.hierarchy.n_nodes * panel.length) if self.band == "auto" else nullcontext()

    @property
    def _young_steps(self) -> int:
        if self.band_ is None or self.calendar_ is None:
            return 0
        return int(min(self.young * self.calendar_.season, self.width_ // 2))

    def _sample(self, nodes: Nodes, rng: np.random.Generator) -> Tensor:
        older = nodes.observed & (nodes.series.lengths > self._young_steps)
        return super()._sample(replace(nodes, observed=older) if older.sum() >= self.min_nodes else nodes, rng)

    def _with_young(self, panel: Panel, clustering: Clustering) -> Clustering:
        if not 0 < self._young_steps < panel.length:
            return clustering
        return tuple(each and self._place_young(panel, level, each) for level, each in enumerate(clustering))

    def _place_young(self, panel: Panel, level: int, clusters: LevelClusters) -> LevelClusters:
        hierarchy, steps, lag = panel.hierarchy, self._young_steps, self._lag(panel)
        values = panel.values[hierarchy.levels[level].nodes, -self.width_ :].detach()
        older = ~values[:, :-steps].isnan().all(1)
        rows = (~older & ~values[:, -steps:].isnan().all(1)).nonzero()[:, 0]
        # The barycenters, up to the point of the season at which this panel ends.
        means = clusters.barycenters[:, : lag - panel.calendar.season if lag else None][:, -steps:]
        if not len(rows) or not older.any() or not means.shape[1]:
            return clusters
        above = (hierarchy.parents(level, upper) for upper in range(level))
        families = [torch.from_numpy(each).to(rows.device) for each in above if each is not None]
        prior = self.youth_.prior(clusters.memberships * older[:, None], families, rows)
        options = self.divergence, self.scaling, self.clipping_, 2 / (self.fuzziness - 1)
        weights = (prior.log() + self.youth_.log_likelihood(values[rows], means, *options)).softmax(1)
        return replace(
            clusters,
            labels=clusters.labels.index_copy(0, rows, nearest(-weights)),
            memberships=clusters.memberships.index_copy(0, rows, weights),
        )

    def _fit_level(self, nodes: Nodes, rng: np.random.Generator, runtime: Runtime) -> Tensor | None:
        if nodes.child is None or self.own_share == 1:
            return super(Multilevel, self)._fit_level(nodes, rng, runtime)
        rows = self._sample(nodes, rng)
        measures = self._measure_space(nodes, nodes.child, rows)
        own = SeriesSpace(
            nodes.series[rows], self.divergence, measures.support.shape[1], self.barycenter_steps, self._shards
        )
        partition = self._partition(_JointSpace(own, measures, self.own_share), rng, nodes.level)
        self.barycenters_[nodes.level] = partition.centres[:, 0].to(nodes.series.values.dtype).contiguous()
        self.centres_[nodes.level] = partition.centres[:, 1:].to(measures.support.dtype).contiguous()
        self.objective_[nodes.level] = partition.objective
        return None

    def _label(self, nodes: Nodes) -> Tensor:
        if nodes.child is None or self.centres_[nodes.level] is None:
            return nearest(nodes.divergences)
        space = self._measure_space(nodes, nodes.child, slice(None))
        cost = space.distances(self.centres_[nodes.level])[space.points].lerp(nodes.divergences, self.own_share)
        return nearest(torch.where(nodes.observed[:, None], cost, nodes.divergences))


class _JointSpace:
    """Each point is a series and a measure. A centre `[1 + atom, time]` is a barycenter, followed by atoms."""

    def __init__(self, own: SeriesSpace, measures: MeasureSpace, share: float) -> None:
        self.own, self.measures, self.share, self.weights = own, measures, share, own.weights

    @property
    def dimension(self) -> int:
        return max(1, round(self.share * self.own.dimension + (1 - self.share) * self.measures.dimension))

    def centres_at(self, points: Tensor) -> Tensor:
        atoms = self.measures.centres_at(self.measures.points[points])
        return torch.cat([self.own.centres_at(points)[:, None], atoms], 1)

    def distances(self, centres: Tensor) -> Tensor:
        transport = self.measures.distances(centres[:, 1:])[self.measures.points]
        return transport.lerp(self.own.distances(centres[:, 0]), self.share)

    def recentre(self, centres: Tensor, labels: Tensor) -> Tensor:
        # Nodes with one measure may now lie in several clusters.
        pairs, counts = (self.measures.points * len(centres) + labels).unique(return_counts=True)
        atoms = self.measures.moved(centres[:, 1:], pairs // len(centres), pairs % len(centres), counts.double())
        return torch.cat([self.own.recentre(centres[:, 0], labels)[:, None], atoms], 1)

    def between(self, centres: Tensor) -> Tensor:
        return self.measures.between(centres[:, 1:]).lerp(self.own.between(centres[:, 0]), self.share)
