"""A workbook of forecasts that a person has edited, to a table of overrides."""

from typing import Any

import numpy as np
import pandas as pd

from htsdl.data.panel import Panel
from htsdl.data.writing.edits import changed_cells
from htsdl.errors import HtsdlError
from htsdl.pipeline.periods import Periods


def as_overrides(source: Any, panel: Panel, horizon: int) -> Any:
    """A changed step is a pin, and a changed sum a target `until` its period's end. Other sources pass unchanged."""
    if (edits := changed_cells(source)) is None:
        return source
    calendar, tables = panel.calendar, []
    for by, cells in edits.items():
        dates = calendar.dates(panel.length, horizon)
        if not by:
            columns = calendar.columns(cells["ds"].map(_instant) if calendar.timezone else cells["ds"])
            first = last = columns - panel.length
        else:
            periods = Periods.of(by, dates, panel)
            shares = np.vstack([periods.behind, periods.ahead])
            period = pd.Index(periods.dates.map(_wall)).get_indexer(cells["ds"].map(_wall))
            if (wrong := (period < 0) | (shares[:, period] % 1).any(0)).any():
                raise HtsdlError(
                    f"{source} changes a sum by {by} from {cells['ds'].iloc[wrong.argmax()]}, which is not a run of "
                    "whole steps that this horizon finishes. Undo that, and change single steps."
                )
            inside = shares[:, period] > 0
            first, last = inside.argmax(0) - len(periods.behind), horizon - 1 - inside[::-1].argmax(0)
        reach = calendar.dates(panel.length + first.min(), last.max() - first.min() + 1)
        ends = {"until": reach[last - first.min()]} if any(edits) else {}
        tables.append(cells.assign(ds=reach[first - first.min()], **ends))
    return pd.concat(tables, ignore_index=True)


def _instant(text: str) -> pd.Timestamp:
    stamp = pd.Timestamp(text)
    return stamp.tz_convert("UTC") if stamp.tz else stamp


def _wall(date: Any) -> Any:
    return int(date) if str(date).lstrip("-").isdecimal() else pd.Timestamp(date).tz_localize(None)
