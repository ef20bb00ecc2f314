"""What is known of each date in advance: drivers, holidays and the calendar, as numbers, names and kinds of day."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.boosting.replay import Replay
from htsdl.forecasting.blend.clock import clock_of
from htsdl.forecasting.blend.history import once
from htsdl.forecasting.protocol import SeriesBatch


@dataclass(frozen=True)
class Occasions:
    """A price counts in `price_unit`s of its logarithm, and any other number in its own deviations, up to `limit`.

    A date within `holiday_days` of a holiday is named for it. A key or a description with over `most_names` values is
    not read.
    """

    price_unit: float = 0.15
    limit: float = 4.0
    holiday_days: int = 7
    most_names: int = 2000

    def drivers(self, replay: Replay) -> list[Tensor]:
        """Each `[node, time]`, about zero on ordinary dates. A parent's is its series' mean, weighted by size."""
        history, found = replay.history, []
        size = (history.size / history.size.max()).nan_to_num(1.0).clamp(min=1e-9)
        for name, covariate in history.covariates.items():
            values = once(covariate.values)
            if covariate.kind in ("flag", "text"):
                values = 2.0 * (values != history.ordinary(name))
            elif covariate.kind == "price":
                values = values.clamp(min=1e-300).log() / self.price_unit
                values = values - values[:, : history.length].mean(1, keepdim=True)
            else:
                known = values[:, : history.length]
                spread, centre = torch.std_mean(known, 1, correction=0, keepdim=True)
                values = ((values - centre) / spread).where(spread > 1e-9 * centre.abs(), 0.0)
            values = values.clamp(-self.limit, self.limit)
            if len(values) > 1:
                values = history.family.with_parents(size * values) / history.family.with_parents(size)
            found.append(values.float().expand_as(replay.effect))
        return found

    def kinds(self, replay: Replay, drivers: list[Tensor]) -> Iterator[Tensor]:
        """Labels `[node or 1, time]` that dates of one kind share."""
        clock, closed = replay.history.clock, replay.closed.long()
        weekday = torch.tensor(clock.local.dayofweek.to_numpy(np.int64))[None] if clock.daily else 0
        yield torch.tensor(clock.slot)[None]
        if clock.daily:
            yield torch.tensor(clock.local.day.to_numpy(np.int64))[None]
            yield torch.tensor((clock.local.month * 31 + clock.local.day).to_numpy(np.int64))[None]
            yield torch.tensor(clock.local.dayofyear.to_numpy(np.int64))[None] // 14 * 7 + weekday
            yield (2 * shifted(closed, -1) + shifted(closed, 1)) * 7 + weekday
        if (holidays := replay.history.holidays) is not None:
            name, distance = self._nearest_holiday(replay)
            label = (name * (2 * self.holiday_days + 1) + distance + self.holiday_days + 1) * (name >= 0)
            yield _for_nodes(replay, torch.from_numpy(label)[holidays.region])
        for values in drivers:
            state = once(values).round().long() + int(self.limit)
            part = torch.tensor(clock.time_of_day * 4 // clock.steps(1)) if clock.step < 1 else weekday
            yield state * 7 + part
            before, after = ((shifted(state, lag) - state).sign() + 1 for lag in (-1, 1))
            yield (state * 3 + before) * 3 + after

    def vocabulary(self, series: SeriesBatch) -> np.ndarray:
        """Every name that the network is to learn."""
        names = [
            name for column in self._descriptions(series) if len(set(column)) <= self.most_names for name in column
        ]
        clock, panel = clock_of(series.calendar, 1), series.panel
        names += [*_named("day", range(7)), *_named("time", range(clock.steps(1)))] if clock.daily else []
        if panel is not None:
            names += [] if panel.holidays is None else _holiday_names(panel.holidays.days["name"].unique())
            names += [each for name, text in panel.covariates.items() for each in _named(f"text {name}", text.labels)]
        return np.array(list(dict.fromkeys(names)), dtype=object)

    def names(self, replay: Replay, vocabulary: np.ndarray) -> list[Tensor]:
        """Each `[node, time]`, as a view: one more than a position in `vocabulary`, or zero for an unknown name."""
        history, known = replay.history, pd.Index(vocabulary)

        def code(names: list[str]) -> Tensor:
            return torch.from_numpy(known.get_indexer(names) + 1)

        found = [code(column)[:, None] for column in self._descriptions(replay.series)]
        if (clock := history.clock).daily:
            found.append(code(_named("day", range(7)))[clock.local.dayofweek.to_numpy(np.int64)][None])
            found.append(code(_named("time", range(clock.steps(1))))[clock.time_of_day][None])
        if (holidays := history.holidays) is not None:
            nearest, distance = self._nearest_holiday(replay)
            table = code([*_holiday_names(holidays.days["name"].unique()), ""])
            place = np.where((nearest >= 0) & (abs(distance) <= 1), 3 * nearest + distance + 1, -1)
            found.append(_for_nodes(replay, table[place][holidays.region]))
        for name, text in history.covariates.items():
            if text.labels:
                found.append(_for_nodes(replay, code(_named(f"text {name}", text.labels))[text.values.long()]))
        return [each.expand_as(replay.effect) for each in found]

    def _descriptions(self, series: SeriesBatch) -> list[list[str]]:
        """For the level, each key and each column of metadata, every node's name."""
        columns, panel = [_named("level", series.level.tolist())], series.panel
        if panel is None:
            return columns
        nodes = panel.hierarchy.nodes
        columns += [_named(f"key {key}", nodes[key].astype(object).where(nodes[key].notna(), "")) for key in nodes]
        for name, values in () if panel.metadata is None else panel.metadata.items():
            if values.dtype.kind in "fiu":
                values = np.round(2 * np.arcsinh(values.astype(float)))
            columns.append([""] * panel.hierarchy.n_upper + _named(f"about {name}", values))
        return columns

    def _nearest_holiday(self, replay: Replay) -> tuple[np.ndarray, np.ndarray]:
        """`[region, time]`: its position among the names, or -1 if none is near, and the steps since it."""
        history, clock = replay.history, replay.history.clock
        every = pd.Index([] if history.holidays is None else history.holidays.days["name"].unique())
        name, distance = np.full((2, len(history.holiday_days), clock.length), -1)
        for region, (days, names) in enumerate(history.holiday_days):
            if len(days):
                either = (days.searchsorted(clock.day) - np.array([[1], [0]])) % len(days)
                nearest = np.choose(abs(clock.day - days[either]).argmin(0), either)
                gap = (clock.day - days[nearest]).astype(int)
                name[region] = np.where(abs(gap) <= self.holiday_days, every.get_indexer(names)[nearest], -1)
                distance[region] = gap // (1 if clock.daily else round(clock.step))
        return name, distance


def shifted(values: Tensor, steps: int) -> Tensor:
    """What `values` `[node, time]` hold so many `steps` later, or at the nearest end."""
    return values[:, (torch.arange(values.shape[1]) + steps).clamp(0, values.shape[1] - 1)]


def _named(kind: str, values: object) -> list[str]:
    return [f"{kind}: {value}" for value in values]  # type: ignore[attr-defined]


def _holiday_names(names: np.ndarray) -> list[str]:
    return [f"holiday {distance}: {name}" for name in names for distance in (-1, 0, 1)]


def _for_nodes(replay: Replay, bottom: Tensor) -> Tensor:
    """`[node, time]` from labels `[bottom, time]`. A parent takes its first series'."""
    matrix = replay.history.family.upper.matrix
    return torch.cat([bottom[matrix.indices[matrix.indptr[:-1]].astype(np.int64)], bottom])
