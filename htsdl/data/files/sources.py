"""A path or a frame of any kind to a `Table`. A file's kind is told from its bytes, not from its name."""

from __future__ import annotations

import mmap
import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from htsdl.data.files.columns import from_series, plain
from htsdl.data.files.credentials import masked
from htsdl.data.files.database import is_database, read_database
from htsdl.data.files.delimited import read_delimited
from htsdl.data.files.unpack import ZIP, unpack
from htsdl.data.files.workbook import read_workbook
from htsdl.data.notes import Notes, quote
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.table import SPACES, Table, cell_text, fold, is_text
from htsdl.errors import HtsdlError, choices
from htsdl.hierarchy.hierarchy import escape_key

_FRAME = "the table"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_MAPPED_BYTES = 2**24
_CELL_BYTES = 12


def load_table(source: Any, form: Form, notes: Notes, wanted: Collection[str] | None = None) -> Table:
    """If every `wanted` column is there, the others may be left out."""
    if isinstance(source, Table):
        return source
    if is_database(source):
        table = read_database(source, form.query, form.limits, notes)
    elif isinstance(source, str | os.PathLike):
        table = _from_path(Path(os.path.expanduser(source)), form, notes, wanted)
    elif isinstance(source, pd.DataFrame | pd.Series):
        table = _from_pandas(
            source.to_frame("y" if source.name is None else source.name) if source.ndim == 1 else source, wanted
        )
    elif type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        table = _from_arrow(source.lazy().collect().to_arrow(), _FRAME, wanted)
    elif hasattr(source, "__arrow_c_stream__"):
        table = _from_arrow(pa.table(source), _FRAME, wanted)
    else:
        raise HtsdlError(
            f"Cannot read a {type(source).__name__}. Give the path of a CSV, xlsx or Parquet file, a database's URL, "
            "or a pandas, Polars or Arrow frame."
        )
    if not len(table):
        raise HtsdlError(f"{table.name} has no rows. It needs a header and rows of keys, dates and values.")
    form.limits.check("rows", len(table), f"{table.name} has {{}} rows")
    return replace(table, missing=form.missing)


def _from_path(path: Path, form: Form, notes: Notes, wanted: Collection[str] | None) -> Table:
    name = path.name or str(path)
    try:
        if path.is_dir():
            return _from_folder(path, form, wanted)
        with path.open("rb") as file:
            large = os.fstat(file.fileno()).st_size > _MAPPED_BYTES
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if large else file.read()
    except FileNotFoundError:
        beside = sorted(os.listdir(path.parent)) if path.parent.is_dir() else []
        hint = choices(path.name, beside).partition("Choose from")[0]
        # A `Path` made of a URL has lost a slash.
        shown = masked(re.sub(r"^(\w[\w+]+:/)(?=.*@)", r"\1/", str(path)))
        raise HtsdlError(f"There is no file {shown!r}. {hint}Check the path.") from None
    except HtsdlError:
        raise
    except (OSError, ValueError) as error:
        raise HtsdlError(f"Cannot open {str(path)!r}: {getattr(error, 'strerror', error)}. Check the path.") from None
    data = unpack(data, name, form.limits)
    if data[:4] in (ZIP, _OLD_EXCEL):
        return read_workbook(bytes(data), name, form, notes)
    if data[:5] == b"PAR1\x15" or data[:4] == data[-4:] == b"PAR1" or data[:6] == b"ARROW1":
        return _from_arrow(_read_columnar(pa.py_buffer(data), name, form, wanted), name, wanted)
    if path.suffix.lower() in (".parquet", ".pq"):
        raise HtsdlError(f"{name} is not a Parquet file, or it is damaged. Export it again, or correct its name.")
    return read_delimited(data, name, form, notes)


