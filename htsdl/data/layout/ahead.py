"""Rows after the target's last value: they carry drivers over the horizon, and announce new series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from htsdl.data.calendar import Calendar
from htsdl.data.layout.frequency import periods
from htsdl.data.layout.rows import Rows
from htsdl.data.parsing.keys import occurs, take_keys


@dataclass(frozen=True)
class Roster:
    """The series of the history, and those that have only future rows, in the order of their keys.

    `past` gives the place of each of the history's series. `planned` and `stopped` are as in `Panel`.
    """

    keys: pd.DataFrame
    described: pd.DataFrame
    past: np.ndarray
    planned: np.ndarray | None
    stopped: np.ndarray | None

    @classmethod
    def of(cls, whole: Rows, history: Rows, calendar: Calendar, length: int) -> Roster:
        last = last_observed(whole)
        own = np.arange(len(whole.keys)) if len(whole.keys) == len(history.keys) else whole.find(history.keys)
        stopped = ~occurs(whole.series[whole.date >= last], len(whole.keys))
        columns = periods(calendar, whole.dates)
        # A history that was cut short by `end` knows nothing of what was planned later.
        future = only_ahead(whole, last) & (columns[last] <= length)
        chosen, planned = np.union1d(own, np.flatnonzero(future)), None
        if future.any():
            first = np.full(len(whole.keys), len(whole.dates) - 1)
            np.minimum.at(first, whole.series[whole.date > last], whole.date[whole.date > last])
            planned = np.where(future, columns[first].clip(length), -1)[chosen]
        keys, described = history.keys, history.described
        if len(chosen) > len(own):
            keys, described = take_keys(whole.keys, chosen), take_keys(whole.described, chosen)
        return cls(keys, described, chosen.searchsorted(own), planned, stopped[chosen] if stopped.any() else None)

    def place(self, bottom: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The history's values and first columns, with an empty row for each planned series."""
        if self.planned is None:
            return bottom, start
        values, first = np.full((len(self.keys), bottom.shape[1]), np.nan), self.planned.copy()
        values[self.past], first[self.past] = bottom, start
        return values, first


def last_observed(rows: Rows) -> int:
    """The last of `rows.dates` on which the target has a value, or -1."""
    return int(rows.date.max(where=~np.isnan(next(iter(rows.values.values()))), initial=-1))


def only_ahead(rows: Rows, last: int) -> np.ndarray:
    """`[series]`: whether all of its rows come after the date `last`."""
    if last == len(rows.dates) - 1:
        return np.zeros(len(rows.keys), dtype=bool)
    return ~occurs(rows.series[rows.date <= last], len(rows.keys))
