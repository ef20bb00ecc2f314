"""Result tables to one workbook that a person can read and edit.

Each table has a sheet, and each forecast another with its means by date. Keys stay text, and times follow the data's
wall clock. Hidden sheets keep the means as written, by which edits are found. A forecast of more than 1,048,575 rows
is refused before fitting; another table that long is written as CSV.
"""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from htsdl.errors import HtsdlError

log = logging.getLogger(__name__)

MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = 1_048_575, 16_384, 32_767
BY_DATE, AS_WRITTEN = " by date", "as written"
"""The ending of a sheet with dates as columns, and the beginning of a hidden one against which edits are found."""
_EPOCH, _EARLIEST = pd.Timestamp("1899-12-30"), pd.Timestamp("1900-03-01")
_FROZEN_WIDTH = 70
_SHARES = ("wape", "coverage", "relative")


def check_rows(count: int, table: str) -> None:
    if count > MOST_ROWS:
        raise HtsdlError(
            f"The {table} table would have {count:,} rows, and a sheet holds {MOST_ROWS:,}. Use format=csv or "
            "format=parquet, or a shorter horizon or fewer levels."
        )


def write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """A sheet for each table, and after each forecast one of its means with a column for each date."""
    import xlsxwriter

    options = {"constant_memory": True, "use_zip64": True, "strings_to_formulas": False, "strings_to_urls": False}
    book, originals = xlsxwriter.Workbook(path, options), dict[str, pd.DataFrame]()
    for name, table in tables.items():
        check_rows(len(table), name)
        _write_sheet(book, name, table, False)
        if name.startswith("forecast") and (wide := _by_date(table)) is not None:
            sheet = _write_sheet(book, name + BY_DATE, wide, True)
            if not originals:
                sheet.activate()
            originals[AS_WRITTEN + name.removeprefix("forecast")] = wide.iloc[:, list(wide).index("unique_id") :]
    for name, original in originals.items():
        _write_sheet(book, name, original, True).hide()
    try:
        book.close()
    except xlsxwriter.exceptions.FileCreateError as error:
        raise error.args[0] from None


def _by_date(table: pd.DataFrame) -> pd.DataFrame | None:
    """None where the dates are too many for a sheet's columns."""
    if not {"unique_id", "ds", "mean"} <= set(table) or table.empty:
        return None
    table = table[table["span"] == table["span"].min()] if "span" in table else table
    labels = [name for name in ("model",) if name in table.columns[list(table).index("ds") :]]
    names = [*table.columns[: list(table).index("unique_id") + 1], *labels]
    row = table.groupby(["unique_id", *labels], sort=False, dropna=False).ngroup()
    column, dates = pd.factorize(table["ds"], sort=True)
    if len(names) + len(dates) > _MOST_COLUMNS:
        log.warning("The %s dates are too many for a sheet with a column for each.", f"{len(dates):,}")
        return None
    means = np.full((row.max() + 1, len(dates)), np.nan)
    means[row, column] = table["mean"]
    heads = table.loc[~row.duplicated(), names].reset_index(drop=True)
    return pd.concat([heads, pd.DataFrame(means, columns=dates.astype(object))], axis=1)


