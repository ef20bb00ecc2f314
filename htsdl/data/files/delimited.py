"""CSV and its kin. Every cell stays text: what it means is decided later, from its whole column."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from htsdl.data.files.encoding import to_utf8
from htsdl.data.files.margins import SAMPLE_ROWS, find_header, without_foot
from htsdl.data.notes import Notes, quote
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.table import SPACES, Table, unguard
from htsdl.errors import HtsdlError

# On a tie the earlier wins: a comma is the likeliest to stand inside a cell.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "pipes", ",": "commas"}
_DECLARED = re.compile(rb'"?sep=(.)"?[,;]*\s*', re.IGNORECASE)
_CODED = pa.dictionary(pa.int32(), pa.string())
_BLOCK_BYTES = 2**22
_WIDE = 32


def read_delimited(data: Any, name: str, form: Form, notes: Notes) -> Table:
    data = to_utf8(data, form.encoding, name, notes)
    begin = len(codecs.BOM_UTF8) if data[:3] == codecs.BOM_UTF8 else 0
    tail = data[-4096:]
    end = len(data) - len(tail) + len(tail.rstrip(b"\0\x1a"))  # padding, and DOS's end-of-file mark
    lines = _first_lines(data, begin, end, SAMPLE_ROWS + (form.header or 0))
    if lines and re.match(rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\{|\s*\{\s*$|\s*<(\?xml|!doctype|html|table)', lines[0], re.I):
        raise HtsdlError(f"{name} holds JSON, XML or HTML, not a table. Save it as CSV, xlsx or Parquet.")
    texts = [line.decode(errors="replace") for line in lines]
    declared = _DECLARED.fullmatch(lines[0]) if lines else None
    if declared:
        texts[0] = "\n"
    delimiter = form.delimiter or (declared[1].decode() if declared else _find_delimiter(texts, name, notes))
    rows, ends = _split(texts, delimiter)
    if form.header is None:
        header = find_header(rows, name, notes)
    elif (header := int(np.searchsorted(ends, form.header))) >= len(rows) or not rows[header]:
        raise HtsdlError(f"data.header is {form.header}, but that line of {name} is empty or past its end.")
    names = [unguard(cell.strip(SPACES)) for cell in rows[header]]
    body = [row for row in rows[header + 1 :] if row]
    if body and all(len(row) == len(names) + 1 and not row[-1].strip() for row in body):
        names.append("")  # a delimiter ends every row but the header
    begin += sum(map(len, lines[: ends[header]]))
    if begin >= end:
        return Table(name, names, [pa.chunked_array([], pa.string()) for _ in names], delimiter=delimiter)
    form.limits.check_memory(2 * (end - begin), f"Reading {name}")

    # Arrow takes a quote for one only at the very start of a cell.
    if any(f'{delimiter} "' in text for text in texts[ends[header] :]):
        mark = re.escape(delimiter.encode())
        data = re.sub(rb'("[^"]*")(?: +(?=' + mark + rb"|\r|\n))?|(" + mark + rb') +(?=")', rb"\1\2", data[begin:end])
        begin, end = 0, len(data)
    quoted = data.find(b'"', begin, end) >= 0
    kinds = [pa.string() if len(names) > _WIDE or _mostly_distinct(body, k) else _CODED for k in range(len(names))]
    block = max(_BLOCK_BYTES, 8 * max(map(len, lines)))
    table = _parse(pa.py_buffer(data)[begin:end], name, names, kinds, delimiter, quoted, block, ends[header] + 1)
    if quoted and len(table) and b'"' not in tail.rstrip()[-2:] and _swallowed(table):
        raise HtsdlError(
            f"A quote opens on {table.where(len(table) - 1)} of {name} and never closes. Close or remove it."
        )
    return without_foot(table, notes)


def _first_lines(data: Any, begin: int, end: int, count: int) -> list[bytes]:
    size = 2**16
    while True:
        lines: list[bytes] = data[begin : min(begin + size, end)].splitlines(keepends=True)
        if begin + size >= end:
            return lines[:count]
        if len(lines) > count or (size >= 2**20 and len(lines) > count - SAMPLE_ROWS + 10):
            return lines[:-1][:count]
        size *= 4


def _split(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The cells of each row, and the line on which it ends."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    rows, ends = [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        pass  # a cell of absurd length: this is not the delimiter, or a quote is left open
    return rows, ends


def _find_delimiter(lines: list[str], name: str, notes: Notes) -> str:
    """The mark that cuts the most rows into the same number of cells."""

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in _split(lines, delimiter)[0] if len(row) > 1)
        # Marks inside cells, as in 1,5, are missing from the header, which is the one line without figures.
        return max(widths.values(), default=0) + widths.total()

    delimiter = max(_DELIMITERS, key=agreement)
    if not agreement(delimiter):
        if not "".join(lines).strip(SPACES):
            return ","
        raise HtsdlError(
            f"{name} has no commas, semicolons, tabs or pipes between its columns: it starts {quote(lines[0])}. "
            "A table needs a date and a value at least. Name another mark with data.delimiter."
        )
    if delimiter != ",":
        notes.guess(f"Split {name} at {_DELIMITERS[delimiter]} (data.delimiter).")
    return delimiter


def _mostly_distinct(rows: list[list[str]], column: int) -> bool:
    """Whether a column looks like measurements, which are not worth coding while parsing."""
    cells = [row[column] for row in rows if len(row) > column]
    return 2 * len(set(cells)) > len(cells) and all(re.fullmatch(r"(-?\d*\.?\d*(e-?\d+)?)", cell) for cell in cells)


def _parse(
    body: pa.Buffer, name: str, names: list[str], kinds: list[Any], delimiter: str, quoted: bool, block: int, first: int
) -> Table:
    positions = [str(k) for k in range(len(names))]
    ragged: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    def parse(handler: Any) -> list[pa.ChunkedArray]:
        # Empty lines are kept so that rows keep their line numbers, which Arrow knows only on one thread.
        reading = arrow_csv.ReadOptions(column_names=positions, block_size=block, use_threads=handler is None)
        parsing = arrow_csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False, invalid_row_handler=handler
        )
        converting = arrow_csv.ConvertOptions(column_types=dict(zip(positions, kinds)), check_utf8=False)
        return list(arrow_csv.read_csv(pa.BufferReader(body), reading, parsing, converting).columns)

    try:
        return Table(name, names, parse(None), first, delimiter=delimiter)
    except pa.ArrowInvalid:
        try:
            columns = parse(set_aside)
        except pa.ArrowInvalid as error:
            raise HtsdlError(f"Cannot split {name} into rows ({quote(error)}). Look for an unclosed quote.") from None
    mended = []
    for index, text in ragged.items():
        cells = next(iter(_split([text], delimiter)[0]), [text])
        if text.count('"') % 2 and len(text.splitlines()) > 1:
            raise HtsdlError(f"A quote opens on line {first + index} of {name} and never closes. Close or remove it.")
        if any(cell.strip() for cell in cells[len(names) :]):
            raise HtsdlError(
                f"Line {first + index} of {name} has {len(cells)} cells, but the header has {len(names)}: "
                f"{quote(text)}. Quote the cells that hold {delimiter!r}, or set data.delimiter or data.header."
            )
        mended.append(cells + [""] * (len(names) - len(cells)))
    regular = np.ones(len(columns[0]) + len(ragged), dtype=bool)
    regular[list(ragged)] = False
    order = np.where(regular, np.cumsum(regular), len(columns[0]) + np.cumsum(~regular)) - 1
    columns = [
        pa.chunked_array([*column.chunks, pa.array([row[k] for row in mended], column.type)]).take(order)
        for k, column in enumerate(columns)
    ]
    return Table(name, names, columns, first, delimiter=delimiter)


def _swallowed(table: Table) -> bool:
    """Whether the last cell has taken in the rest of the file."""
    return len(table.cells(len(table) - 1)[-1].splitlines()) > 1
