"""Which columns of a table hold the dates and the keys, and what those are for each row, in any layout."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from htsdl.data.counting.totals import mentions_total
from htsdl.data.layout import roles
from htsdl.data.notes import Notes, counted, few, quote
from htsdl.data.parsing.dates import parse_dates
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.keys import categories, group, group_keys, occurs, show_keys, take_keys
from htsdl.data.parsing.numbers import kind_of
from htsdl.data.parsing.paths import PATH, are_paths, split_paths
from htsdl.data.parsing.table import Table, as_text, fold, is_text
from htsdl.errors import HtsdlError

_PATH_NAMES = (PATH, "id", "series", "path", "node")


@dataclass(frozen=True)
class Request:
    """What a caller wants from a table. Keys, time and target are inferred where they are None or empty.

    A `history` has one target, and `values` besides. The other kinds have `values` alone, or else every column of
    numbers, and may lack some keys. With `whole_paths`, names that hold the keys come back unsplit as `unique_id`.
    `kinds` holds those that were stated for covariates. `regions` describes each series too, if it is a column.
    """

    kind: Literal["history", "nodes", "covariates"]
    keys: Sequence[str] | None = None
    per: str | None = None
    time: Sequence[str] = ()
    target: str | None = None
    values: Sequence[str] = ()
    described: Sequence[str] = ()
    whole_paths: bool = False
    kinds: Mapping[str, str] = field(default_factory=dict)
    regions: str | None = None

    @property
    def named_keys(self) -> list[str]:
        return [*([self.per] if self.per else []), *(self.keys or ())]


@dataclass
class Assignment:
    table: Table
    request: Request
    form: Form
    notes: Notes
    keys: dict[str, int] = field(default_factory=dict)
    time: list[int] = field(default_factory=list)
    claimed: dict[int, str] = field(default_factory=dict)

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
            metadata = [column for column, option in self.claimed.items() if option == "data.metadata"]
            found = roles.find_keys(table, self.free, list(self.keys.values()), metadata, time, self.notes)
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
        # `ID` is Indonesia although there is a column `id`.
        name = request.regions or ""
        is_column = name and (name in table.names or not name.isupper()) and table.look_up(name) is not None
        if is_column and name not in (*keys, *described):
            described[name] = self.description(name, keys, series, "data.holidays")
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

    def description(
        self, name: str, keys: pd.DataFrame, series: np.ndarray, option: str = "data.metadata"
    ) -> pd.Categorical:
        codes, texts = self.table.texts(self.table.find(name, option))
        cells = categories(texts, codes)
        filled = np.flatnonzero(cells.codes >= 0)
        own = np.full(len(keys), -1, dtype=cells.codes.dtype)
        own[series[filled]] = cells.codes[filled]
        if (other := filled[own[series[filled]] != cells.codes[filled]]).size:
            row = int(other[0])
            raise HtsdlError(
                f"Column {quote(name)} must have one value for each series, but {show_keys(keys, series[row])} has "
                f"{quote(cells[row])} on {self.table.where(row)} and {quote(cells.categories[own[series[row]]])} "
                f"later. Correct it, or take it out of {option}."
            )
        return pd.Categorical.from_codes(own, cells.categories)
