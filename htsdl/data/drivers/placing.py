"""Drivers that are known in advance, from the history's own columns or from a table of their own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from htsdl.data.calendar import Calendar, show_date
from htsdl.data.drivers.kinds import KINDS, RULES, is_blank, kind_of, names_a_price
from htsdl.data.layout.ahead import Roster
from htsdl.data.layout.frequency import periods, refuse_strays
from htsdl.data.layout.grid import Grid
from htsdl.data.layout.rows import Rows
from htsdl.data.limits import Limits
from htsdl.data.notes import Notes, counted, few, quote
from htsdl.data.parsing.form import column_names
from htsdl.data.parsing.keys import most_common, show_keys
from htsdl.errors import HtsdlError
from htsdl.options import check_choice

Covariates = Mapping[str, str | Sequence[str] | None] | Sequence[str]
"""Names, or for each name its kind, its rule or both."""

# A column that is named like a price but is often zero or less is something else, such as a centred one.
_MOSTLY = 0.8


class Placed(NamedTuple):
    """A `Covariate` whose values are an array, with a single row if they depend on the date alone."""

    values: np.ndarray
    rule: str
    kind: str
    labels: tuple[str, ...]


def stated(covariates: Covariates | None) -> tuple[dict[str, str], dict[str, str]]:
    """The rule of every covariate, and the kinds that were stated."""
    if not isinstance(covariates, Mapping):
        return dict.fromkeys(column_names("data.covariates", covariates), "size"), {}
    rules: dict[str, str] = {}
    kinds: dict[str, str] = {}
    for name, given in covariates.items():
        words = (
            [] if given is None else given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        )
        for word in words:
            check_choice(f"kind or rule for the covariate {quote(name)} called", word, (*KINDS, *RULES))
        rule, kind = ([word for word in words if word in known] for known in (RULES, KINDS))
        if len(rule) > 1 or len(kind) > 1:
            raise HtsdlError(
                f"The covariate {quote(name)} is given as {few(words)}. Give one kind and one rule at most."
            )
        rules[str(name)] = rule[0] if rule else "size"
        kinds |= {str(name): each for each in kind}
    return rules, kinds


def place_covariates(
    rows: Rows,
    rules: Mapping[str, str],
    kinds: Mapping[str, str],
    roster: Roster,
    calendar: Calendar,
    limits: Limits,
    notes: Notes,
) -> dict[str, Placed]:
    """Each covariate for the roster's series, up to its last date. `rows` may have only some of the keys.

    An absent row is zero under the rules `sum` and `max`, which suit amounts and flags, and unknown under the others.
    """
    keys, apart = roster.keys, next(iter(rows.values)) in rules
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
    limits.check_memory(
        16 * (len(keys) * (len(rows.keys) > 1) + len(rows.keys)) * length * len(rules), "Holding the covariates"
    )
    grid, source = Grid.of(rows, columns, length), rows.find(keys)
    placed = {}
    for name, rule in rules.items():
        labels: tuple[str, ...] = ()
        if name in rows.labels:
            kind, absent = "text", np.nan
            values, labels = _texts(grid, name, apart)
        else:
            kind, absent = kinds.get(name) or _infer(rows, name, rule, notes), 0.0 if rule in ("sum", "max") else np.nan
            _check_kind(rows, name, kind)
            absent = np.nan if kind == "price" else absent
            values = _numbers(grid, name, rule, kind, absent, notes)
        if (source >= 0).all() and _same_for_all(values):
            values = values[:1].copy()
        elif not np.array_equal(source, np.arange(len(values))):
            values = np.vstack([values, np.full(values.shape[1], absent)])[source]
        lacking = np.isnan(values).all(1) & (kind != "text")
        lacking = np.broadcast_to(lacking, len(keys))
        if (lacking := lacking if roster.planned is None else lacking & (roster.planned < 0)).any():
            raise HtsdlError(
                f"The covariate {quote(name)} has no value for {show_keys(keys, int(lacking.argmax()))}. "
                f"Add it to {rows.name}, or use the rule sum or max, under which an absent row is zero."
            )
        if len(labels) == 1 or (not labels and np.nanmin(values) == np.nanmax(values)):
            notes.warn(f"The covariate {quote(name)} never changes. If absent rows mean zero, use the rule max or sum.")
        placed[name] = Placed(values, rule, kind, labels)
    if guesses := [_describe(name, each) for name, each in placed.items() if name not in kinds]:
        notes.guess(f"Took {', '.join(guesses)} (data.covariates).")
    return placed


def _same_for_all(values: np.ndarray) -> bool:
    blocks = np.array_split(values, len(values) // 256 + 1)
    return all(((block == values[0]) | (np.isnan(block) & np.isnan(values[0]))).all() for block in blocks)


def _describe(name: str, covariate: Placed) -> str:
    if covariate.kind != "text":
        return f"{quote(name)} as a {covariate.kind}"
    return (
        f"{quote(name)} as text whose ordinary day is {quote(covariate.labels[0]) if covariate.labels[0] else 'empty'}"
    )


def _infer(rows: Rows, name: str, rule: str, notes: Notes) -> str:
    values = rows.values[name]
    if (kind := kind_of(values)) == "flag" or rule in ("sum", "max") or not names_a_price(name):
        return kind
    wrong = int(np.count_nonzero(values <= 0))
    # Whoever gives a rule but no kind may mean any number by it, and is only warned.
    if not wrong or (rule == "size" and np.count_nonzero(values > 0) >= _MOSTLY * np.count_nonzero(~np.isnan(values))):
        return "price"
    notes.warn(
        f"The covariate {quote(name)} is zero or less on {counted(wrong, 'row')}, so it is taken as a plain number "
        "and not as a price. If those prices are unknown, leave them empty."
    )
    return "number"


def _check_kind(rows: Rows, name: str, kind: str) -> None:
    values = rows.values[name]
    if kind != "number" and (wrong := values <= 0 if kind == "price" else (values < 0) | (values > 1)).any():
        row = int(wrong.argmax())
        raise HtsdlError(
            f"The {kind} {quote(name)} is {values[row]:g} on {rows.where(row)} of {rows.name}, but a {kind} must be "
            f"{'above zero' if kind == 'price' else 'between 0 and 1'}. Correct it, leave it empty if it is unknown, "
            f"or state another kind, as in data.covariates={{{name}:number}}."
        )


def _numbers(grid: Grid, name: str, rule: str, kind: str, absent: float, notes: Notes) -> np.ndarray:
    """`[series, time]`, up to the covariate's last value."""
    rows, cells = grid.rows, grid.rows.values[name]
    known, joined = ~np.isnan(cells), "mean" if rule == "size" else rule
    if not known.any():
        raise HtsdlError(f"The covariate {quote(name)} has no values in {rows.name}. Fill it in or leave it out.")
    if known.all():
        return grid.fill(cells, absent, joined)
    if kind == "flag" and rule == "size" and np.nanmin(cells) == 1:
        notes.guess(f"Took the empty cells of {quote(name)} as 0, since all the others are 1.")
        return grid.fill(known.astype(np.float64), absent, joined)
    if grid.one_to_one:
        last = grid.columns[rows.date.max(where=known, initial=0)]
        return np.ascontiguousarray(grid.fill(cells, absent)[:, : last + 1])
    own = replace(rows, series=rows.series[known], date=rows.date[known])
    values = Grid.of(own, grid.columns, grid.present.shape[1]).fill(cells[known], np.nan, joined)
    values[~grid.present] = absent
    return np.ascontiguousarray(values[:, : grid.columns[own.date.max()] + 1])


