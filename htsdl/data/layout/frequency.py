"""The calendar that a set of dates lies on.

`freq` is a pandas alias. Its usual `season` is 48 for `30min`, 24 for `h`, 7 for `D`, 5 for `B`, 52 for `W`, 12 for
`M`, 4 for `Q` and 1 for `Y`.

Multiples such as `2W` work too. Month ends stay month ends; other days of the month stand for its start. As in pandas,
a week is named by its last day when finer rows are summed. Dates with no regular spacing, such as transactions, need
`freq`.

Times with a zone or UTC offsets run through changes of the clocks without a gap or a duplicate. For local times without
either, set `timezone`: of a series' two rows in the repeated hour, the first in the file is the earlier.

Rows finer than `freq` are summed. A first or last period that is cut short, by more days than the others lack, is
dropped with a message, and a period with an unobserved row is unobserved. Dates must lie in the years 1678 to 2261.
"""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets
from pandas.tseries.frequencies import to_offset

from htsdl.data.calendar import Calendar, show_date
from htsdl.data.layout.rows import Rows
from htsdl.data.limits import Limits
from htsdl.data.notes import Notes, counted, few
from htsdl.errors import HtsdlError

_MONTHS_A_STEP = {offsets.MonthBegin: 1, offsets.MonthEnd: 1, offsets.QuarterBegin: 3, offsets.QuarterEnd: 3}
_DAY = 86_400 * 10**9
_YEAR = 365.25
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WORDS = {
    **dict.fromkeys(("hourly", "hour"), "h"),
    **dict.fromkeys(("daily", "day", "d"), "D"),
    **dict.fromkeys(("weekly", "week", "w"), "W"),
    **dict.fromkeys(("monthly", "month", "m"), "M"),
    **dict.fromkeys(("quarterly", "quarter", "q"), "Q"),
    **dict.fromkeys(("yearly", "year", "annual", "y", "a"), "Y"),
}
_PER_YEAR: dict[Any, float] = {
    offsets.Week: _YEAR / 7,
    offsets.SemiMonthBegin | offsets.SemiMonthEnd: 24,
    offsets.MonthBegin | offsets.MonthEnd | offsets.BMonthBegin | offsets.BMonthEnd: 12,
    offsets.QuarterBegin | offsets.QuarterEnd | offsets.BQuarterBegin | offsets.BQuarterEnd: 4,
    offsets.YearBegin | offsets.YearEnd | offsets.BYearBegin | offsets.BYearEnd: 1,
    offsets.BusinessDay: _YEAR * 5 / 7,
}


def find_calendar(
    rows: Rows, freq: str | int | None, season: int | None, limits: Limits, notes: Notes
) -> tuple[Calendar, np.ndarray, int]:
    """The calendar, the column of each of `rows.dates`, and the length. Incomplete periods fall outside it."""
    dates = rows.dates
    refuse_strays(rows, limits)
    native = spacing(dates, rows.unit)
    if freq is None and native is None:
        raise HtsdlError(_why_irregular(rows))
    if freq is None and native in ("D", "B"):
        _refuse_staggered(rows)
    start: str | int
    if isinstance(dates, pd.DatetimeIndex):
        step = _offset(native if freq is None else freq, native)
        name: str | int = step.freqstr
        start, cycles, zone = _first_label(dates, step, native), _cycles(step), _zone(dates)
        if zone and not _elapsed(step) and freq is None and not _wall(dates).is_normalized:
            notes.warn(
                f"The dates are days in {zone}, but not at midnight there. If the zone is another, set data.timezone."
            )
    else:
        if freq is not None and not (str(freq).isascii() and str(freq).isdigit() and int(freq) > 0):
            raise HtsdlError(
                f"data.freq is {freq!r}, but the time is a count such as {dates[0]}. Give the number of steps in a "
                "period, give the cycle in data.season, or say what the numbers mean with data.date_format."
            )
        start, name, cycles, zone = int(dates[0]), int(freq or native or 1), (), None
    if season is not None and not any(round(cycle) == season for cycle in cycles):
        cycles = tuple(sorted((season, *cycles))) if season > 1 else ()
    calendar = Calendar(start, name, int(season or (round(cycles[0]) if cycles else 1)), cycles, zone)
    columns = periods(calendar, dates)
    first, last = 0, int(columns[-1])
    limits.check("length", last + 1, f"The dates span {{}} steps of {name}", "Set a coarser data.freq")
    if (np.diff(columns) == 0).any():
        notes.guess(f"Summed the rows within each period of {name}.")
        first, last = _complete(calendar, dates, columns, notes)
    if freq is None or season is None:
        notes.guess(f"Frequency {name}, season {calendar.season} (data.freq, data.season).")
    return calendar.shifted(first), columns - first, last + 1 - first


