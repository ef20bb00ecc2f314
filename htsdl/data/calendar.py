"""The dates of a panel's columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd


@dataclass(frozen=True)
class Calendar:
    """Column `t` of a panel falls `t` steps of `freq` after `start`.

    `start` is an ISO timestamp and `freq` a pandas alias, or both are integers where time is a plain count.
    `season` is the main cycle in whole steps, 1 where there is none. `cycles` holds the exact length of every cycle
    that the calendar implies, shortest first: `(7, 365.25)` for days, `(52.18,)` for weeks, `(48, 336, 17532)` for
    half-hours.
    """

    start: str | int
    freq: str | int
    season: int = 1
    cycles: tuple[float, ...] = ()
    timezone: str | None = None

    def dates(self, first: int, count: int) -> pd.Index:
        """The dates of `count` columns from column `first` on, which may lie past the data."""
        if isinstance(self.freq, int):
            return pd.Index(pd.RangeIndex(first, first + count) * self.freq + int(self.start), dtype="int64")
        start = pd.Timestamp(self.start)
        start = start.tz_convert(self.timezone) if self.timezone else start
        return pd.date_range(start, periods=first + count, freq=self.freq)[first:]

    def shifted(self, steps: int) -> Calendar:
        """The calendar whose first column is column `steps` of this one."""
        date = self.dates(steps, 1)[0]
        return replace(self, start=int(date) if isinstance(self.freq, int) else date.isoformat())
