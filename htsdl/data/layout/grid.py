"""Rows to a `[series, time]` grid, by the rules for absent data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from htsdl.data.calendar import Calendar
from htsdl.data.layout.frequency import periods, spacing
from htsdl.data.layout.rows import Rows
from htsdl.data.notes import Notes, counted
from htsdl.data.parsing.keys import group, occurs

_REDUCE = {"sum": np.add, "mean": np.add, "max": np.maximum, "min": np.minimum}


@dataclass(frozen=True)
class Grid:
    """Where each row falls. `columns` gives the column of each of `rows.dates`."""

    rows: Rows
    columns: np.ndarray
    cells: np.ndarray
    present: np.ndarray

    @classmethod
    def of(cls, rows: Rows, columns: np.ndarray, length: int) -> Grid:
        cells = np.multiply(rows.series, length, dtype=np.int32 if len(rows.keys) * length < 2**31 else np.int64)
        cells += (
            rows.date if len(columns) == length == columns[-1] + 1 and np.diff(columns).all() else columns[rows.date]
        )
        return cls(rows, columns, cells, occurs(cells, len(rows.keys) * length).reshape(-1, length))

    @property
    def one_to_one(self) -> bool:
        return np.count_nonzero(self.present) == len(self.cells)

    @property
    def finer(self) -> bool:
        return not np.diff(self.columns).all()

    def has_duplicates(self) -> bool:
        if self.one_to_one or not self.finer:
            return not self.one_to_one
        rows = self.rows
        return len(group([(rows.series, len(rows.keys)), (rows.date, len(rows.dates))], len(rows))[1]) < len(rows)

    def fill(self, values: np.ndarray, absent: float, rule: str = "sum") -> np.ndarray:
        """`[series, time]`. Rows that share a cell are joined by `rule`, and one NaN among them makes it NaN."""
        grid = np.zeros(self.present.shape) if absent == 0 else np.full(self.present.shape, absent)
        if self.one_to_one:
            grid.reshape(-1)[self.cells] = values
            return grid
        # Added in an order of their own, so that the order of the rows does not move even the last bit.
        place = self.rows.series.astype(np.int64) * len(self.rows.dates) + self.rows.date
        order = np.argsort(place, kind="stable")
        if not np.diff(place[order]).all():
            order = np.lexsort((values, place))
        cells = self.cells[order]
        heads = np.flatnonzero(np.diff(cells, prepend=-1))
        joined = _REDUCE[rule].reduceat(values[order], heads, dtype=np.float64)
        grid.reshape(-1)[cells[heads]] = joined / np.diff(heads, append=len(cells)) if rule == "mean" else joined
        return grid


def bottom_series(
    grid: Grid, calendar: Calendar, gaps: str, per: str | None, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The target `[series, time]`, NaN where not started or unobserved, and each series' first column."""
    rows, present = grid.rows, grid.present
    values = next(iter(rows.values.values()))
    bottom = grid.fill(values, 0.0 if gaps == "zero" else np.nan)
    start, length = present.argmax(1), present.shape[1]
    if n_empty := int(np.count_nonzero(np.isnan(values))):
        notes.warn(f"Took {counted(n_empty, 'empty value')} as unobserved; parents sum an estimate in their place.")
    if grid.finer and gaps == "missing":
        bottom[_short_of_rows(grid, calendar)] = np.nan
    stop = _ends(grid, per) if per else np.full(len(start), length)
    if not present.all() or per:
        time = np.arange(length)
        outside = (time < start[:, None]) | (time >= stop[:, None])
        bottom[outside] = np.nan
        if n_absent := present.size - int(np.count_nonzero(present | outside)):
            meaning = "zeros (data.gaps=missing makes them unobserved)" if gaps == "zero" else "unobserved"
            notes.guess(f"Took {counted(n_absent, 'absent row')} as {meaning}.")
        if gaps == "zero" and (unseen := np.flatnonzero(~present.any(0))).size:
            first = calendar.dates(int(unseen[0]), 1).astype(str)[0]
            notes.warn(
                f"No series has a row for {counted(unseen.size, 'date')}, from {first}, taken as zeros (data.gaps)."
            )
    return bottom, start


def suggest_coarser(grid: Grid, start: np.ndarray, calendar: Calendar, notes: Notes) -> None:
    """Rows on scattered dates, such as order lines, are mostly wanted by a longer period."""
    if isinstance(calendar.freq, int) or not calendar.cycles or calendar.cycles[-1] < 200:
        return
    length = grid.present.shape[1]
    stop = length - grid.present[:, ::-1].argmax(1)
    if (empty := 1 - np.count_nonzero(grid.present) / (stop - start).sum()) > 0.5:
        coarser = "W or M" if calendar.cycles[-1] < 400 else "D or W"
        notes.warn(
            f"{empty:.0%} of the steps of {calendar.freq} have no row. To forecast sums over longer periods, set "
            f"data.freq to {coarser}."
        )


def _ends(grid: Grid, per: str) -> np.ndarray:
    """`[series]`: the column after the last whole period of the series' hierarchy."""
    rows = grid.rows
    owner = rows.keys[per].array.codes
    last = np.zeros(len(rows.keys), dtype=rows.date.dtype)
    np.maximum.at(last, rows.series, rows.date)
    last = np.maximum.reduceat(last, np.flatnonzero(np.diff(owner, prepend=-1)))
    stop = grid.columns[last] + 1
    if grid.finer and spacing(rows.dates) is not None:
        stop -= np.append(grid.columns, -1)[last + 1] == grid.columns[last]
    return np.asarray(stop[owner])


def _short_of_rows(grid: Grid, calendar: Calendar) -> np.ndarray:
    """`[series, time]`: the periods in which a series lacks some of its finer rows."""
    rows, dates, length = grid.rows, grid.rows.dates, grid.present.shape[1]
    step = spacing(dates)
    if step is None:
        return ~grid.present
    if isinstance(step, int):
        every = pd.RangeIndex(dates[0], dates[-1] + 1, step)
    else:
        every = pd.date_range(dates[0], dates[-1], freq=step)
    members = group([(rows.series, len(rows.keys)), (rows.date, len(dates))], len(rows))[1]
    counts = np.bincount(grid.cells[members], minlength=grid.present.size).reshape(-1, length)
    return np.asarray(counts < np.bincount(periods(calendar, every).clip(0), minlength=length)[:length])
