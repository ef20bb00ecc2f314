"""Public holidays, and the days around them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from htsdl.forecasting.account import Response
from htsdl.forecasting.blend.clock import YEAR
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

    A holiday that moves by over `moving` days takes its season with it, as Ramadan and the weeks before Easter do.
    That has an effect between each two of `stages`, in days from the holiday's first.
    """

    reach: int = 3
    parts_of_day: int = 24
    moving: int = 10
    stages: tuple[int, ...] = (-30, -21, -14, -7, 0, 7, 14)

    def terms(self, history: History, remember: Remember) -> Iterator[Terms]:
        clock = history.clock
        if history.holidays is None or not any(len(days) for days, _ in history.holiday_days):
            return
        if clock.monthly:
            yield from self._by_month(history)
        elif clock.daily or clock.weekly:
            yield self._feasts(history)
        if clock.weekly:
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

    def _feasts(self, history: History) -> Categories:
        day, reach, names, stages = history.clock.day, self.reach if history.clock.daily else -1, [], []
        for region in history.holiday_days:
            firsts, feasts = _first_days(*region, self.moving)
            # Each date goes to the feast whose stages it lies deepest in.
            centres = firsts + (self.stages[0] + self.stages[-1]) // 2
            index = _nearest(centres, day)
            names.append(feasts[index])
            after = (day - firsts[index]).astype(int)
            stages.append(np.searchsorted(self.stages, after, "right") * (np.abs(after) > reach))
        stage = np.stack(stages)
        return _categories("feasts", history, (stage > 0) & (stage < len(self.stages)), np.stack(names), stage)

    def _by_month(self, history: History) -> Iterator[Terms]:
        first, stop = period_bounds(history.clock)
        around, columns = np.arange(-2 * self.reach, self.reach + 1), {}
        for name in sorted({name for region in history.holiday_days for name in _yearly(*region)}):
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
        index = _nearest(days, day)
        found.append(names[index])
        offsets.append((day - days[index]).astype(int) // (7 if history.clock.weekly else 1))
    return np.stack(found), np.stack(offsets)


def _nearest(days: np.ndarray, to: np.ndarray) -> np.ndarray:
    after = days.searchsorted(to).clip(max=len(days) - 1)
    before = (after - 1).clip(min=0)
    return np.where(np.abs(to - days[before]) < np.abs(days[after] - to), before, after)


def _yearly(days: np.ndarray, names: np.ndarray) -> dict[str, np.ndarray]:
    """The first days of each holiday that comes about once a year, as days off in lieu do not."""
    found = {}
    for name in np.unique(names).tolist():
        own = days[names == name]
        own = own[np.diff(own, prepend=own[0] - 99).astype(int) > 30]
        if len(own) > 2 and "observed" not in name and (np.abs(np.diff(own).astype(int) - YEAR) < 40).mean() > 0.7:
            found[name] = own
    return found


def _first_days(days: np.ndarray, names: np.ndarray, moving: int) -> tuple[np.ndarray, np.ndarray]:
    """In order, the days on which the holidays that move begin, and their names. A day long ago leads them.

    Of two that always come within a week or two, such as Good Friday and Easter Monday, the first stands for both.
    """
    found = {}
    for name, own in _yearly(days, names).items():
        place = (own - own[0]).astype(int) / YEAR
        if np.ptp(place - place.round()) * YEAR > moving:
            found[name] = own
    kept = [(np.datetime64("1000-01-01"), "")]
    for name, own in found.items():
        gaps = [(own - other[_nearest(other, own)]).astype(int) for other in found.values()]
        if not any(((gap > 0) & (gap <= 14)).mean() > 0.8 for gap in gaps):
            kept += [(day, name) for day in own]
    firsts, feasts = zip(*sorted(kept))
    return np.array(firsts), np.array(feasts, dtype=object)


def _categories(key: str, history: History, marked: np.ndarray, names: np.ndarray, *numbers: np.ndarray) -> Categories:
    """One category for each combination of a name and numbers, called `name|number|...`."""
    labels = names[marked]
    for number in numbers:
        labels = labels + "|" + np.broadcast_to(number, marked.shape)[marked].astype(int).astype(str).astype(object)
    known, inverse = np.unique(labels.astype(str), return_inverse=True)
    codes = np.zeros(marked.shape, dtype=np.int64)
    codes[marked] = inverse + 1
    return Categories(key, _CAUSE, tuple(known.tolist()), history.by_region(codes))
