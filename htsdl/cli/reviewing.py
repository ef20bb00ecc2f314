"""Finding the forecast that came before this one, and saying how it did."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from htsdl.cli.job import FORMATS, Job
from htsdl.cli.results import is_result
from htsdl.cli.summary import show
from htsdl.data.files.sources import load_table
from htsdl.data.layout.assignment import Request
from htsdl.data.layout.grid import Grid
from htsdl.data.layout.layouts import read_rows
from htsdl.data.notes import Notes, counted
from htsdl.data.parsing.form import Form
from htsdl.errors import HtsdlError
from htsdl.pipeline.backtest import INTERVAL
from htsdl.pipeline.explaining.wording import number, share
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.pipeline import Pipeline
from htsdl.report.review import Review

_NUMBERS = ["mean", *(f"q{end}" for end in INTERVAL)]
_MOVED = 3


def review(job: Job, model: Pipeline, folder: Path, forecast: Forecast) -> Review | None:
    """Against the earlier forecast that this run replaces, or that saved beside the model, or else the model's own.

    None where that has no date or node in common with this run.
    """
    fitted = model.panel_
    if fitted is None:
        return None
    origin = fitted.calendar.dates(fitted.length, 1)[0]
    for place, replaced in ((job.out, True), (folder.parent, False)):
        for path in (place / f"forecast.{suffix}" for suffix in FORMATS):
            # A table that cannot be lined up with today's is another job's.
            with suppress(HtsdlError, TypeError):
                if is_result(path) and (found := _published(path, forecast)) is not None:
                    first = found.dates[0]
                    if origin <= first < forecast.dates[0] if replaced else first == origin:
                        return found if found.scored.any() or found.shared.any() else None
    own = model.predict()
    numbers = np.stack([each.numpy(force=True) for each in (own.mean, *own.quantiles(INTERVAL).unbind(-1))])
    found = Review.of(
        forecast, "the one that the model made when fitted", pd.Index(own.hierarchy.ids), own.dates, numbers
    )
    return found if found.scored.any() or found.shared.any() else None


def _published(path: Path, forecast: Forecast) -> Review | None:
    quiet, zone = _Unlogged(), getattr(forecast.dates, "tz", None)
    counts = not isinstance(forecast.dates, pd.DatetimeIndex)
    form = Form("long", sheet="forecast", date_format="steps" if counts else None, timezone=zone and str(zone))
    table = load_table(path, form, quiet)
    if "span" in table.names or "model" in table.names[table.find("ds", "") :]:
        return None
    names = [name for name in _NUMBERS if name in table.names]
    rows = read_rows(table, Request("nodes", ["unique_id"], time=["ds"], values=names), form, quiet)
    ids, grid = (
        pd.Index(rows.keys["unique_id"].astype(object)),
        Grid.of(rows, np.arange(len(rows.dates)), len(rows.dates)),
    )
    if len(rows.dates) != len(forecast.dates) or ids.isin(forecast.hierarchy.ids).mean() <= 0.5:
        return None
    absent = np.full(len(rows), np.nan)
    numbers = np.stack([grid.fill(rows.values.get(name, absent), np.nan) for name in _NUMBERS])
    return Review.of(forecast, f"that in {Path(path.resolve().parent.name, path.name)}", ids, rows.dates, numbers)


class _Unlogged(Notes):
    """There is nothing to tell about reading a table that htsdl wrote."""

    def _add(self, level: int, text: str) -> None:
        pass


def review_tables(found: Review | None) -> dict[str, pd.DataFrame]:
    tables = {} if found is None else {"accuracy": found.accuracy(), "changes": found.changes()}
    return {name: table for name, table in tables.items() if len(table)}


def review_lines(found: Review | None) -> list[str]:
    if found is None:
        return []
    lines = [f"The previous forecast is {found.source}."]
    if found.scored.any():
        lines.append(f"Against the {counted(int(found.scored.any(0).sum()), 'new step')} of actuals it scored:")
        lines.append(show(found.accuracy_by_level()[["level", "wape", "coverage"]]))
    moved = found.changes().query("change != 0")
    if len(moved := moved[moved.index >= found.hierarchy.n_upper][:_MOVED]):
        named = (
            f"{row.unique_id} {number(row.previous)} to {number(row.mean)} ({share(row.relative, '+')})"
            for row in moved.itertuples()
        )
        lines.append(f"Moved most, over {counted(int(found.shared.any(0).sum()), 'shared step')}: {'; '.join(named)}.")
    return lines
