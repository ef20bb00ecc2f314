"""Public holidays, and the days around them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from htsdl.forecasting.account import Response
from htsdl.forecasting.blend.effects.calendar import period_bounds
from htsdl.forecasting.blend.effects.protocol import HOLIDAYS, Categories, Cause, Fitted, Regressors, Remember, Terms
from htsdl.forecasting.blend.history import History

_CAUSE = Cause(HOLIDAYS)


@dataclass(frozen=True)
class PublicHolidays:
    """A date belongs to its nearest holiday, if that is at most `reach` days away, or one week for weekly data.

    All holidays together have an effect for each distance and kind of weekday, and within the day for each of
    `parts_of_day`. Each then departs from that by name. A month or a quarter takes its share of the days around the
    holidays that move between months; the others are part of its season.
    """

    reach: int = 3
    parts_of_day: int = 8

    def terms(self, history: History, remember: Remember) -> Iterator[Terms]:
        clock = history.clock
        if history.holidays is None or not any(len(days) for days, _ in history.holiday_days):
            return
        if clock.monthly:
            yield from self._moving(history)
        elif clock.weekly:
            names, offset = nearest_holiday(history)
            yield _categories("holidays", history, np.abs(offset) <= 1, names, offset)
        elif clock.daily:
            names, offset = nearest_holiday(history)
            weekday, near = clock.local.dayofweek.to_numpy(), np.abs(offset) <= self.reach
            # A Monday or a Friday beside a holiday bridges to the weekend.
            bridge = ((weekday == 0) & (offset == -1)) | ((weekday == 4) & (offset == 1))
            kind = np.where(bridge, 3, np.maximum(weekday - 4, 0))
            yield _categories("any_holiday", history, near, np.full_like(names, ""), offset, kind)
            yield _categories("holidays", history, near, names, offset)
            yield _categories("weekend_holidays", history, near & (weekday > 4), names, offset)
            if clock.steps(1) > 1:
                part = clock.time_of_day * self.parts_of_day // clock.steps(1)
                yield _categories("holiday_hours", history, offset == 0, np.full_like(names, ""), part, weekday > 4)

    def responses(self, history: History, fitted: Fitted) -> Iterator[Response]:
        """Each holiday's mean uplift on its own dates, or on its month."""
        own = [(terms, values) for terms, values in fitted.values() if terms.cause == _CAUSE]
        if own and isinstance(own[0][0], Regressors):
            for name, effect in zip(own[0][0].names, own[0][1].expm1().T):
                yield Response(HOLIDAYS, name, "uplift", effect)
        elif own:
            names, offset = nearest_holiday(history)
            dates = np.flatnonzero((offset == 0).any(0))
            tables = [(terms, values) for terms, values in own if isinstance(terms, Categories)]
            factors = [replace(terms, codes=terms.codes[:, dates]).factor(values) for terms, values in tables]
            factor = torch.stack(factors).prod(0)
            for name in np.unique(names[offset == 0].astype(str)):
                marked = history.by_region(((names == name) & (offset == 0))[:, dates])
                yield Response(HOLIDAYS, str(name), "uplift", (factor * marked).sum(1) / marked.sum(1) - 1)

    def _moving(self, history: History) -> Iterator[Terms]:
        first, stop = period_bounds(history.clock)
        around, columns = np.arange(-2 * self.reach, self.reach + 1), {}
        for name in sorted({name for _, names in history.holiday_days for name in names if "(" not in name}):
            shares = np.zeros((len(history.holiday_days), len(first)))
            for region, (days, names) in enumerate(history.holiday_days):
                own = days[names == name]
                if len(np.unique(own.astype("datetime64[M]").astype(int) % 12)) > 1:
                    covered = np.sort((own[:, None] + around).ravel())
                    shares[region] = (covered.searchsorted(stop) - covered.searchsorted(first)) / len(around)
            if shares.any():
                columns[name] = history.by_region(shares)
        if columns:
            yield Regressors.of("holidays", _CAUSE, columns)


def nearest_holiday(history: History) -> tuple[np.ndarray, np.ndarray]:
    """`[region, time]`: each date's nearest holiday, and how many days or weeks after it the date is."""
    day, found, offsets = history.clock.day, [], []
    for days, names in history.holiday_days:
        if not len(days):
            days, names = day[:1] - 9999, np.array([""], dtype=object)
        if history.clock.weekly:
            # Whether a week is dated by its first or its last day, the weeks on either side cover the other case.
            days = day[0] - (day[0] - days).astype(int) // 7 * 7
            days, firsts = np.unique(days, return_index=True)
            names = names[firsts]
        after = days.searchsorted(day).clip(max=len(days) - 1)
        before = (after - 1).clip(min=0)
        index = np.where(np.abs(day - days[before]) < np.abs(days[after] - day), before, after)
        found.append(names[index])
        offsets.append((day - days[index]).astype(int) // (7 if history.clock.weekly else 1))
    return np.stack(found), np.stack(offsets)


def _categories(key: str, history: History, marked: np.ndarray, names: np.ndarray, *numbers: np.ndarray) -> Categories:
    """One category for each combination of a name and numbers, called `name|number|...`."""
    labels = names[marked]
    for number in numbers:
        labels = labels + "|" + np.broadcast_to(number, marked.shape)[marked].astype(int).astype(str).astype(object)
    known, inverse = np.unique(labels.astype(str), return_inverse=True)
    codes = np.zeros(marked.shape, dtype=np.int64)
    codes[marked] = inverse + 1
    return Categories(key, _CAUSE, tuple(known.tolist()), history.by_region(codes))
