"""Dates as people write them. What one value leaves open is decided from all of them and their spacing.

- `2024-03-31`, `20240331`, `31 Mar 2024`, `March 31, 2024`, with or without a time: That day. Month names may be
    English, German, French, Spanish, Italian, Portuguese or Dutch.
- `31/03/2024`, `03/31/24`, `31.03.2024`: Day or month first, whichever makes every date valid and gives the more
    regular spacing.
- `2024-03`, `202403`, `Mar-24`, `2024Q1`, `2024-W05`, `202453`, `2024`: The period's first day; an ISO week's Monday.
- Numbers from 20,000 to 70,000; from 100,000,000: Excel serial numbers; Unix times.
- Other whole numbers, `d_12`: Steps, which have no season unless `season` gives one.
- Columns `year` and `month`, `quarter` or `week`: Joined; `time=[year,month]` names others.

`date_format` overrides the guess with `dayfirst`, `monthfirst`, `yearfirst`, `years`, `steps`, `excel`, `unix` or a
`strptime` pattern.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from htsdl.data.calendar import FIRST_YEAR, LAST_YEAR
from htsdl.data.notes import Notes, quote
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.table import as_text, is_text
from htsdl.data.parsing.written import Written, split_date
from htsdl.errors import HtsdlError

_NUMBER = re.compile(r"-?\d{1,19}(\.\d+)?")
_STEP = re.compile(r"([^\W\d_]+[_ .]?)(\d{1,9})")
_ORDERS = {"dayfirst": (2, 1, 0), "monthfirst": (2, 0, 1), "yearfirst": (0, 1, 2)}
# One zone for each widespread rule of changing the clocks.
_ZONES = (
    *(f"Europe/{city}" for city in ("London", "Berlin", "Athens")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Halifax", "Santiago")),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "Asia/Jerusalem"),
)
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
_ISO = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?$"


class Dates(NamedTuple):
    """Whole steps or timestamps, and the frequency that their spelling implies, if any."""

    values: pd.Index
    unit: str | int | None = None


@lru_cache(maxsize=4096)
def is_date(text: str) -> bool:
    """Whether the text is spelled as a date. A bare number is not."""
    return split_date(text) is not None


def is_step(text: str) -> bool:
    """Whether the text could count time, as `2019` and `d_12` do."""
    return bool(_NUMBER.fullmatch(text) or _STEP.fullmatch(text))


def parse_dates(values: pa.Array, form: Form, locate: Callable[[int], str], notes: Notes) -> Dates:
    """Read a column's distinct values. `locate` says where one of them stands, for messages."""
    return _Parser(values, form, locate, notes).parse()


