"""Fitting all effects together, against a level that moves slowly and a season of their own.

The model is `E y = level * season * factor_1 * factor_2 ...` under a quasi-Poisson loss. Each round updates one block
after another, given the rest, so a date that two effects both mark is counted once. The season here is rough, and
only keeps the effects from absorbing it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from htsdl.forecasting.blend.effects.layer import Design
from htsdl.forecasting.blend.effects.pooling import Group, Pooling
from htsdl.forecasting.blend.effects.protocol import SEASON, Categories, Cause, Regressors, Terms
from htsdl.forecasting.blend.family import group_sums
from htsdl.forecasting.blend.history import History
from htsdl.forecasting.moving_averages import TINY, centred_mean, centred_sum, recency

SLOTS = "slots"


@dataclass(frozen=True)
class Regression:
    """`rounds` of updates, or half as many where there are no regressors.

    The level is a mean over `level_days`, and over a year for months and quarters. A date's weight falls by a factor
    of e every `memory_years`. For regressors, the variance grows with the mean to the `variance_power`. No category
    multiplies by less than `least_factor`; what is exactly zero is a closure.
    """

    rounds: int = 4
    level_days: int = 56
    memory_years: float = 4.0
    variance_power: float = 1.5
    least_factor: float = 0.02
    pooling: Pooling = field(default_factory=Pooling)

    def width(self, history: History) -> int:
        """The steps over which the level is a mean."""
        clock = history.clock
        if clock.daily or clock.weekly:
            return clock.steps(self.level_days / (2 if clock.steps(1) > 1 else 1), 16)
        season = clock.calendar.season
        return season * -(-8 // season)

    @torch.no_grad()
    def fit(self, history: History, terms: Sequence[Terms], pooled: bool) -> dict[str, Tensor]:
        """Coefficients `[bottom, term]` by key, from the observed values of `history`."""
        fit = _Fit(self, history, pooled)
        design = Design([each for each in terms if isinstance(each, Regressors)], history, history.length)
        slots, *categories = [each for each in terms if isinstance(each, Categories)]
        joint = _Joint(design, slots) if design.count else None
        fit.update(slots)
        for _ in range(self.rounds if joint else -(-self.rounds // 2)):
            fit.refresh()
            for each in [each for each in categories if each.key.endswith("/values")]:
                fit.update(each)
            if joint:
                joint.update(fit)
            for each in [*(each for each in categories if not each.key.endswith("/values")), slots]:
                fit.update(each)
        return fit.coefficients | (design.split(joint.coefficients) if joint else {})


def slots_of(history: History) -> Categories:
    """The rough season."""
    slot = torch.as_tensor(history.clock.slot, device=history.values.device).long()
    return Categories(SLOTS, Cause(SEASON), tuple(map(str, range(history.clock.n_slots))), slot[None] + 1)


class _Fit:
    """`mean` is the level times every factor, and zero where nothing was observed."""

    def __init__(self, settings: Regression, history: History, pooled: bool) -> None:
        self.settings, self.history, self.pooled = settings, history, pooled
        self.seen = history.values.isfinite().to(history.values.dtype)
        self.values = history.values.nan_to_num(0.0).clamp_(min=0).div_(history.size.clamp(min=1e-300))
        self.weights = recency(self.values, history.clock.steps(365 * settings.memory_years, 100))
        self.weighted, self.width = self.values * self.weights, settings.width(history)
        self.factor, self.coefficients = self.seen.clone(), dict[str, Tensor]()
        self.sums: dict[str, Tensor] = {}
        self.local_sum = centred_sum(self.values, self.width).clamp_(min=0)
        self.groups: list[Group] = []
        self.refresh()

    def refresh(self) -> None:
        """The level given the factors, and the size, persistence and correlation of the errors."""
        self.level = self.local_sum / centred_sum(self.factor, self.width).clamp_(min=1e-6)
        mean = self.level * self.factor
        errors = (self.values - mean).mul_(self.weights.sqrt())
        squares, count = _dot(errors, errors), self.seen.sum(1, keepdim=True)
        expected = (mean @ self.weights)[:, None] + TINY
        # A short series can seem to have no noise at all.
        dispersion = (squares / expected).where(count > 0, torch.nan)
        typical = dispersion.nanmedian().nan_to_num(1.0) if self.pooled else 0.1
        self.dispersion = (count * dispersion.nan_to_num(0.0) + 8 * typical) / (count + 4) + 1e-8
        persistence = (_dot(errors[:, 1:], errors[:, :-1]) / (squares + TINY)).clamp(0, 0.92)
        self.overlap = (1 + persistence) / (1 - persistence)
        if self.pooled:
            errors /= (squares + TINY).sqrt()
            everyone = torch.zeros(len(errors), dtype=torch.long, device=errors.device)
            self.groups = [Group(each, _correlation(errors, each)) for each in (everyone, *self.history.family.kin)]

    def update(self, terms: Categories) -> None:
        """Each category's factor is what was observed over what the other blocks expect, pooled."""
        if not terms.names:
            self.coefficients[terms.key] = self.values[:, :0]
            return
        length = self.history.length
        old = self.coefficients.get(terms.key, self.values.new_zeros(len(self.values), len(terms.names)))
        if terms.key not in self.sums:
            self.sums[terms.key] = _by_category(self.weighted, terms)
        expected = _by_category((self.level * self.factor).mul_(self.weights), terms) / (1 + old)
        estimate = (self.sums[terms.key] - expected) / expected.clamp(min=1e-9)
        # The steps of one day err together.
        overlap = 1 if terms.key == SLOTS else self.overlap.clamp(max=self.history.clock.steps(1))
        precision = expected / (self.dispersion * overlap)
        mean, variance = self.settings.pooling.prior(estimate, precision, self.groups, alike=True)
        new = mean + (estimate - mean) * (variance * precision) / (1 + variance * precision)
        self.coefficients[terms.key] = new = new.clamp(self.settings.least_factor - 1, 1 / self.settings.least_factor)
        self.factor *= terms.factor((1 + new) / (1 + old) - 1, length)


