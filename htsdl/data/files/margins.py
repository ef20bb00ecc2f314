"""The titles above a table and the remarks below it, in a text file or a sheet."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from htsdl.data.notes import Notes, counted, few
from htsdl.data.parsing.dates import is_date, is_step
from htsdl.data.parsing.table import SPACES, Table
from htsdl.errors import HtsdlError

SAMPLE_ROWS = 200
_MAX_FOOT = 50
_FIGURE = re.compile(r"[\W\d]*\d[\W\d]*")
_FOOTNOTE = re.compile(r"\W?\d\d?\W?\t\D\S*( \S+){3,}")


def find_header(rows: Sequence[Sequence[str]], name: str, notes: Notes) -> int:
    """The index of the header among a table's first rows: the first about as full as the fullest."""
    cells = [[text for cell in row if (text := cell.strip(SPACES))] for row in rows]
    fullest = max(map(len, cells), default=0)
    if not fullest:
        raise HtsdlError(f"{name} is empty. It needs a header and rows of keys, dates and values.")
    for index, row in enumerate(cells):
        below = cells[index + 1] if index + 1 < len(cells) else []
        if len(row) < fullest:
            names_below = len(below) > len(row) and not any(_FIGURE.fullmatch(cell) for cell in below)
            if len(row) < 2 or 2 * len(row) <= fullest or names_below or not below or row[0].endswith(":"):
                continue
        if row[0].startswith(("# ", "//")) and below and not any(_FIGURE.fullmatch(cell) for cell in below):
            continue
        if any(cells[:index]):
            notes.guess(f"Took row {index + 1} of {name} as the header (data.header).")
        return index
    return next(index for index, row in enumerate(cells) if len(row) == fullest)


def without_foot(table: Table, notes: Notes) -> Table:
    """Leave out the empty rows at the end, and the remarks and legends among them.

    A remark is a single cell that is no date or figure. A legend is rows of words below an empty row or a remark.
    """
    stop, remarks, legend = len(table), list[str](), list[str]()
    for row in range(len(table) - 1, max(0, len(table) - _MAX_FOOT) - 1, -1) if len(table.columns) > 1 else ():
        filled = [cell for cell in table.cells(row) if cell]
        labelled = len(filled) == 2 and (filled[0].endswith(":") or _FOOTNOTE.fullmatch("\t".join(filled)))
        if not labelled and any(is_date(cell) or is_step(cell) or _FIGURE.fullmatch(cell) for cell in filled):
            break
        legend += [" ".join(filled)] if filled else []
        if len(filled) < 2:
            stop, remarks, legend = row, remarks + legend, []
    if remarks:
        notes.warn(f"Left out {counted(len(remarks), 'remark')} below the table: {few(remarks[::-1], shown=2)}.")
    if stop == len(table):
        return table
    lines = None if table.lines is None else np.asarray(table.lines[:stop])
    return Table(table.name, table.names, [each[:stop] for each in table.columns], table.first, lines, table.delimiter)
