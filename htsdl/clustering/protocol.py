"""What every clusterer takes and gives."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from htsdl.data.panel import Panel
from htsdl.runtime.settings import Runtime


@dataclass(frozen=True)
class LevelClusters:
    """The clusters of one level.

    `labels` `[node]` is each node's cluster, and `memberships` `[node, cluster]` its float64 weights, which sum to
    one. `barycenters` `[cluster, time]` are in the scaled units in which series were compared, and end at the
    origin. `objective` holds the level's objective after each iteration of each fixed-k loop.
    """

    labels: Tensor
    memberships: Tensor
    barycenters: Tensor
    objective: tuple[tuple[float, ...], ...] = ()


Clustering = tuple[LevelClusters | None, ...]
"""One entry for each of the hierarchy's levels. None means that the level's nodes are forecast directly."""


class Clusterer(Protocol):
    def fit(self, panel: Panel, runtime: Runtime) -> Clustering:
        """Learn the clusters, and return what `assign` would give for this panel."""

    def assign(self, panel: Panel) -> Clustering:
        """Join the nodes of any panel with the same levels to the learned clusters, without refitting."""
