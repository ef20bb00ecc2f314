"""Every node's history as it would have been on ordinary dates, with today's series at today's levels.

Effects and events are found in the bottom series. A parent inherits them: its factor is its children's, weighted by
their levels at that date, and each launch, ending or shift below it is a step of known size that is chained out of
its history. So parents and children agree on all of these before they are reconciled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.data.estimates import carry
from htsdl.forecasting.account import Events
from htsdl.forecasting.blend.effects.calendar import MonthDays, WorkingDays
from htsdl.forecasting.blend.effects.covariates import Flags, Numbers, Prices
from htsdl.forecasting.blend.effects.holidays import PublicHolidays
from htsdl.forecasting.blend.effects.layer import factor_of
from htsdl.forecasting.blend.effects.protocol import Cause, Effect, Fitted, Terms
from htsdl.forecasting.blend.effects.table import Table
from htsdl.forecasting.blend.events.closures import Closure, Closures
from htsdl.forecasting.blend.events.outliers import Outliers
from htsdl.forecasting.blend.events.shifts import Shifts
from htsdl.forecasting.blend.events.silences import Silences
from htsdl.forecasting.blend.fitting.regression import Regression, slots_of
from htsdl.forecasting.blend.history import History
from htsdl.forecasting.moving_averages import centred_sum

EFFECTS = (Prices(), Flags(), Numbers(), PublicHolidays(), WorkingDays(), MonthDays())


@dataclass(frozen=True)
class Restated:
    """`value = ordinary * factor - lift`, each `[node, time]`; the factor and the lift run on over the horizon.

    `ordinary` is NaN where a node was unobserved or shut, and `effect` is the factor without shifts and the like.
    `closed` `[node, time]` is exactly zero. The rest describes the bottom series: `causes` their factors over the
    dates after the cutoff, and `size` their latest level.
    """

    ordinary: Tensor
    effect: Tensor
    factor: Tensor
    lift: Tensor | None
    closed: Tensor
    size: Tensor
    causes: dict[Cause, Tensor]
    fitted: Fitted
    closures: Sequence[Closure]
    events: tuple[Events, ...]


@dataclass(frozen=True)
class Restating:
    """The `effects`, the `regression` that fits them, and the four kinds of event, each of which may be None.

    Factors multiply, so a series that is often negative is lifted by `lift` times its lowest value, where they act
    almost additively. Launches and endings more than `chained_years` ago stay in the parents' histories.
    """

    effects: tuple[Effect, ...] = EFFECTS
    regression: Regression = field(default_factory=Regression)
    closures: Closures | None = field(default_factory=Closures)
    silences: Silences | None = field(default_factory=Silences)
    outliers: Outliers | None = field(default_factory=Outliers)
    shifts: Shifts | None = field(default_factory=Shifts)
    lift: float = 3.0
    chained_years: float = 50.0

    def __call__(self, history: History, nodes: Tensor, table: Table, learn: bool, pooled: bool) -> Restated:
        """`nodes` `[node, time]` may run past the cutoff; nothing is learned from those dates."""
        cutoff, total, n_upper = history.length, history.clock.length, history.family.n_upper
        column, raw = torch.arange(total, device=nodes.device), history.values
        closures = list(self.closures.find(history, nodes[:n_upper, :cutoff])) if self.closures else []
        closed = torch.zeros(len(raw), total, dtype=torch.bool, device=raw.device)
        for closure in closures:
            closed |= closure.dates
        silent, end = closed.clone(), torch.full_like(column[:1], -1).expand(len(raw))
        if self.silences:
            outages, end = self.silences.find(history, nodes[:n_upper, :cutoff], closed[:, :cutoff])
            silent[:, :cutoff] |= outages
        ended = (end[:, None] >= 0) & (column >= end[:, None])
        waiting = column < history.planned[:, None]
        closed |= ended | waiting
        lift = self._lift(history)
        history = replace(history, values=(raw + lift).masked_fill((silent | ended)[:, :cutoff], torch.nan))

        events, correction = [], None
        if self.outliers:
            series, date, stand_in = self.outliers.find(history)
            if len(series):
                cleaned = history.values.index_put((series, date), stand_in)
                correction = pad((cleaned - history.values).nan_to_num(0.0), (0, nodes.shape[1] - cutoff))
                history = replace(history, values=cleaned)
                events.append(_events("outlier", series, date, stand_in - lift[series, 0]))

        remember = table.memory(history, learn)
        terms = [slots_of(history), *(each for effect in self.effects for each in effect.terms(history, remember))]
        if learn:
            table.keep(terms, self.regression.fit(history, terms, pooled))
        coefficients = table.coefficients(history, terms)
        season, effect, causes = self._factors(history, terms, coefficients)
        fitted = {each.key: (each, coefficients[each.key]) for each in terms}
        for closure in closures:
            causes[closure.cause] = causes.get(closure.cause, 1.0) * ~closure.dates[:, cutoff:]

        values, exposure = history.values.nan_to_num(0.0), history.values.isfinite() * (season * effect)[:, :cutoff]
        regime = torch.ones_like(effect)
        if self.shifts:
            date, ratio = self.shifts.find(values, exposure, history.clock)
            regime = torch.where(column < date[:, None], 1 / ratio[:, None], regime)
            events.append(_events("level_shift", (shifted := date.nonzero()[:, 0]), date[shifted], ratio[shifted]))
        level = self._level(history, values, exposure * regime[:, :cutoff])

        start = (raw.isfinite().cumsum(1) == 0).sum(1)
        young = ((start > 0) & (start < cutoff) | (history.planned >= 0)).nonzero()[:, 0]
        events.append(_events("new", young, start.maximum(history.planned)[young], raw[young].isfinite().sum(1)))
        gone = (end >= 0).nonzero()[:, 0]
        events.append(_events("ended", gone, end[gone], level[gone, end[gone] - 1] - lift[gone, 0]))

        present = (column >= start[:, None]) & ~ended
        effect, share = effect * ~silent, regime * present
        first = cutoff - history.clock.steps(365 * self.chained_years, 4)
        inherited, chain = _inherit(history, level, share, season, effect, first)
        with_parents = history.family.with_parents
        factor = torch.cat([inherited * chain, effect * regime * ~ended])
        lifts = with_parents(lift * (present & ~silent)) if lift.any() else None
        if correction is not None:
            nodes = nodes + with_parents(correction)
        if lifts is not None:
            nodes = nodes + lifts[:, : nodes.shape[1]]
        shut = with_parents((~closed).float()) == 0 if closed.any() else torch.zeros_like(factor, dtype=torch.bool)
        factor = factor * ~shut
        known = factor[:, : nodes.shape[1]]
        ordinary = (nodes / known.clamp(min=1e-9)).masked_fill(known <= 1e-9, torch.nan)
        size = (level[:, -1] - lift[:, 0]).abs().detach() * (end < 0)
        effect = torch.cat([inherited, effect])
        return Restated(ordinary, effect, factor, lifts, shut, size, causes, fitted, closures, tuple(events))

    def _lift(self, history: History) -> Tensor:
        """`[bottom, 1]`. It grows from nothing with the share of negative values, as a few returns need none."""
        below = -history.values.nan_to_num(0.0).clamp(max=0)
        share = below.sum(1, keepdim=True) / (history.values.abs().nansum(1, keepdim=True) + 1e-300)
        return self.lift * below.amax(1, keepdim=True) * (20 * share).clamp(max=1)

    def _factors(
        self, history: History, terms: Sequence[Terms], coefficients: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor, dict[Cause, Tensor]]:
        """The rough season, the product of all effects, and each cause's part in that after the cutoff."""
        total = history.clock.length
        season = factor_of(terms[0], coefficients[terms[0].key], total)
        effect, causes = torch.ones_like(season), dict[Cause, Tensor]()
        for each in terms[1:]:
            if coefficients[each.key].any():
                factor = factor_of(each, coefficients[each.key], total)
                effect = effect * factor
                causes[each.cause] = causes.get(each.cause, 1.0) * factor[:, history.length :].clone()
        return season, effect, causes

    def _level(self, history: History, values: Tensor, exposure: Tensor) -> Tensor:
        """`[bottom, time]`: a local mean, carried over closures and the horizon."""
        width = self.regression.width(history)
        known = centred_sum(exposure, width)
        level = (centred_sum(values, width) / known.clamp(min=0.1)).clamp(min=0)
        if (unknown := known < 0.1).any():
            level = carry(level.masked_fill(unknown, torch.nan)).nan_to_num(0.0)
        return pad(level[None], (0, history.clock.length - history.length), mode="replicate")[0]


