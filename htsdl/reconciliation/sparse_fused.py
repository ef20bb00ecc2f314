"""Sparse and smooth adjustments of the bottom forecasts of a temporal hierarchy."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.block_shrinkage import BlockMinT
from htsdl.reconciliation.covariance import Covariance
from htsdl.reconciliation.fused_lasso import fused_lasso
from htsdl.reconciliation.protocol import Evidence, Reconciliation
from htsdl.training.runtime import Runtime

log = logging.getLogger(__name__)

LASSOS = (np.inf, 4.0, 1.0, 0.25, 0.06, 0.0)
FUSIONS = (2.0, 0.3, 0.05, 0.0)
"""The candidates, in units of what MinT's adjustment of one position typically gains in the objective."""
FOLDS = 3
_LEAST_RESIDUALS = 3
_MOST_NODES = 4000
_VALUES_A_CHUNK = 2**21


@dataclass
class SparseFused:
    """The bottom forecasts `b` of the base forecasts `y` move by the `x` that minimises

        (y - S b - S x)' W^-1 (y - S b - S x)
            + lasso sum |x[j]| / |t[j]| + fusion sum |x[j + 1] - x[j]| / |t[j + 1] - t[j]|

    where `t` is MinT's adjustment, and `W` is given or estimated as by `BlockMinT`, whose options these are too. Zero
    penalties give MinT, an infinite `lasso` gives bottom-up, and an infinite `fusion` one adjustment throughout.

    A penalty that is not given is chosen for each series, by the reconciled errors over the latest `validation` columns
    of the residuals, each under a covariance that was estimated without it. `nonnegative` floors the bottom forecasts.
    """

    lasso: float | None = None
    fusion: float | None = None
    validation: int = 30
    nonnegative: bool = False
    window: int | None = 2000
    centre: bool = True
    intensity: float | None = None
    within: float | None = None
    ids_: np.ndarray | None = field(default=None, init=False)
    penalties_: Tensor | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        for name in ("lasso", "fusion"):
            value = getattr(self, name)
            if isinstance(value, np.generic | Tensor) and value.ndim == 0:
                setattr(self, name, value := value.item())
            if value is not None and (isinstance(value, bool) or not isinstance(value, int | float) or not value >= 0):
                raise HtsdlError(f"{name} must be a number, zero or more, not {value!r}. Omit it to have it chosen.")
        if isinstance(self.validation, bool) or not isinstance(self.validation, int) or self.validation < 1:
            raise HtsdlError(f"validation must be a positive number of cycles, not {self.validation!r}.")
        self._estimator()

    def check(self, hierarchy: Hierarchy, horizon: int) -> None:
        """Refuse a pipeline that would reconcile across series, whose order means nothing."""
        raise HtsdlError(
            "sparse_fused smooths adjustments along time, so it needs a temporal hierarchy. "
            "Add temporal=PERIOD, such as temporal=7 for days in weeks, or use mint_shrink."
        )

    def fit(self, hierarchy: Hierarchy, evidence: Evidence, runtime: Runtime) -> Reconciliation:
        self.ids_ = self.penalties_ = None
        adjustment = self.prepare(hierarchy, evidence)
        self.ids_, self.penalties_ = adjustment.ids, adjustment.penalties
        return adjustment

    def prepare(self, hierarchy: Hierarchy, evidence: Evidence) -> "Adjustment":
        """Series that `fit` saw keep their penalties, and others choose their own."""
        layout = Layout.of(hierarchy, evidence.device)
        ids = hierarchy.ids[layout.rows[:, 0].cpu().numpy()]
        penalties = layout.summing.new_full((len(ids), 2), torch.nan)
        if self.penalties_ is not None:
            known = torch.from_numpy(pd.Index(self.ids_).get_indexer(ids)).to(penalties.device)
            penalties = self.penalties_.to(penalties)[known].where(known[:, None] >= 0, torch.nan)
        for column, given in enumerate((self.lasso, self.fusion)):
            if given is not None:
                penalties[:, column] = given
        problems = Problems.of(layout, self._estimator().covariance(hierarchy, evidence))
        if (unknown := penalties.isnan().any(1)).any():
            penalties[unknown] = self._choose(hierarchy, layout, evidence, unknown)
        return Adjustment(hierarchy, problems, penalties, ids, self.nonnegative)

    def _estimator(self) -> BlockMinT:
        return BlockMinT(window=self.window, centre=self.centre, intensity=self.intensity, within=self.within)

    def _choose(self, hierarchy: Hierarchy, layout: "Layout", evidence: Evidence, series: Tensor) -> Tensor:
        """`[series, 2]`: the candidate with the best skill, averaged over spans. Without windows the answer is MinT."""
        lassos, fusions = (LASSOS if self.lasso is None else (1.0,)), (FUSIONS if self.fusion is None else (1.0,))
        # Each row runs from sparse to dense, so that every solve starts near its solution.
        grid = layout.summing.new_tensor([(lasso, fusion) for fusion in fusions for lasso in lassos])
        unit = grid.new_tensor([self.lasso or 0.0, self.fusion or 0.0]).repeat(int(series.sum()), 1)
        tested = residuals = evidence.residuals
        if evidence.past is not None and evidence.history is not None:
            tested = (evidence.past.actuals(evidence.history) - evidence.past.mean)[..., 0].T
        if tested is None or residuals is None or tested.shape[1] < 2 or not tested.isfinite().any():
            log.info("There are too few past cycles to choose penalties on, so those that are not given are zero.")
            return unit
        layout, cases = replace(layout, rows=layout.rows[series]), []
        for columns, rest in folds(residuals, tested.shape[1], self.validation, _LEAST_RESIDUALS):
            covariance = self._estimator().covariance(hierarchy, replace(evidence, residuals=rest))
            errors = tested[:, columns][layout.rows].mT
            errors = errors.where(errors.isfinite().all(2, keepdim=True), 0.0)
            # What happened adds up, so the errors' own incoherence is the forecasts', with the other sign.
            problems = Problems.of(layout, covariance)
            cases.append((problems.hessian, problems.mint(-errors), errors))
        gain = sum((target @ hessian * target).sum((1, 2)) for hessian, target, _ in cases) / layout.summing.shape[1]
        gain = gain / torch.cat([errors.any(2) for _, _, errors in cases], 1).sum(1).clamp(min=1)
        unit[:, [self.lasso is None, self.fusion is None]] = gain[:, None]
        candidates = (grid * unit[:, None]).nan_to_num(0.0, np.inf)
        return candidates[torch.arange(len(unit)), _losses(layout, cases, candidates).argmin(1)]