@dataclass
class _Parser:
    values: pa.Array
    form: Form
    locate: Callable[[int], str]
    notes: Notes

    def parse(self) -> Dates:
        kind, wanted = self.values.type, self.form.date_format
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return Dates(self.index(self.values.to_numpy(zero_copy_only=False), getattr(kind, "tz", None)))
        if is_text(kind) and "%" not in (wanted or "") and pc.all(pc.match_substring_regex(self.values, _ISO)).as_py():
            with suppress(pa.ArrowInvalid):
                return Dates(self.index(self.values.cast(pa.timestamp("us")).to_numpy()))
        texts = [text.lstrip("'") for text in as_text(self.values)]
        if wanted and "%" in wanted:
            return self.from_pattern(texts, wanted)
        if all(re.fullmatch(r"\d{4}\.(0[1-9]|1[0-2])|(0[1-9]|1[0-2])\.\d{4}", text) for text in texts):
            texts = [text.replace(".", "-") for text in texts]
        if all(_NUMBER.fullmatch(text) for text in texts):
            return self.from_numbers(texts)
        steps = [_STEP.fullmatch(text) for text in texts]
        if all(steps) and len({step[1].lower() for step in steps if step}) == 1 and not is_date(texts[0]):
            return self.from_numbers([step[2] for step in steps if step])
        return self.from_text(texts)

    def refuse(self, index: int, reason: str = "is not a date that htsdl can read") -> NoReturn:
        raise HtsdlError(
            f"{quote(as_text(self.values[index : index + 1])[0])} {self.locate(index)} {reason}. Write dates as "
            "2024-01-31, give their pattern in data.date_format, or name another column with data.time."
        )

    def index(self, stamps: np.ndarray, zone: str | None = None) -> pd.DatetimeIndex:
        """From `datetime64` values, which are in UTC if there is a zone."""
        years = stamps.astype("datetime64[Y]").astype(np.int64) + 1970
        if (outside := np.flatnonzero((years < FIRST_YEAR) | (years > LAST_YEAR))).size:
            raise HtsdlError(
                f"The date {self.locate(int(outside[0]))} is in the year {years[outside[0]]:04}, outside {FIRST_YEAR} "
                f"to {LAST_YEAR}. Correct the year if it is mistyped; otherwise count time in whole numbers."
            )
        index = pd.DatetimeIndex(stamps.astype("datetime64[ns]"))
        return index.tz_localize("UTC").tz_convert(self.form.timezone or zone) if zone else index

    def from_pattern(self, texts: list[str], pattern: str) -> Dates:
        written = []
        for k, text in enumerate(texts):
            try:
                stamp = datetime.strptime(text, pattern)
            except (ValueError, re.error):
                self.refuse(k, f"does not match data.date_format {quote(pattern)}")
            clock = stamp - stamp.replace(hour=0, minute=0, second=0, microsecond=0)
            written.append(Written((stamp.year, stamp.month, stamp.day), clock=clock, offset=stamp.utcoffset()))
        return self.with_clocks(_days(written, "yearfirst"), written)

    def from_numbers(self, texts: list[str]) -> Dates:
        numbers = np.array(texts, dtype=np.float64)
        whole, middle, kind = bool((numbers % 1 == 0).all()), np.median(numbers), self.form.date_format
        if kind in _ORDERS and whole and middle > 10_000:
            size = 8 if middle > 1e6 else 6
            cuts = (size - 4, size - 2) if kind == "yearfirst" else (2, 4)
            padded = [f"{number:0{size}.0f}" for number in numbers]
            return self.from_text([f"{text[: cuts[0]]}-{text[cuts[0] : cuts[1]]}-{text[cuts[1] :]}" for text in padded])
        if kind is None or kind in _ORDERS:
            # The median, so that one mistyped value is pointed out and does not change what all the others mean.
            size = len(f"{middle:.0f}")
            if whole and size in (6, 8, 12, 14) and 1800 <= middle // 10 ** (size - 4) <= 2100:
                return self.from_digits([f"{number:.0f}" for number in numbers], size)
            if 1700 <= middle <= 2100 and (numbers < 1700).mean() < 0.1 + 1 / len(numbers):
                kind = "years"
            elif 20_000 <= middle <= 70_000 and (numbers < 20_000).mean() < 0.1 + 1 / len(numbers):
                kind = "excel"
            elif size == 10 and whole and all(is_date(_dashed(f"{number:.0f}")) for number in numbers):
                return self.from_digits([f"{number:.0f}" for number in numbers], size)
            else:
                kind = "unix" if middle >= 1e8 else "steps"
            meaning = {"excel": "Excel serial numbers", "unix": "Unix times"}.get(kind, kind)
            self.notes.guess(f"Read the numbers that give the time as {meaning} (data.date_format).")
        if kind == "steps":
            if (odd := np.flatnonzero((numbers % 1 != 0) | (np.abs(numbers) > 2**53))).size:
                self.refuse(int(odd[0]), "is not a whole number of steps")
            return Dates(pd.Index(numbers.astype(np.int64)), 1)
        if kind == "years":
            # R writes February 2024 as 2024.083.
            months = np.round(numbers.clip(-1e5, 1e5) * 12)
            if (odd := np.flatnonzero((np.abs(numbers) < 1e5) & (np.abs(numbers * 12 - months) > 0.05))).size:
                self.refuse(int(odd[0]))
            return Dates(
                self.index((months.astype(np.int64) - 1970 * 12).astype("datetime64[M]")), "YS" if whole else None
            )
        if kind == "excel":
            seconds = np.round(numbers.clip(-1e6, 1e7) * 86_400).astype(np.int64)
            return Dates(self.index(_EXCEL_EPOCH + seconds.astype("timedelta64[s]")))
        per_second = 1000 ** int(np.searchsorted([1e11, 1e14, 1e17], middle))
        return Dates(self.index(np.round((numbers / per_second).clip(-1e12, 1e12) * 1000).astype("datetime64[ms]")))

    def from_digits(self, texts: list[str], size: int) -> Dates:
        if size > 6:
            return self.from_text([_dashed(text) for text in texts])
        # A lone 13 among months is a slip; weeks run well past twelve.
        past_twelve = {text[4:] for text in texts if text[4:] > "12"}
        weeks = len(past_twelve) > 1
        self.notes.guess(
            f"Read dates such as {texts[0]} as year and {'ISO week' if weeks else 'month'} (data.date_format)."
        )
        return self.from_text([f"{text[:4]}{'w' if weeks else 'm'}{text[4:]}" for text in texts])

    def from_text(self, texts: list[str]) -> Dates:
        written = []
        for k, text in enumerate(texts):
            # A spreadsheet leaves serial numbers among its dates where cells lose their format.
            if re.fullmatch(r"[3-5]\d{4}", text):
                text = str(_EXCEL_EPOCH + np.timedelta64(int(text), "D"))
            written.append(split_date(text) or self.refuse(k))
        if any(each.open for each in written):
            return self.with_clocks(self.in_best_order(written, texts), written)
        days = _days(written, "yearfirst")
        if np.isnat(days).any():
            self.refuse(int(np.isnat(days).argmax()), "is not a date that exists")
        if all(each.short_year and each.unit == "MS" for each in written):
            as_days = _days([Written((2000, each.parts[1], each.parts[0])) for each in written], "yearfirst")
            if (
                not np.isnat(as_days).any()
                and len({each.parts[0] for each in written}) > 1
                and _fill(as_days) >= _fill(days)
            ):
                self.refuse(0, "has no year, or one that cannot be told from a day")
        return self.with_clocks(days, written)

    def in_best_order(self, written: list[Written], texts: list[str]) -> np.ndarray:
        first = next(k for k, each in enumerate(written) if each.open)
        orders = [order for order in _ORDERS if order != "yearfirst" or written[first].short_year]
        if self.form.date_format in _ORDERS:
            orders = [self.form.date_format]
        readings = {order: _days(written, order) for order in orders}
        valid = {order: days for order, days in readings.items() if not np.isnat(days).any()}
        if not valid:
            order = min(readings, key=lambda order: np.isnat(readings[order]).sum())
            self.refuse(int(np.isnat(readings[order]).argmax()), f"is not a date if read {order}, as the others are")
        fills = {order: _fill(days) for order, days in valid.items()}
        best = max(fills.values())
        likely = [order for order in valid if 2 * fills[order] > best]
        if len(likely) > 1 and "-" not in texts[first]:
            likely = [order for order in likely if order != "yearfirst"]
        if "dayfirst" in likely and re.match(r"\d+\.", texts[first]):
            likely = ["dayfirst"]  # nobody who writes 01.02.2024 means January
        if differ := [k for order in likely[1:] for k in np.flatnonzero(valid[order] != valid[likely[0]])[:1]]:
            k = int(differ[0])
            days = " or ".join(str(valid[order][k]) for order in likely)
            options = " or ".join(f"data.date_format={order}" for order in likely)
            raise HtsdlError(
                f"{quote(texts[k])} {self.locate(k)} may be {days}, and no other date settles it. Set {options}."
            )
        if self.form.date_format not in _ORDERS:
            self.notes.guess(f"Read dates {likely[0]}: {texts[first]} is {valid[likely[0]][first]} (data.date_format).")
        return valid[likely[0]]

    def with_clocks(self, days: np.ndarray, written: list[Written]) -> Dates:
        units = {each.unit for each in written}
        clocks = np.array([each.clock for each in written], dtype="timedelta64[us]")
        offsets = [each.offset for each in written]
        local = days.astype("datetime64[us]") + clocks
        if not any(offset is not None for offset in offsets):
            return Dates(self.index(local), units.pop() if len(units) == 1 else None)
        if not self.form.timezone and not clocks.any():
            return Dates(self.index(local))
        if None in offsets:
            self.refuse(offsets.index(None), "has no UTC offset, unlike other times in its column")
        instants = self.index(local - np.array(offsets, dtype="timedelta64[us]"), "UTC")
        if self.form.timezone or not any(offsets):
            return Dates(instants)
        if len(set(offsets)) == 1:
            return Dates(instants.tz_convert(timezone(offsets[0] or timedelta())))
        for zone in _ZONES:
            if (instants.tz_convert(zone).tz_localize(None) == local).all():
                self.notes.guess(f"The times' UTC offsets change as those of {zone} do (data.timezone).")
                return Dates(instants.tz_convert(zone))
        self.notes.warn("The times have several UTC offsets, so their days are taken in UTC (data.timezone).")
        return Dates(instants)