def _read_columnar(data: Any, name: str, form: Form, wanted: Collection[str] | None, rows_before: int = 0) -> pa.Table:
    try:
        if isinstance(data, pa.Buffer) and data[:6].to_pybytes() == b"ARROW1":
            return pa.ipc.open_file(data).read_all()
        metadata = pq.read_metadata(data)
        schema = metadata.schema.to_arrow_schema()
        names = [schema.names[k] for k in _chosen(schema.names, wanted)]
        rows = rows_before + metadata.num_rows
        form.limits.check("rows", rows, f"{name} has {{}} rows")
        form.limits.check_memory(rows * len(names) * _CELL_BYTES, f"Reading {name}")
        groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
        size = data.size if isinstance(data, pa.Buffer) else os.path.getsize(data)
        form.limits.check_unpacked(
            sum(each.total_byte_size for each in groups) * len(names) // max(len(schema), 1), size, name
        )
        texts = [each.name for each in schema if is_text(each.type)]
        return pq.ParquetFile(data, metadata=metadata, read_dictionary=texts).read(names)
    except (pa.ArrowException, OSError) as error:
        raise HtsdlError(f"{name} is damaged or cut short ({quote(error)}). Export or copy it again.") from None


def _from_folder(folder: Path, form: Form, wanted: Collection[str] | None) -> Table:
    """Parquet files in folders such as `store=007/`. Arrow's own discovery would turn that key into the number 7."""
    parts: list[pa.Table] = []
    rows = 0
    for file in sorted(folder.rglob("*")):
        steps = file.relative_to(folder).parts
        if not file.is_file() or any(step[0] in "._" and "=" not in step for step in steps):
            continue
        with file.open("rb") as opened:
            if opened.read(4) != b"PAR1" and file.suffix != ".parquet":
                continue
        keys = {
            unquote(key): unquote(value) for key, mark, value in (step.partition("=") for step in steps[:-1]) if mark
        }
        inside = None if wanted is None else {fold(name) for name in wanted} - {fold(key) for key in keys}
        part = _read_columnar(str(file), str(Path(folder.name, *steps)), form, inside, rows)
        for key, value in keys.items():
            if key not in part.column_names:
                label = pa.array(["" if value == "__HIVE_DEFAULT_PARTITION__" else value])
                part = part.append_column(key, pa.DictionaryArray.from_arrays(np.zeros(len(part), np.int32), label))
        if parts and set(part.column_names) != set(parts[0].column_names):
            raise HtsdlError(
                f"The files in {str(folder)!r} are not parts of one table: {file.name} has the columns "
                f"{part.column_names}, and an earlier one {parts[0].column_names}. Name one file."
            )
        parts.append(part)
        rows += len(part)
    if not parts:
        raise HtsdlError(f"The folder {str(folder)!r} holds no Parquet files. Name a file, or a partitioned folder.")
    try:
        return _from_arrow(pa.concat_tables(parts, promote_options="permissive"), folder.name, wanted)
    except pa.ArrowException as error:
        raise HtsdlError(
            f"The files in {str(folder)!r} disagree on a column's type ({error}). Export them alike."
        ) from None


def _chosen(names: list[str], wanted: Collection[str] | None) -> list[int]:
    folded, needed = [fold(name) for name in names], {fold(name) for name in wanted or ()}
    if not needed or not needed <= set(folded):
        return list(range(len(names)))
    return [k for k, name in enumerate(folded) if name in needed]


def _from_arrow(table: pa.Table, name: str, wanted: Collection[str] | None) -> Table:
    kept = [
        k
        for k in _chosen(table.column_names, wanted)
        if not (table.field(k).name.startswith("__index_level_") and pa.types.is_integer(table.field(k).type))
    ]
    names = [table.field(k).name.strip(SPACES) for k in kept]
    return Table(name, names, [plain(table.column(k), table.field(k)) for k in kept])


def _from_pandas(frame: pd.DataFrame, wanted: Collection[str] | None) -> Table:
    index = frame.index
    labels = [
        "/".join(escape_key(cell_text(part)) for part in label if part != "")
        if isinstance(label, tuple)
        else cell_text(label)
        for label in frame.columns
    ]
    # An index that only numbers the rows says nothing.
    indexed = [
        k
        for k, name in enumerate(index.names)
        if name not in frame.columns and (name is not None or index.nlevels > 1 or index.dtype.kind not in "iu")
    ]
    names = [cell_text(index.names[k]) for k in indexed] + labels
    kept = _chosen(names, wanted)
    columns = [
        pd.Series(index.get_level_values(indexed[k])) if k < len(indexed) else frame.iloc[:, k - len(indexed)]
        for k in kept
    ]
    return Table(_FRAME, [names[k] for k in kept], [from_series(column) for column in columns], first=0)
