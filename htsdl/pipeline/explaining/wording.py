"""Numbers, dates and lengths of time in a reader's words."""

from __future__ import annotations

import math
import re

import pandas as pd

from htsdl.data.calendar import Calendar, show_date
from htsdl.data.notes import counted

ABSENT = "–"
_UNITS = {"s": "second", "min": "minute", "h": "hour", "D": "day", "B": "working day", "W": "week"}
_UNITS |= {f"{mark}{end}": unit for mark, unit in zip("MQY", ("month", "quarter", "year")) for end in "SE"}


def number(value: float) -> str:
    """About three significant digits."""
    if not math.isfinite(value):
        return ABSENT
    if (size := abs(value)) >= 1e15 or 0 < size < 1e-3:
        return f"{value:.2e}"
    for power, mark in ((12, "T"), (9, "B"), (6, "M")):
        if size >= 10**power:
            return f"{value / 10**power:.4g}{mark}"
    return f"{value:,.0f}" if size >= 100 else f"{value:.3g}"


def share(value: float, sign: str = "") -> str:
    """A percentage; `sign="+"` marks a rise."""
    return f"{value:{sign}z,.{0 if abs(value) >= 1 else 1}%}" if math.isfinite(value) else ABSENT


def score(value: float) -> str:
    return f"{value:.3f}" if abs(value) < 100 else number(value)


def date(value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return f"{value.day} {value:%b %Y}" + ("" if value == value.normalize() else f" {value:%H:%M}")
    return f"step {show_date(value)}"


def steps(count: int, calendar: Calendar) -> str:
    """`count` steps as a length of time, such as `14 days`."""
    found = re.fullmatch(r"([A-Za-z]+)(-[A-Z]+)?", str(calendar.freq))
    return counted(count, _UNITS.get(found[1], "step") if found else "step")
