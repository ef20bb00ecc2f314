"""Merging and removing clusters, so that nobody has to choose k."""

from dataclasses import replace

import numpy as np
import torch

from htsdl.clustering.solvers.lloyd import Partition, Space, descend, nearest

_ROUNDS = 3


def prune(space: Space, partition: Partition, merge: float, min_size: int, max_iter: int, tol: float) -> Partition:
    """Merge close clusters, remove those with fewer than `min_size` members, and refine the rest.

    This is section 3.3 of Han et al., Efficient Forecasting of Large Scale Hierarchical Time Series via Multilevel
    Clustering, with a threshold that has no units. Halving a cloud of n points of pure noise in d dimensions leaves
    the two centres about (8 / pi) (d^-1/2 + n^-1/2)^2 times the mean distance to a centre apart. Two clusters merge
    when they are closer than `merge` times that.
    """
    for _ in range(_ROUNDS):
        sizes, costs = (each.cpu().numpy() for each in partition.totals(space.weights))
        between = space.between(partition.centres).cpu().numpy()
        into, sizes = _merge(between, sizes, costs, space.dimension, merge)
        kept = sizes >= min(min_size, sizes.max())
        if kept.all():
            break
        device = partition.labels.device
        survivors = torch.from_numpy(np.flatnonzero(kept)).to(device)
        labels = torch.from_numpy(np.where(kept, kept.cumsum() - 1, -1)[into]).to(device)[partition.labels]
        distances = partition.distances[:, survivors]
        labels = torch.where(labels < 0, nearest(distances), labels)
        refined = descend(space, Partition(partition.centres[survivors], labels, distances), max_iter, tol)
        partition = replace(refined, objective=partition.objective + refined.objective)
    return partition


def _merge(
    between: np.ndarray, sizes: np.ndarray, costs: np.ndarray, dimension: int, merge: float
) -> tuple[np.ndarray, np.ndarray]:
    """The cluster that each one joins, and the new sizes. Merged distances follow the centroid rule."""
    between, sizes, costs = (between + between.T) / 2, sizes.copy(), costs.copy()
    into = np.arange(len(sizes))
    while len(alive := np.flatnonzero(sizes)) > 1:
        joint = sizes[alive, None] + sizes[alive]
        noise = (costs[alive, None] + costs[alive]) / joint * 8 / np.pi * (dimension**-0.5 + joint**-0.5) ** 2
        ratio = between[np.ix_(alive, alive)] / np.maximum(noise, 1e-300)
        ratio[np.tril_indices(len(alive))] = np.inf
        if ratio.min() >= merge:
            break
        pair = alive[list(divmod(int(ratio.argmin()), len(alive)))]
        large, small = pair if sizes[pair[0]] >= sizes[pair[1]] else pair[::-1]
        share = sizes[small] / (sizes[large] + sizes[small])
        gap = share * (1 - share) * between[large, small]
        between[large] = between[:, large] = np.maximum((1 - share) * between[large] + share * between[small] - gap, 0)
        sizes[large], sizes[small] = sizes[large] + sizes[small], 0
        costs[large] += costs[small] + gap * sizes[large]
        into[into == small] = large
    return into, sizes
