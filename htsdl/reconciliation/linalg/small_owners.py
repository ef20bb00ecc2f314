"""The dense algebra of many small hierarchies, one owner at a time, so that each one's rows stay in the cache."""

import numpy as np
import scipy.sparse as sp
import torch
from numba import njit
from torch import Tensor

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.runtime.kernels import INNER, KERNEL, launch

_MOST_NODES = 300
"""In the hierarchy of the average node. The dense cost of a node grows with that, and the sparse cost does not."""
_FAST = {"reassoc", "contract"}


def are_small(owner: np.ndarray) -> bool:
    sizes = np.bincount(owner)
    return bool(len(sizes) > 1 and sizes @ sizes <= _MOST_NODES * len(owner) and sizes.max() <= 8 * _MOST_NODES)


def pair_sums_by_owner(unit: Tensor, observed: Tensor, owner: np.ndarray) -> Tensor:
    """`[3, owner]`: as `pair_sums` of `unit` `[node, time]`, and then the dates on which any node is `observed`."""
    order, starts = _grouped(owner, owner.max() + 1)
    out = np.empty((3, len(starts) - 1))
    launch(_pair_sums, len(starts) - 1, unit.numel(), unit.cpu(), observed.cpu(), order, starts, out)
    return torch.from_numpy(out).to(unit.device)


def gain_matrix(hierarchy: Hierarchy, diagonal: Tensor, factor: Tensor | None, ridge: float) -> sp.csr_matrix | None:
    """`[bottom, upper]`: the bottom rows of `W C' (C W C')^-1`, for `W = diag(diagonal) + factor factor'`.

    The `ridge` is as in `Factorisation`. None where rounding leaves the matrix indefinite.
    """
    owner, n_upper, summing = hierarchy.owner, hierarchy.n_upper, hierarchy.summing_matrix
    uppers, bottoms = (_grouped(each, owner.max() + 1) for each in (owner[:n_upper], owner[n_upper:]))
    bounds = np.append(0, np.diff(uppers[1])[owner[n_upper:]].cumsum())
    columns, gains = np.empty(bounds[-1], np.int32), np.empty(bounds[-1])
    factor = diagonal.new_empty(len(diagonal), 0) if factor is None else factor
    given = summing.indptr, summing.indices, summing.data.astype(float, copy=False), diagonal.cpu(), factor.cpu()
    launch(_gains, len(uppers[1]) - 1, 8 * len(gains), *given, *uppers, *bottoms, ridge, bounds, columns, gains)
    return sp.csr_matrix((gains, columns, bounds), (hierarchy.n_bottom, n_upper)) if np.isfinite(gains).all() else None


def _grouped(owner: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of their owner, and where each owner's begin."""
    return np.argsort(owner, kind="stable"), np.append(0, np.bincount(owner, minlength=count).cumsum())


@njit(**INNER, fastmath=_FAST, forceinline=True)
def _dot(a: np.ndarray, i: int, b: np.ndarray, j: int, count: int) -> float:
    total = 0.0
    for t in range(count):
        total += a[np.uintp(i), t] * b[np.uintp(j), t]
    return total


@njit(**KERNEL, fastmath=_FAST)
def _pair_sums(
    start: int,
    stop: int,
    unit: np.ndarray,
    observed: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> None:
    length = unit.shape[1]
    squares, seen = np.empty(length), np.empty(length, np.bool_)
    for owner in range(start, stop):
        rows, correlation, products = order[starts[owner] : starts[owner + 1]], 0.0, 0.0
        squares[:], seen[:] = 0.0, False
        for k, i in enumerate(rows):
            for j in rows[:k]:
                correlation += _dot(unit, i, unit, j, length) ** 2
            for t in range(length):
                products += squares[t] * unit[i, t] ** 2
                squares[t] += unit[i, t] ** 2
                seen[t] |= observed[i, t]
        out[0, owner], out[1, owner], out[2, owner] = 2 * correlation, 2 * products, np.count_nonzero(seen)


@njit(**KERNEL, fastmath=_FAST)
def _gains(
    start: int,
    stop: int,
    member_starts: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    factor: np.ndarray,
    uppers: np.ndarray,
    upper_starts: np.ndarray,
    bottoms: np.ndarray,
    bottom_starts: np.ndarray,
    ridge: float,
    bounds: np.ndarray,
    columns: np.ndarray,
    gains: np.ndarray,
) -> None:
    n_upper, rank, place = len(uppers), factor.shape[1], np.empty(len(bottoms), np.intp)
    for owner in range(start, stop):
        above = uppers[upper_starts[owner] : upper_starts[owner + 1]]
        below = bottoms[bottom_starts[owner] : bottom_starts[owner + 1]]
        size, count = len(above), len(below)
        gaps, cross, lower = np.empty((size, rank)), np.zeros((size, count)), np.zeros((size, size))
        for k in range(count):
            place[below[k]] = k
        for i in range(size):
            for t in range(rank):
                gaps[i, t] = factor[above[i], t]
            for entry in range(member_starts[above[i]], member_starts[above[i] + 1]):
                node, weight = n_upper + members[entry], weights[entry]
                cross[i, place[members[entry]]] = -weight * diagonal[node]
                for t in range(rank):
                    gaps[i, t] -= weight * factor[node, t]
        for i in range(size):
            for j in range(i + 1):
                lower[i, j] = _dot(gaps, i, gaps, j, rank)
                for entry in range(member_starts[above[i]], member_starts[above[i] + 1]):
                    lower[i, j] -= weights[entry] * cross[j, place[members[entry]]]
            lower[i, i] = (lower[i, i] + diagonal[above[i]]) * (1 + ridge)
        for i in range(size if rank else 0):
            for k in range(count):
                cross[i, k] += _dot(gaps, i, factor, n_upper + below[k], rank)
        _solve(lower, cross)
        for k in range(count):
            for i in range(size):
                columns[bounds[below[k]] + i], gains[bounds[below[k]] + i] = above[i], cross[i, k]


@njit(**INNER, fastmath=_FAST)
def _solve(lower: np.ndarray, right: np.ndarray) -> None:
    """By Cholesky's method, in place of the matrix's `lower` triangle and of the `right` sides `[row, column]`."""
    for i in range(len(lower)):
        for j in range(i):
            lower[i, j] = weight = (lower[i, j] - _dot(lower, i, lower, j, j)) * lower[j, j]
            for k in range(right.shape[1]):
                right[i, k] -= weight * right[j, k]
        lower[i, i] = inverse = 1 / np.sqrt(lower[i, i] - _dot(lower, i, lower, i, i))
        for k in range(right.shape[1]):
            right[i, k] *= inverse
    for i in range(len(lower) - 1, -1, -1):
        for k in range(right.shape[1]):
            right[i, k] *= lower[i, i]
        for j in range(i):
            for k in range(right.shape[1]):
                right[j, k] -= lower[i, j] * right[i, k]
