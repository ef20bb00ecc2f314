"""Sparse and smooth adjustments of the bottom forecasts of a temporal hierarchy."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.options import check_count
from htsdl.reconciliation.block_shrinkage import BlockMinT
from htsdl.reconciliation.folds import folds
from htsdl.reconciliation.fused.lasso import fused_lasso
from htsdl.reconciliation.fused.problems import Layout, Problems
from htsdl.reconciliation.linalg.covariance import LEAST_CORRELATED
from htsdl.reconciliation.protocol import Evidence, Method, Reconciliation
from htsdl.runtime.settings import Runtime

log = logging.getLogger(__name__)

_CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class PenaltySearch:
    """The candidates, in units of what MinT's adjustment of one position typically gains in the objective.

    They are judged in `folds` parts, under covariances of the nodes that keep `least_residuals`.
    """

    lassos: tuple[float, ...] = (np.inf, 4.0, 1.0, 0.25, 0.06, 0.0)
    fusions: tuple[float, ...] = (2.0, 0.3, 0.05, 0.0)
    folds: int = 3
    least_residuals: int = 3


@dataclass
class SparseFused(Method):
    """The bottom forecasts `b` of the base forecasts `y` move by the `x` that minimises

        (y - S b - S x)' W^-1 (y - S b - S x)
            + lasso sum |x[j]| / |t[j]| + fusion sum |x[j + 1] - x[j]| / |t[j + 1] - t[j]|

    where `t` is MinT's adjustment, and `W` is given or estimated as by `BlockMinT`. Zero penalties give MinT. Where
    `t[j]` is zero, or equals its neighbour, so does `x[j]`, unless that penalty is zero. The solver is an exact
    active-set method on the CPU, so a forecast that it leaves alone is unchanged to the last bit.

    A penalty of None is chosen for each series from a grid, by reconciled errors under a covariance that was estimated
    without them. A saved model keeps the choice.

    Args:
        lasso: The penalty on adjustments. An infinite one gives bottom-up.
        fusion: The penalty on their changes. An infinite one gives one adjustment throughout.
        validation: The latest cycles on which penalties are chosen.
        nonnegative: Floor the forecasts at zero.
        window: The latest residuals to use. None is all.
        centre: Subtract each node's mean residual first, as hierarchicalforecast does and R's hts does not.
        intensity: How far correlations between spans are shrunk, from 0 to 1. None estimates it.
        within: How far correlations inside a level are shrunk, from 0 to `intensity`. None estimates it.
    """

    lasso: float | None = None
    fusion: float | None = None
    validation: int = 30
    nonnegative: bool = False
    window: int | None = 2000
    centre: bool = True
    intensity: float | None = None
    within: float | None = None
    search_: PenaltySearch = field(default_factory=PenaltySearch, init=False, repr=False)
    least_correlated_: int = field(default=LEAST_CORRELATED, init=False, repr=False)
    ids_: np.ndarray | None = field(default=None, init=False)
    penalties_: Tensor | None = field(default=None, init=False)
    sparse = True

    def __post_init__(self) -> None:
        for name in ("lasso", "fusion"):
            value = getattr(self, name)
            if isinstance(value, np.generic | Tensor) and value.ndim == 0:
                setattr(self, name, value := value.item())
            if value is not None and (isinstance(value, bool) or not isinstance(value, int | float) or not value >= 0):
                raise HtsdlError(f"{name} must be a number, zero or more, not {value!r}. Omit it to have it chosen.")
        check_count("reconciler.validation", self.validation, 1)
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
        estimator = BlockMinT(window=self.window, centre=self.centre, intensity=self.intensity, within=self.within)
        estimator.least_correlated_ = self.least_correlated_
        return estimator

    def _choose(self, hierarchy: Hierarchy, layout: Layout, evidence: Evidence, series: Tensor) -> Tensor:
        """`[series, 2]`: the candidate with the best skill, averaged over spans. Without windows the answer is MinT."""
        search = self.search_
        lassos, fusions = (
            (search.lassos if self.lasso is None else (1.0,)),
            (search.fusions if self.fusion is None else (1.0,)),
        )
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
        for columns, rest in folds(residuals, tested.shape[1], self.validation, search.least_residuals, search.folds):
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


def _losses(layout: Layout, cases: list[tuple[Tensor, Tensor, Tensor]], candidates: Tensor) -> Tensor:
    """`[series, candidate]`: the squared errors of each level as a share of the base forecasts', summed over levels."""
    n_bottom, same_level = layout.summing.shape[1], (layout.level[:, None] == layout.level).double()
    base = torch.stack([errors.square().sum(1) for _, _, errors in cases]).sum(0) @ same_level
    weight = torch.where(base > 0, 1 / base, 0.0)
    losses = candidates.new_zeros(candidates.shape[:2])
    for hessian, target, errors in cases:
        size = max(1, _CHUNK_CELLS // (errors[0].numel() * candidates.shape[1]))
        for rows in torch.arange(len(errors), device=errors.device).split(size):
            moves = fused_lasso(hessian[rows], target[rows], *candidates[rows].unbind(2))
            remaining = (errors[rows, :, None, -n_bottom:] - moves) @ layout.summing.T
            losses[rows] += (remaining.square_().sum(1) * weight[rows, None]).sum(2)
    # Ties, as between all the candidates that adjust nothing, must not be broken by rounding.
    return losses * (1 + 1e-9 * torch.arange(losses.shape[1], device=losses.device))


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