def _inherit(
    history: History, level: Tensor, share: Tensor, season: Tensor, effect: Tensor, first: int
) -> tuple[Tensor, Tensor]:
    """`[upper, time]`: the parents' effects, and the product of the steps in their make-up from each date on.

    `share` `[bottom, time]` is how much of its `level` each series had: none before its launch or after its end.
    """
    upper, weights = history.family.upper, level * share * season
    total = upper(weights)
    inherited = torch.where(total > 0, upper(weights * effect) / total.clamp(min=1e-300), 1.0)
    dates = ((share[:, 1:] != share[:, :-1]).any(0).nonzero()[:, 0] + 1).clamp(min=1)
    dates = dates[(dates >= first) & (dates < history.length)]
    before, after = (upper(level[:, dates] * share[:, dates + offset]) for offset in (-1, 0))
    both = (before > 0) & (after > 0)
    steps = (before.where(both, 1.0) / after.where(both, 1.0)).log()
    return inherited, torch.zeros_like(total).index_copy(1, dates - 1, steps).flip(1).cumsum(1).flip(1).exp()


def _events(kind: str, series: Tensor, column: Tensor, size: Tensor) -> Events:
    return Events(kind, *(each.numpy(force=True) for each in (series, column, size)))  # type: ignore[arg-type]
