"""A large Parquet table to `Rows`, a batch at a time, so that the table itself is never held.

Ranks or threads share the batches. What spans the whole table is settled afterwards, from their results.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from htsdl.data.files.parquet import Parts, Piece
from htsdl.data.layout import roles
from htsdl.data.layout.assignment import Request
from htsdl.data.layout.rows import Rows
from htsdl.data.notes import HeldNotes, Notes
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.keys import categories, group_keys, take_keys
from htsdl.data.parsing.labels import MAX_LABELS
from htsdl.data.parsing.numbers import holds_words
from htsdl.data.parsing.table import Table, is_text
from htsdl.errors import HtsdlError

BATCH_ROWS = 2**20
_MOST_THREADS = 4

Read = Callable[[Table, Request, Notes], Rows]


class _Found(NamedTuple):
    """The `batches` of a piece, or None if its rows need the whole table. An `error` is raised in its turn."""

    batches: list[Rows] | None
    notes: HeldNotes
    error: HtsdlError | None = None


def read_batches(source: Any, request: Request, form: Form, notes: Notes, read: Read) -> Rows | None:
    """None where the table is small, or its meaning can only be told from the whole, as for dates that are text."""
    if request.kind != "history" or request.keys is None or form.layout not in (None, "long"):
        return None
    parts = Parts.of(source, form.limits)
    if parts is None or parts.n_rows <= 2 * BATCH_ROWS or (chosen := _columns(parts.head, request)) is None:
        return None
    names, texts = chosen
    form.limits.check_memory(parts.n_rows * (16 + 8 * len(request.values)), f"Reading {parts.head.name}")
    each_batch = replace(request, kinds={**request.kinds, **dict.fromkeys(texts, "text")})
    series, date = np.empty((2, parts.n_rows), dtype=np.int32)
    values: dict[str, np.ndarray] = {}
    batches: list[tuple[slice, Rows]] = []
    place = slice(0, 0)
    for rows in _batches(parts, partial(_read_piece, read, names, each_batch, form), notes):
        if rows is None:
            return None
        place = slice(place.stop, place.stop + len(rows))
        series[place], date[place] = rows.series, rows.date
        for name, column in rows.values.items():
            if name not in values or column.itemsize > values[name].itemsize:
                held, values[name] = values.get(name, column[:0]), np.empty(parts.n_rows, column.dtype)
                values[name][: place.start] = held[: place.start]
            values[name][place] = column
        batches.append((place, replace(rows, series=series[:0], date=date[:0], values={})))

    keys, described = (_stacked([getattr(rows, part) for _, rows in batches]) for part in ("keys", "described"))
    order, members = group_keys(keys, list(keys))
    dates = batches[0][1].dates.append([rows.dates for _, rows in batches[1:]]).unique().sort_values()
    labels = {name: pd.Index(sorted({label for _, rows in batches for label in rows.labels[name]})) for name in texts}
    if any((codes != codes[members][order]).any() for codes in (each.array.codes for _, each in described.items())):
        return None
    if any(len(each) > MAX_LABELS or not (name in request.kinds or _are_words(each)) for name, each in labels.items()):
        return None
    first = 0
    for place, rows in batches:
        series[place] = order[first : (first := first + len(rows.keys))][series[place]]
        date[place] = dates.get_indexer(rows.dates)[date[place]]
        for name, known in labels.items():
            values[name][place] = known.get_indexer(rows.labels[name])[values[name][place].astype(np.int32)]
    named = {name: tuple(known) for name, known in labels.items()}
    keys, described, unit = take_keys(keys, members), take_keys(described, members), batches[-1][1].unit
    return Rows(parts.head.name, keys, described, dates, series, date, values, parts.head.where, unit, False, named)


def _batches(parts: Parts, read: Callable[[Piece], _Found | None], notes: Notes) -> Iterator[Rows | None]:
    """In order. Ranks must stay in step, so no batch is refused or given up before they are all done."""
    from htsdl.runtime.sharing.tasks import alike, spread
    from htsdl.runtime.threads import side_by_side

    pieces, stopped = list(parts.pieces(BATCH_ROWS)), None
    # Another machine's own copy may hold the same rows in another order, or in other row groups.
    deal = spread if alike(pieces) else side_by_side
    changed = HtsdlError(f"{parts.head.name} changed while it was read. Run again.")
    if sum(piece.n_rows for piece in pieces) != parts.n_rows:
        raise changed
    for found, piece in zip(deal(read, pieces, min(len(pieces), _MOST_THREADS)), pieces, strict=True):
        if stopped is None:
            if (found := found or read(piece)) is None:
                found = _Found(None, HeldNotes(), changed)
            found.notes.tell(notes)
            stopped = found if found.batches is None else None
            yield from found.batches or ()
    if stopped is not None and stopped.error is not None:
        raise stopped.error
    yield from [None] * (stopped is not None)


def _read_piece(read: Read, names: list[str], request: Request, form: Form, piece: Piece) -> _Found | None:
    """None on a machine that does not have the files."""
    if not piece.is_here:
        return None
    batches, notes = [], HeldNotes()
    try:
        for table in piece.batches(names, BATCH_ROWS):
            if len(rows := read(replace(table, missing=form.missing), request, notes)) != len(table):
                return _Found(None, notes)
            batches.append(
                replace(rows, values={name: _narrowed(each) for name, each in rows.values.items()}, where=str)
            )
    except HtsdlError as error:
        return _Found(None, notes, error)
    return _Found(batches, notes)


def _narrowed(values: np.ndarray) -> np.ndarray:
    """In single precision if that loses nothing, as with counts."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if ((single == values) | np.isnan(single)).all() else values.astype(np.float64, copy=False)


def _columns(head: Table, request: Request) -> tuple[list[str], list[str]] | None:
    """The columns to read and the covariates that are text, if each column's type says what it holds."""
    everything = range(len(head.names))
    dated = [k for k in everything if pa.types.is_timestamp(kind := head.columns[k].type) or pa.types.is_date(kind)]
    time = [head.look_up(name) for name in request.time] or roles.find_time(head)
    target = head.look_up(request.target) if request.target else roles.named_target(head, everything)
    columns = {name: head.look_up(name) for name in (*request.named_keys, *request.values, *request.described)}
    found = {name: column for name, column in columns.items() if column is not None}
    if len(time) != 1 or time[0] not in dated or target is None or is_text(head.columns[target].type):
        return None
    if len(found) < len(columns) or any(map(roles.is_reserved, request.named_keys)):
        return None
    texts = [name for name in request.values if is_text(head.columns[found[name]].type)]
    if any(request.kinds.get(name, "text") != "text" for name in texts):
        return None
    texts += [name for name in request.values if request.kinds.get(name) == "text" and name not in texts]
    used = {*time, target, *found.values(), head.look_up(request.regions) if request.regions else None}
    return [head.names[k] for k in everything if k in used], texts


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    cells = {
        name: np.concatenate([frame[name].to_numpy(object, na_value="") for frame in frames]) for name in frames[0]
    }
    index = pd.RangeIndex(sum(map(len, frames)))
    return pd.DataFrame({name: categories(column.tolist()) for name, column in cells.items()}, index=index)


def _are_words(labels: pd.Index) -> bool:
    return holds_words(Table("", [""], [pa.chunked_array([pa.array(labels, pa.string())])]), 0)
