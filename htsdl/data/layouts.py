"""Long tables, tables with a column for each date and tables with a column for each series, to `Rows`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from htsdl.data import roles
from htsdl.data.dates import parse_dates
from htsdl.data.form import Form
from htsdl.data.keys import categories, group, group_keys, occurs, show_keys, take_keys
from htsdl.data.notes import Notes, counted, few, quote
from htsdl.data.numbers import kind_of, read_numbers
from htsdl.data.paths import PATH, are_paths, split_paths
from htsdl.data.rows import Rows
from htsdl.data.sources import load_table
from htsdl.data.table import Table, as_text, fold, is_text
from htsdl.data.totals import mentions_total
from htsdl.errors import HtsdlError

_PATH_NAMES = (PATH, "id", "series", "path", "node")


@dataclass(frozen=True)
class Request:
    """What a caller wants from a table. Keys, time and target are inferred where they are None or empty.

    A `history` has one target, and `values` besides. The other kinds have `values` alone, or else every column of
    numbers, and may lack some keys. With `whole_paths`, names that hold the keys come back unsplit as `unique_id`.
    """

    kind: Literal["history", "nodes", "covariates"]
    keys: Sequence[str] | None = None
    per: str | None = None
    time: Sequence[str] = ()
    target: str | None = None
    values: Sequence[str] = ()
    described: Sequence[str] = ()
    whole_paths: bool = False

    @property
    def named_keys(self) -> list[str]:
        return [*([self.per] if self.per else []), *(self.keys or ())]


def read_rows(source: Any, request: Request, form: Form, notes: Notes) -> Rows:
    """The one reader behind every table that htsdl takes. A history's target comes first in its values."""
    wanted = None
    if request.keys is not None and request.time and request.target and form.layout in (None, "long"):
        names = [*request.named_keys, *request.time, request.target, *request.values, *request.described]
        wanted = None if any(map(roles.is_reserved, request.named_keys)) else names
    rows = _Reader(load_table(source, form, notes, wanted), request, form, notes).read()
    if not len(rows):
        raise HtsdlError(f"{rows.name} has no values. It needs rows of keys, dates and numbers.")
    return rows.in_zone(form.timezone) if form.timezone else rows


