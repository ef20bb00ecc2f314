"""What every clusterer takes and gives."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from htsdl.data.panel import Panel
from htsdl.runtime.settings import Runtime


@dataclass(frozen=True)
class LevelClusters:
    """The clusters of one level.

    Args:
        labels: `[node]`: each node's cluster. Above the bottom it depends on the children, so it need not have the
            largest membership.
        memberships: Float64 `[node, cluster]`, which sum to one.
        barycenters: `[cluster, time]`, in the scaled units in which series were compared. They end at the origin.
        objective: The level's objective after each iteration of each loop at a fixed number of clusters.
    """

    labels: Tensor
    memberships: Tensor
    barycenters: Tensor
    objective: tuple[tuple[float, ...], ...] = ()


Clustering = tuple[LevelClusters | None, ...]
"""One entry for each of the hierarchy's levels. None means that the level's nodes are forecast directly."""


class Clusterer(Protocol):
    """The first stage. It gives a `LevelClusters` for each level, or None where the level is forecast directly."""

    def fit(self, panel: Panel, runtime: Runtime) -> Clustering:
        """Learn the clusters, and return what `assign` would give for this panel.

        Args:
            panel: The series and their hierarchy.
            runtime: The run's seed, device, logger and working folder.
        """

    def assign(self, panel: Panel) -> Clustering:
        """Join the nodes of any panel with the same levels to the learned clusters, without refitting.

        Args:
            panel: The series and their hierarchy.
        """
