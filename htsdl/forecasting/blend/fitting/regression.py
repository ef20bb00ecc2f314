"""Fitting all effects together, against a level that moves slowly and a season of their own.

The model is `E y = level * season * factor_1 * factor_2 ...` under a quasi-Poisson loss. Each round updates one block
after another, given the rest, so a date that two effects both mark is counted once. The season here is rough, and
only keeps the effects from absorbing it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.blend.effects.protocol import MAIN, SEASON, Categories, Cause, Regressors, Terms
from htsdl.forecasting.blend.fitting.joint import Joint
from htsdl.forecasting.blend.fitting.pooling import Estimate, Pooling
from htsdl.forecasting.blend.fitting.ridges import Ridges
from htsdl.forecasting.blend.fitting.state import State
from htsdl.forecasting.blend.history import History
from htsdl.forecasting.moving_averages import TINY

SLOTS = "slots"


@dataclass(frozen=True)
class Regression:
    """`first_rounds` fit the regressors and the categories that occur `common` times, and `rounds` more fit all.

    There are up to `most_rounds` while the regressors still move a date by more than `settled` on average.
    Holidays and texts then get `last_rounds`: the first count where steps lie within days, and otherwise the second.
    The noise is what the first rounds leave, since rare categories can fit anything. Before any data, a covariate's own
    coefficient is within about `major` of zero, and its lags' and the like within `minor`. Categories that fill the
    calendar, such as days of the month, are pooled as `cyclic` says, and learn nothing from a date on which the whole
    panel departs from their other dates by `strange` deviations: Christmas is no effect of the 25th.

    The level is a mean over `level_days`, and over a year for months and quarters; `steady_sales` steady a slow
    mover's. A date's weight falls by a factor of e every `memory_years`, or `rare_years` for categories that come less
    than weekly. For regressors, the variance grows with the mean to the `variance_power`. No category multiplies by
    less than `least_factor`; what is exactly zero is a closure.
    """

    first_rounds: int = 1
    rounds: int = 2
    most_rounds: int = 7
    settled: float = 0.1
    last_rounds: tuple[int, int] = (1, 5)
    common: int = 5
    minor: float = 1.0
    major: float = 3.0
    strange: float = 3.0
    level_days: int = 56
    steady_sales: float = 3.0
    memory_years: float = 1.5
    rare_years: float = 3.0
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
        """Coefficients `[bottom, term]` by key, from the observed values of `history`. Its slots come first."""
        memory = history.clock.steps(365 * self.memory_years, 100)
        state = State(history, self.width(history), memory, self.steady_sales, pooled)
        slots, *blocks = [_Block(self, state, each) for each in terms if isinstance(each, Categories)]
        joint = self._joint(state, [each for each in terms if isinstance(each, Regressors)])
        texts = [each for each in blocks if each.terms.key.endswith("/values")]
        others = [slots, *(each for each in blocks if each not in texts)]
        if slots.common:
            slots.update()
        # Regressors with nothing but the season beside them settle sooner.
        least, moved = self.first_rounds + self.rounds - (not blocks and not _driven(terms)), 0.0
        for done in range(max(self.most_rounds, least)):
            if done >= least and moved < self.settled:
                break
            state.update_level()
            if done <= self.first_rounds:
                state.update_noise()
            for each in [each for each in texts if each.common or done >= self.first_rounds]:
                each.update()
            if joint:
                moved = joint.update(slots.believed)
                state.update_level()
            for each in [each for each in others if each.common or done >= self.first_rounds]:
                each.update()
        # A large effect had lifted the level around it, and a season of the year may have taken some of it.
        marked, daily = [each for each in blocks if not each.terms.centred and each.terms.names], history.clock.daily
        for _ in range(bool(marked) * self.last_rounds[not daily]):
            state.update_level()
            for each in marked if daily else [slots, *marked]:
                each.update()
        found = {each.terms.key: torch.from_numpy(each.coefficients) for each in (slots, *blocks)}
        return found | (joint.split() if joint else {})

    def _joint(self, state: State, terms: list[Regressors]) -> Joint | None:
        sizes = [self.major if name == MAIN else self.minor for each in terms for name in each.names]
        return Joint(state, terms, torch.tensor(sizes).double(), self.variance_power, self.ridges) if sizes else None


def _driven(terms: Sequence[Terms]) -> bool:
    return any(each.cause.covariate for each in terms)


def slots_of(history: History) -> Categories:
    """The rough season."""
    slot = torch.as_tensor(history.clock.slot + 1, device=history.values.device).int()
    return Categories(SLOTS, Cause(SEASON), tuple(map(str, range(history.clock.n_slots))), slot[None], centred=True)


class _Block:
    """The `coefficients` of one set of categories, and the share of their estimates that is `believed`."""

    def __init__(self, settings: Regression, state: State, terms: Categories) -> None:
        self.settings, self.state, self.terms = settings, state, terms
        self.codes = np.ascontiguousarray(terms.codes[:, : len(state.half)].numpy(force=True), np.int32)
        self.coefficients, self.believed = np.zeros((len(state.values), len(terms.names))), 0.0
        self.cyclic = terms.centred and terms.key != SLOTS
        self._weights: np.ndarray | None = None
        marked = np.count_nonzero(self.codes) / len(self.codes) / max(len(terms.names), 1)
        self.common = marked / (1 if terms.key == SLOTS else state.history.clock.steps(1)) >= settings.common

    def update(self) -> None:
        """Each category's factor is what was observed over what the other blocks expect, pooled."""
        state, settings, old = self.state, self.settings, self.coefficients
        if not self.terms.names:
            return
        if self._weights is None:
            often = old.shape[1] <= 7 * state.history.clock.steps(1) and self.terms.centred
            longer = state.weights ** np.float32(1 if often else settings.memory_years / settings.rare_years)
            self._weights = longer * self._ordinary() if self.cyclic else longer
        observed, expected = state.by_category(self.codes, old.shape[1], self._weights)
        expected /= 1 + old
        if self.terms.centred:
            expected *= observed.sum(2, keepdims=True) / expected.sum(2, keepdims=True).clip(min=1e-9)
        # The steps of one day err together.
        noise = state.dispersion * state.overlap.clip(max=state.history.clock.steps(1))
        weights = expected.sum(0)
        if self.terms.key == SLOTS:
            # Under one cycle, a series cannot tell its level from its season. Levels must compare across series.
            noise = state.dispersion / (state.count[:, None] / old.shape[1]).clip(1e-3, 1) ** 8
            weights = weights.sum(0, keepdims=True) if state.pooled else weights
        estimate, disagreement = _halves(observed - expected, expected, noise)
        new = (settings.cyclic if self.cyclic else settings.pooling)(estimate, disagreement, state.groups)
        if self.terms.centred:
            mean = (new * weights).sum(1, keepdims=True) / (weights.sum(1, keepdims=True) + TINY)
            new = (1 + new) / (1 + mean).clip(min=settings.least_factor) - 1
        weighted = estimate.value / estimate.noise
        self.believed = float(np.clip((weighted * new).sum() / ((weighted * estimate.value).sum() + TINY), 0, 1))
        self.coefficients = new.clip(settings.least_factor - 1, 1 / settings.least_factor)
        state.multiply(self.codes, (1 + self.coefficients) / (1 + old))

    def _ordinary(self) -> np.ndarray:
        """`[time]`: one, falling to zero where the panel departs far from the median of the date's category."""
        state, codes = self.state, self.codes.max(0)
        expected = np.einsum("it,it->t", state.level, state.factor)
        dates = np.flatnonzero((expected > 0) & (codes > 0))
        ratio, codes, weights = state.values.sum(0)[dates] / expected[dates], codes[dates], np.ones_like(expected)
        if len(dates):
            ordered, sizes = ratio[np.lexsort((ratio, codes))], np.bincount(codes)
            first = (sizes.cumsum() - sizes)[codes]
            apart = np.abs(ratio - (ordered[first + sizes[codes] // 2] + ordered[first + (sizes[codes] - 1) // 2]) / 2)
            limit = self.settings.strange * max(1.5 * np.median(apart), 0.5 * apart.mean()) + 1e-4
            weights[dates] = (1.5 - apart / limit).clip(0, 1)
        return weights


def _halves(sums: np.ndarray, weights: np.ndarray, noise: np.ndarray) -> tuple[Estimate, Estimate]:
    """The ratio of `sums` to `weights` `[half, series, term]` over both halves, and one half's less the other's."""
    ratios, both = sums / weights.clip(min=1e-9), weights[0] + weights[1]
    total = both.clip(min=1e-9)
    estimate = Estimate.of((sums[0] + sums[1]) / total, both / noise)
    return estimate, Estimate.of(ratios[0] - ratios[1], weights[0] * weights[1] / (total * noise))
