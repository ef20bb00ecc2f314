"""Long tables, tables with a column for each date and tables with a column for each series, to `Rows`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from htsdl.data.counting.totals import mentions_total
from htsdl.data.counting.twins import join_twins
from htsdl.data.files.database import is_database
from htsdl.data.files.sources import load_table
from htsdl.data.layout import roles
from htsdl.data.layout.ahead import last_observed
from htsdl.data.layout.assignment import Assignment, Request
from htsdl.data.layout.batches import read_batches
from htsdl.data.layout.rows import Rows
from htsdl.data.notes import Notes, counted, few, quote
from htsdl.data.parsing.dates import parse_dates
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.keys import categories, group, group_keys, take_keys
from htsdl.data.parsing.labels import read_covariate
from htsdl.data.parsing.numbers import kind_of, read_numbers
from htsdl.data.parsing.paths import PATH
from htsdl.errors import HtsdlError


def read_rows(source: Any, request: Request, form: Form, notes: Notes) -> Rows:
    """The one reader behind every table that htsdl takes. A history's target comes first in its values."""
    wanted = None
    if request.keys is not None and request.time and request.target and form.layout in (None, "long"):
        names = [*request.named_keys, *request.time, request.target, *request.values, *request.described]
        names += [request.regions] if request.regions else []
        wanted = None if any(map(roles.is_reserved, request.named_keys)) else names
    batched = read_batches(
        source, request, form, notes, lambda table, asked, own: _Reader(table, asked, form, own).read()
    )
    rows = batched or _Reader(load_table(source, form, notes, wanted), request, form, notes).read()
    if not len(rows):
        raise HtsdlError(f"{rows.name} has no values. It needs rows of keys, dates and numbers.")
    if (batched or wanted) and _may_have_drivers(rows, request) and not is_database(source):
        # Columns that nobody asked for may be unreadable, and a stream cannot be read twice.
        with suppress(HtsdlError):
            rows = _Reader(load_table(source, form, notes), request, form, notes).read()
    return join_twins(rows.in_zone(form.timezone) if form.timezone else rows, notes)


def _may_have_drivers(rows: Rows, request: Request) -> bool:
    """Whether a history that names no covariates has rows after its last value."""
    return request.kind == "history" and not request.values and 0 <= last_observed(rows) < len(rows.dates) - 1


