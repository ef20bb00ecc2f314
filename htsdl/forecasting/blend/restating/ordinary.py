"""Every node's history as it would have been on ordinary dates, with today's series at today's levels.

Effects and events are found in the bottom series. A parent inherits them: its factor is its children's, weighted by
their levels at that date, and each launch, ending or shift below it is a step of known size that is chained out of
its history. So parents and children agree on all of these before they are reconciled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import NamedTuple

import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.forecasting.account import Events
from htsdl.forecasting.blend.effects.calendar import MonthDays, WorkingDays
from htsdl.forecasting.blend.effects.covariates import Flags, Numbers, Prices
from htsdl.forecasting.blend.effects.holidays import PublicHolidays
from htsdl.forecasting.blend.effects.layer import factor_of, factors_by_cause
from htsdl.forecasting.blend.effects.protocol import Cause, Effect, Fitted
from htsdl.forecasting.blend.effects.table import Table
from htsdl.forecasting.blend.events.closures import Closure, Closures
from htsdl.forecasting.blend.events.outliers import Outliers
from htsdl.forecasting.blend.events.shifts import Shifts
from htsdl.forecasting.blend.events.shocks import Shocks
from htsdl.forecasting.blend.events.silences import Silences
from htsdl.forecasting.blend.fitting.regression import Regression, slots_of
from htsdl.forecasting.blend.history import History, row_blocks, threads_for, tidy
from htsdl.forecasting.blend.restating.dividing import Levels, Life, divide, exposed, levels, lifted
from htsdl.forecasting.blend.restating.parents import Inheritance
from htsdl.runtime.threads import side_by_side

EFFECTS = (Prices(), Flags(), Numbers(), PublicHolidays(), WorkingDays(), MonthDays())


@dataclass(frozen=True)
class Restated:
    """`value = ordinary * factor - lift`, each `[node, time]`; the factor and the lift run on over the horizon.

    `ordinary` is NaN where a node was unobserved, shut or in a shock, and `effect` is the factor without shifts and
    the like. `closed` is exactly zero. It, the factor and the lift begin at the cutoff. The rest describes the bottom
    series: `causes` their factors over the dates after the cutoff, and `size` their latest level.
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


class _Cleaned(NamedTuple):
    """What is to be taken out of a `history`. The `outliers` are their series, dates and stand-ins.

    `start` and `end` `[bottom, 1]` are columns; a series that has not ended has an end beyond all. The outliers'
    `corrections` are `[node, time]`, and sparse.
    """

    history: History
    closures: list[Closure]
    closed: Tensor
    silent: Tensor
    start: Tensor
    end: Tensor
    lift: Tensor
    events: list[Events]
    outliers: tuple[Tensor, Tensor, Tensor] | None = None
    corrections: sp.coo_matrix | None = None

    def values(self, rows: slice) -> Tensor:
        """`[row, time]`: lifted, without outliers, and NaN where a series was `silent` or had ended."""
        values = lifted(self.history.values[rows], self.lift[rows], self.silent[rows], self.end[rows])
        if self.outliers is not None:
            own = (self.outliers[0] >= rows.start) & (self.outliers[0] < rows.stop)
            series, date, stand_in = (each[own] for each in self.outliers)
            values[series - rows.start, date] = stand_in
        return values


