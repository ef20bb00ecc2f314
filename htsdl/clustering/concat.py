"""The baseline that clusters an upper node by its children's series, joined end to end."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from htsdl.clustering.levelwise import Levelwise, Nodes
from htsdl.clustering.solvers.lloyd import nearest
from htsdl.clustering.solvers.series import Series
from htsdl.options import check_count
from htsdl.runtime.settings import Runtime


@dataclass
class Concat(Levelwise):
    """Soft-DTW k-means on each node's first `max_children` children in a row: the paper's Concat baseline.

    With a band, every child fills the whole window, so that each starts at the same point of the season. The other
    options are those of `Levelwise`.

    Args:
        max_children: The most children that are joined.
    """

    max_children: int = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("clusterer.max_children", self.max_children, 1)

    def _fit_level(self, nodes: Nodes, rng: np.random.Generator, runtime: Runtime) -> Tensor | None:
        if nodes.child is None:
            return super()._fit_level(nodes, rng, runtime)
        rows = self._sample(nodes, rng)
        partition = self._partition(self._series_space(self._joined(nodes, nodes.child)[rows]), rng, nodes.level)
        self._keep(nodes, rows, partition.labels, partition)
        return None

    def _label(self, nodes: Nodes) -> Tensor:
        if nodes.child is None or self.centres_[nodes.level] is None:
            return super()._label(nodes)
        return nearest(self.divergence.pairwise(self._joined(nodes, nodes.child), self.centres_[nodes.level]))

    def _joined(self, nodes: Nodes, child: Nodes) -> Series:
        series = child.series
        if self.band_ is not None:
            series = Series.whole(self.divergence.resize(series, self.width_))
        return concatenate(series, torch.where(child.observed, nodes.parents, -1), len(nodes.series), self.max_children)


def concatenate(children: Series, parents: Tensor, n_parents: int, limit: int) -> Series:
    """Each parent's first `limit` children end to end. A child with parent -1 is left out; no child gives one zero."""
    parents, order = parents.sort(stable=True)
    first = torch.searchsorted(parents, parents)
    children = children[order]
    lengths = children.lengths * ((parents >= 0) & (torch.arange(len(order), device=order.device) - first < limit))
    starts = lengths.cumsum(0) - lengths
    totals = lengths.new_zeros(n_parents).index_add_(0, parents.clamp(min=0), lengths).clamp(min=1)
    row, step = (torch.arange(children.values.shape[1], device=order.device) < lengths[:, None]).nonzero().T
    joined = children.values.new_zeros(n_parents, int(totals.max()))
    joined[parents[row], (starts - starts[first])[row] + step] = children.values[row, step]
    return Series(joined, totals)