def _dashed(digits: str) -> str:
    clock = f" {digits[8:10]}:{digits[10:12] or '00'}:{digits[12:] or '00'}" if digits[8:] else ""
    return f"{digits[:4]}-{digits[4:6]}-{digits[6:8]}{clock}" if digits[4:6] <= "12" and digits[6:8] <= "31" else digits


def _days(written: Sequence[Written], order: str) -> np.ndarray:
    """`datetime64[D]`, NaT where there is no such day."""
    parts = np.array([each.parts for each in written], dtype=np.int64)
    open_, short = np.array([(each.open, each.short_year) for each in written]).T
    year, month, day = np.where(open_[:, None], parts[:, _ORDERS[order]], parts).T
    if short.any():
        # Two-digit years run on without a break, and end by 2068 as in strptime.
        used = np.unique(year[short])
        last = used[np.diff(used, append=used[0] + 100).argmax()]
        year = np.where(short, year + (2000 if last < 69 else 1900) - 100 * (year > last), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(exists, days, np.datetime64("NaT"))


def _fill(days: np.ndarray) -> float:
    """The share of its regular calendar that a set of days fills."""
    days = np.unique(days)
    months = days.astype("datetime64[M]")
    one_a_month = len(np.unique(days - months)) == 1 or ((days + 1).astype("datetime64[M]") != months).all()
    gaps = np.diff((months if one_a_month else days).astype(np.int64))
    return float(len(days) / (gaps.sum() // np.gcd.reduce(gaps) + 1)) if len(gaps) else 1.0
