"""The public holidays of each bottom series' country or subdivision.

They come from the `holidays` library, with English names, and Easter Sunday is added where Christmas is kept.

A model is saved with the dates from a year before its history to ten years after it, so a newer version of the library
does not change its forecasts. A new series in newer data takes the region that it is read with, or else that of its
siblings.
"""

from __future__ import annotations

import datetime as dt
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.data.calendar import FIRST_YEAR, LAST_YEAR, Calendar
from htsdl.data.notes import few, quote
from htsdl.errors import HtsdlError, choices

_YEARS_BEFORE, _YEARS_AFTER = 1, 10


@dataclass(frozen=True, eq=False)
class Holidays:
    """`region` `[bottom]` points into `codes`, such as `DE` or `DE-BY`.

    `days` has one row for each `region` and `day`, with its `name`. It runs from a year before the history to ten
    years after it, so that a saved model does not depend on the version of the `holidays` library.
    """

    codes: tuple[str, ...]
    region: Tensor
    days: pd.DataFrame

    @classmethod
    def of(cls, codes: Sequence[str], region: np.ndarray, calendar: Calendar, length: int, place: str) -> Holidays:
        """The holidays around `length` dates. `place` says where the codes were given, for a message."""
        if isinstance(calendar.freq, int):
            raise HtsdlError(
                f"data.holidays needs dates, but the time is a count such as {calendar.start}. Say what the numbers "
                "mean with data.date_format, or mark the holidays in a covariate."
            )
        rank, distinct = pd.factorize(np.array([standard_code(code, place) for code in codes], dtype=object), sort=True)
        years = _years(calendar, length)
        days = _frame([(k, *day) for k, code in enumerate(distinct) for day in _days(code, years)])
        return cls(tuple(distinct), torch.from_numpy(rank[region].astype(np.int64)), days)

    def extended(self, codes: Sequence[str], region: Tensor, calendar: Calendar, length: int) -> Holidays:
        """For other series and dates. `codes` begins with these holidays' own, whose days stay as they are."""
        wanted, held = _years(calendar, length), self.days["day"].dt.year
        own = range(held.min(), held.max() + 1) if len(held) else range(0)
        if len(codes) == len(self.codes) and wanted[_YEARS_BEFORE] in own and wanted[-_YEARS_AFTER // 2] in own:
            return replace(self, region=region)
        added = [
            (k, day, name)
            for k, code in enumerate(codes)
            for day, name in _days(code, wanted)
            if k >= len(self.codes) or day.year not in own
        ]
        days = pd.concat([self.days, _frame(added)]).sort_values(["region", "day"], ignore_index=True)
        return Holidays(tuple(codes), region, days)


def standard_code(given: str, place: str) -> str:
    """`DE-BY` for `de_by`, `DEU-BY` or `Germany-Bayern`."""
    countries, text = _countries(), given.strip()
    name, part = (text, "") if _plain(text) in countries else (*re.split(r"[-_/]", text, maxsplit=1), "")[:2]
    if _plain(name) not in countries:
        near = dict.fromkeys(countries[each] for each in get_close_matches(_plain(name), countries, n=4))
        raise HtsdlError(
            f"{quote(given)} {place} is not a country whose holidays are known. "
            + (f"Did you mean {few(near)}? " if near else "")
            + "Give data.holidays a country such as DE, a subdivision such as US-TX, or a column that holds such codes."
        )
    country = countries[_plain(name)]
    if not part:
        return country
    entity = _library(country)
    parts = {_plain(alias): code for alias, code in entity.subdivisions_aliases.items()}
    parts |= {_plain(code): code for code in entity.subdivisions}
    if _plain(part) not in parts:
        known = [f"{country}-{code}" for code in entity.subdivisions]
        raise HtsdlError(
            f"{quote(given)} {place} names a subdivision of {country} whose holidays are not known. "
            + choices(f"{country}-{part.upper()}", [country, *known])
        )
    return f"{country}-{parts[_plain(part)]}"


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).upper()


@cache
def _countries() -> dict[str, str]:
    """The two-letter code for each code and name of a country."""
    from holidays.registry import COUNTRIES

    return {_plain(alias): names[1] for names in COUNTRIES.values() for alias in names}


def _library(country: str, **options: Any) -> Any:
    import holidays

    with warnings.catch_warnings(action="ignore"):  # of years for which a lunar calendar has no table
        return holidays.country_holidays(country, **options)


def _years(calendar: Calendar, length: int) -> range:
    first, last = (calendar.dates(column, 1)[0].year for column in (0, max(length - 1, 0)))
    return range(max(first - _YEARS_BEFORE, FIRST_YEAR), min(last + _YEARS_AFTER, LAST_YEAR) + 1)


@lru_cache(maxsize=512)
def _days(code: str, years: range) -> tuple[tuple[dt.date, str], ...]:
    country, _, part = code.partition("-")
    english = sorted((each for each in _library(country).supported_languages if each[:2] == "en"), key="en_US".__ne__)
    table = _library(country, subdiv=part or None, years=years, language=english[0] if english else None)
    named = {}
    for day in [day for day in table if day.year in years]:
        # Of two holidays on one day, the one that belongs there says more than one that was moved to it.
        name = min(table.get_list(day), key=lambda each: "observed" in each)
        named[day] = re.sub(r"\s*\((estimated|substituted from.*)\)|, estimated", "", name)
    return tuple(sorted((_easter_sundays(named) | named).items()))


def _easter_sundays(named: dict[dt.date, str]) -> dict[dt.date, str]:
    """Few laws list a holiday that is always a Sunday. Orthodox Easter shows in the days that they do list."""
    from dateutil.easter import EASTER_ORTHODOX, easter

    if "Easter Sunday" in named.values():
        return {}
    sundays = {}
    for year in {day.year for day, name in named.items() if (day.month, day.day) == (12, 25) and "Christmas" in name}:
        western, orthodox = easter(year), easter(year, EASTER_ORTHODOX)
        kept = [
            any(re.search("Easter|Good Friday", named.get(sunday + dt.timedelta(days), "")) for days in (-2, 0, 1))
            for sunday in (western, orthodox)
        ]
        sundays[orthodox if kept == [False, True] else western] = "Easter Sunday"
    return sundays


def _frame(rows: list[tuple[int, dt.date, str]]) -> pd.DataFrame:
    region, day, name = zip(*rows) if rows else ((), (), ())
    return pd.DataFrame(
        {
            "region": np.array(region, dtype=np.int64),
            "day": np.array(day, dtype="datetime64[D]").astype("datetime64[ns]"),
            "name": np.array(name, dtype=object),
        }
    )