def periods(calendar: Calendar, dates: pd.Index) -> np.ndarray:
    """The column whose period holds each date. A week, or a month named by its end, runs up to its date."""
    if isinstance(calendar.freq, int):
        return np.asarray((dates.to_numpy() - int(calendar.start)) // calendar.freq)
    step, start = to_offset(calendar.freq), calendar.dates(0, 1)
    if _elapsed(step):
        return np.asarray((dates.asi8 // 1000 - start.asi8[0] // 1000) // (step.nanos // 1000))
    days, origin = _wall(dates).normalize(), _wall(start)[0].normalize()
    if isinstance(step, offsets.Tick):
        return np.asarray((days.asi8 // _DAY - origin.value // _DAY) // (step.nanos // _DAY))
    if months := _MONTHS_A_STEP.get(type(step)):
        since = days.to_numpy().astype("datetime64[M]").astype(np.int64) - (origin.year - 1970) * 12 - origin.month + 1
        return np.asarray(((since + (months * step.n - 1) * _names_its_end(step)) // (months * step.n)).clip(-1))
    if _names_its_end(step):
        return np.asarray(pd.date_range(origin - step, days.max(), freq=step).searchsorted(days) - 1)
    return np.asarray(pd.date_range(origin, days.max(), freq=step).searchsorted(days, "right") - 1)


def spacing(dates: pd.Index, unit: str | int | None = None) -> str | int | None:
    """The frequency of sorted distinct dates, some of which may be absent. None if they are irregular."""
    if len(dates) < 2:
        return unit
    if not isinstance(dates, pd.DatetimeIndex):
        return _common_step(dates.to_numpy()) or 1
    wall = _wall(dates)
    days = wall.asi8 // _DAY
    if (np.diff(days) <= 0).any() or (len(dates) == 2 and np.diff(dates.asi8)[0] < 0.9 * _DAY):
        step = _common_step(dates.asi8 // 1000)
        return to_offset(pd.Timedelta(microseconds=step)).freqstr if step else None
    if dates.tz is not None and len(np.unique(wall.asi8 % _DAY)) == 2:
        return None  # local midnights, seen from another zone
    if monthly := _monthly(wall.normalize()):
        return monthly
    step, weekday = _common_step(days), wall.weekday.to_numpy()
    if weekday.max() < 5 and np.gcd.reduce(np.diff(days)) == 1 and (np.diff(weekday) < 0).any() and len(days) > 7:
        return "B" if _common_step(np.busday_count("1970-01-01", days.astype("datetime64[D]"))) else None
    if step and step % 7 == 0:
        return to_offset(f"{step // 7}W-{_WEEKDAYS[weekday[0]]}").freqstr
    return to_offset(f"{step}D").freqstr if step else "W-MON" if unit == "W-MON" else None


def refuse_strays(rows: Rows, limits: Limits) -> None:
    """Point out a few dates that lie far from all the others, before they stretch the calendar."""
    dates = rows.dates
    if len(dates) < 3:
        return
    timed = isinstance(dates, pd.DatetimeIndex)
    points = dates.asi8 / _DAY if timed else dates.to_numpy().astype(float)
    gaps = np.diff(points)
    usual = np.quantile(gaps, 0.5, method="lower")
    far = np.flatnonzero(gaps > limits.gap * max(usual, 30 if timed else 5))
    if not far.size:
        return
    before = np.cumsum(np.bincount(rows.date))
    for gap in far[np.argsort(-gaps[far])]:
        early = before[gap] < len(rows) / 2
        n_rows, n_dates = (before[gap], gap + 1) if early else (len(rows) - before[gap], len(dates) - gap - 1)
        if n_dates == 1 or n_rows < 0.02 * len(rows) or gaps[gap] > 3 * (np.ptp(points) - gaps[gap]):
            stray, nearest = (gap, gap + 1) if early else (gap + 1, gap)
            raise HtsdlError(
                f"{show_date(dates[stray])} on {rows.place_of(stray)} lies far {'before' if early else 'after'} the "
                f"other dates, which {'start' if early else 'end'} at {show_date(dates[nearest])}. Correct it if it is "
                f"mistyped, {'' if early else 'cut it off with data.end, '}or raise data.limits.gap if it is right."
            )


def _refuse_staggered(rows: Rows) -> None:
    """Weekly or monthly series that each keep to a day of their own look daily together, but are not."""
    dates, n_series = _wall(rows.dates), len(rows.keys)
    if not 3 * n_series <= len(rows) < 0.25 * n_series * ((dates[-1] - dates[0]).days + 7):
        return
    for phases, period, freq in ((dates.weekday, "week", "W"), (dates.day * ~dates.is_month_end, "month", "M")):
        phase, own = phases.to_numpy(np.int8)[rows.date], np.zeros(n_series, dtype=np.int8)
        own[rows.series] = phase
        if (own[rows.series] == phase).all():
            raise HtsdlError(
                f"Each series of {rows.name} keeps to one day of the {period}, but not all to the same day. "
                f"Set data.freq={freq} to put them on one calendar, or data.freq=D if the other days are zeros."
            )


def _common_step(points: np.ndarray) -> int | None:
    """The step that divides every gap, if it is also the commonest gap or the points fill half of its grid."""
    gaps = np.diff(points)
    step = int(np.gcd.reduce(gaps))
    sizes, counts = np.unique(gaps, return_counts=True)
    return step if step and (sizes[counts.argmax()] == step or 2 * len(gaps) * step >= gaps.sum()) else None


def _monthly(days: pd.DatetimeIndex) -> str | None:
    months = (days.year * 12 + days.month - 1).to_numpy()
    day, is_end = days.day.to_numpy(), days.is_month_end
    if len(days) > 4 and np.isin(day, (1, 15)).all() and len(set(day)) == 2:
        return "SMS-15"
    if len(days) > 4 and ((day == 15) | is_end).all() and is_end.any() and not is_end.all():
        return "SME-15"
    gaps = np.diff(days.asi8 // _DAY)
    steady = (day == np.minimum(day.max(), days.days_in_month)).all()
    if not steady:
        # Dates that wander within their months, as the first working day does. Four-weekly ones do too.
        wandering = (np.diff(months) > 0).all() and gaps.min() >= 25 and np.ptp(day) <= 7 and np.ptp(gaps) > 0
        if not (wandering or (((day == 1) | is_end).all() and len(days) > 4)):
            return None
    months = np.unique(months)
    step = _common_step(months) or (1 if steady else None)
    if step is None:
        return None
    edge, month = "E" if is_end.all() or (not steady and day.min() > 20) else "S", months[0] % 12
    if step % 12 == 0:
        return str(to_offset(f"{step // 12}Y{edge}-{_MONTHS[month]}").freqstr)
    if step == 3:
        return f"Q{edge}-{_MONTHS[month % 3 + 9 * (edge == 'E')]}"
    return str(to_offset(f"{step}M{edge}").freqstr)


def _why_irregular(rows: Rows) -> str:
    dates, remedy = rows.dates, "set data.freq, such as D, W or M, to sum the rows into periods."
    if len(dates) == 1:
        return f"{rows.name} has only the date {show_date(dates[0])}, so no frequency. Add dates, or set data.freq."
    if dates.tz is not None and len(np.unique(_wall(dates).asi8 % _DAY)) == 2:
        return f"Dates such as {dates[0]} look like another zone's midnights. Name it in data.timezone, or {remedy}"
    gaps = np.diff(dates.asi8)
    sizes, counts = np.unique(gaps, return_counts=True)
    monthly = 28 * _DAY <= sizes[counts.argmax()] <= 31 * _DAY
    phases = pd.Series(dates.day * ~dates.is_month_end if monthly else dates.asi8 % sizes[counts.argmax()])
    odd = np.flatnonzero(phases != phases.mode()[0])
    odd = odd if odd.size else np.array([gaps.argmin()])
    others = f", as are {few(map(show_date, dates[odd[1:4]]), len(odd) - 1, 3)}" if len(odd) > 1 else ""
    return (
        f"The dates of {rows.name} have no regular spacing: {show_date(dates[odd[0]])} on {rows.place_of(odd[0])} is "
        f"out of step with the others{others}. Correct the dates, or {remedy}"
    )


def _offset(freq: object, native: str | int | None) -> Any:
    """A bare week, month, quarter or year keeps the dates' own anchor, if they have one of that length."""
    text = str(freq).strip()
    text = _WORDS.get(text.lower(), text)
    if text in ("W", "M", "Q", "Y"):
        text = str(native) if str(native).startswith(text) else text if text == "W" else f"{text}S"
    try:
        with warnings.catch_warnings(action="ignore"):  # pandas warns of its older aliases, which users still know
            step = to_offset(text)
    except (ValueError, OverflowError, TypeError):
        step = None
    known = isinstance(step, offsets.Tick) or any(isinstance(step, kind) for kind in _PER_YEAR)
    if not known or not 0 < step.n < 10_000 or (isinstance(step, offsets.Tick) and step.nanos % 1000):
        raise HtsdlError(
            f"There is no frequency {freq!r}. Give data.freq a pandas alias, such as 30min, h, D, B, W-FRI, M, Q or Y."
        )
    return step


def _elapsed(step: Any) -> bool:
    return isinstance(step, offsets.Tick) and not isinstance(step, offsets.Day)


def _names_its_end(step: Any) -> bool:
    return isinstance(step, offsets.Week) or type(step).__name__.endswith("End")


def _wall(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return dates if dates.tz is None else dates.tz_localize(None)


def _zone(dates: pd.DatetimeIndex) -> str | None:
    if dates.tz is None:
        return None
    name = str(dates.tz)
    if not re.fullmatch(r"[\w/+:-]+", name):  # a fixed offset with no name
        name = dates[0].strftime("UTC%z")
        name = f"{name[:-2]}:{name[-2:]}"
    return name


def _first_label(dates: pd.DatetimeIndex, step: Any, native: str | int | None) -> str:
    wall = _wall(dates[:1])[0]
    if _elapsed(step):
        return str((dates[0] if step.freqstr == native else dates[0] - (wall - wall.floor(step))).isoformat())
    day = step.rollforward(wall.normalize()) if _names_its_end(step) else step.rollback(wall.normalize())
    return str(day.tz_localize(dates.tz, ambiguous=True, nonexistent="shift_forward").isoformat())


def _cycles(step: Any) -> tuple[float, ...]:
    if isinstance(step, offsets.Tick):
        cycles = [days * _DAY / step.nanos for days in (1, 7, _YEAR)]
        # A day or a week is a cycle only if it is a whole number of steps.
        cycles = [cycle for cycle in cycles[:2] if cycle.is_integer()] + cycles[2:]
    else:
        cycles = [5] if isinstance(step, offsets.BusinessDay) and step.n == 1 else []
        cycles += [count / step.n for kind, count in _PER_YEAR.items() if isinstance(step, kind)]
    return tuple(int(cycle) if float(cycle).is_integer() else round(cycle, 2) for cycle in cycles if cycle >= 2)


def _complete(calendar: Calendar, dates: pd.Index, columns: np.ndarray, notes: Notes) -> tuple[int, int]:
    """The first and last complete columns.

    A period at either end is incomplete if it has room for another row and the other periods use that room, so that
    opening hours and weekends do not count against it.
    """
    last = int(columns[-1])
    if isinstance(calendar.freq, int):
        points, edges = dates.to_numpy(), calendar.dates(0, last + 2).to_numpy()
        gap = np.diff(points).min()
    else:
        step = to_offset(calendar.freq)
        labels = calendar.dates(-1 if _names_its_end(step) else 0, last + 2)
        if _elapsed(step):
            points, edges = dates.asi8, labels.asi8
        else:
            points, edges = _wall(dates).asi8, _wall(labels).normalize().asi8 + _DAY * _names_its_end(step)
        gap = np.diff(np.unique(points)).min()
        if spacing(dates) is None:
            # Rows at odd times, such as transactions, are judged by their days, or not at all within a day.
            points, gap = (points, np.inf) if _elapsed(step) else (points // _DAY * _DAY, _DAY)
    heads = np.flatnonzero(np.diff(columns, prepend=-1))
    tails = np.append(heads[1:], len(columns)) - 1
    lead, trail = points[heads] - edges[columns[heads]], edges[columns[tails] + 1] - points[tails]

    def usual(rooms: np.ndarray) -> float:
        return float(np.quantile(rooms, 0.9, method="higher")) if len(rooms) else 0

    cut_first = bool(lead[0] >= gap and lead[0] > usual(lead[1:]))
    cut_last = bool(trail[-1] > gap and trail[-1] > usual(trail[:-1]))
    if gap == _DAY and last > 1 and not isinstance(calendar.freq, int):
        short_first, short_last = _short_waits(np.unique(points // _DAY), edges // _DAY)
        cut_first, cut_last = cut_first and not short_first, cut_last and not short_last
    if cut_first + cut_last > last:
        raise HtsdlError(f"The dates cover no whole period of {calendar.freq}. Set a finer data.freq, or add dates.")
    for cut, which, column in ((cut_first, "first", 0), (cut_last, "last", last)):
        if cut:
            label, count = show_date(calendar.dates(column, 1)[0]), int((columns == column).sum())
            notes.warn(f"Dropped the incomplete {which} period, {label}, which has only {counted(count, 'date')}.")
    return int(cut_first), last - cut_last


def _short_waits(days: np.ndarray, edges: np.ndarray) -> tuple[bool, bool]:
    """Whether the days before the first row, and those after the last, are no more than an ordinary period lacks."""
    every = np.arange(edges[0], edges[-1])
    lacking = every[np.isin(every % 7, days % 7) & ~np.isin(every, days)]
    usual = np.median(np.diff(lacking.searchsorted(edges))[1:-1])
    waits = (lacking < days[0]).sum(), (lacking > days[-1]).sum()
    first, last = (bool(0 < usual >= wait and wait <= np.diff(days).max()) for wait in waits)
    return first, last
