"""Typed columns, in the few types that the rest of the reader knows."""

from __future__ import annotations

import json
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from htsdl.data.parsing.table import SPACES, Table, cell_text, fold, is_text

_FEW = 4096


def chosen(names: list[str], wanted: Collection[str] | None) -> list[int]:
    folded, needed = [fold(name) for name in names], {fold(name) for name in wanted or ()}
    if not needed or not needed <= set(folded):
        return list(range(len(names)))
    return [k for k, name in enumerate(folded) if name in needed]


def from_arrow(table: pa.Table, name: str, wanted: Collection[str] | None) -> Table:
    kept = [
        k
        for k in chosen(table.column_names, wanted)
        if not (table.field(k).name.startswith("__index_level_") and pa.types.is_integer(table.field(k).type))
    ]
    names = [table.field(k).name.strip(SPACES) for k in kept]
    return Table(name, names, [plain(table.column(k), table.field(k)) for k in kept])


def plain(column: pa.ChunkedArray, described: pa.Field | None = None) -> pa.ChunkedArray:
    kind, metadata = column.type, (described.metadata if described else None) or {}
    if getattr(kind, "extension_name", None) == "pandas.period":
        return from_series(column.to_pandas())
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        freq = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
        return from_series(pd.Series(pd.PeriodIndex.from_ordinals(column.fill_null(-(2**63)).to_numpy(), freq=freq)))
    if pa.types.is_dictionary(kind):
        if is_text(kind) and not any(chunk.dictionary.null_count for chunk in column.chunks):
            return column if kind.index_type == pa.int32() else column.cast(pa.dictionary(pa.int32(), kind.value_type))
        return plain(pa.chunked_array([chunk.dictionary_decode() for chunk in column.chunks], kind.value_type))
    if (
        pa.types.is_decimal(kind)
        or pa.types.is_float16(kind)
        or pa.types.is_string_view(kind)
        or pa.types.is_null(kind)
    ):
        return column.cast(pa.float64() if pa.types.is_float16(kind) else pa.string())
    if is_text(kind) or pa.types.is_primitive(kind):
        return column
    return as_texts(cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in column.to_pylist())


def from_series(series: pd.Series) -> pa.ChunkedArray:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    if series.dtype == object and len(series) > _FEW and (coded := _from_repeated(series)) is not None:
        return coded
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        return as_texts(series.astype(object).where(series.notna(), None))
    return plain(array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array]))


def _from_repeated(series: pd.Series) -> pa.ChunkedArray | None:
    """A column of keys is mostly a few string objects many times over, so each is read once, by its address."""
    cells = series.to_numpy()
    addresses = np.frombuffer(cells.tobytes(), np.intp)
    if len(pd.unique(addresses[-_FEW:])) > _FEW // 2 and len(pd.unique(addresses[:: len(cells) // _FEW])) > _FEW // 2:
        return None
    codes, distinct = pd.factorize(addresses)
    places = np.empty(len(distinct), np.intp)
    places[codes] = np.arange(len(cells))
    try:
        texts = pa.array(cells[places], from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        return None
    return pa.chunked_array([texts.dictionary_encode().take(codes)]) if isinstance(texts, pa.StringArray) else None


def as_texts(cells: Any) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array([cell_text(cell).encode(errors="replace") for cell in cells], pa.string())])
