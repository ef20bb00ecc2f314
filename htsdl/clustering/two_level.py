"""Clustering the bottom level and the one above it together."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from htsdl.clustering.levelwise import Nodes
from htsdl.clustering.multilevel import Multilevel
from htsdl.clustering.solvers.lloyd import Partition, nearest
from htsdl.clustering.solvers.series import Series
from htsdl.clustering.solvers.transport import transport_plans, wasserstein
from htsdl.options import check_number
from htsdl.runtime.settings import Runtime


@dataclass
class TwoLevel(Multilevel):
    """Alternate between the bottom and the top to lower Eq. 5 of Han et al.,

        mean over bottom series of D(x, its mean) + mean over their parents of W(measure, its centre).

    It starts from `Multilevel`'s result. A bottom series near a boundary then joins the cluster that lowers the whole
    sum, so the top-level clusters calibrate it. The top's last `objective` is this sum. Any further levels, and the
    other options, are those of `Multilevel`.

    Args:
        margin: How near: 0 is on the boundary between two means, and 1 reaches as far as the nearer mean.
    """

    margin: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("clusterer.margin", self.margin, 0, inclusive=True)

    def _fit_level(self, nodes: Nodes, rng: np.random.Generator, runtime: Runtime) -> Tensor | None:
        if (child := self._bottom_of(nodes)) is None:
            return super()._fit_level(nodes, rng, runtime)
        rows, child_rows = self._sample(nodes, rng), self._sample(child, rng)
        bottom = self._series_space(child.series[child_rows])
        start = self._partition(self._measure_space(nodes, child, rows), rng, nodes.level)
        centres = start.centres
        labels, value = self._calibrate(nodes, child, centres)
        objective = [value]
        for _ in range(self.max_iter):
            means = self.barycenters_[child.level]
            self.barycenters_[child.level] = bottom.recentre(means, child.labels[child_rows])
            trial = replace(child)
            trial.divergences, trial.labels = self._divergences(child, self._shards), child.labels
            space = self._measure_space(nodes, trial, rows)
            moved = space.recentre(centres, nearest(space.distances(centres)))
            moved_labels, value = self._calibrate(nodes, trial, moved)
            if value >= objective[-1]:
                self.barycenters_[child.level] = means
                break
            child.divergences, child.labels, centres, labels = trial.divergences, trial.labels, moved, moved_labels
            objective.append(value)
            if objective[-2] - value <= self.tol * objective[-2]:
                break
        used, labels = labels[rows].unique(return_inverse=True)
        kept = Partition(centres[used], labels, start.distances, (*start.objective, tuple(objective)))
        self._keep(nodes, rows, labels, kept)
        return None

    def _label(self, nodes: Nodes) -> Tensor:
        if (child := self._bottom_of(nodes)) is None or self.centres_[nodes.level] is None:
            return super()._label(nodes)
        labels = self._calibrate(nodes, child, self.centres_[nodes.level])[0]
        return torch.where(nodes.observed, labels, nearest(nodes.divergences))

    def _bottom_of(self, nodes: Nodes) -> Nodes | None:
        """The bottom level, if `nodes` is the one level that is clustered together with it."""
        bottom = len(self.children_) - 1
        above = [level for level, child in enumerate(self.children_) if child == bottom]
        return nodes.child if above[-1:] == [nodes.level] else None

    def _calibrate(self, nodes: Nodes, child: Nodes, centres: Tensor) -> tuple[Tensor, float]:
        """Set `child.labels`, and return the top's labels and Eq. 5, by descent on each set of labels in turn."""
        own, counted = child.divergences, child.observed & (nodes.parents >= 0)
        child.labels = nearest(own)
        parents = nodes.parents.clamp(min=0)
        family = parents[counted].bincount(minlength=len(nodes.series)).clamp(min=1)[parents]
        weight = counted * child.observed.sum().double() / (nodes.observed.sum().clamp(min=1) * family)
        means = self.barycenters_[child.level].to(own.device)
        gaps = self.divergence.among(Series.whole(means))[child.labels]
        near = own - own.gather(1, child.labels[:, None]) <= self.margin * gaps
        cost = self.divergence.to_atoms(means, centres)
        for remaining in reversed(range(self.max_iter + 1)):
            space = self._measure_space(nodes, child, slice(None))
            distances = wasserstein(space.masses, cost, self._solver)
            labels = nearest(distances)
            if not remaining:
                break
            # With its share of the plan held, this is what a child would cost its parent in each bottom cluster.
            share = transport_plans(space.masses, cost, labels, self._solver)[space.points[parents], child.labels]
            share = share / share.sum(1, keepdim=True).clamp(min=1e-300)
            tops = labels[space.points[parents]]
            pull = sum(share[:, atom, None] * cost[tops, :, atom] for atom in range(cost.shape[2]))
            moved = nearest(torch.where(near, own + weight[:, None] * pull, torch.inf))
            if torch.equal(moved, child.labels):
                break
            child.labels = moved
        value = own.gather(1, child.labels[:, None])[child.observed].mean()
        return labels[space.points], float(value + distances.amin(1)[space.points][nodes.observed].mean())
