"""The bottom series up to a cutoff, with all that is known in advance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from htsdl.data.drivers.holidays import Holidays
from htsdl.data.drivers.kinds import kind_of
from htsdl.data.panel import Covariate
from htsdl.forecasting.blend.clock import Clock, clock_of
from htsdl.forecasting.blend.family import Family, family_of
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.runtime.memory import release_freed

BLOCK_CELLS = 1 << 17
_MOST_BLOCKS = 8
_LARGE_CELLS = 2**23


@dataclass(frozen=True, eq=False)
class History:
    """`values` `[bottom, time]` end at the cutoff, and hold NaN where unobserved.

    `clock` and the finite `covariates` run on past it, over every date that is to be forecast. `planned`
    `[bottom]` is the first column of a series that has yet to begin, or -1.
    """

    values: Tensor
    ids: np.ndarray
    clock: Clock
    family: Family
    covariates: dict[str, Covariate]
    holidays: Holidays | None
    planned: Tensor

    @property
    def length(self) -> int:
        return self.values.shape[1]

    @cached_property
    def size(self) -> Tensor:
        """`[bottom, 1]`: each series' mean, or zero where it has no values."""
        blocks = row_blocks(*self.values.shape)
        return torch.cat([self.values[rows].detach().abs().nanmean(1, keepdim=True) for rows in blocks]).nan_to_num(0.0)

    def ordinary(self, name: str) -> float:
        """The value that a flag or a text mostly has."""
        covariate = self.covariates[name]
        return float(covariate.kind == "flag" and once(covariate.values)[:, : self.length].mean() > 0.6)

    def by_region(self, codes: np.ndarray) -> Tensor:
        """`[region, ...]` as a tensor `[bottom, ...]`, or `[1, ...]` where there is one region."""
        table = torch.as_tensor(codes.astype(np.int32) if codes.dtype.kind == "i" else codes, device=self.values.device)
        return table if len(table) == 1 or self.holidays is None else table[self.holidays.region.to(table.device)]

    @cached_property
    def holiday_days(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each region's holidays in order, as days and names."""
        if self.holidays is None:
            return []
        days = self.holidays.days.sort_values("day")
        parts = [days[days.region == region] for region in range(len(self.holidays.codes))]
        return [(part.day.to_numpy().astype("datetime64[D]"), part["name"].to_numpy()) for part in parts]


def row_blocks(count: int, length: int) -> list[slice]:
    """Slices over `count` rows of that `length`, small enough for their temporaries to stay in the cache."""
    size = max(BLOCK_CELLS // max(length, 1), 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def threads_for(count: int, like: Tensor) -> int:
    """How many of `count` blocks of rows to work on at once. Threads that each take a block seldom wait for another."""
    return min(count // 2, _MOST_BLOCKS) if like.device.type == "cpu" else 1


def tidy(values: Tensor) -> None:
    """Between the steps of a large fit, whose whole arrays cannot reuse the memory that its blocks leave."""
    if values.numel() > _LARGE_CELLS:
        release_freed()


def once(values: Tensor) -> Tensor:
    """`[1, time]` where the rows of `values` are views of one, and otherwise `values`."""
    return values[:1] if values.stride(0) == 0 else values


def history_of(series: SeriesBatch, first: int, cutoff: int, stop: int) -> History:
    """The columns from `first` to `cutoff`, with drivers up to `stop`. Without a panel, all rows are bottom series."""
    panel, device = series.panel, series.values.device
    planned = torch.full((len(series.ids),), -1, device=device)
    if panel is None:
        family, holidays = Family.unrelated(len(series.ids), device), None
        columns = () if series.covariates is None else series.covariates[:, first:stop].unbind(2)
        covariates = {str(k): Covariate(column, kind=kind_of(column)) for k, column in enumerate(columns)}
    else:
        family, holidays = family_of(panel.hierarchy, device), panel.holidays
        covariates = {
            name: replace(each, values=panel.driver(name, stop)[:, first:]) for name, each in panel.covariates.items()
        }
        planned = planned[family.n_upper :]
        if panel.planned is not None and cutoff == panel.length:
            planned = (panel.planned - first).where(panel.planned >= 0, -1)
    clock, rows = clock_of(series.calendar.shifted(first), stop - first), slice(family.n_upper, None)
    return History(series.values[rows, first:cutoff], series.ids[rows], clock, family, covariates, holidays, planned)
