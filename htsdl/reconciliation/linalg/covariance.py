"""Covariances of base errors, and their estimators."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from numba import njit
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.blocks import Blocks
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.linalg.small_owners import are_small, pair_sums_by_owner
from htsdl.runtime.kernels import KERNEL, blank, launch

# Enough of the diagonal to make a singular covariance invertible, and too little to show in a result.
LEAST_SHRINKAGE = 1e-10
_LEAST_VARIANCE = 1e-16
_LEAST_CORRELATED_VARIANCE = 1e-12
LEAST_CORRELATED = 8
"""The residuals from which a young node's correlations count, unless a saved model says otherwise."""


@dataclass(frozen=True)
class Covariance:
    """`W = diag(diagonal) + matrix + factor factor'`, in float64.

    `diagonal` is `[node]` and positive. `matrix` is `[node, node]`, SciPy sparse or a NumPy array. `factor` is
    `[node, rank]`, and counts only between nodes of one owner: with `per`, its product is block-diagonal.
    """

    diagonal: Tensor
    factor: Tensor | None = None
    matrix: sp.spmatrix | np.ndarray | None = None

    def dense(self, hierarchy: Hierarchy) -> Tensor:
        """`[node, node]`, for inspection and for methods that need it whole."""
        dense = torch.diag(self.diagonal)
        if self.matrix is not None:
            matrix = self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()
            dense = dense + torch.from_numpy(matrix).to(dense.device)
        if self.factor is not None:
            owner = torch.from_numpy(hierarchy.owner).to(dense.device)
            dense = dense + self.factor @ self.factor.T * (owner[:, None] == owner)
        return dense


def largest_by_owner(values: Tensor, hierarchy: Hierarchy, first: int = 0) -> Tensor:
    """For each row of non-negative `values`, the nodes from `first` on, the largest value in its own hierarchy."""
    if hierarchy.per is None:
        return values.amax(0, keepdim=True).expand_as(values)
    owner = torch.from_numpy(hierarchy.owner[first:]).to(values.device)
    index = owner.view(-1, *[1] * (values.ndim - 1)).expand_as(values)
    return values.new_zeros(int(owner.max()) + 1, *values.shape[1:]).scatter_reduce(0, index, values, "amax")[owner]


def floored(variance: Tensor, hierarchy: Hierarchy) -> Tensor:
    """Variances kept above a tiny share of the largest in their hierarchy, or all one where all are zero."""
    largest = largest_by_owner(variance, hierarchy)
    return torch.where(largest > 0, torch.maximum(variance, largest * _LEAST_VARIANCE), 1.0)


def structural(hierarchy: Hierarchy) -> Tensor:
    """`[node]`: the number of bottom series under each node, or the sum of their weights' sizes."""
    counts = torch.from_numpy(abs(hierarchy.summing_matrix) @ np.ones(hierarchy.n_bottom))
    return floored(counts, hierarchy)


def given(matrix: Tensor, hierarchy: Hierarchy) -> Covariance:
    """The user's own `[node, node]` covariance, which may be singular."""
    matrix = matrix.detach().double()
    variance = matrix.diagonal()
    if not matrix.isfinite().all() or (variance < 0).any():
        raise HtsdlError("The covariance holds NaN, infinite values or negative variances. Give a valid one.")
    if ((matrix - matrix.T).abs() > 1e-5 * variance.sqrt() * variance.sqrt()[:, None]).any():
        raise HtsdlError("The covariance is not symmetric. Give a valid one, or residuals instead.")
    positive = floored(variance, hierarchy)
    return Covariance(positive - variance + LEAST_SHRINKAGE * positive, matrix=((matrix + matrix.T) / 2).cpu().numpy())


