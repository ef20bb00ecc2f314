"""A table of overrides, to pins and bounds."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from htsdl.data.calendar import show_date
from htsdl.data.files.sources import load_table
from htsdl.data.layout.assignment import Request
from htsdl.data.layout.layouts import read_rows
from htsdl.data.layout.roles import find_time
from htsdl.data.nodes import nodes_of, read_nodes
from htsdl.data.notes import Notes, few, quote
from htsdl.data.panel import Panel
from htsdl.data.parsing.dates import parse_dates
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.numbers import filled
from htsdl.data.parsing.table import Table, fold
from htsdl.errors import HtsdlError
from htsdl.pipeline.periods import latest_actuals
from htsdl.pipeline.scenarios.edited import as_overrides
from htsdl.reconciliation.bounds.rows import Bounds
from htsdl.reconciliation.kalman.pins import Pins

_DEVIATIONS = ("sd", "std", "deviation")
_MIN, _MAX, _UNTIL = _BOUNDING = ("min", "max", "until")


@dataclass(frozen=True)
class Overrides:
    """`pins` give a node's value at one date. `bounds` are the rows with a `min`, a `max` or an `until`."""

    pins: Pins
    bounds: Bounds


@dataclass(frozen=True)
class _Entries:
    """A table's rows: all but `name` are `[row]`, and `numbers` has one such array for each column."""

    name: str
    node: np.ndarray
    date: pd.Index
    until: pd.Index
    numbers: dict[str, np.ndarray]


def read_overrides(source: Any, panel: Panel, horizon: int) -> Overrides:
    """From a path or a data frame of keys (or `unique_id`), a date, and any of a value, `sd`, `min`, `max`, `until`."""
    if isinstance(source, Overrides):
        return source
    entries, ids = _entries(as_overrides(source, panel, horizon), panel), panel.hierarchy.ids
    columns = _columns(entries)
    given = ~np.isnan(columns).all(0) | (entries.until != entries.date)
    if not given.any():
        raise HtsdlError(f"{entries.name} holds no override. Give each row a value, a min or a max.")
    (value, deviation, low, high), node = columns[:, given], entries.node[given]
    date, until = entries.date[given], entries.until[given]
    first, last = (panel.calendar.columns(each) - panel.length for each in (date, until))
    dates = [show_date(each) for each in panel.calendar.dates(panel.length, horizon)]

    def when(row: int) -> str:
        return (
            f"on {show_date(date[row])}"
            if first[row] == last[row]
            else f"from {show_date(date[row])} to {show_date(until[row])}"
        )

    def refuse(wrong: np.ndarray, fault: str, remedy: str) -> None:
        if len(rows := np.flatnonzero(wrong)):
            named = "; ".join(f"{ids[node[k]]} {when(k)}" for k in rows[:5])
            more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
            raise HtsdlError(f"{entries.name} has overrides {fault}: {named}{more}. {remedy}")

    has_value, deviation = ~np.isnan(value), np.where(np.isnan(deviation), 0.0, deviation)
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    is_bound, is_pin = (low > -np.inf) | (high < np.inf), has_value & (first == last)
    refuse(last < first, "whose until lies before their date", "Swap the two.")
    refuse((last < 0) | (last >= horizon), "outside the horizon", f"Use dates from {dates[0]} to {dates[-1]}.")
    refuse(first < -panel.length, "that begin before the data", "Give a later date.")
    refuse(np.isinf(value) | ~(has_value | is_bound), "without a finite value", "Give one, or drop the row.")
    refuse(np.isinf(deviation) | (deviation < 0), "whose sd is negative or infinite", "Leave it empty if firm.")
    refuse((deviation > 0) & ~has_value, "with an sd but no value", "A min or a max is firm: leave the sd empty.")
    refuse((low > high) | (low == np.inf) | (high == -np.inf), "whose min is above their max", "Correct one.")
    refuse(is_pin & pd.Index(np.where(is_pin, node * horizon + first, -1)).duplicated(), "twice", "Give each once.")

    # A sum that has begun has only the rest to make up.
    actual = np.zeros(len(node))
    for start in np.unique(first[first < 0]):
        sums = panel.hierarchy.aggregate(latest_actuals(panel, -start, Notes()).sum(1, keepdim=True))
        actual[first == start] = sums.numpy(force=True)[node[first == start], 0]

    def bounds(kept: np.ndarray, least: np.ndarray, most: np.ndarray, noise: np.ndarray) -> Bounds:
        text = [
            f"{describe(ids[node[k]], least[k], most[k])} {when(k)}" + f" ({actual[k]:.12g} so far)" * int(first[k] < 0)
            for k in np.flatnonzero(kept).tolist()
        ]
        parts = node, first.clip(min=0), last, least - actual, most - actual, noise
        return Bounds(*(part[kept] for part in parts), text=np.array(text, dtype=object))  # type: ignore[misc]

    targets = bounds(has_value & ~is_pin, value, value, deviation)
    pins = Pins(node, first, value, deviation, dates).where(is_pin)
    return Overrides(pins, targets + bounds(is_bound, low, high, np.zeros(len(node))))


