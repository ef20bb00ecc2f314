"""A calendar's columns as the wall clock shows them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from htsdl.data.calendar import Calendar

YEAR = 365.25
"""In days."""


@dataclass(frozen=True)
class Clock:
    """The first `length` columns of `calendar`."""

    calendar: Calendar
    length: int

    @property
    def dated(self) -> bool:
        """False where time is a plain count."""
        return not isinstance(self.calendar.freq, int)

    @cached_property
    def local(self) -> pd.DatetimeIndex:
        return self.calendar.dates(0, self.length).tz_localize(None)

    @cached_property
    def day(self) -> np.ndarray:
        return self.local.to_numpy().astype("datetime64[D]")

    @cached_property
    def step(self) -> float:
        """The mean length of a step in days, or NaN where time is a plain count."""
        if not self.dated:
            return np.nan
        # Twenty steps hold whole weeks of business days; the start is fixed so that the answer never varies.
        dates = pd.date_range("2001-01-01", periods=21, freq=self.calendar.freq)
        return (dates[-1] - dates[0]) / pd.Timedelta(days=20)

    @property
    def daily(self) -> bool:
        """Whether each step lies within one day."""
        return self.step < 2

    @property
    def weekly(self) -> bool:
        return 6 < self.step < 8

    @property
    def monthly(self) -> bool:
        """Whether steps are whole months, up to a quarter."""
        return 29 < self.step < 100

    @property
    def year(self) -> float:
        """The steps in a year, or in the longest cycle where there are no dates. Zero where there is no such cycle."""
        steps = YEAR / self.step if self.dated else max(self.calendar.cycles or (self.calendar.season,))
        return 0.0 if steps < 1.5 else round(steps) if self.monthly else steps

    def steps(self, days: float, least: int = 1) -> int:
        """How many steps span so many days, and no fewer than `least`."""
        return max(round(days / self.step), least) if self.dated else least

    @property
    def n_slots(self) -> int:
        return 7 * self.steps(1) if self.daily else self.calendar.season

    @cached_property
    def slot(self) -> np.ndarray:
        """`[time]`: the place in the week where steps lie within days, and otherwise in the season."""
        if self.daily:
            return self.local.dayofweek.to_numpy(np.int64) * self.steps(1) + self.time_of_day
        if self.weekly and self.calendar.season in (52, 53):
            return np.minimum((self.local.dayofyear.to_numpy(np.int64) - 1) // 7, 51)
        return np.arange(self.length) % self.calendar.season

    @cached_property
    def half(self) -> np.ndarray:
        """`[time]`: 0 or 1, alternating by month and by year, so that whatever recurs falls in both halves."""
        if not self.dated:
            return np.arange(self.length) // self.calendar.season % 2
        month = self.local.month.to_numpy(np.int64)
        return (self.local.year.to_numpy(np.int64) + (month - 1) // max(round(self.step / 30.44), 1)) % 2

    @cached_property
    def time_of_day(self) -> np.ndarray:
        """`[time]`, in steps."""
        share = (self.local.to_numpy() - self.day) / np.timedelta64(1, "D")
        return np.minimum((share * self.steps(1) + 1e-6).astype(np.int64), self.steps(1) - 1)


@lru_cache(maxsize=32)
def clock_of(calendar: Calendar, length: int) -> Clock:
    return Clock(calendar, length)
