"""Which column is the time, which are keys and which hold values, where the user has not said."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from htsdl.data.notes import Notes, few, quote
from htsdl.data.parsing.dates import is_date, is_step
from htsdl.data.parsing.keys import Coded, group
from htsdl.data.parsing.numbers import filled, kind_of
from htsdl.data.parsing.table import Table, as_text, fold, is_text
from htsdl.errors import HtsdlError

_TIME_NAMES = ("ds", "date", "datetime", "timestamp", "time", "period")
_STEP_NAMES = ("week", "month", "quarter", "year", "day", "hour", "step", "t", "d")
_TIME_PARTS = (("year", "month", "day"), ("year", "month"), ("year", "quarter"), ("year", "week"))
TARGET_NAMES = ("y", "target", "value")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|no|nr|nbr|code|key|sku))\W*$|[a-z](Id|ID|No|Code)$")
FLAG_NAME = re.compile(r"(?i)(^|[\W_])(flags?|status|symbols?|(foot)?notes?|remarks?|comments?)\W*(\.\d+)?$")
_ROW_NUMBER = re.compile(r"|unnamed:\d+|index")
_RESERVED = re.compile(r"(key_)*(level|unique_id|ds|mean|span|q[\d.]+)")
# A key multiplies the filled cells about as much as the series. A measurement only scatters the rows among more series.
_KEY_DENSITY = 0.55


def find_time(table: Table, taken: Sequence[int] = ()) -> list[int]:
    """The column of dates, or those of year, month and day. Empty if there is none."""
    free = [column for column in range(len(table.names)) if column not in taken]
    named = {fold(table.names[column]): column for column in free}
    if "ds" in named:
        return [named["ds"]]
    dated = [column for column in free if _holds(table, column, is_date)]
    if len(dated) > 1:
        dated = [named[name] for name in _TIME_NAMES if named.get(name) in dated][:1] or dated
    if len(dated) > 1:
        raise HtsdlError(
            f"{table.name} has several columns of dates: {few(map(table.label, dated))}. Choose one with data.time."
        )
    parts = next(([named[name] for name in names] for names in _TIME_PARTS if set(names) <= set(named)), [])
    counts = [named[name] for name in (*_TIME_NAMES, *_STEP_NAMES) if name in named]
    counts = [column for column in counts if fold(table.names[column]) in _TIME_NAMES or _holds(table, column, is_step)]
    if dated or parts or counts:
        return dated or parts or counts[:1]
    coded = [
        column for column in free if _holds(table, column, re.compile(r"(19|20)\d\d([01]\d([0-3]\d)?)?").fullmatch)
    ]
    return coded if len(coded) == 1 else []


def date_headers(table: Table) -> tuple[list[int], bool]:
    """The columns named by dates, and whether those are beyond doubt and not mere numbers such as `d_1`."""
    names = [name.lstrip("'") for name in table.names]
    dated = [column for column, name in enumerate(names) if is_date(name) or re.fullmatch(r"[3-5]\d{4}", name)]
    if any(is_date(names[column]) for column in dated):
        return dated, len(dated) > 2
    by_prefix: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        if is_step(name):
            by_prefix.setdefault(name.rstrip("0123456789.").lstrip("-"), []).append(column)
    return max(by_prefix.values(), key=len, default=[]), False


def is_reserved(name: str) -> bool:
    """Whether a key of this name gets the prefix `key_` in our own tables."""
    return bool(_RESERVED.fullmatch(name))


def forecast_keys(table: Table) -> dict[str, int] | None:
    """The key columns of a table that htsdl wrote, under their first names. None for any other table."""
    if (
        not {"level", "unique_id"} <= set(table.names)
        or table.names.index("unique_id") != table.names.index("level") + 1
    ):
        return None
    names = table.names[: table.names.index("level")]
    return {
        name[4:] if name[:4] == "key_" and is_reserved(name) else name: column for column, name in enumerate(names)
    } or None


def find_keys(
    table: Table, free: Sequence[int], given: Sequence[int], described: Sequence[int], time: Coded | None, notes: Notes
) -> list[int]:
    """Of the `free` columns, those that tell apart the rows of one date or that describe a whole series.

    A column that was named as metadata, one of `described`, is a key too only if no others tell the rows apart.
    """
    n_rows, kinds = len(table), {column: kind_of(table, column) for column in free}
    dates = [time] if time else []

    def coded(column: int) -> Coded:
        codes, values = table.coded(column)
        return codes, len(values)

    def split(series: Coded, columns: Sequence[int]) -> tuple[Coded, int]:
        groups, members = group([series, *map(coded, columns)], n_rows)
        return (groups, len(members)), len(group([(groups, len(members)), *dates], n_rows)[1])

    def is_label(column: int) -> bool:
        named = kinds[column] == "whole" and _ID_NAME.search(table.names[column]) is not None
        return (kinds[column] in ("text", "codes") or named) and not pa.types.is_temporal(table.columns[column].type)

    labels = [column for column in free if is_label(column)]
    wholes = [column for column in free if kinds[column] == "whole" and column not in labels]
    series, cells = split((np.zeros(n_rows, dtype=np.int32), 1), given)
    keys: list[int] = []
    # A column with a value of its own on most rows, such as an order number, names no series.
    lasting = [column for column in labels if not time or time[1] < 4 or 2 * coded(column)[1] < n_rows]
    lasting.sort(key=lambda column: -coded(column)[1])
    for column in [*lasting, *described, *(each for each in wholes if table.names[each])]:
        if cells == n_rows:
            break
        finer, finer_cells = split(series, [column])
        if finer_cells > cells and (column not in wholes or finer_cells / cells >= _KEY_DENSITY * finer[1] / series[1]):
            series, cells, keys = finer, finer_cells, [*keys, column]
    for column in [each for each in keys if each in described] + [each for each in keys if time and len(keys) > 1]:
        fewer, fewer_cells = split((np.zeros(n_rows, dtype=np.int32), 1), [*given, *(k for k in keys if k != column)])
        if fewer_cells == cells and (fewer[1] < series[1] or column in described):
            series, keys = fewer, [each for each in keys if each != column]
    for column in [each for each in labels if each not in keys]:
        # A parent that is misspelt once, or that a few series move out of, is still a key.
        count = len(group([series, coded(column)], n_rows)[1])
        if _holds_flags(table, column, count > series[1]):
            notes.guess(f"Left out {quote(table.label(column))}, which holds flags on the values (data.structure).")
            labels.remove(column)
        elif count < 1.5 * series[1]:
            keys.append(column)
            if count > series[1]:
                notes.warn(
                    f"The key {quote(table.label(column))} changes within some series and splits them (data.structure)."
                )
    if unused := [table.label(column) for column in labels if column not in keys]:
        notes.warn(f"Did not take {few(unused)} as keys, since they change within a series (data.structure).")
    return sorted(keys)


def _holds_flags(table: Table, column: int, changes: bool) -> bool:
    """Whether a column remarks on single values. It has two of: such a name, many blanks, `changes` within a series."""
    codes, texts = table.texts(column)
    blank = np.array([not text for text in texts])[codes].mean() > 0.5
    named = not table.names[column] or FLAG_NAME.search(table.names[column]) is not None
    return int(named) + int(blank) + int(changes) > 1


def find_parents(table: Table, free: Sequence[int], keys: Sequence[int]) -> list[int]:
    """The `free` columns of whole numbers that sort the series into fewer groups, as a region's number does."""
    coded = {column: (table.coded(column)[0], len(table.coded(column)[1])) for column in keys}
    wholes = [column for column in find_values(table, free) if kind_of(table, column) == "whole"]
    if not wholes:
        return []
    series, members = group(list(coded.values()), len(table))
    parents = []
    for column in wholes:
        codes, values = table.coded(column)
        if 1 < len(values) <= len(members) / 2 and (codes == codes[members][series]).all():
            parents.append(column)
    return parents


