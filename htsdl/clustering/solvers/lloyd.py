"""K-means in any space that can measure and average its points."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor


class Space(Protocol):
    """Points with float64 `weights` `[point]` that count them. Centres are tensors `[cluster, ...]`."""

    weights: Tensor

    @property
    def dimension(self) -> int:
        """In about how many independent directions noise moves a point."""

    def centres_at(self, points: Tensor) -> Tensor:
        """A centre at each of the points with these indices."""

    def distances(self, centres: Tensor) -> Tensor:
        """`[point, cluster]`, float64 and not negative."""

    def recentre(self, centres: Tensor, labels: Tensor) -> Tensor:
        """Move each centre toward the barycenter of its members."""

    def between(self, centres: Tensor) -> Tensor:
        """`[cluster, cluster]`: the distances among the centres."""


@dataclass(frozen=True)
class Partition:
    """`objective` is the mean distance to the own centre after each iteration, for each loop at a fixed k."""

    centres: Tensor
    labels: Tensor
    distances: Tensor
    objective: tuple[tuple[float, ...], ...] = ()

    def totals(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`[cluster]` twice: the members' weight, and their weighted distance to their centre."""
        members = torch.nn.functional.one_hot(self.labels, len(self.centres)) * weights[:, None]
        return members.sum(0), (members * self.distances).sum(0)


def nearest(distances: Tensor) -> Tensor:
    """The least entry along the last axis; of those that only rounding sets apart, the first."""
    least = distances.amin(-1, keepdim=True)
    return (distances <= least + 1e-10 * least.abs()).byte().argmax(-1)


def seed_centres(space: Space, count: int, rng: np.random.Generator) -> Tensor:
    """The centres of `seed_partition`."""
    return seed_partition(space, count, rng).centres


def seed_partition(space: Space, count: int, rng: np.random.Generator) -> Partition:
    """Up to `count` distinct points as first centres.

    Candidates are drawn in three batches, in proportion to the distance from the earlier ones (Bahmani et al.,
    Scalable K-Means++). Those that lower the objective most are then kept, one at a time.
    """
    weights = space.weights
    chances, drawn, columns = weights.cpu().numpy(), [], []
    for batch in (max(2, count // 2), count, count):
        possible = np.flatnonzero(chances > 0)
        if not len(possible):
            break
        # The least exponential arrival times are a weighted draw without replacement.
        arrivals = rng.exponential(size=len(chances))[possible] / chances[possible]
        drawn.append(torch.from_numpy(possible[np.argsort(arrivals, kind="stable")[:batch]]).to(weights.device))
        columns.append(space.distances(space.centres_at(drawn[-1])))
        chances = (torch.cat(columns, 1).amin(1) * weights).index_fill(0, torch.cat(drawn), 0).cpu().numpy()
    distances = torch.cat(columns, 1)
    candidates = (distances * weights[:, None]).T.contiguous()
    cost, total = candidates.amax(0), torch.inf
    kept: list[int] = []
    for _ in range(count):
        totals = candidates.minimum(cost).sum(1)
        best = int(nearest(totals))
        if kept and float(totals[best]) >= total * (1 - 1e-9):
            break
        cost, total = candidates[best].minimum(cost), float(totals[best])
        kept.append(best)
    return Partition(space.centres_at(torch.cat(drawn)[kept]), nearest(distances[:, kept]), distances[:, kept])


def refine(space: Space, centres: Tensor, max_iter: int, tol: float) -> Partition:
    """`descend` from these centres."""
    distances = space.distances(centres)
    return descend(space, Partition(centres, nearest(distances), distances), max_iter, tol)


def descend(space: Space, state: Partition, max_iter: int, tol: float) -> Partition:
    """Alternate centring and assignment until the objective falls by less than `tol` of itself.

    No step raises the objective (Han et al., Proposition 3.1): a centre that would serve its members worse stays
    where it is, and an empty cluster moves to the worst served point. One that stays empty is dropped.
    """
    weights = space.weights
    sizes, costs = state.totals(weights)
    mass = float(sizes.sum())
    objective = [float(costs.sum()) / mass]
    for _ in range(max_iter):
        centres = space.recentre(state.centres, state.labels)
        empty = (sizes == 0).nonzero()[: len(weights), 0]
        if len(empty):
            own = state.distances.gather(1, state.labels[:, None])[:, 0]
            centres[empty] = space.centres_at(own.argsort(descending=True, stable=True)[: len(empty)])
        distances = space.distances(centres)
        worse = Partition(centres, state.labels, distances).totals(weights)[1] > costs * (1 + 1e-13)
        if worse.any():
            centres[worse], distances[:, worse] = state.centres[worse], state.distances[:, worse]
        state = Partition(centres, nearest(distances), distances)
        sizes, costs = state.totals(weights)
        objective.append(float(costs.sum()) / mass)
        if tol > 0 and objective[-2] - objective[-1] <= tol * objective[-2]:
            break
    used = sizes > 0
    labels = (used.cumsum(0) - 1)[state.labels]
    return Partition(state.centres[used], labels, state.distances[:, used], (tuple(objective),))
