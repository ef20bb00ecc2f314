"""The share that a second opinion has earned, out of sample."""

from dataclasses import dataclass

import torch
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast, SeriesBatch


@dataclass(frozen=True)
class Gate:
    """A level's share is the least-squares one, less `doubt` standard errors, between zero and one.

    Errors of one period move together, so the standard error is that of a ratio of sums over periods, and a single
    period earns nothing. The average of all levels makes up `pooled` of each level's evidence.
    Errors count up to `cap` deviations.

    With a `leeway`, the share is first drawn toward the `expected` one, as by a normal prior of that deviation.
    """

    doubt: float = 1.0
    pooled: float = 0.5
    cap: float = 12.0
    expected: float = 0.0
    leeway: float | None = None

    def shares(self, explained: Tensor, energy: Tensor, alike: float = 1.0) -> Tensor:
        """`[level]`, from sums `[period, level]` of error times proposed move, and of the squared move.

        So many periods as are `alike` count as one.
        """
        explained, energy = (each.lerp(each.mean(1, keepdim=True), self.pooled) for each in (explained, energy))
        total, periods = energy.sum(0).clamp(min=1e-300), (energy > 0).sum(0)
        share = explained.sum(0) / total
        error = (explained - share * energy).norm(dim=0) / total * (alike * periods / (periods - 1).clamp(min=1)).sqrt()
        if self.leeway is not None:
            share = share + (self.expected - share) * error.square() / (error.square() + self.leeway**2)
        return (share - self.doubt * error).clamp(0, 1) * (periods > 1)

    def past_shares(self, own: BaseForecast, origins: list[int], gaps: Tensor, series: SeriesBatch) -> Tensor:
        """`[level]`: how much of the `gaps` `[origin, series, step]` would have mended `own` at `origins`."""
        level, counts, past = series.level, series.level.bincount(), own.validated_on(origins).past
        if past is None:
            return own.mean.new_zeros(len(counts))
        unit = (own.deviation if past.deviation is None else past.deviation).detach().square()
        unit = unit.nanmean(-1, keepdim=True).sqrt() + 1e-6 * past.mean.detach().abs()
        errors, gaps = (
            ((each / unit).detach().clamp(-self.cap, self.cap))
            for each in (past.actuals(series.values) - past.mean, gaps)
        )
        known, horizon = errors.isfinite() & gaps.isfinite(), gaps.shape[2]
        columns = (torch.tensor(origins)[:, None, None] - origins[0] + torch.arange(horizon)).to(level.device)
        periods = columns // period_for(horizon, series.values.shape[1] - origins[0])
        terms = ((each * gaps).where(known, 0.0) / counts[level, None] for each in (errors, gaps))
        explained, energy = (by_period_and_level(each, periods, level[:, None], len(counts)) for each in terms)
        return self.shares(explained, energy)


def period_for(horizon: int, span: int) -> int:
    """The steps whose errors count together: a horizon, unless a `span` would then hold fewer than four periods."""
    return max(min(horizon, span // 4), 1)


def by_period_and_level(values: Tensor, period: Tensor, level: Tensor, n_levels: int) -> Tensor:
    """`[period, level]`: the sums of `values`, whose `period` and `level` broadcast against them."""
    place = (period.unique(return_inverse=True)[1] * n_levels + level).expand_as(values).flatten()
    sums = torch.zeros(len(period.unique()) * n_levels, dtype=torch.float64, device=values.device)
    return sums.index_add_(0, place, values.flatten().double()).view(-1, n_levels)
