"""The dates of a panel's columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from htsdl.errors import HtsdlError

FIRST_YEAR, LAST_YEAR = 1678, 2261


@dataclass(frozen=True)
class Calendar:
    """Column `t` of a panel falls `t` steps of `freq` after `start`.

    `start` is an ISO timestamp and `freq` a pandas alias, or both are integers where time is a plain count.
    `season` is the main cycle in whole steps, 1 where there is none. `cycles` holds the exact length of every cycle
    that the calendar implies, shortest first: `(7, 365.25)` for days, `(52.18,)` for weeks, `(48, 336, 17532)` for
    half-hours. In a time zone, steps shorter than a day are elapsed time and longer ones follow the wall clock.
    """

    start: str | int
    freq: str | int
    season: int = 1
    cycles: tuple[float, ...] = ()
    timezone: str | None = None

    def dates(self, first: int, count: int) -> pd.Index:
        """The dates of `count` columns from column `first` on, which may lie before or past the data."""
        if isinstance(self.freq, int):
            return pd.Index(np.arange(first, first + count, dtype=np.int64) * self.freq + int(self.start))
        step, start = to_offset(self.freq), self._start
        try:
            dates = pd.date_range(start + first * step if first else start, periods=count, freq=step, unit="ns")
        except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            raise HtsdlError(
                f"{first + count:,} steps of {self.freq} from {self.start} lie outside the years {FIRST_YEAR} to "
                f"{LAST_YEAR}. Use a shorter horizon, or count time in whole numbers with data.date_format=steps."
            ) from None
        if self.timezone and dates.tz is None:
            return dates.tz_localize(self.timezone, ambiguous=np.ones(count, bool), nonexistent="shift_forward")
        return dates

    def columns(self, dates: Any) -> np.ndarray:
        """The column of each date, negative before the start. A date between two columns is an error."""
        wanted = self._index(dates)
        if wanted.empty:
            return np.zeros(0, dtype=np.int64)
        first, last = self._reach(wanted.min()), self._reach(wanted.max())
        found = self.dates(first, last - first + 1).get_indexer(wanted)
        if (found < 0).any():
            raise HtsdlError(
                f"{show_date(wanted[found < 0][0])} is not on the calendar, which runs from "
                f"{show_date(self.dates(0, 1)[0])} in steps of {self.freq}. Use one of its dates."
            )
        return found + first

    def column(self, date: Any) -> int:
        """The column of one date."""
        return int(self.columns([date])[0])

    def shifted(self, steps: int) -> Calendar:
        """The calendar whose first column is column `steps` of this one."""
        date = self.dates(steps, 1)[0]
        return replace(self, start=int(date) if isinstance(self.freq, int) else date.isoformat())

    @property
    def _start(self) -> pd.Timestamp:
        start, step = pd.Timestamp(self.start), to_offset(self.freq)
        if not self.timezone:
            return start
        start = start.tz_convert(self.timezone) if start.tz else start.tz_localize(self.timezone)
        elapsed = isinstance(step, pd.offsets.Tick) and not isinstance(step, pd.offsets.Day)
        return start if elapsed else start.tz_localize(None)

    def _index(self, dates: Any) -> pd.Index:
        given = pd.Index(dates)
        counted = isinstance(self.freq, int)
        try:
            if len(given) and not counted and pd.api.types.is_numeric_dtype(given):
                given = given.astype(str)
            if counted and (isinstance(given, pd.DatetimeIndex) or (given.dtype.kind == "f" and (given % 1).any())):
                raise TypeError
            index = given.astype("int64") if counted else pd.DatetimeIndex(given).as_unit("ns")
            if counted:
                return index
            return index.tz_convert(self.timezone) if index.tz and self.timezone else index.tz_localize(self.timezone)
        except Exception:  # pandas, dateutil and pytz each raise their own kinds
            for each in given.unique() if len(given) > 1 else ():
                self._index([each])  # raises for the first that is at fault by itself
            kind = "whole numbers" if counted else "dates such as 2024-01-31"
            raise HtsdlError(f"Cannot place {given.tolist()[0]!r} on the calendar. Give {kind}.") from None

    def _reach(self, date: Any) -> int:
        """The last column on or before `date`."""
        if isinstance(self.freq, int):
            return int((date - int(self.start)) // self.freq)
        origin, later = self.dates(0, 1)[0], self.dates(5, 1)[0]
        column = (date.value - origin.value) * 5 // (later.value - origin.value)
        while self.dates(column, 1)[0] > date:
            column -= 1
        while self.dates(column + 1, 1)[0] <= date:
            column += 1
        return int(column)


def show_date(date: Any) -> str:
    """A date for a message, with its time of day only where it has one."""
    if isinstance(date, pd.Timestamp):
        return str(date.date()) if date == date.normalize() else str(date)
    return str(date)
