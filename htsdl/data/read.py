"""A table of bottom-level rows to a `Panel`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from htsdl.data.calendar import show_date
from htsdl.data.covariates import covariate_rules, place_covariates
from htsdl.data.layout.assignment import Request
from htsdl.data.layout.frequency import find_calendar
from htsdl.data.layout.grid import Grid, bottom_series
from htsdl.data.layout.layouts import read_rows
from htsdl.data.layout.nesting import infer_formula
from htsdl.data.layout.rows import Rows
from htsdl.data.layout.totals import report_unmarked, without_totals
from htsdl.data.notes import Notes, counted, quote
from htsdl.data.panel import Panel
from htsdl.data.parsing.dates import parse_dates
from htsdl.data.parsing.form import Form, column_names
from htsdl.data.parsing.keys import report_twins
from htsdl.errors import HtsdlError
from htsdl.hierarchy.formula import parse_structure, write_formula
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.options import check_choice, check_count, check_share

# The summing matrix, and what building it takes, for each bottom series and level.
_ENTRY_BYTES = 64


def read(
    source: Any,
    structure: str | Sequence[str | Sequence[str]] | None = None,
    time: str | Sequence[str] | None = None,
    target: str | None = None,
    per: str | None = None,
    *,
    freq: str | int | None = None,
    season: int | None = None,
    end: str | int | None = None,
    gaps: str = "zero",
    duplicates: str = "error",
    totals: str | Sequence[str] = "auto",
    max_estimated: float = 0.5,
    covariates: Mapping[str, str] | Sequence[str] | None = None,
    covariates_path: Any = None,
    metadata: Sequence[str] | None = None,
    layout: str | None = None,
    split: str | Sequence[int] = "/",
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    limits: Mapping[str, float] | None = None,
) -> Panel:
    """Read bottom-level rows from a CSV, xlsx or Parquet file or folder, or a pandas, Polars or Arrow frame.

    What is left at None is inferred, and each guess is logged and kept in the panel's `notes`. Where the table is
    ambiguous, an `HtsdlError` names the option that settles it. Series are sorted by key, whatever the rows' order.

    Args:
        structure: A formula such as `state/store*dept`, where `/` nests and `*` crosses, or a list of levels.
        time: The column of dates, or several such as year and month.
        target: The column to forecast.
        per: A column for each of whose keys there is an independent hierarchy.
        freq: A pandas alias, or a number of steps. Finer rows are summed.
        season: The main cycle, in steps.
        end: The last date of history. Later targets are ignored.
        gaps: What an absent row means after a series has started: `zero`, or `missing` for unobserved.
        duplicates: `error` or `sum`, for rows with the same keys and date.
        totals: For rows marked as totals: `auto` leaves them out if they add up, `drop` always and `keep` never.
            A list gives further keys that mark a total.
        max_estimated: The share of a parent that estimates of unobserved children may make up.
        covariates: Columns known in advance, each with its rule for parents: mean (as in a list), sum, max or min.
            Rows after the target's last date give their values over the horizon.
        covariates_path: A table that holds the covariates instead, by date and by any of the keys.
        metadata: Columns that describe each series, such as a label.
        layout: `long`, or one column for each of the `dates`, or for each of the `series`.
        split: The separator in names such as `CA/store_1`, or the widths of their parts.
        sheet: A workbook's sheet, by name or counted from 1.
        header: The row of column names, counted from 1.
        encoding: A text file's code page.
        delimiter: The mark between a text file's cells.
        decimal: `point` or `comma`.
        date_format: `dayfirst`, `monthfirst`, `yearfirst`, `years`, `steps`, `excel`, `unix` or a strptime pattern.
        timezone: The zone whose clock the times follow.
        limits: New values for any of `Limits`.
    """
    form = Form.of(
        {
            "layout": layout,
            "split": split,
            "sheet": sheet,
            "header": header,
            "encoding": encoding,
            "delimiter": delimiter,
            "decimal": decimal,
            "date_format": date_format,
            "timezone": timezone,
            "limits": limits,
        }
    )
    totals = totals if isinstance(totals, str) else column_names("data.totals", totals)
    _check_options(season, gaps, duplicates, totals, max_estimated)
    notes, rules, per = Notes(), covariate_rules(covariates), _one_name("data.per", per)
    parsed = None if structure is None else parse_structure(structure, form.limits.levels)
    request = Request(
        "history",
        keys=parsed.keys if parsed else None,
        per=per,
        time=column_names("data.time", time),
        target=_one_name("data.target", target),
        values=list(rules) if covariates_path is None else (),
        described=column_names("data.metadata", metadata),
    )
    rows = without_totals(read_rows(source, request, form, notes), totals, notes)
    if parsed is None:
        names = [name for name in rows.keys if name != per]
        formula = write_formula([names]) if rows.from_paths else infer_formula(rows.keys, per)
        parsed = parse_structure(formula, form.limits.levels)
        notes.guess(f"Structure {formula or '[], with no keys'} (data.structure).")
        rows = rows.keyed(rows.keys, [*request.named_keys, *parsed.keys])
    drivers = rows if request.values else None
    if covariates_path is not None:
        wanted = Request("covariates", keys=parsed.keys, per=per, values=list(rules))
        # The two files share their owner's locale, but not their shape.
        own_form = replace(form, layout=None, sheet=None, header=None, delimiter=None)
        drivers = read_rows(covariates_path, wanted, own_form, notes)
        rules = rules or dict.fromkeys(drivers.values, "mean")
        if len(pd.unique(drivers.series.astype(np.int64) * len(drivers.dates) + drivers.date)) < len(drivers):
            drivers.refuse_duplicates("Give each date once, or add the key columns that tell the rows apart.")

    rows = _history(rows, end, bool(request.values), form, notes)
    calendar, columns, length = find_calendar(rows, freq, season, form.limits, notes)
    if not (inside := (columns >= 0) & (columns < length)).all():
        rows, columns = rows.select(inside[rows.date]), columns[inside]
    report_twins(rows.keys, notes)
    form.limits.check_run(len(rows.keys), length)
    form.limits.check_memory(len(rows.keys) * len(parsed.levels) * _ENTRY_BYTES, "Building the hierarchy")
    hierarchy = Hierarchy.from_keys(rows.keys, parsed, per)
    form.limits.check_run(hierarchy.n_nodes, length)

    grid = Grid.of(rows, columns, length)
    if duplicates == "error" and grid.has_duplicates():
        rows.refuse_duplicates(_duplicates_remedy(rows))
    bottom, start = bottom_series(grid, calendar, gaps, per, notes)
    if totals == "auto":
        report_unmarked(rows.keys, bottom, notes)
    placed = place_covariates(drivers, rules, rows.keys, calendar, form.limits, notes) if drivers else {}
    return Panel(
        hierarchy,
        calendar,
        torch.from_numpy(bottom),
        torch.from_numpy(start),
        target=next(iter(rows.values)),
        covariates=placed,
        metadata=None if rows.described.columns.empty else rows.described,
        notes=tuple(notes),
        max_estimated=float(max_estimated),
        limits={name: float(value) for name, value in (limits or {}).items()},
    )


def _check_options(season: object, gaps: object, duplicates: object, totals: object, max_estimated: object) -> None:
    check_choice("data.gaps", gaps, ("zero", "missing"))
    check_choice("data.duplicates", duplicates, ("error", "sum"))
    if isinstance(totals, str):
        check_choice("data.totals", totals, ("auto", "drop", "keep"))
    check_count("data.season", season, 1, None)
    check_share("data.max_estimated", max_estimated)


def _one_name(option: str, value: object) -> str | None:
    names = column_names(option, value)
    if len(names) > 1:
        raise HtsdlError(f"{option} must name one column, but it is {value!r}.")
    return names[0] if names else None


def _history(rows: Rows, end: object, has_covariates: bool, form: Form, notes: Notes) -> Rows:
    """The rows up to `end`, without those that only carry the horizon's covariates."""
    if end is not None:
        kept = _up_to(rows.dates, end, form)
        if not kept.any():
            raise HtsdlError(
                f"data.end is {end}, but {rows.name} starts at {show_date(rows.dates[0])}. Set a later one."
            )
        rows = rows.select(kept[rows.date])
    name, target = next(iter(rows.values.items()))
    empty = np.isnan(target)
    if empty.all():
        raise HtsdlError(f"Column {quote(name)} of {rows.name} has no values. Name another with data.target.")
    last = rows.date[~empty].max() if empty.any() else len(rows.dates) - 1
    if (later := len(rows.dates) - 1 - last) and has_covariates:
        return rows.select(rows.date <= last)
    if later:
        notes.warn(
            f"The last {counted(later, 'date')} of {rows.name} have no values, and forecasts start after them. "
            f"Set data.end={show_date(rows.dates[last])} to forecast them instead."
        )
    return rows


