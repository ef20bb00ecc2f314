"""Result tables to CSV or Parquet.

In the CSV files that htsdl writes, text that begins with `=`, `+`, `-` or `@` gets a leading apostrophe, so that a
spreadsheet does not run it. htsdl takes the apostrophe off when it reads the file. Parquet needs none.
"""

from __future__ import annotations

import os
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from htsdl.data.parsing.table import encode, is_text
from htsdl.errors import HtsdlError

_CHUNK_ROWS, _GROUP_ROWS = 2**17, 2**19


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str], spelled: bool = False) -> None:
    """Write `frame` without its index, in the format that the suffix names. Floats read back bit for bit.

    In a CSV, text that a spreadsheet would run as a formula gets a leading apostrophe, which our reader takes off.
    A file with text beyond ASCII starts with a byte-order mark, without which Excel garbles it.
    With `spelled`, categorical columns go into a Parquet file as plain text.
    """
    path = Path(path)
    if path.suffix not in (".csv", ".parquet"):
        raise HtsdlError(f"Cannot tell the format of {path.name!r}. End its name in .csv or .parquet.")
    table = pa.Table.from_pandas(frame, preserve_index=False)
    if path.suffix == ".parquet":
        _write_parquet(table, path, spelled)
        return
    header = _cells(pa.array(table.column_names, pa.string()))
    columns = [_prepare(column) for column in table.columns]
    texts = [header, *(column.dictionary for column in columns if isinstance(column, pa.DictionaryArray))]
    with path.open("wb") as file, ThreadPoolExecutor(workers := min(pa.cpu_count(), 8)) as pool:
        plain = all(pc.string_is_ascii(each).false_count == 0 for each in texts)
        file.write((",".join(header.to_pylist()) + "\n").encode("utf-8" if plain else "utf-8-sig"))
        pending: deque[Future[pa.Buffer]] = deque()
        for start in range(0, len(table), _CHUNK_ROWS):
            pending.append(pool.submit(_lines, [column[start : start + _CHUNK_ROWS] for column in columns]))
            if len(pending) > workers:
                file.write(pending.popleft().result())
        for lines in pending:
            file.write(lines.result())


def _write_parquet(table: pa.Table, path: Path, spelled: bool) -> None:
    """A group of rows at a time, so that text that is held as codes is never all spelled out at once."""
    repeating, schema = [each.name for each in table.schema if not pa.types.is_floating(each.type)], table.schema
    for position, each in enumerate(table.schema):
        if spelled and pa.types.is_dictionary(each.type):
            schema = schema.set(position, each.with_type(each.type.value_type))
    with pq.ParquetWriter(path, schema, use_dictionary=repeating) as writer:
        for start in range(0, max(len(table), 1), _GROUP_ROWS):
            writer.write_table(table.slice(start, _GROUP_ROWS).cast(schema))


def _prepare(column: pa.ChunkedArray) -> pa.Array:
    """Numbers as they are; text and dates spelled out once for each distinct value."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_null(column.type):
        return column.combine_chunks()
    codes, values = encode(column)
    if pa.types.is_timestamp(values.type):
        stamps = pd.DatetimeIndex(values.to_pandas())
        return pa.DictionaryArray.from_arrays(
            codes, pa.array(np.where(stamps.isna(), "", stamps.astype(str)), pa.string())
        )
    texts = values.cast(pa.string())
    return pa.DictionaryArray.from_arrays(codes, _cells(texts) if is_text(values.type) else texts)


def _cells(texts: pa.Array) -> pa.Array:
    """Guarded and quoted. Text that already looks guarded is guarded again, so that reading can undo exactly one."""
    texts = pc.replace_substring_regex(texts, r"^('*[=+\-@\t\r])", r"'\1")
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(texts, r'[",;|\t\r\n]'), quoted, texts)


def _lines(columns: list[pa.Array]) -> pa.Buffer:
    cells = [column.cast(pa.string()).fill_null("") for column in columns]
    cells[-1] = pc.binary_join_element_wise(cells[-1], "", "\n")
    lines = pc.binary_join_element_wise(*cells, ",")
    return lines.buffers()[2][: np.frombuffer(lines.buffers()[1], np.int32)[len(lines)]]