@dataclass
class _Reader:
    table: Table
    request: Request
    form: Form
    notes: Notes
    keys: dict[str, int] = field(default_factory=dict)
    time: list[int] = field(default_factory=list)
    claimed: dict[int, str] = field(default_factory=dict)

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

    def claim(self, column: int, option: str) -> int:
        if self.claimed.get(column, "data.metadata") != "data.metadata":
            name = quote(self.table.label(column))
            raise HtsdlError(f"Column {name} is named by both {self.claimed[column]} and {option}. Give it one role.")
        self.claimed[column] = option
        return column

    @property
    def free(self) -> list[int]:
        return [column for column in range(len(self.table.names)) if column not in self.claimed]

    @property
    def absent_keys(self) -> list[str]:
        return [name for name in self.request.named_keys if name not in self.keys]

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

    def guess_time(self) -> list[int]:
        named = [self.table.look_up(name) for name in (self.request.target, *self.request.values) if name]
        columns = roles.find_time(self.table, [*self.claimed, *(column for column in named if column is not None)])
        if not columns:
            listed = few(map(self.table.label, range(len(self.table.names))), shown=10)
            raise HtsdlError(f"Found no column of dates in {self.table.name}, among {listed}. Name it with data.time.")
        if self.table.names[columns[0]] != "ds":
            self.notes.guess(f"Took {few(map(self.table.label, columns))} as the time (data.time).")
        return columns

    def dated_rows(self) -> Table:
        """Without the empty rows, repeated headers and undated totals."""
        table = self.table
        codes, values = table.coded(self.time[0])
        undated = values.is_null(nan_is_null=True)
        if is_text(values.type):
            undated = pc.or_(undated, pc.match_substring_regex(values, r"(?i)^\D*$|total").fill_null(True))
        if not undated.true_count:
            return table
        suspect = undated.to_numpy(zero_copy_only=False)[codes]
        suspects, totals = table.select(suspect), []
        at_foot = np.flatnonzero(suspect) >= len(table) - suspect[::-1].argmin()
        for row, cells in enumerate(zip(*(as_text(column.combine_chunks()) for column in suspects.columns))):
            has_figures = any(re.search(r"\d", cell) for cell in cells)
            if list(cells) == table.names or not (has_figures or suspect.all()):
                continue
            unlabelled = at_foot[row] and not any(re.search(r"^[^\W\d]", cell) for cell in cells)
            if suspect.all() or not (unlabelled or any(map(mentions_total, cells))):
                cell = cells[self.time[0]]
                raise HtsdlError(
                    f"Column {quote(table.label(self.time[0]))} {f'has {quote(cell)}' if cell else 'is empty'} on "
                    f"{suspects.where(row)} of {table.name}, where a date should be. Correct or remove the row, or "
                    "name another column with data.time."
                )
            totals.append(suspects.where(row))
        if totals:
            self.notes.warn(f"Left out {counted(len(totals), 'total')} with no date, the first on {totals[0]}.")
        return table.select(~suspect)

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
            target = roles.only_value(table, self.free) if target is None else target
            if request.target is None and table.label(target) != "y":
                self.notes.guess(f"Took {quote(table.label(target))} as the target (data.target).")
            values = {request.target or table.label(target): target, **values}
        elif not values:
            columns = roles.find_values(table, self.free) or [roles.only_value(table, self.free)]
            values = {table.label(column): column for column in columns}
        numbers = {name: read_numbers(table, [column], self.form, self.notes)[0] for name, column in values.items()}
        where = replace(table, columns=[]).where  # the columns are not kept alive for the sake of messages
        return Rows(table.name, keys, described, dates, series, date, numbers, where, unit, from_paths)

    def by_date(self, headers: list[int]) -> Rows:
        table, request = self.table, self.request
        if len(request.values) > (request.kind != "history"):
            raise HtsdlError(
                f"{table.name} has a column for each date, so it holds one quantity and not {few(request.values)} too. "
                "Give covariates in a table of their own, data.covariates_path."
            )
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
        for name in request.values if request.kind == "history" else ():
            values[name] = np.tile(read_numbers(table, [table.find(name, "")], self.form, self.notes)[0], len(columns))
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
        )
        return _from_first_values(rows)

    @property
    def quantity(self) -> str:
        """What to call the values of a wide table."""
        return (self.request.target if self.request.kind == "history" else next(iter(self.request.values), None)) or "y"

    def row_dates(self) -> tuple[np.ndarray, pd.Index, str | int | None]:
        table = self.table
        codes, values = table.coded(self.time[0])
        if len(self.time) > 1:
            codes, members = group(
                [(table.coded(each)[0], len(table.coded(each)[1])) for each in self.time], len(table)
            )
            parts = []
            for column in self.time:
                mark = {"quarter": "Q", "week": "W"}.get(fold(table.names[column]), "")
                own, texts = table.texts(column)
                parts.append([mark * texts[code].isdigit() + texts[code] for code in own[members]])
            values = pa.array(["-".join(each) for each in zip(*parts)], pa.string())
        used = np.flatnonzero(occurs(codes, len(values)))
        name = quote(table.label(self.time[0]))

        def locate(index: int) -> str:
            return f"in column {name} on {table.where(int((codes == used[index]).argmax()))} of {table.name}"

        parsed = parse_dates(values.take(used), self.form, locate, self.notes)
        ranks = np.zeros(len(values), dtype=np.int32)
        ranks[used], dates = pd.factorize(parsed.values, sort=True)
        return codes if (ranks == np.arange(len(ranks))).all() else ranks[codes], dates, parsed.unit

    def row_series(self, time: tuple[np.ndarray, int] | None) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray, bool]:
        """The keys and descriptions of the distinct series, each row's series, and whether paths gave the keys."""
        table, request = self.table, self.request
        path = None
        if request.keys is None and (ours := roles.forecast_keys(table)):
            self.keys |= {name: column for name, column in ours.items() if column not in self.claimed}
        elif request.keys is None:
            found = roles.find_keys(table, self.free, list(self.keys.values()), time, self.notes)
            if request.kind == "history" and (time is None or time[1] > 2):
                rest = [column for column in self.free if column not in found]
                parents = roles.find_parents(table, rest, [*self.keys.values(), *found])
                # Without a target so far, something must be left to forecast.
                if time is None or "data.target" in self.claimed.values() or parents != roles.find_values(table, rest):
                    found = sorted(found + parents)
            paths = [column for column in found if fold(table.names[column]) == PATH]
            if paths and (len(found) == 1 or request.kind == "nodes"):
                path, found = paths[0], []
            self.keys |= {table.label(column): column for column in found}
        if self.absent_keys and path is None:
            path = self.path_column()
        self.claimed |= dict.fromkeys([*self.keys.values(), *([] if path is None else [path])], "data.structure")
        keys, groups = self.named_keys(path)
        from_paths = False
        if path is not None:
            keys, from_paths = self.with_paths(keys.iloc[:, :-1], keys.iloc[:, -1].array, table.label(path))
        order, members = group_keys(keys, list(keys))
        keys, series = take_keys(keys, members), order[groups]
        described = {name: self.description(name, keys, series) for name in request.described}
        return keys, pd.DataFrame(described, index=keys.index), series, from_paths

    def path_column(self) -> int | None:
        """Where the keys are that have no column of their own. None if this kind of table can do without them."""
        table, absent = self.table, self.absent_keys
        paths = [column for name in _PATH_NAMES if (column := table.look_up(name)) in self.free]
        if paths and set(self.keys) <= {self.request.per}:
            return paths[0]
        ours = ("level", PATH) if roles.forecast_keys(table) else ()
        unused = [
            each for each in self.free if table.names[each] not in ours and kind_of(table, each) in ("text", "codes")
        ]
        if self.request.kind == "history" or (unused and self.request.kind == "nodes"):
            table.find(absent[0], "data.per" if absent[0] == self.request.per else "data.structure")
        return None

    def named_keys(self, path: int | None = None) -> tuple[pd.DataFrame, np.ndarray]:
        """The key columns and then the path, for each distinct set of cells, and each row's index into those."""
        table = self.table
        columns = {**self.keys, **({} if path is None else {"": path})}
        coded = {name: table.texts(column) for name, column in columns.items()}
        groups, members = group([(codes, len(texts)) for codes, texts in coded.values()], len(table))
        keys = {name: categories(texts, codes[members]) for name, (codes, texts) in coded.items()}
        for name, (codes, texts) in coded.items():
            used = pd.Index([texts[code] for code in np.unique(codes[members]) if texts[code]])
            if used.has_duplicates:
                key = quote(used[used.duplicated()][0])
                self.notes.warn(
                    f"Joined keys of {quote(name or PATH)} that differ only in the spaces around them, as in {key}."
                )
        return pd.DataFrame(keys, index=pd.RangeIndex(len(members))), groups

    def with_paths(self, keys: pd.DataFrame, paths: pd.Categorical, name: str) -> tuple[pd.DataFrame, bool]:
        request, texts = self.request, [*paths.categories, *([""] if paths.isna().any() else [])]
        if request.whole_paths:
            return keys.assign(**{PATH: paths}), True
        if request.keys is None and not self.absent_keys and not are_paths(texts, self.form.split):
            return keys.assign(**{name: paths}), False
        names = self.absent_keys
        if request.keys is not None and not names:
            raise HtsdlError(f"The columns of {self.table.name} are series, so data.structure needs a key for them.")
        columns = split_paths(texts, self.form.split, None if request.keys is None else names)
        if request.keys is None:
            names += [f"level_{depth}" for depth in range(1, len(columns) + 1 - len(names))]
        split = {key: categories(column, paths.codes) for key, column in zip(names, columns)}
        keys = pd.concat([keys, pd.DataFrame(split, index=keys.index)], axis=1)
        return keys[[*request.named_keys, *(key for key in keys if key not in request.named_keys)]], True

    def description(self, name: str, keys: pd.DataFrame, series: np.ndarray) -> pd.Categorical:
        codes, texts = self.table.texts(self.table.find(name, "data.metadata"))
        cells = categories(texts, codes)
        filled = np.flatnonzero(cells.codes >= 0)
        own = np.full(len(keys), -1, dtype=cells.codes.dtype)
        own[series[filled]] = cells.codes[filled]
        if (other := filled[own[series[filled]] != cells.codes[filled]]).size:
            row = int(other[0])
            raise HtsdlError(
                f"Column {quote(name)} must have one value for each series, but {show_keys(keys, series[row])} has "
                f"{quote(cells[row])} on {self.table.where(row)} and {quote(cells.categories[own[series[row]]])} "
                "later. Correct it, or take it out of data.metadata."
            )
        return pd.Categorical.from_codes(own, cells.categories)


def _from_first_values(rows: Rows) -> Rows:
    """A wide table cannot leave a row out, so the empty cells before a series' first value mean: not started."""
    empty = np.isnan(next(iter(rows.values.values())))
    if not empty.any():
        return rows
    first = np.full(len(rows.keys), len(rows.dates), dtype=rows.date.dtype)
    np.minimum.at(first, rows.series[~empty], rows.date[~empty])
    return rows.select(rows.date >= first[rows.series])