def _up_to(dates: pd.Index, end: object, form: Form) -> np.ndarray:
    """Which dates are not after `end`. A day, month or year takes in all of itself."""
    counted_time = not isinstance(dates, pd.DatetimeIndex)
    text = pa.array([str(end)])
    spelling = "steps" if counted_time else form.date_format if form.date_format in ("dayfirst", "monthfirst") else None
    values, unit = parse_dates(text, Form(date_format=spelling), lambda _: "in data.end", Notes())
    last = values[0]
    if counted_time:
        return np.asarray(dates <= last)
    if not isinstance(last, pd.Timestamp):
        raise HtsdlError(f"data.end is {end!r}, but the table has dates such as {show_date(dates[0])}. Give a date.")
    if last.tz is not None and dates.tz is not None:
        return np.asarray(dates <= last)
    wall, last = dates.tz_localize(None), last.tz_localize(None)
    if last != last.normalize() or ":" in str(end):
        return np.asarray(wall <= last)
    return np.asarray(wall < last + pd.tseries.frequencies.to_offset(unit or "D"))


def _duplicates_remedy(rows: Rows) -> str:
    remedy = "Add the key that tells them apart to data.structure, or set data.duplicates=sum to add them up."
    if isinstance(rows.dates, pd.DatetimeIndex) and rows.dates.tz is None and not rows.dates.is_normalized:
        remedy += " If the clocks went back then, set data.timezone."
    return remedy
