"""How a table is written down: the options that every reader shares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

import pandas as pd

from htsdl.data.limits import Limits
from htsdl.errors import HtsdlError
from htsdl.options import check_choice, check_count

LAYOUTS = ("long", "dates", "series")
DATE_FORMATS = ("dayfirst", "monthfirst", "yearfirst", "years", "steps", "excel", "unix")
_MARKS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " ", "point": ".", "dot": "."}


@dataclass(frozen=True)
class Form:
    """None means: find out from the table. `htsdl.read` describes each option."""

    layout: str | None = None
    split: str | Sequence[int] = "/"
    sheet: str | int | None = None
    header: int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    query: str | None = None
    missing: tuple[str, ...] = ()
    limits: Limits = field(default_factory=Limits)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Form:
        """From a user's options, checked. Marks may be given by name, as `tab` or `comma`."""
        names = [each.name for each in fields(cls)]
        for name in options:
            check_choice("option", name, names)
        given = {name: value for name, value in options.items() if value is not None}
        for name in ("delimiter", "decimal"):
            if name in given:
                given[name] = _MARKS.get(str(given[name]), given[name])
        given["missing"] = _marks(given.get("missing", ()))
        form = cls(**{**given, "limits": Limits.of(given.get("limits"))})
        form._check()
        return form

    def _check(self) -> None:
        if self.layout is not None:
            check_choice("data.layout", self.layout, LAYOUTS)
        if self.decimal not in (None, ".", ","):
            raise HtsdlError(f"data.decimal must be point or comma, not {self.decimal!r}.")
        if not isinstance(self.query, str | None):
            raise HtsdlError(f"data.query must be a SELECT or a table's name, not {self.query!r}.")
        if self.header is not None:
            check_count("data.header", self.header, 1)
        if self.date_format is not None and not (isinstance(self.date_format, str) and "%" in self.date_format):
            check_choice("data.date_format", self.date_format, (*DATE_FORMATS, "%d/%m/%Y"))
        mark = self.delimiter
        if mark is not None and not (
            isinstance(mark, str) and len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'
        ):
            raise HtsdlError(f"data.delimiter must be one character, or comma, semicolon, tab or pipe, not {mark!r}.")
        if not isinstance(self.split, Sequence) or not self.split:
            raise HtsdlError(f"data.split must be a separator or a list of widths, not {self.split!r}.")
        for width in () if isinstance(self.split, str) else self.split:
            check_count("Each width in data.split", width, 1)
        try:
            b"\0\0\0\0".decode(self.encoding or "utf-8", "replace")
        except (LookupError, TypeError, ValueError):
            raise HtsdlError(f"There is no encoding {self.encoding!r}. Try utf-8, utf-16, cp1252 or cp1251.") from None
        try:
            pd.Timestamp(0, tz=None if self.timezone is None else str(self.timezone))
        except Exception:  # pytz, dateutil and zoneinfo each raise their own kinds
            raise HtsdlError(f"There is no time zone {self.timezone!r}. Use a name such as Europe/London.") from None


def _marks(given: object) -> tuple[str, ...]:
    marks = given if isinstance(given, list | tuple | set | frozenset) else [given]
    if not all(isinstance(mark, str | Real) and not isinstance(mark, bool) for mark in marks):
        raise HtsdlError(f"data.missing must list texts or numbers, such as [x,-999], but it is {given!r}.")
    return tuple(str(mark).strip() for mark in marks)


def column_names(option: str, value: object) -> list[str]:
    """One column's name or several, as a list."""
    names = (
        [] if value is None else list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    )
    if not all(isinstance(name, str | int) for name in names):
        raise HtsdlError(f"{option} must name a column or a list of columns, but it is {value!r}.")
    return [str(name) for name in names]
