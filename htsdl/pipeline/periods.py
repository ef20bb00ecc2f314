"""The longer periods into which a horizon's steps fall, and what has already happened in the first of them."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from pandas import offsets
from pandas.tseries.frequencies import to_offset
from torch import Tensor

from htsdl.data.calendar import Calendar, show_date
from htsdl.data.estimates import estimate
from htsdl.data.notes import Notes, counted
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError

_DAY = pd.Timedelta(days=1)
_WORDS = {
    **dict.fromkeys(("hour", "hourly"), "h"),
    **dict.fromkeys(("d", "day", "daily"), "D"),
    **dict.fromkeys(("w", "week", "weekly"), "W"),
    **dict.fromkeys(("m", "month", "monthly"), "MS"),
    **dict.fromkeys(("q", "quarter", "quarterly"), "QS"),
    **dict.fromkeys(("y", "year", "yearly"), "YS"),
}
_MONTHS = {"Month": 1, "Quarter": 3, "Year": 12}


@dataclass(frozen=True)
class Periods:
    """`dates` are the periods' first. `ahead` `[step, period]` is the share of each step that falls into each.

    `behind` `[time, period]` is the same for the history's latest columns. `notes` say what was assumed.
    """

    dates: pd.Index
    ahead: np.ndarray
    behind: np.ndarray
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, by: int | str, dates: pd.Index, panel: Panel | None) -> Periods:
        """The periods that a horizon of these `dates`, which follows `panel`, finishes."""
        period = parse_period(by)
        if isinstance(period, int):
            if period > len(dates):
                raise HtsdlError(f"Cannot sum {period} steps of a horizon of {len(dates)}. Raise the horizon.")
            count = len(dates) // period
            ahead = np.arange(len(dates))[:, None] // period == np.arange(count)
            return cls(dates[: count * period : period], ahead.astype(float), np.zeros((0, count)))
        if panel is None:
            raise HtsdlError("This forecast has no history of its own. Sum the whole forecast, or a number of steps.")
        return _on_calendar(str(by), period, panel.calendar, panel.length, len(dates))

    def actuals(self, panel: Panel, notes: Notes) -> Tensor:
        """`[node, period]`."""
        recent = latest_actuals(panel, len(self.behind), notes)
        return panel.hierarchy.aggregate(recent @ recent.new_tensor(self.behind))


def latest_actuals(panel: Panel, count: int, notes: Notes) -> Tensor:
    """`[bottom, count]`. Unobserved values are estimated, so that their sums add up too."""
    first = panel.length - count
    recent = panel.bottom[:, first:]
    holes = recent.isnan() & (torch.arange(first, panel.length, device=recent.device) >= panel.start[:, None])
    recent = recent.nan_to_num(0.0)
    if (rows := holes.any(1)).any():
        recent[rows] += estimate(panel.bottom[rows], panel.calendar.season)[:, first:] * holes[rows]
        notes.warn(
            f"The actuals from {show_date(panel.dates[first])} on hold estimates for "
            f"{counted(int(holes.sum()), 'unobserved value')}."
        )
    return recent


def parse_period(by: Any) -> int | pd.DateOffset:
    """A number of steps, or a pandas offset of minutes, hours, days, weeks, months, quarters or years."""
    text, period = str(by).strip(), None
    if isinstance(by, Integral | str) and text.isdecimal() and int(text) > 0:
        return int(text)
    if isinstance(by, str) and not text.isdecimal():
        try:
            with warnings.catch_warnings(action="ignore"):  # pandas warns of its older aliases, which users still know
                period = to_offset(_WORDS.get(text.lower(), text))
        except (ValueError, OverflowError, TypeError):
            pass
    if period is not None and 0 < period.n < 10_000:
        whole = isinstance(period, offsets.Tick) and period.nanos % (60 * 10**9) == 0
        if whole or isinstance(period, offsets.Week) or (_months(period) and not period.name.startswith(("B", "C"))):
            return period
    raise HtsdlError(f"Cannot sum by {by!r}. Give a number of steps, or a period such as D, W, W-SAT, MS, QS or YS.")


def _on_calendar(name: str, period: Any, calendar: Calendar, length: int, horizon: int) -> Periods:
    if isinstance(calendar.freq, int):
        raise HtsdlError(f"Cannot sum by {name}, since time is a plain count here. Give a number of steps.")
    step = to_offset(calendar.freq)
    start, stop = _covered(calendar, -1, length + horizon + 2)
    origin, end = start[length + 1], start[-1]
    weekly = isinstance(step, offsets.Week) and isinstance(period, offsets.Week)
    if weekly and ("-" not in name or period.weekday == step.weekday):
        period = offsets.Week(period.n, weekday=(origin - _DAY).weekday())
    edges = _edges(period, origin, end)
    if (edges[1] - edges[0]) < 0.85 * (stop[length + 1] - origin):
        raise HtsdlError(f"Cannot sum steps of {calendar.freq} by {name}, which is shorter. Give a longer period.")
    first, edges = edges[1], edges[edges <= end]
    if len(edges) < 2:
        raise HtsdlError(
            f"The horizon of {counted(horizon, 'step')} finishes no period of {name}: the first runs until "
            f"{show_date(first - _DAY if first == first.normalize() else first)}. Raise the horizon."
        )
    notes = []
    if stop[0] > edges[0]:
        notes.append(f"The data begins after {show_date(edges[0])}, so the first sum by {name} lacks its start.")
    used = slice(max(int(np.argmax(stop > edges[0])), 1), -1)
    begins, ends = start.asi8[used, None], stop.asi8[used, None]
    shares = (np.minimum(ends, edges.asi8[1:]) - np.maximum(begins, edges.asi8[:-1])).clip(min=0) / (ends - begins)
    if ((shares > 0) & (shares < 1)).any():
        unit = "time" if isinstance(step, offsets.Tick) and step.nanos < _DAY.value else "days"
        last = stop[length + 1] - _DAY
        notes.append(
            f"Steps of {calendar.freq} do not divide periods of {name}, so one that lies in two is shared out by "
            f"{unit}." + (f" The first is taken to run from {origin.date()} to {last.date()}." * (unit == "days"))
        )
    # A Sunday holds no working day.
    kept = shares[-horizon:].any(0)
    dates = edges[:-1][kept]
    if calendar.timezone:
        dates = dates.tz_localize(calendar.timezone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")
    return Periods(dates, shares[-horizon:, kept], shares[:-horizon, kept], tuple(notes))


def _covered(calendar: Calendar, first: int, count: int) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """When each column starts and stops, by the wall clock.

    A week is named by its last day, as in pandas, except that Mondays are first days, as in ISO weeks.
    """
    step, dates = to_offset(calendar.freq), calendar.dates(first - 1, count + 2).tz_localize(None)
    if isinstance(step, offsets.Tick) and not isinstance(step, offsets.Day):
        return dates[1:-1], dates[1:-1] + step
    dates = dates.normalize()
    if isinstance(step, offsets.BusinessDay) and step.n == 1:
        return dates[1:-1], dates[1:-1] + _DAY
    at_end = type(step).__name__.endswith("End") or (isinstance(step, offsets.Week) and step.weekday != 0)
    edges = (dates.to_period("M") + int(at_end)).to_timestamp() if _months(step) else dates + _DAY * int(at_end)
    return (edges[:-2], edges[1:-1]) if at_end else (edges[1:-1], edges[2:])


def _edges(period: Any, origin: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
    """The starts of the periods from the one that holds `origin` to one past `end`.

    Periods that do not divide a day or a year count from the origin's own day, week or month.
    """
    if months := _months(period):
        named = getattr(period, "startingMonth", getattr(period, "month", None))
        anchor = 0 if named is None else named - (not type(period).__name__.endswith("End"))
        back = (origin.month - 1 - anchor) % (months if 12 % months == 0 else months // period.n)
        first, step = (origin.to_period("M") - back).to_timestamp(), offsets.MonthBegin(months)
    elif isinstance(period, offsets.Week):
        first, step = origin.normalize() - _DAY * ((origin.weekday() - period.weekday - 1) % 7), 7 * period.n * _DAY
    else:
        step = pd.Timedelta(period.nanos)
        first = origin - (origin - origin.normalize()) % step
    try:
        return pd.date_range(first, end + step, freq=step, unit="ns")
    except (OverflowError, ValueError):
        raise HtsdlError(f"Periods of {period.freqstr} reach past the year 2261. Give a shorter one.") from None


def _months(offset: Any) -> int:
    """How many months an offset spans. Zero for days, weeks and half months."""
    kind = type(offset).__name__
    return next((offset.n * n for unit, n in _MONTHS.items() if unit in kind and "Semi" not in kind), 0)
