"""A table of bottom-level rows to a `Panel`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from htsdl.data.calendar import show_date
from htsdl.data.counting.totals import report_unmarked, without_totals
from htsdl.data.counting.twins import report_twins
from htsdl.data.drivers.placing import Covariates, place_covariates, stated
from htsdl.data.files.database import is_database
from htsdl.data.layout.ahead import Roster, last_observed, only_ahead
from htsdl.data.layout.assignment import Request
from htsdl.data.layout.frequency import find_calendar
from htsdl.data.layout.grid import Grid, bottom_series, suggest_coarser
from htsdl.data.layout.layouts import read_rows
from htsdl.data.layout.nesting import infer_formula
from htsdl.data.layout.roles import TARGET_NAMES
from htsdl.data.layout.rows import Rows
from htsdl.data.notes import Notes, counted, few, quote
from htsdl.data.parsing.dates import parse_dates
from htsdl.data.parsing.form import Form, column_names
from htsdl.data.parsing.keys import show_keys
from htsdl.data.parsing.table import fold
from htsdl.errors import HtsdlError
from htsdl.hierarchy.formula import parse_structure, write_formula
from htsdl.options import check_choice, check_count, check_share

if TYPE_CHECKING:
    from htsdl.data.panel import Panel

# The summing matrix, and what building it takes, for each bottom series and level.
_ENTRY_BYTES = 64


def read(
    source: Any,
    structure: str | Sequence[str | Sequence[str]] | None = None,
    time: str | Sequence[str] | None = None,
    target: str | None = None,
    per: str | None = None,
    *,
    query: str | None = None,
    freq: str | int | None = None,
    season: int | None = None,
    end: str | int | None = None,
    gaps: str = "zero",
    duplicates: str = "error",
    totals: str | Sequence[str] = "auto",
    max_estimated: float = 0.5,
    covariates: Covariates | None = None,
    covariates_path: Any = None,
    holidays: str | None = None,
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
    missing: Sequence[str | float] | None = None,
    limits: Mapping[str, float] | None = None,
) -> Panel:
    """Read bottom-level rows from a CSV, xlsx or Parquet file or folder, a database's URL, or a data frame.

    What is left at None is inferred, and each guess is logged and kept in the panel's `notes`. Where the table is
    ambiguous, an `HtsdlError` names the option that settles it. Series are sorted by key, whatever the rows' order.

    Without `structure`, the keys are the columns that tell apart the rows of one date or that stay the same within a
    series. A key nests in another if each of its values occurs under only one of the other's; all else is crossed. A
    key with a single value, or an id that only spells out the other keys, becomes metadata. Column names match in any
    letter case and spacing; in a formula, put backticks round one that holds a slash or a star.

    Args:
        source: A path, a database's URL, or a pandas, Polars or Arrow frame.
        structure: A formula such as `state/store*dept`, where `/` nests and `*` crosses, or a list of levels.
        time: The column of dates, or several such as year and month.
        target: The column to forecast.
        per: A column for each of whose keys there is an independent hierarchy.
        query: For a database, a SELECT or the name of a table.
        freq: A pandas alias, or a number of steps. Finer rows are summed.
        season: The main cycle, in steps.
        end: The last date of history; `2024-03` takes in all of March. Later targets are ignored.
        gaps: What an absent row means after a series has started: `zero`, or `missing` for unobserved.
        duplicates: `error` or `sum`, for rows with the same keys and date.
        totals: `auto` leaves out the series that are sums of others, `drop` also those marked as totals that do not
            add up, and `keep` none. A list gives further keys that mark a total.
        max_estimated: The share of a parent that estimates of unobserved children may make up.
        covariates: Columns known in advance. Rows after the target's last date give their values over the horizon.
            A mapping states a kind (flag, price, number or text), a rule for parents (size, mean, sum, max or min),
            or a list of both. Kinds are otherwise inferred, and a parent weighs its children by size.
        covariates_path: A table that holds the covariates instead, by date and by any of the keys.
        holidays: A country such as `DE`, a subdivision such as `DE-BY`, or a column that holds such codes.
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
        missing: More marks for an unobserved value, such as `x` or -999.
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
            "query": query,
            "missing": missing,
            "limits": limits,
        }
    )
    if query is not None and not is_database(source):
        raise HtsdlError("data.query needs a database. Give a URL such as sqlite:///sales.db as data.path.")
    totals = totals if isinstance(totals, str) else column_names("data.totals", totals)
    _check_options(season, gaps, duplicates, totals, max_estimated)
    notes, (rules, kinds), per = Notes(), stated(covariates), _one_name("data.per", per)
    if holidays is not None and not (isinstance(holidays, str) and holidays.strip()):
        raise HtsdlError(
            f"data.holidays must be one country, subdivision or column, such as DE or DE-BY, not {holidays!r}."
            + " Put Norway's NO in quotes." * (holidays is False)
        )
    parsed = None if structure is None else parse_structure(structure, form.limits.levels)
    request = Request(
        "history",
        keys=parsed.keys if parsed else None,
        per=per,
        time=column_names("data.time", time),
        target=_one_name("data.target", target),
        values=list(rules) if covariates_path is None else (),
        described=column_names("data.metadata", metadata),
        kinds=kinds,
        regions=holidays,
    )
    rows = without_totals(read_rows(source, request, form, notes), totals, notes, per)
    if parsed is None:
        names = [name for name in rows.keys if name != per]
        formula = write_formula([names]) if rows.from_paths else infer_formula(rows.keys, per)
        parsed = parse_structure(formula, form.limits.levels)
        notes.guess(f"Structure {formula or '[], with no keys'} (data.structure).")
        rows = rows.keyed(rows.keys, [*request.named_keys, *parsed.keys])
    drivers = rows if request.values else None
    if rows.running_on and covariates_path is None:
        notes.warn(
            f"{few(rows.running_on)} went on after the last value of {quote(next(iter(rows.values)))}, as drivers do. "
            f"To use them, set data.covariates=[{','.join(rows.running_on[:20])}]."
        )
    if covariates_path is not None:
        wanted = Request("covariates", keys=parsed.keys, per=per, values=list(rules), kinds=kinds)
        # The two files share their owner's locale, but not their shape.
        own_form = replace(form, layout=None, sheet=None, header=None, delimiter=None, query=None)
        drivers = read_rows(covariates_path, wanted, own_form, notes)
        rules = rules or dict.fromkeys(drivers.values, "size")
        if len(pd.unique(drivers.series.astype(np.int64) * len(drivers.dates) + drivers.date)) < len(drivers):
            drivers.refuse_duplicates("Give each date once, or add the key columns that tell the rows apart.")

    # A target that was told from the other columns by where it stops has its history end there.
    stops = rows.running_on and target is None and fold(next(iter(rows.values))) not in TARGET_NAMES
    whole, rows = rows, replace(rows, values=dict([next(iter(rows.values.items()))]))
    rows = _history(rows, end, bool(request.values or stops), form, notes)
    calendar, columns, length = find_calendar(rows, freq, season, form.limits, notes)
    if not (inside := (columns >= 0) & (columns < length)).all():
        rows, columns = rows.select(inside[rows.date]), columns[inside]
    roster = Roster.of(whole, rows, calendar, length)
    report_twins(roster.keys, notes)
    form.limits.check_run(len(roster.keys), length)
    form.limits.check_memory(len(roster.keys) * len(parsed.levels) * _ENTRY_BYTES, "Building the hierarchy")

    grid = Grid.of(rows, columns, length)
    if duplicates == "error" and grid.has_duplicates():
        rows.refuse_duplicates(_duplicates_remedy(rows))
    bottom, start = bottom_series(grid, calendar, gaps, per, notes)
    if freq is None and gaps == "zero":
        suggest_coarser(grid, start, calendar, notes)
    if totals == "auto":
        report_unmarked(rows.keys, bottom, notes)
    bottom, start = roster.place(bottom, start)
    if roster.planned is not None:
        notes.guess(
            f"Took {np.count_nonzero(roster.planned >= 0):,} series with only future rows as yet to start, such as "
            f"{show_keys(roster.keys, int(roster.planned.argmax()))}."
        )
    name = next(iter(rows.values))
    del grid, rows, whole
    placed = place_covariates(drivers, rules, kinds, roster, calendar, form.limits, notes) if drivers else {}
    # Imported last, so that a mistake in the table is reported without waiting for torch.
    from htsdl.data.assembly import assemble

    fields = {"target": name, "notes": tuple(notes), "max_estimated": float(max_estimated)}
    changed = {limit: float(value) for limit, value in (limits or {}).items()}
    return assemble(roster, parsed, per, calendar, bottom, start, placed, holidays, limits=changed, **fields)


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
    """The rows up to `end`, without those that only carry the horizon's covariates or announce a series."""
    has_plans = only_ahead(rows, last_observed(rows)).any()
    if end is not None:
        kept = _up_to(rows.dates, end, form)
        if not kept.any():
            raise HtsdlError(
                f"data.end is {end}, but {rows.name} starts at {show_date(rows.dates[0])}. Set a later one."
            )
        rows = rows.select(kept[rows.date])
    name, last = next(iter(rows.values)), last_observed(rows)
    if last < 0:
        raise HtsdlError(f"Column {quote(name)} of {rows.name} has no values. Name another with data.target.")
    if (later := len(rows.dates) - 1 - last) and (has_covariates or has_plans):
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
