"""A path or a frame of any kind to a `Table`. A file's kind is told from its bytes, not from its name."""

from __future__ import annotations

import mmap
import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from htsdl.data.files.columns import chosen, from_arrow, from_series
from htsdl.data.files.credentials import masked
from htsdl.data.files.database import is_database, read_database
from htsdl.data.files.delimited import read_delimited
from htsdl.data.files.parquet import read_columnar, read_folder
from htsdl.data.files.unpack import ZIP, unpack
from htsdl.data.files.workbook import read_workbook
from htsdl.data.notes import Notes
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.table import Table, cell_text
from htsdl.errors import HtsdlError, choices
from htsdl.hierarchy.formula import escape_key

_FRAME = "the table"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_MAPPED_BYTES = 2**24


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
        table = from_arrow(source.lazy().collect().to_arrow(), _FRAME, wanted)
    elif hasattr(source, "__arrow_c_stream__"):
        table = from_arrow(pa.table(source), _FRAME, wanted)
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
            return read_folder(path, form.limits, wanted)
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
        return from_arrow(read_columnar(pa.py_buffer(data), name, form.limits, wanted), name, wanted)
    if path.suffix.lower() in (".parquet", ".pq"):
        raise HtsdlError(f"{name} is not a Parquet file, or it is damaged. Export it again, or correct its name.")
    return read_delimited(data, name, form, notes)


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
    kept = chosen(names, wanted)
    columns = [
        pd.Series(index.get_level_values(indexed[k])) if k < len(indexed) else frame.iloc[:, k - len(indexed)]
        for k in kept
    ]
    return Table(_FRAME, [names[k] for k in kept], [from_series(column) for column in columns], first=0)
