"""The bottom-up clustering of a hierarchy's levels."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from htsdl.clustering.levelwise import Levelwise, Nodes
from htsdl.clustering.solvers.lloyd import nearest
from htsdl.clustering.solvers.measures import MeasureSpace, measures
from htsdl.clustering.solvers.transport import SOLVERS, Solver, settled
from htsdl.data.panel import Panel
from htsdl.options import check_choice, check_count
from htsdl.runtime.settings import Runtime


@dataclass
class Multilevel(Levelwise):
    """Algorithm 1 of Han et al., Efficient Forecasting of Large Scale Hierarchical Time Series.

    The bottom level is clustered by k-means under the soft-DTW divergence. Above it, each node is a measure that puts
    on each cluster mean below the share of its children in that cluster, and these are clustered under the Wasserstein
    distance. In a crossed structure, a node's children are those of the largest level directly below it. The other
    options are those of `Levelwise`.

    Args:
        max_atoms: The most atoms in an upper level's centre. It has as many as a node has children on average.
        transport: The solver: `exact`, which `auto` means too, or POT's batched `sinkhorn`.
    """

    max_atoms: int = 12
    transport: str = "auto"
    solver_: Solver | None = field(init=False, default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("clusterer.max_atoms", self.max_atoms, 1)
        check_choice("clusterer.transport", self.transport, SOLVERS)

    @property
    def _solver(self) -> Solver:
        return self.solver_ or self.transport

    def _lay_out(self, panel: Panel) -> None:
        super()._lay_out(panel)
        self.solver_ = settled(self.transport)

    def _fit_level(self, nodes: Nodes, rng: np.random.Generator, runtime: Runtime) -> Tensor | None:
        if nodes.child is None:
            return super()._fit_level(nodes, rng, runtime)
        rows = self._sample(nodes, rng)
        space = self._measure_space(nodes, nodes.child, rows)
        partition = self._partition(space, rng, nodes.level)
        self._keep(nodes, rows, partition.labels[space.points], partition)
        return None

    def _label(self, nodes: Nodes) -> Tensor:
        if nodes.child is None or self.centres_[nodes.level] is None:
            return nearest(nodes.divergences)
        space = self._measure_space(nodes, nodes.child, slice(None))
        labels = nearest(space.distances(self.centres_[nodes.level]))[space.points]
        return torch.where(nodes.observed, labels, nearest(nodes.divergences))

    def _measure_space(self, nodes: Nodes, child: Nodes, rows: Tensor | slice) -> MeasureSpace:
        support = self.barycenters_[child.level].to(child.labels.device)
        members = torch.zeros(len(child.labels), len(support), dtype=torch.float64, device=support.device)
        members.scatter_(1, child.labels[:, None], child.observed[:, None].double())
        masses = measures(members, nodes.parents, len(nodes.series))[rows]
        n_atoms = max(1, min(self.max_atoms, round(int(child.observed.sum()) / max(1, int(nodes.observed.sum())))))
        return MeasureSpace(
            masses, support, self.divergence, n_atoms, self.barycenter_steps, self._solver, self._shards
        )
