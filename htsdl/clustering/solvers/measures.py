"""Upper nodes as measures over their children's cluster means, and as points for k-means."""

import torch
from torch import Tensor

from htsdl.clustering.solvers.series import Divergence, Series
from htsdl.clustering.solvers.transport import Solver, transport_plans, wasserstein
from htsdl.runtime.shards import Shards
from htsdl.softdtw.barycenter import barycenters


def measures(children: Tensor, parents: Tensor, n_parents: int) -> Tensor:
    """`[parent, cluster]`: the share of each node's children in each cluster.

    `children` `[child, cluster]` holds their weights, hard or soft, and `parents` `[child]` is -1 for a child that
    has no parent. Eq. 4 of Han et al., Efficient Forecasting of Large Scale Hierarchical Time Series via Multilevel
    Clustering. A node without children spreads its mass evenly.
    """
    counts = children.new_zeros(n_parents + 1, children.shape[1]).index_add(0, parents + 1, children)[1:]
    counts = counts + (counts.sum(1, keepdim=True) == 0)
    return counts / counts.sum(1, keepdim=True)


class MeasureSpace:
    """The distinct rows of `masses` `[node, source]`, which lie on the series `support` `[source, time]`.

    Distances are Wasserstein's, with the soft-DTW divergence as ground cost. A centre `[atom, time]` is a measure of
    `n_atoms` equal atoms, each a series. `points` `[node]` is each node's distinct measure.
    """

    def __init__(
        self,
        masses: Tensor,
        support: Tensor,
        divergence: Divergence,
        n_atoms: int,
        steps: int,
        solver: Solver,
        shards: Shards | None = None,
    ) -> None:
        self.support, self.divergence, self.shards = support, divergence, shards or Shards()
        self.n_atoms, self.steps, self.solver = n_atoms, steps, solver
        # Sorting one number a row is far quicker than sorting rows.
        mixer = torch.rand(masses.shape[1], dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        _, self.points, counts = (masses * mixer.to(masses.device)).sum(1).unique(True, True, True)
        self.masses = masses[self.points.argsort(stable=True)[counts.cumsum(0) - counts]]
        self.weights = counts.double()

    @property
    def dimension(self) -> int:
        return len(self.support)

    def centres_at(self, points: Tensor) -> Tensor:
        # Off the middle, where masses such as 1/2 would land exactly on a boundary.
        ranks = (torch.arange(self.n_atoms, device=points.device, dtype=torch.float64) + 0.499) / self.n_atoms
        return self.support[(self.masses[points].cumsum(1)[:, None] < ranks[:, None]).sum(2)]

    def distances(self, centres: Tensor) -> Tensor:
        return wasserstein(self.masses, self.divergence.to_atoms(self.support, centres), self.solver)

    def recentre(self, centres: Tensor, labels: Tensor) -> Tensor:
        return self.moved(centres, slice(None), labels, self.weights)

    def moved(self, centres: Tensor, points: Tensor | slice, labels: Tensor, weights: Tensor) -> Tensor:
        """One step of Cuturi and Doucet's free-support method (Fast Computation of Wasserstein Barycenters).

        Each atom moves toward the soft-DTW barycenter of the mass that it receives. A pointwise average would undo
        the warping.
        """
        cost = self.divergence.to_atoms(self.support, centres)
        plans = transport_plans(self.masses[points], cost, labels, self.solver)
        received = torch.zeros_like(cost).index_add_(0, labels, plans * weights[:, None, None])
        cluster, source, atom = (received > 1e-9).nonzero().T
        atoms = barycenters(
            self.support[source],
            cluster * self.n_atoms + atom,
            centres.flatten(0, 1),
            self.divergence.gamma,
            weights=received[cluster, source, atom],
            band=self.divergence.band,
            steps=self.steps,
        )
        return self.shards.agreed(atoms.means.reshape(centres.shape))

    def between(self, centres: Tensor) -> Tensor:
        count, atoms = len(centres), centres.flatten(0, 1)
        cost = self.divergence.among(Series.whole(atoms)).reshape(count, self.n_atoms, count, self.n_atoms)
        even = cost.new_full((1, self.n_atoms), 1 / self.n_atoms)
        return wasserstein(even, cost.transpose(1, 2).flatten(0, 1), self.solver).reshape(count, count)
