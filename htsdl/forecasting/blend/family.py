"""Who is whose parent and sibling, among the rows of a batch."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp
import torch
from numba import njit
from torch import Tensor

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.sparse import SparseMap
from htsdl.runtime.kernels import KERNEL


@dataclass(frozen=True, eq=False)
class Family:
    """The first `n_upper` rows are sums of the others, by `upper` `[upper, bottom]`.

    `parents` `[row, 1 or 2]` are each row's nearest larger nodes along the sides of a crossed structure, or the row
    itself where it has none. Each of `kin` labels the bottom series `[bottom]` by one key, coarsest first.
    """

    upper: SparseMap
    parents: Tensor
    kin: tuple[Tensor, ...]

    @classmethod
    def unrelated(cls, count: int, device: torch.device) -> Family:
        return cls(SparseMap(sp.csr_matrix((0, count))), torch.empty(count, 0, dtype=torch.long, device=device), ())

    @property
    def n_upper(self) -> int:
        return int(self.upper.matrix.shape[0])

    def with_parents(self, bottom: Tensor) -> Tensor:
        """`[node, ...]` from `[bottom, ...]`."""
        return torch.cat([self.upper(bottom), bottom]) if self.n_upper else bottom

    @cached_property
    def by_bottom(self) -> sp.csc_matrix:
        """`upper`, whose columns list each bottom series' ancestors."""
        return self.upper.matrix.tocsc()

    def any_below(self, marked: Tensor) -> Tensor:
        """`[upper, time]`: whether any of each one's bottom series is `marked` `[bottom, time]`."""
        return _any_of(self.upper.matrix, marked)

    def any_above(self, marked: Tensor) -> Tensor:
        """`[bottom, time]`: whether any of each one's ancestors is `marked` `[upper, time]`."""
        rows = marked.any(1).nonzero()[:, 0]
        return _any_of(self.upper.matrix[rows.numpy(force=True)].T.tocsr(), marked[rows])

    @cached_property
    def siblings(self) -> tuple[Tensor, ...]:
        """Labels `[bottom]` that the children of one parent share, for each side of the structure."""
        sides = self.parents[self.n_upper :].T
        return tuple(side.unique(return_inverse=True)[1] for side in sides)


@lru_cache(maxsize=2)
def family_of(hierarchy: Hierarchy, device: torch.device) -> Family:
    summing, levels = hierarchy.summing_matrix, hierarchy.levels
    sizes, first = np.diff(summing.indptr), summing.indices[summing.indptr[:-1].clip(max=summing.nnz - 1)]
    above = [hierarchy.ancestors(k) for k in range(len(levels))]
    direct = _direct_parents(hierarchy)
    parents = np.repeat(np.arange(hierarchy.n_nodes)[:, None], min(max(map(len, direct)), 2), 1)
    for level, sides in zip(levels, direct):
        for side in range(parents.shape[1] if sides else 0):
            other = sides[min(side, len(sides) - 1)]
            found = above[other][first[level.nodes]]
            found = np.where(found < 0, parents[level.nodes, side], found + levels[other].start)
            # An only child's parent is the same series, so its grandparent stands in.
            parents[level.nodes, side] = np.where(sizes[found] > sizes[level.nodes], found, parents[found, side])
    keyed = [k for k in range(len(levels) - 1) if len(direct[k]) <= 1 and 1 < len(levels[k]) < hierarchy.n_bottom]
    kin = [np.unique(above[k], return_inverse=True)[1] for k in sorted(keyed, key=lambda k: len(levels[k]))]
    return Family(
        SparseMap(summing[: hierarchy.n_upper]),
        torch.from_numpy(parents).to(device),
        tuple(torch.from_numpy(labels).to(device) for labels in kin),
    )


def _direct_parents(hierarchy: Hierarchy) -> list[list[int]]:
    """For each level, the levels just above it, the finest first."""
    keys = [set(level.keys) for level in hierarchy.levels]
    found = []
    for k, own in enumerate(keys):
        coarser = [j for j in range(k) if keys[j] < own] or list(range(k))[-1:]
        direct = [j for j in coarser if not any(keys[j] < keys[i] for i in coarser)]
        found.append(sorted(direct, key=lambda j: -len(hierarchy.levels[j])))
    return found


def _any_of(matrix: sp.csr_matrix, marked: Tensor) -> Tensor:
    found = np.zeros((matrix.shape[0], marked.shape[1]), dtype=bool)
    _any(matrix.indptr, matrix.indices, np.ascontiguousarray(marked.numpy(force=True)), found)
    return torch.from_numpy(found).to(marked.device)


@njit(**KERNEL)
def _any(starts: np.ndarray, members: np.ndarray, marked: np.ndarray, found: np.ndarray) -> None:
    for node in range(len(found)):
        for member in members[starts[node] : starts[node + 1]]:
            for t in range(found.shape[1]):
                found[node, t] |= marked[member, t]


def group_sums(values: Tensor, labels: Tensor) -> Tensor:
    """`[group, ...]` from `values` `[series, ...]`."""
    sums = values.new_zeros(int(labels.max()) + 1, *values.shape[1:])
    add_rows(sums, labels, values)
    return sums


def add_rows(sums: Tensor, labels: Tensor, values: Tensor) -> None:
    """As `index_add_` into contiguous `sums`, which takes microseconds for each row."""
    if values.is_cpu and not (values.requires_grad or sums.requires_grad):
        rows = (each.contiguous().numpy().reshape(len(each), sums[0].numel()) for each in (sums, values))
        _add_rows(labels.contiguous().numpy(), *rows)
    else:
        sums.index_add_(0, labels, values)


@njit(**KERNEL)
def _add_rows(labels: np.ndarray, sums: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(labels)):
        group = np.uintp(labels[i])
        for k in range(values.shape[1]):
            sums[group, k] += values[i, k]
