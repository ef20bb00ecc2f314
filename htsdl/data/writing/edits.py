"""The cells that a person has changed in a workbook of forecasts."""

from __future__ import annotations

import os
import zipfile
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from htsdl.data.files.sources import load_table
from htsdl.data.files.workbook import sheet_names
from htsdl.data.notes import Notes, counted, quote
from htsdl.data.parsing.dates import is_date, is_step
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.numbers import read_numbers
from htsdl.data.parsing.table import Table
from htsdl.data.writing.sheets import AS_WRITTEN, BY_DATE
from htsdl.errors import HtsdlError

# A spreadsheet saves 15 digits.
_SAME = 1e-12


def changed_cells(source: Any) -> dict[str, pd.DataFrame] | None:
    """The `unique_id`, `ds` and `value` of each changed mean, by the period that it sums: `""` for single steps.

    None unless `source` is a workbook that htsdl wrote.
    """
    notes, names = Notes(), []
    if isinstance(source, str | os.PathLike) and os.path.isfile(os.path.expanduser(source)):
        with suppress(HtsdlError, KeyError, OSError, zipfile.BadZipFile):
            names = sheet_names(source)
    if AS_WRITTEN not in names:
        return None
    found, moved = dict[str, pd.DataFrame](), False
    for ending in [name.removeprefix(AS_WRITTEN) for name in names if name.startswith(AS_WRITTEN)]:
        shown = [name for name in (f"forecast{ending}", f"forecast{ending}{BY_DATE}") if name in names]
        tables = [load_table(source, Form(sheet=name), Notes()) for name in (AS_WRITTEN + ending, *shown)]
        moved |= any("moved" in table.names for table in tables)
        before, *sheets = (_means(table, notes) for table in tables)
        cells = pd.concat([before[:0], *sheets]).dropna(subset="value")
        cells = cells.merge(before.rename(columns={"value": "before"}), how="left", on=["unique_id", "ds"])
        edits = cells[~np.isclose(cells["value"], cells.pop("before"), rtol=_SAME, atol=0)].drop_duplicates()
        if (twice := edits.duplicated(["unique_id", "ds"])).any():
            node, date = edits.loc[twice.idxmax(), ["unique_id", "ds"]]
            raise HtsdlError(f"{source} changes {quote(node)} on {date} to two different values. Keep one of them.")
        found |= {ending.removeprefix("_"): edits} if len(edits) else {}
    if not found:
        raise HtsdlError(
            f"No forecast was changed in {source}. Type over cells of the sheet 'forecast{BY_DATE}', or of the column "
            "mean of the sheet 'forecast', and save the workbook."
        )
    notes.guess(f"Took the {counted(sum(map(len, found.values())), 'changed cell')} of {source} as overrides.")
    if moved:
        notes.warn(f"{source} was itself made with overrides, which are not repeated. Edit the first to keep them.")
    return found


def _means(table: Table, notes: Notes) -> pd.DataFrame:
    """`unique_id`, `ds` as text and `value`, from a long sheet or from one by date."""
    if (ids := table.look_up("unique_id")) is None:
        raise HtsdlError(f"{table.name} has lost its column unique_id, which names the rows. Put it back.")
    nodes, form = _texts(table, ids), Form()
    if (time := table.look_up("ds")) is not None:
        values = read_numbers(table, [table.find("mean", "a forecast")], form, notes)[0]
        frame = pd.DataFrame({"unique_id": nodes, "ds": _texts(table, time), "value": values})
        if (span := table.look_up("span")) is not None:
            spans = read_numbers(table, [span], form, notes)[0]
            frame = frame[spans == np.nanmin(spans)]
    else:
        dated = [k for k, name in enumerate(table.names) if k > ids and (is_date(name) or is_step(name))]
        if not dated:
            raise HtsdlError(f"{table.name} has lost its dates. Put them back.")
        dates, values = np.array(table.names, dtype=object)[dated], read_numbers(table, dated, form, notes).ravel()
        frame = pd.DataFrame({"unique_id": np.tile(nodes, len(dated)), "ds": dates.repeat(len(table)), "value": values})
    # A row without a name is a person's own sum or remark.
    return frame[frame["unique_id"] != ""].assign(ds=frame["ds"].str.removesuffix(" 00:00:00"))


def _texts(table: Table, column: int) -> np.ndarray:
    codes, texts = table.texts(column)
    return np.array(texts, dtype=object)[codes]