@dataclass(frozen=True)
class Restating:
    """The `effects`, the `regression` that fits them, and the five kinds of event, each of which may be None.

    Factors multiply, so a series that is often negative is lifted by `lift` times its lowest value, where they act
    almost additively.
    """

    effects: tuple[Effect, ...] = EFFECTS
    regression: Regression = field(default_factory=Regression)
    closures: Closures | None = field(default_factory=Closures)
    silences: Silences | None = field(default_factory=Silences)
    outliers: Outliers | None = field(default_factory=Outliers)
    shifts: Shifts | None = field(default_factory=Shifts)
    shocks: Shocks | None = field(default_factory=Shocks)
    lift: float = 3.0

    def __call__(self, history: History, nodes: Tensor, table: Table, learn: bool, pooled: bool) -> Restated:
        """`nodes` `[node, time]` may run past the cutoff; nothing is learned from those dates."""
        fitted = self._fitted(history, nodes, table, learn, pooled)
        tidy(nodes)
        return self._restated(*fitted, nodes)

    def _fitted(
        self, history: History, nodes: Tensor, table: Table, learn: bool, pooled: bool
    ) -> tuple[_Cleaned, Fitted]:
        """Only this holds all the cleaned values at once."""
        cleaned, history = self._cleaned(history, nodes[: history.family.n_upper, : history.length])
        remember = table.memory(history, learn)
        terms = [slots_of(history), *(each for effect in self.effects for each in effect.terms(history, remember))]
        if learn:
            table.keep(terms, self.regression.fit(history, terms, pooled))
        coefficients = table.coefficients(history, terms)
        return cleaned, {each.key: (each, coefficients[each.key]) for each in terms}

    def _cleaned(self, history: History, uppers: Tensor) -> tuple[_Cleaned, History]:
        raw, cutoff, total = history.values, history.length, history.clock.length
        column = torch.arange(total, device=raw.device)
        closures = list(self.closures.find(history, uppers)) if self.closures else []
        closed = torch.zeros(len(raw), total, dtype=torch.bool, device=raw.device)
        for closure in closures:
            closed |= closure.dates
        silent, end = closed.clone(), column.new_full((len(raw),), total)
        if self.silences:
            outages, found = self.silences.find(history, uppers, closed[:, :cutoff])
            silent[:, :cutoff] |= outages
            end = found.where(found >= 0, end)
        ended = column >= end[:, None]
        closed |= ended | (column < history.planned[:, None])
        lift, seen = self._lift(raw), ~raw.isnan()
        start = seen.view(torch.uint8).argmax(1).where(seen.any(1), cutoff)
        young = ((start > 0) & (start < cutoff) | (history.planned >= 0)).nonzero()[:, 0]
        events = [_events("new", young, start.maximum(history.planned)[young], seen[young].sum(1))]
        cleaned = _Cleaned(history, closures, closed, silent, start[:, None], end[:, None], lift, events)
        history = replace(history, values=cleaned.values(slice(0, len(raw))))
        if self.outliers and len((odd := self.outliers.find(history))[0]):
            series, date, stand_in = odd
            change, *place = (
                each.numpy(force=True) for each in (stand_in - history.values[series, date], series, date)
            )
            below = sp.csr_matrix((change, place), raw.shape)
            corrections = sp.vstack([history.family.upper.matrix @ below, below], "coo")
            cleaned = cleaned._replace(outliers=odd, corrections=corrections)
            history.values[series, date] = stand_in
            events.append(_events("outlier", series, date, stand_in - lift[series, 0]))
        return cleaned, history

    def _lift(self, values: Tensor) -> Tensor:
        """`[bottom, 1]`. It grows from nothing with the share of negative values, as a few returns need none."""
        rows = (values < 0).any(1).nonzero()[:, 0]
        signed = values[rows].nan_to_num(0.0)
        below = -signed.clamp(max=0)
        share = below.sum(1, keepdim=True) / signed.abs().sum(1, keepdim=True)
        lift = self.lift * below.amax(1, keepdim=True) * (20 * share).clamp(max=1)
        return values.new_zeros(len(values), 1).index_copy(0, rows, lift)

    def _restated(self, cleaned: _Cleaned, fitted: Fitted, nodes: Tensor) -> Restated:
        history, closed, lift = cleaned.history, cleaned.closed, cleaned.lift
        family, cutoff, total, n_upper = history.family, history.length, history.clock.length, history.family.n_upper
        column = torch.arange(total, device=nodes.device)
        shut = torch.cat([~family.any_below(~closed), closed]) if n_upper else closed
        ordinary, lifts = nodes.clone(memory_format=torch.contiguous_format), None
        if (changes := cleaned.corrections) is not None:
            place = [torch.from_numpy(each).long().to(nodes.device) for each in changes.coords]
            ordinary[*place] += nodes.new_tensor(changes.data)
        if lift.any():
            lifts = family.with_parents(lift * ((column >= cleaned.start) & (column < cleaned.end) & ~cleaned.silent))
            ordinary += lifts[:, : nodes.shape[1]]
        effect, ahead = nodes.new_empty(len(nodes), total), nodes.new_empty(len(nodes), total - cutoff)

        def take_out(rows: slice, own: Tensor, factor: Tensor) -> None:
            effect[rows], ahead[rows] = own, factor[:, cutoff:].masked_fill(shut[rows, cutoff:], 0.0)
            divide(ordinary[rows], nodes[rows], factor, shut[rows])

        # Small results that were kept from each block would split the memory that the next one's temporaries need.
        blocks = row_blocks(count := len(history.ids), total)
        inheritance, causes = Inheritance(family, nodes, total), dict[Cause, Tensor]()
        date, ratio, latest = column.new_empty(count), nodes.new_empty(count), nodes.new_empty(count)
        found = side_by_side(partial(self._bottom, cleaned, fitted), blocks, threads_for(len(blocks), nodes))
        for rows, block in zip(blocks, found, strict=True):
            if n_upper:
                inheritance.add(rows, block.levels, block.season)
            take_out(slice(n_upper + rows.start, n_upper + rows.stop), block.levels.effect, block.levels.factor)
            date[rows], ratio[rows], latest[rows] = block.date, block.ratio, block.latest
            for cause, each in block.causes.items():
                if cause not in causes:
                    causes[cause] = each.new_ones(count, total - cutoff)
                causes[cause][rows] = each
        for rows in row_blocks(n_upper, total):
            take_out(rows, *inheritance.factors(rows, cutoff))
        del inheritance
        if self.shocks and len(struck := self.shocks.find(ordinary[:, :cutoff], history.clock)):
            ordinary.index_fill_(1, torch.from_numpy(struck).to(nodes.device), torch.nan)

        for closure in cleaned.closures:
            causes[closure.cause] = causes.get(closure.cause, 1.0) * ~closure.dates[:, cutoff:]
        shifted, end, latest = date.nonzero()[:, 0], cleaned.end[:, 0], latest - lift[:, 0]
        gone = (end < total).nonzero()[:, 0]
        events = (
            _events("level_shift", shifted, date[shifted], ratio[shifted]),
            _events("ended", gone, end[gone], latest[gone]),
        )
        lifts, size = None if lifts is None else lifts[:, cutoff:], latest.abs().detach() * (end == total)
        described = size, causes, fitted, cleaned.closures, (*cleaned.events, *events)
        return Restated(ordinary, effect, ahead, lifts, shut[:, cutoff:], *described)

    def _bottom(self, cleaned: _Cleaned, fitted: Fitted, rows: slice) -> _Block:
        history, end = cleaned.history, cleaned.end[rows]
        (slots, rough), *others = fitted.values()
        active = [terms for terms, values in others if values.requires_grad or values[rows].any()]
        causes = factors_by_cause(active, {key: values for key, (_, values) in fitted.items()}, rows)
        season = factor_of(slots, rough, rows)
        effect = reduce(torch.mul, causes.values()) if causes else torch.ones_like(season)
        values, exposure = exposed(cleaned.values(rows), season, effect)
        date, ratio = torch.zeros_like(end[:, 0]), torch.ones_like(values[:, 0])
        if self.shifts:
            date, ratio = self.shifts.find(values, exposure, history.clock)
        life = Life(cleaned.silent[rows], cleaned.start[rows], end, date, ratio)
        found = levels(values, exposure, effect, life, self.regression.width(history))
        later = {cause: factor[:, history.length :] for cause, factor in causes.items()}
        return _Block(later, date, ratio, found.level.gather(1, end - 1)[:, 0], found, season)


class _Block(NamedTuple):
    """Of some bottom series: the `causes` after the cutoff, each one's shift and `latest` level, and its season."""

    causes: dict[Cause, Tensor]
    date: Tensor
    ratio: Tensor
    latest: Tensor
    levels: Levels
    season: Tensor


def _events(kind: str, series: Tensor, column: Tensor, size: Tensor) -> Events:
    return Events(kind, *(each.numpy(force=True) for each in (series, column, size)))  # type: ignore[arg-type]
