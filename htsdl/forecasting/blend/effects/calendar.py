"""The calendar's own effects: days of the month, paydays, working days and leap years."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from htsdl.forecasting.account import Response
from htsdl.forecasting.blend.clock import Clock
from htsdl.forecasting.blend.effects.protocol import SEASON, Categories, Cause, Fitted, Regressors, Remember, Terms
from htsdl.forecasting.blend.history import History


@dataclass(frozen=True)
class MonthDays:
    """Each day of the month, the last `from_end` counted backward. For weekly data, the part of the month.

    The first and the last business day stand apart, as does the last one up to each of `paydays`. A day of the month
    has a coefficient of its own in each of these roles, so that it makes no difference which of the two matters.
    """

    from_end: int = 3
    paydays: tuple[int, ...] = (15, 25)

    def terms(self, history: History, remember: Remember) -> Iterator[Terms]:
        clock = history.clock
        if not (clock.daily or clock.weekly) or history.length * clock.step < 90:
            return
        date = clock.local.day.to_numpy()
        if clock.weekly:
            codes = np.minimum((date - 1) // 3, 9)[None] + 1
        else:
            left = clock.local.days_in_month.to_numpy() - date
            place = np.where(left < self.from_end, 31 - left, np.minimum(date, 31 - self.from_end))
            closed = [days for days, _ in history.holiday_days] or [clock.day[:0]]
            codes = np.stack([place + 100 * self._roles(clock.day, days) for days in closed])
        names, codes = np.unique(codes, return_inverse=True)
        shaped = history.by_region(codes.reshape(-1, clock.length) + 1)
        yield Categories("month_days", Cause(SEASON), tuple(map(str, names)), shaped, centred=True)

    def responses(self, history: History, fitted: Fitted) -> Iterable[Response]:
        return ()

    def _roles(self, day: np.ndarray, holidays: np.ndarray) -> np.ndarray:
        month, week = day.astype("datetime64[M]"), np.busdaycalendar(holidays=holidays)
        first = month.astype("datetime64[D]")
        ends = [(month + 1).astype("datetime64[D]") - 1, *(first + (payday - 1) for payday in self.paydays)]
        marked = [np.busday_offset(first, 0, "forward", busdaycal=week)]
        marked += [np.busday_offset(end, 0, "backward", busdaycal=week) for end in ends]
        return np.select([day == each for each in marked], range(1, len(marked) + 1))


@dataclass(frozen=True)
class WorkingDays:
    """For months and quarters: how many days, working days, Fridays, Saturdays and Mondays each has."""

    def terms(self, history: History, remember: Remember) -> Iterator[Terms]:
        if not history.clock.monthly:
            return
        first, stop = period_bounds(history.clock)
        days = (stop - first).astype(float)
        shared = [_has_february(first, stop) * (history.clock.local.is_leap_year - 0.25) / days]
        shared += [np.busday_count(first, stop, name) / days - 1 / 7 for name in ("Fri", "Sat", "Mon")]
        closed = [each for each, _ in history.holiday_days] or [first[:0]]
        working = np.stack([np.busday_count(first, stop, holidays=each) / days - 5 / 7 for each in closed])
        columns = [history.by_region(column) for column in (working, *(each[None] for each in shared))]
        names = ("working", "leap", "fridays", "saturdays", "mondays")
        yield Regressors.of("working_days", Cause(SEASON), dict(zip(names, columns)))

    def responses(self, history: History, fitted: Fitted) -> Iterable[Response]:
        return ()


def period_bounds(clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """The first day of each month or quarter and of the next, whether they are dated by their start or their end."""
    months, month = round(clock.step / 30.44), clock.day.astype("datetime64[M]")
    first = month - (months - 1) * (pd.Timestamp(clock.day[0]).day > 20)
    return first.astype("datetime64[D]"), (first + months).astype("datetime64[D]")


def _has_february(first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    middle = (stop - 1).astype("datetime64[Y]").astype("datetime64[D]") + 45
    return (first <= middle) & (middle < stop)