def _write_sheet(book: Any, title: str, frame: pd.DataFrame, wide: bool) -> Any:
    sheet, names = book.add_worksheet(re.sub(r"[\[\]:*?/\\]", "_", title)[:31]), list(frame)
    n_labels = sum(isinstance(name, str) for name in names) if wide else 0
    heading = {"bold": True, "bg_color": "#E9EDF1", "bottom": 1}
    shared = _number_format(frame.iloc[:, n_labels:].to_numpy(float)) if wide else None
    columns, writers, widths = [], [], []
    for k, name in enumerate(names):
        column = frame.iloc[:, k]
        cells, pattern, width = _cells(column)
        pattern = shared if shared and k >= n_labels else "0.0%" if name in _SHARES and pattern != "@" else pattern
        # A filter's button takes about three letters of its header.
        widths.append(min(max(width, len(str(name)[: 30 if isinstance(name, str) else 10]) + 3) + 1.5, 80))
        hidden = wide and name == "unique_id" and k > 1
        sheet.set_column(k, k, widths[-1], book.add_format({"num_format": pattern}), {"hidden": hidden})
        widths[-1] *= not hidden
        columns.append(cells)
        writers.append(_text_writer(sheet) if pattern == "@" else sheet.write_number)
    # An indent keeps a header clear of its filter's button.
    over_numbers = heading | {"align": "right", "indent": 2}
    headers = book.add_format(heading), book.add_format(over_numbers)
    for k, name in enumerate(names[:n_labels] if wide else names):
        _text_writer(sheet)(0, k, str(name), headers[writers[k] == sheet.write_number])
    if wide:
        cells, pattern, width = _cells(pd.Series(names[n_labels:]))
        header = book.add_format(over_numbers | {"num_format": pattern})
        for k, cell in enumerate(cells, n_labels):
            sheet.write(0, k, cell, header)
            if width + 4 > widths[k]:
                sheet.set_column(k, k, width + 4, book.add_format({"num_format": shared}))
    for row, line in enumerate(zip(*columns), 1):
        for k, cell in enumerate(line):
            if cell is not None:
                writers[k](row, k, cell)
    sheet.freeze_panes(1, int(np.searchsorted(np.cumsum(widths[:n_labels]), _FROZEN_WIDTH)))
    sheet.autofilter(0, 0, len(frame), len(names) - 1)
    sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
    sheet.set_landscape()
    sheet.repeat_rows(0)
    if n_labels:
        sheet.repeat_columns(0, n_labels - 1)
    elif not wide:
        sheet.fit_to_pages(1, 0)
    return sheet


def _text_writer(sheet: Any) -> Callable[..., object]:
    def write(row: int, column: int, text: str, *style: Any) -> None:
        if text.startswith("<r>") and text.endswith("</r>"):  # which the library would take for its own markup
            sheet.write_rich_string(row, column, text[0], text[1], text[2:], *style)
        else:
            sheet.write_string(row, column, text, *style)

    return write


def _cells(column: pd.Series) -> tuple[list[Any], str, int]:
    """A column's cells, None where empty, with their number format and their width in letters."""
    if pd.api.types.is_datetime64_any_dtype(column):
        wall = column.dt.tz_localize(None)
        # A sheet has no zones, and so no way but text to tell the two hours apart when the clocks go back.
        if wall.nunique() == column.nunique() and not (wall < _EARLIEST).any():
            timed, seconds = (wall.dropna() != wall.dropna().dt.normalize()).any(), wall.dt.second.any()
            pattern = "yyyy-mm-dd" + " hh:mm" * bool(timed) + ":ss" * bool(seconds)
            days = (wall - _EPOCH) / pd.Timedelta(days=1)
            return days.astype(object).where(days.notna(), None).tolist(), pattern, len(pattern)
    elif pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        pattern = "0" if pd.api.types.is_integer_dtype(column) else _number_format(values)
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        width = min(len(f"{-largest:,.0f}"), 20) + len(pattern.partition(".")[2]) + 1
        return [value if math.isfinite(value) else None for value in values.tolist()], pattern, width
    codes, values = pd.factorize(column)
    texts = [str(value) for value in values]
    if (width := max(map(len, texts), default=0)) > _LONGEST_TEXT:
        raise HtsdlError(f"Column {column.name!r} has a text too long for a cell. Shorten it, or use format=csv.")
    return np.array([*texts, None], dtype=object)[codes].tolist(), "@", width


def _number_format(values: np.ndarray) -> str:
    """Enough decimals to show about three digits of a typical value."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    typical = float(np.median(sizes)) if len(sizes) else 1.0
    if not 1e-4 <= typical < 1e14:
        return "0.00E+00"
    return ("#,##0." + "0" * max(0, 2 - int(np.floor(np.log10(typical))))).rstrip(".")