def standardise(residuals: Tensor, centre: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """Residuals `[node, time]` as rows of unit length with zeros in the holes, their variances, and what is observed.

    A variance divides by its own series' count, and is NaN where that is zero.
    """
    given = residuals.detach().double().cpu()
    unit, variance, observed = blank(*given.shape), blank(len(given)), torch.empty(given.shape, dtype=torch.bool)
    launch(_standardise, len(given), given.numel() // 32, given, bool(centre), unit, variance, observed)
    return unit.to(residuals.device), variance.to(residuals.device), observed.to(residuals.device)


@njit(**KERNEL, fastmath={"reassoc"})
def _standardise(
    start: int,
    stop: int,
    residuals: np.ndarray,
    centre: bool,
    unit: np.ndarray,
    variance: np.ndarray,
    observed: np.ndarray,
) -> None:
    for i in range(start, stop):
        count, total, squares = 0, 0.0, 0.0
        for t in range(unit.shape[1]):
            observed[i, t] = seen = abs(residuals[i, t]) < np.inf
            unit[i, t] = value = residuals[i, t] if seen else 0.0
            count, total, squares = count + seen, total + value, squares + value * value
        if centre and count > 2:
            mean, before, squares = total / count, squares, 0.0
            for t in range(unit.shape[1]):
                unit[i, t] = value = unit[i, t] - mean if observed[i, t] else 0.0
                squares += value * value
            # What centring leaves of a constant is rounding, which would pass for a signal once scaled up.
            squares = 0.0 if squares < 1e-26 * before else squares
        variance[i], scale = squares / count, 1 / np.sqrt(squares) if squares > 0 else 0.0
        for t in range(unit.shape[1]):
            unit[i, t] *= scale


def completed(variance: Tensor, hierarchy: Hierarchy, deviation: Tensor | None = None) -> Tensor:
    """Positive variances `[node]`. In place of NaN comes the forecaster's own, or else one typical of the hierarchy."""
    if deviation is not None:
        variance = torch.where(variance.isnan(), deviation[:, 0].detach().double().square(), variance)
    unknown = variance.isnan()
    if unknown.any():
        size, owner = structural(hierarchy).to(variance.device), torch.from_numpy(hierarchy.owner).to(variance.device)
        typical = owner.bincount((variance / size).nan_to_num(0.0)) / owner.bincount((~unknown).double())
        variance = torch.where(unknown, typical.nan_to_num(1.0)[owner] * size, variance)
    return floored(variance, hierarchy)


def counts(observed: Tensor) -> Tensor:
    """`[node]`: of the marks in each row."""
    return torch.from_numpy(np.count_nonzero(observed.cpu().numpy(), axis=1)).to(observed.device)


def drop_chance_correlations(
    unit: Tensor, variance: Tensor, observed: Tensor, hierarchy: Hierarchy, least: int
) -> None:
    """Zero the rows of `unit` whose residuals are mere rounding, or are under `least` and few beside the others'.

    Such a node's forecast can miss the sum of its children by millions of its own deviations, and any correlation
    would then move every other node by millions of theirs.
    """
    count = counts(observed)
    young = (count < least) & (2 * count < largest_by_owner(count, hierarchy))
    unit[young | (variance < _LEAST_CORRELATED_VARIANCE * largest_by_owner(variance, hierarchy))] = 0.0


def variances(residuals: Tensor, hierarchy: Hierarchy, deviation: Tensor | None = None) -> Covariance:
    """The diagonal of mean squared residuals."""
    return Covariance(completed(standardise(residuals)[1], hierarchy, deviation))


def shrunk(
    residuals: Tensor,
    hierarchy: Hierarchy,
    deviation: Tensor | None,
    centre: bool,
    intensity: float | None,
    least_correlated: int,
) -> Covariance:
    """`W = intensity diag(V) + (1 - intensity) V`, for the sample covariance `V` of `residuals` `[node, time]`.

    Unless given, each hierarchy's intensity is estimated from its own residuals.
    """
    unit, variance, observed = standardise(residuals, centre)
    variance = completed(variance, hierarchy, deviation)
    drop_chance_correlations(unit, variance, observed, hierarchy, least_correlated)
    if intensity is None:
        share = shrinkage_intensity(unit, observed, hierarchy.owner)[torch.from_numpy(hierarchy.owner)]
    else:
        share = torch.full_like(variance, intensity)
    share = torch.where(unit.norm(dim=1) > 0, share.clamp(min=LEAST_SHRINKAGE), 1.0)
    if (share == 1).all():
        return Covariance(variance)
    return Covariance(share * variance, unit.mul_(((1 - share) * variance).sqrt()[:, None]))


def shrinkage_intensity(unit: Tensor, observed: Tensor, owner: np.ndarray) -> Tensor:
    """`[owner]`: `sum Var(r_ij) / sum r_ij^2` over the correlations between distinct nodes, within zero and one.

    Both sums follow from the smaller Gram matrix of `unit` `[node, time]`, whose rows have length one or zero.
    Schäfer and Strimmer, A shrinkage approach to large-scale covariance matrix estimation.
    """
    correlation, products, n = (pair_sums_by_owner if are_small(owner) else _pair_sums_in_batches)(
        unit, observed, owner
    )
    ratio = (n * products - correlation) / ((n - 1) * correlation)
    # Two dates correlate every pair perfectly, with no variance to show for it.
    return torch.where((n > 2) & (correlation > 1e-12), ratio.clamp(0, 1), 1.0)


def _pair_sums_in_batches(unit: Tensor, observed: Tensor, owner: np.ndarray) -> Tensor:
    blocks = Blocks(owner, sizes := np.bincount(owner), unit.device)
    sums = unit.new_empty(3, len(sizes))
    for owners, z, seen in zip(blocks.owners, blocks.pack(unit), blocks.pack(observed)):
        sums[:, torch.from_numpy(owners)] = torch.stack([*pair_sums(z), seen.view(torch.uint8).amax(1).sum(1).to(z)])
    return sums


def pair_sums(z: Tensor) -> tuple[Tensor, Tensor]:
    """Over the pairs of distinct rows of `[group, row, time]`, the squared correlations and their summands' squares."""
    gram, squares = z @ z.mT if z.shape[1] < z.shape[2] else z.mT @ z, z.square()
    correlation = gram.square().sum((1, 2)) - squares.sum(2).square().sum(1)
    return correlation, squares.sum(1).square().sum(1) - squares.square_().sum((1, 2))