class _Joint:
    """Newton steps on all regressors at once.

    What the level and the season can mimic is first taken out of the columns, or the rounds would crawl. They are
    then made orthonormal over the panel, in order, so that each coefficient can be pooled by itself and a column
    that repeats earlier ones drops out.
    """

    def __init__(self, design: Design, slots: Categories) -> None:
        self.design, self.slots = design, slots
        self.coefficients = design.history.values.new_zeros(len(design.history.values), design.count)
        self._kept: list[tuple[slice, Tensor]] | None = None

    def update(self, fit: _Fit) -> None:
        gram = self.coefficients.new_empty(*self.coefficients.shape, self.design.count)
        gradient, power = torch.empty_like(self.coefficients), fit.settings.variance_power
        for rows, columns in self._columns(fit):
            factor, level = fit.factor[rows], fit.level[rows]
            weights = factor.clamp(min=0.3).pow(1 - power).mul_(fit.weights)
            gradient[rows] = (columns @ ((fit.values[rows] - level * factor) * weights).to(columns)[..., None])[..., 0]
            gram[rows] = (columns * (level * factor * weights).to(columns)[:, None]) @ columns.mT
        noise = fit.dispersion * fit.overlap
        basis, inverse = _orthonormal(gram.mean(0) / fit.history.length)
        gram, gradient = basis.T @ gram @ basis / noise[..., None], gradient @ basis / noise
        now, precision = self.coefficients @ inverse.T, gram.diagonal(dim1=1, dim2=2)
        pooling = fit.settings.pooling
        mean, variance = pooling.prior(now + gradient / precision.clamp(min=1e-9), precision, fit.groups, alike=False)
        ridge = 1 / variance.clamp(min=1e-14)
        step = torch.linalg.solve(gram + ridge.diag_embed(), gradient + ridge * (mean - now))
        step = (now + step) @ basis.T - self.coefficients
        for rows, columns in self.design.chunks():
            change = (step[rows, None].to(columns) @ columns)[:, 0]
            # Far from the optimum, a Newton step under a log link overshoots.
            damping = 1.5 / change.abs().amax(1, keepdim=True).clamp(min=1.5)
            self.coefficients[rows] += step[rows] * damping
            fit.factor[rows] *= change.mul_(damping).exp_()

    def _columns(self, fit: _Fit) -> Iterator[tuple[slice, Tensor]] | list[tuple[slice, Tensor]]:
        if self._kept is not None:
            return self._kept
        found = ((rows, self._partialled(columns, fit.seen[rows], fit.width)) for rows, columns in self.design.chunks())
        if self.design.small:
            self._kept = list(found)
        return self._kept or found

    def _partialled(self, columns: Tensor, seen: Tensor, width: int) -> Tensor:
        seen = seen[:, None].to(columns)
        columns = (columns - centred_mean(columns * seen, seen, width)).mul_(seen)
        slot, count = self.slots.codes[0, : columns.shape[2]], len(self.slots.names) + 1
        marks = torch.nn.functional.one_hot(slot, count).to(columns) if count <= 64 else None
        if marks is not None:
            return columns.sub_(((columns @ marks) / (seen @ marks + 1)) @ marks.T).mul_(seen)
        sums, counts = (each.new_zeros(*each.shape[:2], count).index_add_(2, slot, each) for each in (columns, seen))
        return columns.sub_((sums / (counts + 1))[..., slot]).mul_(seen)


def _orthonormal(gram: Tensor) -> tuple[Tensor, Tensor]:
    """By Gram and Schmidt: `[term, kept]` with `basis' gram basis = I`, and its left inverse."""
    matrix = gram.cpu().numpy().copy()
    own, rows, kept = matrix.diagonal().copy(), [], []
    for k in range(len(matrix)):
        if matrix[k, k] > max(1e-3 * own[k], 1e-10):
            rows.append(matrix[k] / matrix[k, k] ** 0.5)
            matrix -= rows[-1][:, None] * rows[-1]
            kept.append(k)
    inverse = gram.new_zeros(len(kept), len(gram))
    for k, row in enumerate(rows):
        inverse[k] = gram.new_tensor(row)
    basis = gram.new_zeros(len(gram), len(kept))
    basis[kept] = torch.linalg.inv(inverse[:, kept])
    return basis, inverse


def _by_category(values: Tensor, terms: Categories) -> Tensor:
    codes = terms.codes[:, : values.shape[1]].expand(len(values), -1)
    return values.new_zeros(len(values), len(terms.names) + 1).scatter_add_(1, codes, values)[:, 1:]


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


def _correlation(errors: Tensor, labels: Tensor) -> Tensor:
    """The mean correlation between two series of one group, from errors of unit length."""
    sizes = group_sums(_dot(errors, errors), labels)
    pairs = (sizes * (sizes - 1)).clamp(min=0).sum()
    return ((group_sums(errors, labels).square().sum() - sizes.sum()) / pairs.clamp(min=1)).clamp(0, 1)