def _texts(grid: Grid, name: str, apart: bool) -> tuple[np.ndarray, tuple[str, ...]]:
    """Codes `[series, time]` and their labels, the most common first. `apart` is for a table of covariates alone."""
    labels, codes = np.array([*grid.rows.labels[name], ""], dtype=object), grid.rows.values[name].astype(np.int64)
    counts = np.bincount(codes, minlength=len(labels))
    if apart:
        # A table that lists only the events leaves the ordinary days out.
        left_out = np.count_nonzero(~grid.present[:, grid.columns[0] :])
        if left_out > counts.max() or np.count_nonzero(counts) == 1:
            counts[-1] = len(codes) + 1
    merged = np.arange(len(labels))
    if (blank := np.flatnonzero([is_blank(label) for label in labels])).size:
        merged[blank] = blank[counts[blank].argmax()]
    counts = np.bincount(merged, counts, len(labels))
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    rank = np.zeros(len(labels), dtype=np.int64)
    rank[order] = np.arange(len(order))
    codes = rank[merged][codes]
    if grid.one_to_one:
        return grid.fill(codes, np.nan), tuple(labels[order])
    values = np.where(grid.present, 0.0, np.nan)
    cells, winners = most_common(grid.cells[codes > 0], codes[codes > 0])
    values.reshape(-1)[cells] = winners
    return values, tuple(labels[order])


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