def find_values(table: Table, free: Sequence[int]) -> list[int]:
    """The `free` columns that hold numbers, but not one that only numbers the rows."""
    numeric = [column for column in free if kind_of(table, column) in ("whole", "numbers")]
    return [column for column in numeric if not _ROW_NUMBER.fullmatch(fold(table.names[column]))]


def named_target(table: Table, free: Sequence[int]) -> int | None:
    named = {fold(table.names[column]): column for column in free}
    return next((named[name] for name in TARGET_NAMES if name in named), None)


def only_value(table: Table, free: Sequence[int], date: np.ndarray | None = None) -> int:
    """The one column to forecast. Given each row's `date`, those that run on past the others are passed over."""
    numeric = find_values(table, free)
    if len(numeric) > 1:
        numeric = [column for column in numeric if not _ID_NAME.search(table.names[column])] or numeric
    if len(numeric) > 1 and date is not None:
        ends = {column: _end(table, column, date) for column in numeric}
        numeric = [column for column in numeric if ends[column] < date.max()] or numeric
    if len(numeric) > 1:
        listed = few(map(table.label, numeric), shown=10)
        raise HtsdlError(f"{table.name} has several columns of numbers: {listed}. Choose one with data.target.")
    if not numeric and len(free) != 1:
        listed = few(map(table.label, range(len(table.names))), shown=10)
        raise HtsdlError(
            f"Found no column of numbers to forecast in {table.name}, among {listed}. Name it with data.target."
        )
    return (numeric or free)[0]


def running_on(table: Table, free: Sequence[int], series: Coded, date: np.ndarray, last: int) -> list[int]:
    """The `free` columns that have values after the date `last` and change within a series, as drivers do."""

    def changes(column: int) -> bool:
        codes, values = table.coded(column)
        return len(group([series, (codes, len(values))], len(table))[1]) > series[1]

    named = [column for column in free if not _ROW_NUMBER.fullmatch(fold(table.names[column]))]
    return [
        each for each in named if _end(table, each, date) > last and changes(each) and not _holds(table, each, is_date)
    ]


def _end(table: Table, column: int, date: np.ndarray) -> int:
    return int(date.max(where=filled(table, column), initial=-1))


def check_header(table: Table, time: int) -> None:
    if is_date(table.names[time]):
        raise HtsdlError(
            f"{table.name} seems to have no header: its column of dates is called {quote(table.names[time])}. "
            "Add a first row of column names, or say which row has them with data.header."
        )


def _holds(table: Table, column: int, test: Callable[[str], object]) -> bool:
    """Whether most of a sample of the column passes `test`."""
    cells = table.columns[column]
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return test is is_date
    if test is is_date and not is_text(cells.type):
        return False
    sample = cells.take(np.linspace(0, len(cells) - 1, min(len(cells), 15)).astype(np.int64)).combine_chunks()
    texts = {text.lstrip("'") for text in as_text(sample) if text}
    return 2 * sum(bool(test(text)) for text in texts) > len(texts)