def folds(residuals: Tensor, available: int, wanted: int, least: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The latest columns, counted from the end, in a few parts, each with the `residuals` `[node, time]` without it.

    A node that is left with fewer than `least` residuals has none.
    """
    count = min(available, wanted, residuals.shape[1])
    for columns in torch.arange(-count, 0, device=residuals.device).chunk(FOLDS):
        rest = residuals.index_fill(1, columns, torch.nan)
        yield columns, rest.where(rest.isfinite().sum(1, keepdim=True) >= least, torch.nan)


def _losses(layout: "Layout", cases: list[tuple[Tensor, Tensor, Tensor]], candidates: Tensor) -> Tensor:
    """`[series, candidate]`: the squared errors of each level as a share of the base forecasts', summed over levels."""
    n_bottom, same_level = layout.summing.shape[1], (layout.level[:, None] == layout.level).double()
    base = torch.stack([errors.square().sum(1) for _, _, errors in cases]).sum(0) @ same_level
    weight = torch.where(base > 0, 1 / base, 0.0)
    losses = candidates.new_zeros(candidates.shape[:2])
    for hessian, target, errors in cases:
        size = max(1, _VALUES_A_CHUNK // (errors[0].numel() * candidates.shape[1]))
        for rows in torch.arange(len(errors), device=errors.device).split(size):
            moves = fused_lasso(
                hessian[rows] if len(hessian) > 1 else hessian, target[rows], *candidates[rows].unbind(2)
            )
            remaining = (errors[rows, :, None, -n_bottom:] - moves) @ layout.summing.T
            losses[rows] += (remaining.square_().sum(1) * weight[rows, None]).sum(2)
    # Ties, as between all the candidates that adjust nothing, must not be broken by rounding.
    return losses * (1 + 1e-9 * torch.arange(losses.shape[1], device=losses.device))


@dataclass(frozen=True)
class Layout:
    """Hierarchies of one shape: the `rows` `[series, node]` of each, their `summing` matrix, and `level` `[node]`."""

    rows: Tensor
    summing: Tensor
    level: Tensor

    @classmethod
    def of(cls, hierarchy: Hierarchy, device: torch.device) -> "Layout":
        sizes = np.bincount(hierarchy.owner)
        if sizes.max() > _MOST_NODES:
            raise HtsdlError(
                f"sparse_fused takes hierarchies of up to {_MOST_NODES:,} nodes, not {sizes.max():,}. "
                "Use fewer spans, or mint_shrink."
            )
        order, matrix = np.argsort(hierarchy.owner, kind="stable"), hierarchy.summing_matrix
        ordered = matrix[order][:, order[order >= hierarchy.n_upper] - hierarchy.n_upper]
        summing = ordered[: sizes[0], : hierarchy.n_bottom // len(sizes)]
        repeated = sp.kron(sp.identity(len(sizes)), summing, format="csr")
        if repeated.shape != ordered.shape or (repeated != ordered).nnz:
            raise HtsdlError("sparse_fused needs hierarchies of one shape, such as temporal ones. Use mint_shrink.")
        parts = (order.reshape(len(sizes), -1), summing.toarray(), hierarchy.level_of[order[: sizes[0]]])
        return cls(*(torch.from_numpy(part).to(device) for part in parts))

    def blocks(self, covariance: Covariance, rows: Tensor) -> Tensor:
        """`[series, node, node]` for some of the `rows`."""
        dense = torch.diag_embed(covariance.diagonal[rows])
        if covariance.factor is not None:
            dense.baddbmm_(covariance.factor[rows], covariance.factor[rows].mT)
        index = rows.cpu().numpy()
        if isinstance(covariance.matrix, np.ndarray):
            dense += torch.from_numpy(covariance.matrix[index[:, :, None], index[:, None]]).to(dense)
        elif covariance.matrix is not None:
            entries, size = covariance.matrix[index.ravel()][:, index.ravel()].tocoo(), rows.shape[1]
            dense.view(-1, size)[entries.row, entries.col % size] += torch.from_numpy(entries.data).to(dense)
        return dense


@dataclass(frozen=True)
class Problems:
    """For each series, `hessian = S' W^-1 S`, and the `gain` `[bottom, upper]` from coherency errors to MinT's move."""

    layout: Layout
    hessian: Tensor
    gain: Tensor

    @classmethod
    def of(cls, layout: Layout, covariance: Covariance) -> "Problems":
        summing, (n_nodes, n_bottom) = layout.summing, layout.summing.shape
        n_upper, hessians, gains = n_nodes - n_bottom, [], []
        gaps = torch.cat([torch.eye(n_upper).to(summing), -summing[:n_upper]], 1)
        for rows in layout.rows.split(max(1, _VALUES_A_CHUNK // n_nodes**2)):
            dense = layout.blocks(covariance, rows)
            spread = gaps @ dense
            gains.append(-torch.cholesky_solve(spread[..., n_upper:], _cholesky(spread @ gaps.T, 1e-13)).mT)
            # A node that is never wrong would drown all the others in rounding.
            variance = dense.diagonal(dim1=1, dim2=2)
            variance.clamp_(min=1e-10 * variance.amax(1, keepdim=True))
            whitened = torch.linalg.solve_triangular(_cholesky(dense, 0.0), summing, upper=False)
            hessians.append(whitened.mT @ whitened)
        return cls(layout, torch.cat(hessians), torch.cat(gains))

    def mint(self, base: Tensor) -> Tensor:
        """MinT's adjustments `[series, case, bottom]` of `[series, case, node]`."""
        n_upper = self.gain.shape[2]
        upper, bottom, summing = base[..., :n_upper], base[..., n_upper:], self.layout.summing[:n_upper].T
        gaps = upper - bottom @ summing
        # Forecasts that add up but for rounding are left exactly as they are.
        coherent = (gaps.abs() <= 1e-14 * (bottom.abs() @ summing.abs())).all(2, keepdim=True)
        return (gaps - gaps.detach() * coherent) @ self.gain.mT


def _cholesky(matrices: Tensor, ridge: float) -> Tensor:
    diagonal = torch.diag_embed(matrices.diagonal(dim1=1, dim2=2))
    factor, failed = torch.linalg.cholesky_ex(matrices + ridge * diagonal)
    if failed.any():
        again = failed > 0
        factor[again], failed = torch.linalg.cholesky_ex(matrices[again] + 1e-9 * diagonal[again])
    if failed.any():
        raise HtsdlError("The covariance is not positive semi-definite. Give a valid one, or residuals instead.")
    return factor


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The reconciliation under `penalties` `[series, 2]`, lasso then fusion. Each step is a cycle of its own."""

    hierarchy: Hierarchy
    problems: Problems
    penalties: Tensor
    ids: np.ndarray
    nonnegative: bool = False

    def __call__(self, base: Tensor) -> Tensor:
        rows, (n_bottom, n_upper) = self.problems.layout.rows, self.problems.gain.shape[1:]
        moved = base.movedim(-2, 0)
        cases = moved.flatten(1).to(self.penalties)[rows].mT
        target = self.problems.mint(cases)
        moves = fused_lasso(self.problems.hessian, target, self.penalties[:, :1], self.penalties[:, 1:])[:, :, 0]
        bottom = (cases[..., n_upper:] + moves).mT.flatten(0, 1)[rows[:, -n_bottom:].flatten().argsort()]
        reconciled = self.hierarchy.aggregate(bottom.clamp(min=0) if self.nonnegative else bottom)
        return reconciled.reshape(moved.shape).movedim(0, -2).to(base)
