"""The default's errors from earlier origins, as rows to learn from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from htsdl.boosting.coherence import Coherence
from htsdl.boosting.features import Inputs, Reader
from htsdl.boosting.network import Rows
from htsdl.forecasting.protocol import PastForecasts, SeriesBatch

_LARGEST_ERROR = 50


class Cells(NamedTuple):
    """`inputs`, and for each row the default's `error` in deviations and its `weight` in the mean over its level."""

    inputs: Inputs
    error: Tensor
    weight: Tensor
    level: Tensor
    origin: Tensor
    column: Tensor

    @classmethod
    def join(cls, parts: list[Cells]) -> Cells:
        inputs, *others = zip(*parts)
        return cls(Inputs(*map(torch.cat, zip(*inputs))), *map(torch.cat, others))


@dataclass(frozen=True)
class Sampling:
    """Up to `origins` origins over the latest `horizons` or `years`, none in the first `unused` of the history.

    They share `fits` fits of the default and about `rows` rows. Large panels get fewer of both, down to `fewest`, so
    that the fits read about `history_cells` values and forecast `forecast_cells`. A level is drawn by its number of
    nodes to the `size_power`, since a few nodes' errors are soon learned by heart. The earliest date weighs
    `exp(-recency)` of the latest. Nothing is learned from under `fewest` origins, or held-out dates.
    """

    origins: int = 96
    horizons: int = 48
    years: float = 3.0
    unused: float = 0.25
    fits: int = 8
    rows: int = 150_000
    size_power: float = 0.4
    recency: float = 1.0
    fewest: int = 4
    history_cells: int = 2**24
    forecast_cells: int = 2**22

    def folds(self, nodes: int, length: int, horizon: int, year: float) -> list[list[int]]:
        """The origins of each fit, ascending."""
        first = max(int(length * self.unused), 4, length - int(max(self.horizons * horizon, self.years * year)))
        count = min(self.origins, max(self.forecast_cells // (nodes * horizon), 2 * self.fewest), length - first)
        if count < self.fewest:
            return []
        origins = np.linspace(first, length - max((length - first) // count, 1), count).round().astype(int)
        fits = min(self.fits, max(self.history_cells // (nodes * length), self.fewest), count)
        return [each.tolist() for each in np.array_split(origins, fits)]


class Trial(NamedTuple):
    """Every node at some steps from one `origin`, to judge the networks by.

    `inputs` are those of the `usable` cells. They, the default's `error` in its `deviation`s and their `weight` are
    `[node, step]`, and zero elsewhere. `column` is `[step]`.
    """

    inputs: Inputs
    usable: Tensor
    error: Tensor
    deviation: Tensor
    weight: Tensor
    origin: int
    column: Tensor
    coherence: Coherence


class TrackRecord(NamedTuple):
    """The `cells` to learn from and the `trials` to judge by, with each member's cut `[member]` and the known names."""

    cells: Cells
    trials: list[Trial]
    cuts: Tensor
    vocabulary: np.ndarray


class Errors:
    """The default's errors from one origin of a replay, and the `weight` that makes their squares count as in RMSSE."""

    def __init__(self, reader: Reader, index: int) -> None:
        self.replay, self.index, self.inputs = reader.replay, index, reader.origin(index)
        self.origin = self.replay.first + self.replay.origins[index]
        mean, values = self.replay.mean[index], self.replay.series.values
        self.deviation = self.replay.deviation[index].where(self.replay.usable(index), torch.nan)
        actual = PastForecasts((self.origin,), mean[None]).actuals(values)[0]
        self.error = ((actual - mean) / self.deviation).clamp(-_LARGEST_ERROR, _LARGEST_ERROR)
        usual = self.deviation.square().nanmean(1, keepdim=True).sqrt()
        size = (usual / reader.naive_error).nan_to_num(1.0).clamp(0.1, 3)
        # The root in RMSSE makes a window that went badly count for less than its squares would.
        missed = self.error.square().nanmean(1, keepdim=True).sqrt().clamp(min=1)
        self.weight = (self.deviation / usual).square() * size / missed

    def cells(self, quota: int, generator: torch.Generator) -> Cells:
        """About `quota` rows, shared evenly between the levels."""
        series = self.replay.series
        node, step, stands_for = _drawn(self.error.isfinite(), series, quota, generator)
        about = series.level[node], torch.full_like(node, self.origin), self.origin + step
        weight = (self.weight[node, step] * stands_for).float()
        return Cells(self.inputs(node, step), self.error[node, step].float(), weight, *about)

    def trial(self, quota: int, generator: torch.Generator) -> Trial:
        """As many of the steps as `quota` cells allow."""
        known = self.error.isfinite()
        steps = known.any(0).nonzero()[:, 0]
        steps = steps[torch.randperm(len(steps), generator=generator)[: max(quota // len(known), 1)]]
        usable, counted = self.deviation[:, steps].isfinite(), known[:, steps]
        node, place = usable.nonzero().T
        error, weight = (each[:, steps].where(counted, 0.0) for each in (self.error, self.weight))
        deviation, inputs = self.deviation[:, steps].nan_to_num(0.0), self.inputs(node, steps[place])
        return Trial(inputs, usable, error, deviation, weight, self.origin, self.origin + steps, self.replay.coherence)


def _drawn(known: Tensor, series: SeriesBatch, quota: int, generator: torch.Generator) -> tuple[Tensor, ...]:
    """Nodes and steps among the `known`, and the share of its level's cells that each stands for."""
    levels = [(known & (series.level == level)[:, None]).nonzero() for level in series.level.unique()]
    cells, shares = list[Tensor](), []
    for done, each in enumerate(sorted(levels, key=len)):
        count = max((quota - sum(map(len, cells))) // (len(levels) - done), 1)
        cells.append(each[torch.randperm(len(each), generator=generator)[:count]])
        share = known.any(0).float().mean() / max(len(cells[-1]), 1)
        shares.append(share.expand(len(cells[-1])))
    return *torch.cat(cells).T, torch.cat(shares)


class Draws:
    """Rows of `cells`, drawn `count` times in proportion to `weight`, with the members' `votes` `[row, member]`."""

    def __init__(self, cells: Cells, weight: Tensor, votes: Tensor, count: int) -> None:
        self.inputs, self.error, self.votes = cells.inputs, cells.error, votes
        total = weight.double().cumsum(0)
        self.rows = torch.searchsorted(total, (torch.arange(count) + 0.5).double() / count * total[-1])

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, positions: Tensor) -> Rows:
        rows = self.rows[positions]
        return Rows(Inputs(*(each[rows] for each in self.inputs)), self.error[rows], self.votes[rows])
