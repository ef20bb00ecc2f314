"""What every layout comes down to: a series, a date and some values on each row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from htsdl.data.calendar import show_date
from htsdl.data.parsing.keys import group, group_keys, occurs, show_keys, take_keys
from htsdl.errors import HtsdlError


@dataclass(frozen=True)
class Rows:
    """`series` and `date` `[row]` point into `keys` and `dates`, which are distinct and sorted.

    `keys` and `described` have a categorical column for each name, null where the cell was empty. `unit` is the
    frequency that the dates' spelling implies, and `where` tells a row's place in the source. The `values` of a
    text are codes into its `labels`. `running_on` names unused columns that go on past the target's last value.
    """

    name: str
    keys: pd.DataFrame
    described: pd.DataFrame
    dates: pd.Index
    series: np.ndarray
    date: np.ndarray
    values: dict[str, np.ndarray]
    where: Callable[[int], str]
    unit: str | int | None = None
    from_paths: bool = False
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    running_on: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.series)

    def select(self, keep: np.ndarray) -> Rows:
        """The rows where `keep` is true, and only their series and dates."""
        if keep.all():
            return self
        series, date, where = self.series[keep], self.date[keep], self.where
        has_series, has_date = occurs(series, len(self.keys)), occurs(date, len(self.dates))
        return replace(
            self,
            keys=take_keys(self.keys, np.flatnonzero(has_series)),
            described=take_keys(self.described, np.flatnonzero(has_series)),
            dates=self.dates[has_date],
            series=_closed_up(series, has_series),
            date=_closed_up(date, has_date),
            values={name: values[keep] for name, values in self.values.items()},
            where=lambda row: where(int(np.flatnonzero(keep)[row])),
        )

    def keyed(self, keys: pd.DataFrame, names: Sequence[str]) -> Rows:
        """With new `keys` for the same series, sorted by `names`. The other keys then describe the series."""
        order, members = group_keys(keys, names)
        described = pd.concat([keys.drop(columns=list(names)), self.described], axis=1)
        described = described.loc[:, ~described.columns.duplicated()]
        return replace(
            self,
            keys=take_keys(keys[list(names)], members),
            described=take_keys(described, members),
            series=order[self.series],
        )

    def find(self, keys: pd.DataFrame) -> np.ndarray:
        """The index here of each series of `keys`, which may have more columns, and -1 where there is none."""
        if self.keys.columns.empty:
            return np.zeros(len(keys), dtype=np.int64)
        if self.keys.equals(keys):
            return np.arange(len(keys))
        own, wanted = pd.MultiIndex.from_frame(self.keys), pd.MultiIndex.from_frame(keys[self.keys.columns])
        return np.asarray(own.get_indexer(wanted))

    def in_zone(self, zone: str) -> Rows:
        """Wall-clock times as instants. Where the clocks go back, a series' first row of a time is the earlier."""
        if not isinstance(self.dates, pd.DatetimeIndex) or self.dates.tz is not None:
            return self
        skipped = "shift_forward" if self.dates.is_normalized else "NaT"
        early, late = (
            self.dates.tz_localize(zone, ambiguous=np.full(len(self.dates), summer), nonexistent=skipped)
            for summer in (True, False)
        )
        if early.hasnans:
            absent = int(early.isna().argmax())
            raise HtsdlError(
                f"{self.dates[absent]} on {self.place_of(absent)} does not exist in {zone}, whose clocks go forward "
                "then. The times are in another zone: correct data.timezone or leave it out."
            )
        twice = np.flatnonzero((early != late)[self.date])
        second = twice[pd.Index(self.series[twice].astype(np.int64) * len(early) + self.date[twice]).duplicated()]
        date = self.date.copy()
        date[second] += len(early)
        used = occurs(date, 2 * len(early))
        ranks = np.zeros(len(used), dtype=np.int32)
        ranks[used], dates = pd.factorize(early.append(late)[used], sort=True)
        return replace(self, dates=dates, date=ranks[date])

    def place_of(self, date: int) -> str:
        return f"{self.where(int((self.date == date).argmax()))} of {self.name}"

    def refuse_duplicates(self, remedy: str) -> NoReturn:
        cells, members = group([(self.series, len(self.keys)), (self.date, len(self.dates))], len(self))
        counts = np.bincount(cells)
        shown = []
        for cell in np.flatnonzero(counts > 1)[:3]:
            rows = np.flatnonzero(cells == cell)[:3]
            places = " and ".join(f"{self.where(row)} ({next(iter(self.values.values()))[row]:.12g})" for row in rows)
            shown.append(
                f"{show_keys(self.keys, self.series[rows[0]])} at {show_date(self.dates[self.date[rows[0]]])}: {places}"
            )
        extra = len(self) - len(members)
        raise HtsdlError(
            f"{self.name} has {extra:,} duplicate row{'s' * (extra > 1)}, with the keys and date of another: "
            f"{'; '.join(shown)}. {remedy}"
        )


def _closed_up(codes: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The `codes` as counted among those that are `used`. Mostly only the last have gone, and none changes."""
    if used[: np.count_nonzero(used)].all():
        return codes.astype(np.int32, copy=False)
    return np.asarray((np.cumsum(used, dtype=np.int32) - 1)[codes])