def describe(name: str, low: float, high: float) -> str:
    """What a row asks of a node, for a message."""
    if low == high or high == np.inf:
        return f"{name} {'=' if low == high else '>='} {low:.12g}"
    return f"{low:.12g} <= " * int(low > -np.inf) + f"{name} <= {high:.12g}"


def _entries(source: Any, panel: Panel) -> _Entries:
    """A table with bounds is long, and may hold several rows for a node and date. Any other may have any layout."""
    hierarchy, form, notes = panel.hierarchy, Form.of({}), Notes()
    table, keys = load_table(source, form, notes), [fold(key) for key in hierarchy.keys]
    bounding = {name: k for name in _BOUNDING if name not in keys and (k := table.look_up(name)) is not None}
    if not bounding:
        grid = read_nodes(table, hierarchy, complete=False)
        node, column = np.nonzero(np.any([~each.isnan().numpy() for each in grid.values.values()], 0))
        numbers = {name: each.numpy()[node, column] for name, each in grid.values.items()}
        return _Entries(grid.name, node, grid.dates[column], grid.dates[column], numbers)
    used, ends = [name for name, column in bounding.items() if filled(table, column).any()], None
    if _UNTIL in used:
        table, ends = _with_ends(table, bounding[_UNTIL], form, notes)
    form = replace(form, layout="long")
    rows = read_rows(table, Request("nodes", keys=hierarchy.keys, whole_paths=True), form, notes)
    numbers = {fold(name) if fold(name) in bounding else name: column for name, column in rows.values.items()}
    if unread := [name for name in used if name not in numbers]:
        raise HtsdlError(f"Column {quote(unread[0])} of {table.name} must hold numbers. Leave other cells empty.")
    date = until = rows.dates[rows.date]
    if ends is not None:
        codes = numbers[_UNTIL]
        until = date.where(np.isnan(codes), ends[np.nan_to_num(codes).astype(int)])
    node = nodes_of(rows, hierarchy, rows.from_paths, form, complete=False)[rows.series]
    return _Entries(rows.name, node, date, until, {name: each for name, each in numbers.items() if name != _UNTIL})


def _with_ends(table: Table, until: int, form: Form, notes: Notes) -> tuple[Table, pd.Index]:
    """The table with positions in the returned dates in place of `until`.

    Both columns of dates are read together, since 01/04/2024 is clear only beside 30/04/2024.
    """
    dated = [until, *(time if len(time := find_time(table, [until])) == 1 else ())]
    cells = np.stack([np.array(texts, dtype=object)[codes] for codes, texts in map(table.texts, dated)])
    known = np.stack([filled(table, column) for column in dated])
    codes, (codes_known, texts) = np.zeros(cells.shape, dtype=int), pd.factorize(cells[known])
    codes[known] = codes_known

    def locate(index: int) -> str:
        side, row = np.argwhere(known & (codes == index))[0]
        return f"in column {quote(table.label(dated[side]))} on {table.where(row)} of {table.name}"

    dates, columns = parse_dates(pa.array(texts), form, locate, notes).values, list(table.columns)
    for side, column in enumerate(dated):
        values = pa.array(dates[codes[side]] if side else codes[side].astype(float), mask=~known[side])
        columns[column] = pa.chunked_array([values])
    return replace(table, columns=columns), dates


def _columns(entries: _Entries) -> np.ndarray:
    """`[4, row]`: the value, its deviation, the min and the max. Rows copied from a forecast serve as they are."""
    numbers = entries.numbers
    bounds = [name for name in (_MIN, _MAX) if name in numbers]
    deviations = [name for name in numbers if fold(name) in _DEVIATIONS]
    values = [
        name for name in numbers if name not in (*deviations, *bounds) and not re.fullmatch(r"moved|q0\.\d+", name)
    ]
    if len(values) > 1 or len(deviations) > 1 or not (values or bounds):
        raise HtsdlError(
            f"{entries.name} has the columns of numbers {few(list(numbers))}. Overrides take one column of values, "
            "and may have columns called sd, min and max."
        )
    chosen = next(iter(values), ""), next(iter(deviations), ""), _MIN, _MAX
    return np.stack([numbers.get(name, np.full(len(entries.node), np.nan)) for name in chosen])