class _Reader(Assignment):
    """Tells the layout, and reads the values as it arranges them."""

    def read(self) -> Rows:
        table, request = self.table, self.request
        for name in request.named_keys:
            spellings = (f"key_{name}", name) if roles.is_reserved(name) else (name, f"key_{name}")
            if (column := next((k for each in spellings if (k := table.look_up(each)) is not None), None)) is not None:
                self.keys[name] = self.claim(column, "data.per" if name == request.per else "data.structure")
        for name in request.described:
            self.claimed.setdefault(table.find(name, "data.metadata"), "data.metadata")
        if headers := self.date_headers():
            return self.by_date(headers)
        self.time = [table.find(name, "data.time") for name in request.time] or self.guess_time()
        for column in self.time:
            self.claim(column, "data.time")
        roles.check_header(table, self.time[0])
        self.table = self.dated_rows()
        return self.by_series(columns) if (columns := self.series_columns()) else self.long()

    def date_headers(self) -> list[int]:
        """The columns that each hold one date. Empty for any other layout."""
        table, layout = self.table, self.form.layout
        if layout is None and self.request.time and table.look_up(self.request.time[0]) is not None:
            return []
        headers, certain = roles.date_headers(table) if layout in (None, "dates") else ([], False)
        headers = [column for column in headers if column not in self.claimed]
        if layout == "dates" and not headers:
            raise HtsdlError(
                f"data.layout is dates, but no column of {table.name} is named by one: {few(table.names)}."
            )
        if layout is None and headers:
            if len(headers) < 2 or (not certain and roles.find_time(table, list(self.claimed))):
                return []
            self.notes.guess(f"Read {table.name} as one column for each date (data.layout).")
        return headers

    def series_columns(self) -> list[int]:
        """The columns that each hold one series. Empty for a long table."""
        table, request = self.table, self.request
        if self.form.layout is None:
            keys_elsewhere = (
                request.kind != "covariates" and not self.keys and (request.keys is None or self.absent_keys)
            )
            named = [name for name in ([request.target] if request.kind == "history" else request.values) if name]
            if not keys_elsewhere or any(table.look_up(name) is not None for name in named):
                return []
            dates = group([(table.coded(each)[0], len(table.coded(each)[1])) for each in self.time], len(table))[1]
            if len(dates) < len(table) or roles.named_target(table, self.free) is not None:
                return []
        elif self.form.layout != "series":
            return []
        others = [table.find(name, "data.covariates") for name in request.values if request.kind == "history"]
        free = [column for column in self.free if column not in others]
        numeric = set(roles.find_values(table, free))
        columns = [each for each in free if each in numeric or (table.names[each] and kind_of(table, each) != "empty")]
        if self.form.layout is None:
            if len(numeric) < 2 or 2 * len(numeric) <= len(columns) or table.look_up(PATH) is not None:
                return []
            self.notes.warn(
                f"Read each column of {table.name} as a series: {few(map(table.label, columns), shown=3)} "
                "(data.layout, or data.target for one of them)."
            )
        if not columns:
            raise HtsdlError(f"data.layout is series, but {table.name} has no columns besides its keys and dates.")
        return columns

    def long(self) -> Rows:
        table, request = self.table, self.request
        option = "data.covariates" if request.kind != "nodes" else "the list of value columns"
        values = {name: self.claim(table.find(name, option), option) for name in request.values}
        target = None
        if request.kind == "history":
            target = (
                table.find(request.target, "data.target") if request.target else roles.named_target(table, self.free)
            )
            if target is not None:
                self.claim(target, "data.target")
        date, dates, unit = self.row_dates()
        keys, described, series, from_paths = self.row_series((date, len(dates)))
        if request.kind == "history":
            target = roles.only_value(table, self.free, date) if target is None else target
            if request.target is None and table.label(target) != "y":
                self.notes.guess(f"Took {quote(table.label(target))} as the target (data.target).")
            values = {request.target or table.label(target): target, **values}
        elif not values:
            columns = roles.find_values(table, self.free) or [roles.only_value(table, self.free)]
            values = {table.label(column): column for column in columns}
        numbers, labels = self.values_of(values)
        where = replace(table, columns=[]).where  # the columns are not kept alive for the sake of messages
        rows = Rows(table.name, keys, described, dates, series, date, numbers, where, unit, from_paths, labels)
        if not _may_have_drivers(rows, request):
            return rows
        free = [column for column in self.free if column != target and table.label(column) not in described]
        found = roles.running_on(table, free, (series, len(keys)), date, last_observed(rows))
        return replace(rows, running_on=tuple(map(table.label, found)))

    def values_of(self, columns: dict[str, int]) -> tuple[dict[str, np.ndarray], dict[str, tuple[str, ...]]]:
        """Each column's values, and the labels of those covariates that are text."""
        request, values, labels = self.request, {}, {}
        for name, column in columns.items():
            is_covariate = request.kind == "covariates" or (request.kind == "history" and name in request.values)
            kind = request.kinds.get(name) if is_covariate else "number"
            values[name], labels[name] = read_covariate(self.table, column, kind, self.form, self.notes)
        return values, {name: each for name, each in labels.items() if each}

    def by_date(self, headers: list[int]) -> Rows:
        table, request = self.table, self.request
        if len(request.values) > (request.kind != "history"):
            raise HtsdlError(
                f"{table.name} has a column for each date, so it holds one quantity and not {few(request.values)} too. "
                "Give covariates in a table of their own, data.covariates_path."
            )
        self.claimed |= dict.fromkeys(self.flags_among(headers), "")
        between = [each for each in self.free if headers[0] < each < headers[-1] and table.names[each]]
        if strays := [
            table.names[each] for each in sorted(set(between) - set(headers)) if not mentions_total(table.names[each])
        ]:
            raise HtsdlError(
                f"Column {quote(strays[0])} of {table.name} stands among dates but is not one. Correct or remove it."
            )
        numbers = read_numbers(table, headers, self.form, self.notes)
        # Columns left empty at the end are the dates that a planner has yet to fill.
        filled = np.flatnonzero(~np.isnan(numbers).all(1))
        headers = headers[: filled.max(initial=0) + 1]
        names = pa.array([table.names[column] for column in headers], pa.string())
        parsed = parse_dates(names, self.form, lambda _: f"in the header of {table.name}", self.notes)
        date, dates = pd.factorize(parsed.values, sort=True)
        has_values = ~np.isnan(numbers).all(0)
        if not has_values.any():
            raise HtsdlError(f"{table.name} has no values under its dates.")
        if not has_values.all():
            table = self.table = table.select(has_values)
            numbers = numbers[:, has_values]
        self.claimed |= self.measures_from(headers)
        keys, described, series, from_paths = self.row_series(None)
        n_rows, where, labels = len(table), replace(table, columns=[]).where, [table.names[each] for each in headers]
        rows = Rows(
            table.name,
            keys,
            described,
            dates,
            np.tile(series, len(headers)),
            np.repeat(date.astype(np.int32), n_rows),
            {self.quantity: numbers[: len(headers)].ravel()},
            lambda row: f"{where(row % n_rows)}, column {quote(labels[row // n_rows])}",
            parsed.unit,
            from_paths,
        )
        return _from_first_values(rows)

    def flags_among(self, headers: list[int]) -> list[int]:
        """The columns, one after each date, in which a statistics office marks values as estimated and the like."""
        table, dated = self.table, set(headers)
        beside = [each for each in self.free if each - 1 in dated and each not in dated]
        flags = [each for each in beside if not table.names[each] or roles.FLAG_NAME.search(table.names[each])]
        if not any(each < headers[-1] for each in flags):
            return []
        if used := [each for each in flags if kind_of(table, each) != "empty"]:
            self.notes.guess(f"Left out {counted(len(used), 'column')} of flags beside the values of {table.name}.")
        return flags

    def measures_from(self, headers: list[int]) -> dict[int, str]:
        """The date columns, and the sums and averages that follow them."""
        later = [each for each in self.free if each > headers[-1] and kind_of(self.table, each) != "text"]
        return dict.fromkeys([*range(headers[0], headers[-1] + 1), *later], "")

    def by_series(self, columns: list[int]) -> Rows:
        table, request = self.table, self.request
        date, dates, unit = self.row_dates()
        named, groups = self.named_keys()
        headers = categories([table.label(column) for column in columns])
        keys = take_keys(named, np.tile(np.arange(len(named)), len(columns)))
        keys, from_paths = self.with_paths(keys, headers[np.repeat(np.arange(len(columns)), len(named))], "series")
        order, members = group_keys(keys, list(keys))
        values = {self.quantity: read_numbers(table, columns, self.form, self.notes).ravel()}
        shared, labels = self.values_of(
            {name: table.find(name, "") for name in request.values if request.kind == "history"}
        )
        values |= {name: np.tile(each, len(columns)) for name, each in shared.items()}
        n_rows, where = len(table), replace(table, columns=[]).where
        rows = Rows(
            table.name,
            take_keys(keys, members),
            pd.DataFrame(index=pd.RangeIndex(len(members))),
            dates,
            order.reshape(len(columns), -1)[:, groups].ravel(),
            np.tile(date, len(columns)),
            values,
            lambda row: f"{where(row % n_rows)}, column {quote(headers[row // n_rows])}",
            unit,
            from_paths,
            labels,
        )
        return _from_first_values(rows)


def _from_first_values(rows: Rows) -> Rows:
    """A wide table cannot leave a row out, so the empty cells before a series' first value mean: not started."""
    empty = np.isnan(next(iter(rows.values.values())))
    if not empty.any():
        return rows
    first = np.full(len(rows.keys), len(rows.dates), dtype=rows.date.dtype)
    np.minimum.at(first, rows.series[~empty], rows.date[~empty])
    return rows.select(rows.date >= first[rows.series])
