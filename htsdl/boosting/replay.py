"""One fit of the default, applied from several origins, with all that it knew there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.boosting.coherence import Coherence
from htsdl.forecasting.blend.history import History
from htsdl.forecasting.protocol import SeriesBatch


@dataclass(frozen=True, eq=False)
class Replay:
    """Columns count from the start of `history`, which is column `first` of `series`. The fit ended at `origins[0]`.

    `ordinary` `[node, time]` is the history without its effects, up to the last origin, with its one-step
    `residuals`. `effect` and `closed` run on over the last horizon. `paths` forecast the ordinary values, `factor` puts
    the effects back, and that gives `mean`. Both have been moved by `coherence`, the mean by `adjustment`. They and
    `deviation` are `[origin, node, step]`.
    """

    series: SeriesBatch
    history: History
    first: int
    origins: list[int]
    ordinary: Tensor
    residuals: Tensor
    effect: Tensor
    closed: Tensor
    paths: Tensor
    factor: Tensor
    mean: Tensor
    deviation: Tensor
    adjustment: Tensor
    coherence: Coherence

    @property
    def horizon(self) -> int:
        return self.mean.shape[2]

    @cached_property
    def week(self) -> int:
        """The steps in a week, or one where they are longer than a day."""
        clock = self.history.clock
        if clock.dated:
            return round(7 / clock.step) if clock.daily else 1
        return clock.calendar.season if clock.year > clock.calendar.season else 1

    @cached_property
    def year(self) -> int:
        """The steps in a year of whole weeks."""
        clock = self.history.clock
        return 52 * self.week if clock.daily else max(round(clock.year), 1)

    def columns(self, index: int) -> Tensor:
        """`[step]`: the dates that the origin at `index` forecasts."""
        return self.origins[index] + torch.arange(self.horizon)

    def usable(self, index: int) -> Tensor:
        """`[node, step]`: where there is a forecast to correct. A series that never errs has none."""
        mean, deviation = self.mean[index], self.deviation[index]
        return (deviation > 1e-6 * mean.abs()) & (deviation > 1e-100) & ~self.closed[:, self.columns(index)]


class Means:
    """Means of `values` `[node, time]` between any columns, over what is observed there."""

    def __init__(self, values: Tensor) -> None:
        self.sums = pad(values.nan_to_num(0.0).cumsum(1), (1, 0))
        self.counts = pad(values.isfinite().cumsum(1, dtype=torch.int32), (1, 0))

    def before(self, stop: Tensor | int, width: int) -> Tensor:
        """`[node, stop]`: over the `width` columns before each `stop`; NaN where there is nothing."""
        stop = torch.as_tensor(stop).reshape(-1)
        low, high = ((stop - each).clamp(0, self.sums.shape[1] - 1) for each in (width, 0))
        return (self.sums[:, high] - self.sums[:, low]) / (self.counts[:, high] - self.counts[:, low])


def at(values: Tensor, columns: Tensor) -> Tensor:
    """`values[:, columns]`, with NaN before the first column."""
    return values[:, columns.clamp(min=0)].masked_fill_(columns < 0, torch.nan)
