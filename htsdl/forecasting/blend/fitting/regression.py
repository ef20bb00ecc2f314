"""Fitting all effects together, against a level that moves slowly and a season of their own.

The model is `E y = level * season * factor_1 * factor_2 ...` under a quasi-Poisson loss. Each round updates one block
after another, given the rest, so a date that two effects both mark is counted once. The season here is rough, and
only keeps the effects from absorbing it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.blend.effects.layer import Design
from htsdl.forecasting.blend.effects.protocol import MAIN, SEASON, Categories, Cause, Regressors, Terms
from htsdl.forecasting.blend.family import group_sums
from htsdl.forecasting.blend.fitting.pooling import Estimate, Group, Pooling
from htsdl.forecasting.blend.fitting.ridges import Equations, Ridges
from htsdl.forecasting.blend.history import History
from htsdl.forecasting.moving_averages import TINY, centred_mean, centred_sum, recency

SLOTS = "slots"


@dataclass(frozen=True)
class Regression:
    """`first_rounds` fit the regressors and the categories that occur `common` times, and `rounds` more fit all.

    The noise is what the first rounds leave, since rare categories can fit anything. Before any data, a covariate's own
    coefficient is within about `major` of zero, and its lags' and the like within `minor`.

    The level is a mean over `level_days`, and over a year for months and quarters. A date's weight falls by a factor
    of e every `memory_years`. For regressors, the variance grows with the mean to the `variance_power`. No category
    multiplies by less than `least_factor`; what is exactly zero is a closure.
    """

    first_rounds: int = 2
    rounds: int = 2
    common: int = 5
    minor: float = 0.15
    major: float = 3.0
    level_days: int = 56
    steady_sales: float = 3.0
    memory_years: float = 4.0
    variance_power: float = 1.25
    least_factor: float = 0.02
    pooling: Pooling = field(default_factory=Pooling)
    cyclic: Pooling = field(default=Pooling(alone=6.0))
    ridges: Ridges = field(default_factory=Ridges)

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
        texts = [each for each in categories if each.key.endswith("/values")]
        others = [slots, *(each for each in categories if each not in texts)]
        common = [each for each in (*texts, *others) if _occurrences(each, history) >= self.common]
        for each in [slots] * (slots in common):
            fit.update(each)
        for done in range(0 if joint else self.first_rounds - 1, self.first_rounds + self.rounds):
            fit.refresh(noise=done <= self.first_rounds)
            due = common if done < self.first_rounds else (*texts, *others)
            for each in [each for each in texts if each in due]:
                fit.update(each)
            if joint:
                joint.update(fit)
                fit.refresh(noise=False)
            for each in [each for each in others if each in due]:
                fit.update(each)
        return fit.coefficients | (design.split(joint.coefficients) if joint else {})


def _occurrences(terms: Categories, history: History) -> float:
    """How many days or longer steps a category has in the history, on average."""
    codes = terms.codes[:, : history.length]
    marked = int((codes > 0).sum()) / len(codes) / max(len(terms.names), 1)
    return marked if terms.key == SLOTS else marked / history.clock.steps(1)


def slots_of(history: History) -> Categories:
    """The rough season."""
    slot = torch.as_tensor(history.clock.slot, device=history.values.device).long()
    return Categories(SLOTS, Cause(SEASON), tuple(map(str, range(history.clock.n_slots))), slot[None] + 1, centred=True)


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
        # A slow mover's few sales in a window say little of its level, so its overall mean counts for some more.
        sold = (self.values > 0).sum(1, keepdim=True) / self.seen.sum(1, keepdim=True).clamp(min=1)
        self.steady = settings.steady_sales * (1 - sold).square() / sold.clamp(min=1e-3)
        self.local_sum = centred_sum(self.values, self.width).clamp_(min=0).add_(self.steady)
        self.groups: list[Group] = []
        self.half = torch.as_tensor(history.clock.half[: history.length], device=self.values.device)
        self.seasonal = 0.0
        self.refresh(noise=True)

    def refresh(self, noise: bool) -> None:
        """The level given the factors, and the size, persistence and correlation of the errors."""
        self.level = self.local_sum / centred_sum(self.factor, self.width).add_(self.steady + 1e-6)
        if not noise:
            return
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
            self.sums[terms.key] = _by_category(self.weighted, terms, self.half)
        observed = self.sums[terms.key]
        expected = _by_category((self.level * self.factor).mul_(self.weights), terms, self.half) / (1 + old)
        if terms.centred:
            common = observed.sum(2, keepdim=True) / expected.sum(2, keepdim=True).clamp(min=1e-9)
            expected = expected * common
        # The steps of one day err together.
        overlap = 1 if terms.key == SLOTS else self.overlap.clamp(max=self.history.clock.steps(1))
        noise = self.dispersion * overlap
        estimate, disagreement = _halves(observed - expected, expected, noise)
        pooling = self.settings.cyclic if terms.centred and terms.key != SLOTS else self.settings.pooling
        shared, own, kept = pooling(estimate, disagreement, self.groups)
        new, weights = shared + kept * own, expected.sum(0)
        if terms.centred:
            new = (1 + new) / (1 + (new * weights).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + TINY)) - 1
        if terms.key == SLOTS:
            weighted = estimate.value / estimate.noise
            self.seasonal = float(((weighted * new).sum() / ((weighted * estimate.value).sum() + TINY)).clamp(0, 1))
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
        self._seasonal = 0.0

    def update(self, fit: _Fit) -> None:
        count, settings, noise = self.design.count, fit.settings, fit.dispersion * fit.overlap
        grams = self.coefficients.new_zeros(2, len(self.coefficients), count, count)
        gradients, by_date = torch.zeros_like(grams[..., 0]), grams.new_zeros(count, len(fit.half))
        halves = torch.stack([1 - fit.half, fit.half]).float()
        for rows, columns in self._columns(fit):
            factor, level = fit.factor[rows], fit.level[rows]
            weights = factor.clamp(min=0.3).pow(1 - settings.variance_power).mul_(fit.weights).div_(noise[rows])
            errors, mass = ((fit.values[rows] - level * factor) * weights).float(), (level * factor * weights).float()
            scores = columns * errors[:, None]
            gradients[:, rows], by_date = (scores @ halves.T).movedim(2, 0).double(), by_date + scores.sum(0)
            for k, half in enumerate(halves):
                grams[k, rows] = ((columns * (mass * half)[:, None]) @ columns.mT).double()
        basis = _orthonormal(grams.sum((0, 1)) / (fit.history.length / noise).sum())
        equations = Equations(
            basis.T @ grams @ basis, (gradients + (grams @ self.coefficients[..., None])[..., 0]) @ basis
        )
        sizes = basis.new_tensor([settings.major if name == MAIN else settings.minor for name in self.design.names])
        scaled, by_date = basis / sizes[:, None], basis.T @ by_date
        # Errors that series share, or that last, show in how the panel's score scatters over stretches of time.
        stretches = centred_sum(by_date - by_date.mean(1, keepdim=True), width := max(fit.width // 4, 1))
        inflation = stretches.square().sum(1) / width / equations.gram.sum((0, 1)).diagonal().clamp(min=1e-9)
        kin = fit.history.family.kin if fit.pooled else None
        step = (
            settings.ridges.solve(equations, scaled.T @ scaled, inflation.clamp(min=1), kin) @ basis.T
            - self.coefficients
        )
        for rows, columns in self.design.chunks():
            change = (step[rows, None].to(columns) @ columns)[:, 0]
            # Far from the optimum, a Newton step under a log link overshoots.
            damping = 1.5 / change.abs().amax(1, keepdim=True).clamp(min=1.5)
            self.coefficients[rows] += step[rows] * damping
            fit.factor[rows] *= change.mul_(damping).exp_()

    def _columns(self, fit: _Fit) -> Iterator[tuple[slice, Tensor]] | list[tuple[slice, Tensor]]:
        if self._kept is not None and abs(fit.seasonal - self._seasonal) < 0.1:
            return self._kept
        self._seasonal, self._kept = fit.seasonal, None
        found = ((rows, self._partialled(columns, fit.seen[rows], fit.width)) for rows, columns in self.design.chunks())
        if self.design.small:
            self._kept = list(found)
        return self._kept or found

    def _partialled(self, columns: Tensor, seen: Tensor, width: int) -> Tensor:
        """The season can mimic a column only as far as it is itself believed."""
        seen, share = seen[:, None].to(columns), 1 - (1 - self._seasonal) ** 0.5
        columns = (columns - centred_mean(columns * seen, seen, width)).mul_(seen)
        slot, count = self.slots.codes[0, : columns.shape[2]], len(self.slots.names) + 1
        marks = torch.nn.functional.one_hot(slot, count).to(columns) if count <= 64 else None
        if marks is not None:
            return columns.sub_(((columns @ marks) / (seen @ marks + 1e-6)) @ marks.T, alpha=share).mul_(seen)
        sums, counts = (each.new_zeros(*each.shape[:2], count).index_add_(2, slot, each) for each in (columns, seen))
        return columns.sub_((sums / (counts + 1e-6))[..., slot], alpha=share).mul_(seen)


def _halves(sums: Tensor, weights: Tensor, noise: Tensor) -> tuple[Estimate, Estimate]:
    """The ratio of `sums` to `weights` `[half, series, term]` over both halves, and one half's less the other's."""
    ratios, total = sums / weights.clamp(min=1e-9), weights.sum(0).clamp(min=1e-9)
    both = weights.prod(0) / total
    return Estimate.of(sums.sum(0) / total, weights.sum(0) / noise), Estimate.of(ratios[0] - ratios[1], both / noise)


def _orthonormal(gram: Tensor) -> Tensor:
    """By Gram and Schmidt: `[term, kept]` with `basis' gram basis = I`."""
    matrix = gram.cpu().numpy().copy()
    own, rows, kept = matrix.diagonal().copy(), [], []
    for k in range(len(matrix)):
        if matrix[k, k] > max(2e-3 * own[k], 1e-10):
            rows.append(matrix[k] / matrix[k, k] ** 0.5)
            matrix -= rows[-1][:, None] * rows[-1]
            kept.append(k)
    basis = gram.new_zeros(len(gram), len(kept))
    if kept:
        basis[kept] = torch.linalg.inv(gram.new_tensor(np.array(rows))[:, kept])
    return basis


def _by_category(values: Tensor, terms: Categories, half: Tensor) -> Tensor:
    """`[half, series, category]`."""
    count = len(terms.names) + 1
    codes = (terms.codes[:, : values.shape[1]] + half * count).expand(len(values), -1)
    return (
        values.new_zeros(len(values), 2 * count)
        .scatter_add_(1, codes, values)
        .view(-1, 2, count)
        .movedim(1, 0)[..., 1:]
    )


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


def _correlation(errors: Tensor, labels: Tensor) -> Tensor:
    """The mean correlation between two series of one group, from errors of unit length."""
    sizes = group_sums(_dot(errors, errors), labels)
    pairs = (sizes * (sizes - 1)).clamp(min=0).sum()
    return ((group_sums(errors, labels).square().sum() - sizes.sum()) / pairs.clamp(min=1)).clamp(0, 1)
