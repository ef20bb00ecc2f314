"""Named columns from any source, before anything is known about what they mean."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from htsdl.data.notes import quote
from htsdl.errors import HtsdlError, choices

SPACES = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"
_GUARDED = re.compile(r"'+[=+\-@\t\r]")


@dataclass(frozen=True)
class Table:
    """Columns are addressed by position, since names may repeat or be empty.

    Row `i` is line `first + i` of its source, or line `lines[i]` once rows have been left out. `delimiter` is set for
    delimited text only. `missing` holds the user's own marks for an unobserved value.
    """

    name: str
    names: list[str]
    columns: list[pa.ChunkedArray]
    first: int = 1
    lines: np.ndarray | None = None
    delimiter: str | None = None
    missing: tuple[str, ...] = ()
    _codes: dict[int, tuple[np.ndarray, pa.Array]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def where(self, row: int) -> str:
        number = self.first + row if self.lines is None else self.lines[row]
        return f"{'line' if self.delimiter else 'row'} {number}"

    def look_up(self, name: str) -> int | None:
        """The column of this name, in any letter case and spacing unless one matches exactly."""
        found = self._by_name.get(fold(name), [])
        found = [column for column in found if self.names[column] == name] or found
        if len(found) > 1:
            raise HtsdlError(f"{self.name} has {len(found)} columns called {quote(name)}. Rename all but one.")
        return found[0] if found else None

    def find(self, name: str, option: str) -> int:
        column = self.look_up(name)
        if column is None:
            known = choices(name, [quote(each)[1:-1] for each in self.names if each])
            raise HtsdlError(f"{self.name} has no column {quote(name)}, which {option} names. {known}")
        return column

    def label(self, column: int) -> str:
        return self.names[column] or f"column_{column + 1}"

    def coded(self, column: int) -> tuple[np.ndarray, pa.Array]:
        """Each row's index into the column's distinct values, and those values."""
        if column not in self._codes:
            self._codes[column] = encode(self.columns[column])
        return self._codes[column]

    def texts(self, column: int) -> tuple[np.ndarray, list[str]]:
        """As `coded`, with the values as trimmed text, empty for a null. Two of them may then be equal."""
        codes, values = self.coded(column)
        texts = as_text(values)
        return codes, [unguard(text) if text[:1] == "'" else text for text in texts] if self.delimiter else texts

    def cells(self, row: int) -> list[str]:
        return [as_text(column.slice(row, 1).combine_chunks())[0] for column in self.columns]

    def select(self, keep: np.ndarray) -> Table:
        """The rows where `keep` is true."""
        lines = self.first + np.flatnonzero(keep) if self.lines is None else self.lines[keep]
        mask = pa.array(keep)
        return replace(self, columns=[column.filter(mask) for column in self.columns], lines=lines)

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for column in range(len(self.names)):
            positions.setdefault(fold(self.label(column)), []).append(column)
        return positions


def encode(column: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """Codes and distinct values, a null among them if the column has one. Some values may be unused."""
    if not len(column):
        return np.zeros(0, dtype=np.int32), pa.array([], getattr(column.type, "value_type", column.type))
    coded = column if pa.types.is_dictionary(column.type) else pc.dictionary_encode(column)
    array = coded.chunk(0) if coded.num_chunks == 1 else coded.combine_chunks()
    codes, values = array.indices.cast(pa.int32()), array.dictionary
    if codes.null_count:
        codes, values = codes.fill_null(len(values)), pa.concat_arrays([values, pa.nulls(1, values.type)])
    return codes.to_numpy(), values


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def as_text(values: pa.Array) -> list[str]:
    values = values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
    if is_text(values.type):
        return list(pc.utf8_trim(values, SPACES).fill_null("").to_numpy(zero_copy_only=False))
    return [cell_text(value) for value in values.to_pylist()]


def cell_text(value: object) -> str:
    """A typed cell as its owner sees it: the key 7 stays 7 when a gap in its column has made it a float."""
    if isinstance(value, float):
        return "" if value != value else str(int(value)) if value.is_integer() else repr(float(value))
    return "" if value is None else str(value).strip(SPACES)


def fold(name: str) -> str:
    """What is left of a name without letter case, spacing and the choice of Unicode form."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def unguard(text: str) -> str:
    """Undo the apostrophe with which `write_table` keeps a spreadsheet from running text as a formula."""
    return text[1:] if _GUARDED.match(text) else text
