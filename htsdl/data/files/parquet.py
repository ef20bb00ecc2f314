"""Parquet files and partitioned folders, whole or in batches."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from htsdl.data.files.columns import chosen, from_arrow
from htsdl.data.limits import Limits
from htsdl.data.notes import quote
from htsdl.data.parsing.table import SPACES, Table, fold, is_text
from htsdl.errors import HtsdlError

_CELL_BYTES, _HEAD_ROWS = 12, 1000


def read_columnar(
    data: Any, name: str, limits: Limits, wanted: Collection[str] | None, rows_before: int = 0
) -> pa.Table:
    with _intact(name):
        if isinstance(data, pa.Buffer) and data[:6].to_pybytes() == b"ARROW1":
            return pa.ipc.open_file(data).read_all()
        file = _opened(data)
        names = [file.schema_arrow.names[k] for k in chosen(file.schema_arrow.names, wanted)]
        rows = rows_before + file.metadata.num_rows
        limits.check("rows", rows, f"{name} has {{}} rows")
        limits.check_memory(rows * len(names) * _CELL_BYTES, f"Reading {name}")
        size = data.size if isinstance(data, pa.Buffer) else os.path.getsize(data)
        limits.check_unpacked(sum(_group_bytes(file)) * len(names) // max(len(file.schema_arrow), 1), size, name)
        return file.read(names)


def read_folder(folder: Path, limits: Limits, wanted: Collection[str] | None) -> Table:
    parts: list[pa.Table] = []
    rows = 0
    for file, keys in _partitions(folder):
        inside = None if wanted is None else {fold(name) for name in wanted} - {fold(key) for key in keys}
        name = str(Path(folder.name, file.relative_to(folder)))
        part = _with_keys(read_columnar(str(file), name, limits, inside, rows), keys)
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
        return from_arrow(pa.concat_tables(parts, promote_options="permissive"), folder.name, wanted)
    except pa.ArrowException as error:
        raise HtsdlError(
            f"The files in {str(folder)!r} disagree on a column's type ({error}). Export them alike."
        ) from None


@dataclass(frozen=True)
class Parts:
    """Files of one schema, each with the keys of its folders. `head` is their first rows."""

    files: list[tuple[Path, dict[str, str]]]
    n_rows: int
    head: Table

    @classmethod
    def of(cls, source: Any, limits: Limits) -> Parts | None:
        """None for any other source, and for whatever `read_columnar` or `read_folder` will refuse."""
        if not isinstance(source, str | os.PathLike):
            return None
        path, n_rows, shapes = Path(os.path.expanduser(source)), 0, []
        try:
            files = list(_partitions(path)) if path.is_dir() else [(path, {})] if path.is_file() else []
            for file, keys in files:
                opened = _opened(str(file))
                limits.check_unpacked(max(_group_bytes(opened), default=0), file.stat().st_size, file.name)
                n_rows += opened.metadata.num_rows
                shapes.append((opened.schema_arrow, list(keys)))
            if not n_rows or n_rows > limits.rows or shapes.count(shapes[0]) < len(shapes):
                return None
            first = next(_opened(str(files[0][0])).iter_batches(_HEAD_ROWS), None)
        except (pa.ArrowException, OSError, ValueError):
            return None
        if first is None:
            return None
        return cls(files, n_rows, from_arrow(_with_keys(pa.table(first), files[0][1]), path.name, None))

    def pieces(self, size: int) -> Iterator[Piece]:
        """Runs of whole row groups, each of half of `size` rows or more."""
        groups: dict[Path, list[int]] = {}
        keys, done, held = dict(self.files), 0, 0
        for file in keys:
            with _intact(file.name):
                metadata = pq.read_metadata(file)
            for k in range(metadata.num_row_groups):
                groups.setdefault(file, []).append(k)
                held += metadata.row_group(k).num_rows
                if held and (2 * held >= size or done + held >= self.n_rows):
                    files = [(each.absolute(), keys[each], own, _stamp(each)) for each, own in groups.items()]
                    yield Piece(self.head.name, files, done, held)
                    groups, done, held = {}, done + held, 0


@dataclass(frozen=True)
class Piece:
    """`n_rows` after the first `skipped` of the table `name`. Each file has its keys, its row groups and its stamp."""

    name: str
    files: list[tuple[Path, dict[str, str], list[int], tuple[int, int] | None]]
    skipped: int
    n_rows: int

    @property
    def is_here(self) -> bool:
        """Whether this process sees the very files that the piece was cut from."""
        return all(_stamp(file) == stamp for file, _, _, stamp in self.files)

    def batches(self, names: Collection[str], size: int) -> Iterator[Table]:
        """The columns `names`, about `size` rows at a time. Each table knows the number of its first row."""
        pending: list[pa.Table] = []
        done = held = 0
        for file, keys, groups, _ in self.files:
            with _intact(file.name):
                opened = _opened(str(file))
                columns = [name for name in opened.schema_arrow.names if name.strip(SPACES) in names]
                for batch in opened.iter_batches(size, groups, columns):
                    pending.append(_with_keys(pa.table(batch), keys))
                    held += len(batch)
                    if 2 * held >= size or done + held == self.n_rows:
                        table = from_arrow(pa.concat_tables(pending), self.name, names)
                        yield replace(table, first=self.skipped + done + 1)
                        pending, done, held = [], done + held, 0


def _stamp(file: Path) -> tuple[int, int] | None:
    try:
        return file.stat().st_size, file.stat().st_mtime_ns
    except OSError:
        return None


def _opened(data: Any) -> pq.ParquetFile:
    metadata = pq.read_metadata(data)
    texts = [each.name for each in metadata.schema.to_arrow_schema() if is_text(each.type)]
    return pq.ParquetFile(data, metadata=metadata, read_dictionary=texts, pre_buffer=False)


def _group_bytes(file: pq.ParquetFile) -> list[int]:
    return [file.metadata.row_group(k).total_byte_size for k in range(file.metadata.num_row_groups)]


@contextmanager
def _intact(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise HtsdlError(f"{name} is damaged or cut short ({quote(error)}). Export or copy it again.") from None


def _partitions(folder: Path) -> Iterator[tuple[Path, dict[str, str]]]:
    """Parquet files in folders such as `store=007/`. Arrow's own discovery would turn that key into the number 7."""
    for file in sorted(folder.rglob("*")):
        steps = file.relative_to(folder).parts
        if not file.is_file() or any(step[0] in "._" and "=" not in step for step in steps):
            continue
        with file.open("rb") as opened:
            if opened.read(4) != b"PAR1" and file.suffix != ".parquet":
                continue
        pairs = (step.partition("=") for step in steps[:-1])
        yield file, {unquote(key): unquote(value) for key, mark, value in pairs if mark}


def _with_keys(part: pa.Table, keys: dict[str, str]) -> pa.Table:
    for key, value in keys.items():
        if key not in part.column_names:
            label = pa.array(["" if value == "__HIVE_DEFAULT_PARTITION__" else value])
            part = part.append_column(key, pa.DictionaryArray.from_arrays(np.zeros(len(part), np.int32), label))
    return part
