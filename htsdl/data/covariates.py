"""Drivers that are known in advance, from the history's own columns or from a table of their own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from htsdl.data.calendar import Calendar, show_date
from htsdl.data.layout.frequency import periods, refuse_strays
from htsdl.data.layout.grid import Grid
from htsdl.data.layout.rows import Rows
from htsdl.data.limits import Limits
from htsdl.data.notes import Notes, quote
from htsdl.data.panel import RULES, Covariate
from htsdl.data.parsing.form import column_names
from htsdl.data.parsing.keys import show_keys
from htsdl.errors import HtsdlError
from htsdl.options import check_choice


def covariate_rules(covariates: Mapping[str, str] | Sequence[str] | str | None) -> dict[str, str]:
    if not isinstance(covariates, Mapping):
        return dict.fromkeys(column_names("data.covariates", covariates), "mean")
    for name, rule in covariates.items():
        check_choice(f"rule for the covariate {quote(name)} called", rule, RULES)
    return {str(name): rule for name, rule in covariates.items()}


def place_covariates(
    rows: Rows, rules: Mapping[str, str], keys: pd.DataFrame, calendar: Calendar, limits: Limits, notes: Notes
) -> dict[str, Covariate]:
    """Each covariate for the bottom series `keys`, up to its last date. `rows` may have only some of the keys.

    An absent row is zero under the rules `sum` and `max`, which suit amounts and flags, and unknown under the others.
    """
    rows = _on_calendar(rows, calendar)
    refuse_strays(rows, limits)
    rows = rows.select((periods(calendar, rows.dates) >= 0)[rows.date])
    if not len(rows):
        raise HtsdlError(
            f"The covariates of {rows.name} end before the history starts, at {show_date(calendar.dates(0, 1)[0])}."
        )
    columns = periods(calendar, rows.dates)
    length = int(columns[-1]) + 1
    limits.check("length", length, "The covariates span {} steps")
    limits.check_memory(16 * (len(keys) + len(rows.keys)) * length * len(rules), "Holding the covariates")
    source = _match(rows, keys)
    placed = {}
    for name, rule in rules.items():
        known = ~np.isnan(rows.values[name])
        if not known.any():
            raise HtsdlError(f"The covariate {quote(name)} has no values in {rows.name}. Fill it in or leave it out.")
        own = replace(rows, series=rows.series[known], date=rows.date[known])
        values = Grid.of(own, columns, length).fill(rows.values[name][known], np.nan, rule)
        values = np.vstack([values, np.full(length, np.nan)])
        if rule in ("sum", "max"):
            values[:-1][~Grid.of(rows, columns, length).present] = values[-1] = 0.0
        values = values[source, : columns[own.date].max() + 1]
        if (lacking := np.isnan(values).all(1)).any():
            raise HtsdlError(
                f"The covariate {quote(name)} has no value for {show_keys(keys, int(lacking.argmax()))}. "
                f"Add it to {rows.name}, or use the rule sum or max, under which an absent row is zero."
            )
        if np.nanmin(values) == np.nanmax(values):
            notes.warn(f"The covariate {quote(name)} never changes. If absent rows mean zero, use the rule max or sum.")
        placed[name] = Covariate(torch.from_numpy(values), rule)
    return placed


def _on_calendar(rows: Rows, calendar: Calendar) -> Rows:
    if isinstance(rows.dates, pd.DatetimeIndex) == isinstance(calendar.freq, int):
        raise HtsdlError(
            f"{rows.name} gives times such as {show_date(rows.dates[0])}, but the history has "
            f"{show_date(calendar.dates(0, 1)[0])}. Write both alike."
        )
    if getattr(rows.dates, "tz", None) is None:
        return rows.in_zone(calendar.timezone) if calendar.timezone else rows
    if calendar.timezone is None:
        raise HtsdlError(f"The times of {rows.name} have a zone and the history's have none. Set data.timezone.")
    return replace(rows, dates=rows.dates.tz_convert(calendar.timezone))


def _match(rows: Rows, keys: pd.DataFrame) -> np.ndarray:
    """`[bottom]`: each series' index in `rows.keys`, -1 where it has none."""
    if rows.keys.columns.empty:
        return np.zeros(len(keys), dtype=np.int64)
    return np.asarray(
        pd.MultiIndex.from_frame(rows.keys).get_indexer(pd.MultiIndex.from_frame(keys[rows.keys.columns]))
    )
