"""Spreadsheets: xlsx, and also xls, xlsb and ods. Formulas are never run; their saved results are read."""

from __future__ import annotations

import datetime
import html
import io
import os
import re
import zipfile
from typing import Any

import pyarrow as pa

from htsdl.data.files.margins import SAMPLE_ROWS, find_header, without_foot
from htsdl.data.files.unpack import CHUNK_BYTES, ZIP, unpacking
from htsdl.data.limits import Limits
from htsdl.data.notes import Notes, few, quote
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.table import Table, cell_text, fold
from htsdl.errors import HtsdlError, choices

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
_CELL_BYTES = 80


def read_workbook(data: bytes, name: str, form: Form, notes: Notes) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    if data.startswith(ZIP):
        _check_size(data, name, form.limits)
    try:
        sheet = _choose_sheet(CalamineWorkbook.from_filelike(io.BytesIO(data)), form.sheet, name, notes)
        rows = sheet.to_python(skip_empty_area=False) if sheet.height else []
    except CalamineError as error:
        raise HtsdlError(f"{name} is not a workbook that can be read ({error}). Save it again as xlsx.") from None
    name = f"sheet {quote(sheet.name)} of {name}"
    if form.header is None:
        header = find_header([[_text(cell) for cell in row] for row in rows[:SAMPLE_ROWS]], name, notes)
    elif (header := form.header - 1) >= len(rows):
        raise HtsdlError(f"data.header is {form.header}, but {name} has {len(rows)} rows.")
    # A key or date merged down several rows belongs to each of them.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if header < top < len(rows) and left < len(rows[top]) and not isinstance(rows[top][left], float):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    names = [_text(cell) for cell in rows[header]]
    columns = [_column([row[k] for row in rows[header + 1 :]]) for k in range(len(names))]
    return without_foot(Table(name, names, columns, first=header + 2), notes)


def sheet_names(path: str | os.PathLike[str]) -> list[str]:
    """Those of an xlsx file, read without opening any sheet."""
    with unpacking(str(path)), zipfile.ZipFile(os.path.expanduser(path)) as archive:
        listing = archive.open("xl/workbook.xml").read(CHUNK_BYTES).decode(errors="replace")
    return [html.unescape(name) for name in re.findall(r'<(?:\w+:)?sheet [^>]*?\bname="([^"]*)"', listing)]


def _check_size(data: bytes, name: str, limits: Limits) -> None:
    """Unpack once without keeping anything, since the parser trusts the sizes and holds each sheet as a full grid."""
    with unpacking(name):
        archive = zipfile.ZipFile(io.BytesIO(data))
        limits.check_unpacked(sum(member.file_size for member in archive.infolist()), len(data), name)
        for member in archive.infolist():
            height, letters = 0, {b"A"}
            with archive.open(member) as stream:
                while chunk := stream.read(CHUNK_BYTES):
                    if cells := _FILLED_CELL.findall(chunk):
                        height = max(height, max(int(row[:12]) for _, row in cells))
                        letters.update(column for column, _ in cells)
            last = max(letters, key=lambda column: (len(column), column))
            width = sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(last[::-1]))
            limits.check_memory(
                height * width * _CELL_BYTES, f"A sheet of {name} reaches {last.decode()}{height}, so it"
            )


def _choose_sheet(book: Any, wanted: str | int | None, name: str, notes: Notes) -> Any:
    names = book.sheet_names
    if wanted is not None:
        named = [each for each in names if each == wanted] or [
            each for each in names if fold(each) == fold(str(wanted))
        ]
        if named:
            return book.get_sheet_by_name(named[0])
        if isinstance(wanted, int) and 1 <= wanted <= len(names):
            return book.get_sheet_by_name(names[wanted - 1])
        raise HtsdlError(f"{name} has no sheet {quote(wanted)} (data.sheet). {choices(str(wanted), names)}")
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    shown = [
        book.get_sheet_by_name(each.name)
        for each in book.sheets_metadata
        if each.visible == SheetVisibleEnum.Visible and each.typ == SheetTypeEnum.WorkSheet
    ]
    tables = [sheet for sheet in shown if sheet.height > 1 and sheet.width > 1]
    if len(tables) > 1:
        tables = [sheet for sheet in tables if _holds_figures(sheet)] or tables
    if not tables:
        raise HtsdlError(f"{name} has no sheet with a table. It needs a header and rows of keys, dates and values.")
    if len(tables) > 1:
        listed = few(sheet.name for sheet in tables)
        raise HtsdlError(f"{name} has {len(tables)} sheets with a table ({listed}). Choose one with data.sheet.")
    if len(names) > 1:
        notes.guess(f"Read sheet {quote(tables[0].name)} of {name}, the only one with a table (data.sheet).")
    return tables[0]


def _holds_figures(sheet: Any) -> bool:
    rows = sheet.to_python(nrows=SAMPLE_ROWS)
    return sum(any(re.match(r"\W?\d", _text(cell)) for cell in row) for row in rows) > 2


def _column(cells: list[Any]) -> pa.ChunkedArray:
    if all(type(cell) in (float, int) or cell == "" for cell in cells):
        return pa.chunked_array([pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())])
    return pa.chunked_array([pa.array([_text(cell) for cell in cells], pa.string())])


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        # A time is stored as a fraction of a day, which is a little off.
        cell = (cell + datetime.timedelta(milliseconds=500)).replace(microsecond=0)
    return cell_text(cell)
