"""Seasonal factors, each a learned blend of a series' own profile and its cluster's.

One cycle at a time, the series is divided by its moving average. That ratio is regressed on several estimates of it
that leave the date's own cycle out: slow, fast and blurred averages of the series' other cycles, and the same for its
cluster's mean. So held-out error decides how strong the pattern is, how fast it drifts, and whose it is.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.blend.priors import Priors
from htsdl.forecasting.blend.seasons.cycles import Cycle
from htsdl.forecasting.moving_averages import TINY, centred_mean, recency

BORROWED = 36.0
"""How many observations the prior counts for."""
RIDGE = 2.0
HUBER = 2.0
"""Errors beyond this many typical ones count linearly."""
MEMORY = 20
"""In cycles of at least twelve steps: how fast old errors stop counting."""
SMALLEST_FACTOR = 0.02


class Factors(NamedTuple):
    """`[series, time + step]`: the factors of the main season, and the product of all others."""

    season: Tensor
    other: Tensor
    period: int

    def history(self, length: int) -> Tensor:
        return self.season[:, :length] * self.other[:, :length]

    def ahead(self, origins: Tensor, horizon: int) -> Tensor:
        """`[origin, series, step]`. The season repeats its first cycle, which alone was known at the origin."""
        steps = torch.arange(horizon, device=origins.device)
        season, other = self.season[:, origins[:, None] + steps % self.period], self.other[:, origins[:, None] + steps]
        return (season * other).movedim(0, 1)


def seasonal_factors(
    values: Tensor, seen: Tensor, cycles: tuple[Cycle, ...], covariates: Tensor | None, horizon: int, priors: Priors
) -> Factors:
    """`values` `[series, time]` are of the order of one, mostly positive, and zero where `seen` is."""
    length = values.shape[1]
    ones = values.new_ones(len(values), length + horizon)
    factors = Factors(ones, ones, horizon)
    for cycle in cycles:
        ratio = _Ratio.of(values, seen, factors.history(length), cycle.period)
        profiles = _profiles(ratio, cycle, priors)
        default = values.new_zeros(profiles.shape[1])
        if cycle.name == "season":
            default[:2] = 0.3 if priors.guided else 0.4
            default[len(cycle.averages) :][:1] = 0.2
        factor = _fit(cycle.name, ratio, profiles, profiles[..., :length], default, cycle.period, priors)
        if cycle.name == "season":
            factors = Factors(factor, ones, cycle.period)
        else:
            factors = factors._replace(other=factors.other * factor)
    if covariates is not None:
        drivers, width = _standardised(covariates.mT, seen), 2 * max(cycles[0].period if cycles else 0, 6) + 1
        local = drivers[..., :length] - centred_mean(drivers[..., :length] * seen[:, None], seen[:, None], width)
        ratio = _Ratio.of(values, seen, factors.history(length), width)
        factor = _fit("covariates", ratio, drivers, local, values.new_zeros(drivers.shape[1]), width, priors)
        factors = factors._replace(other=factors.other * factor)
    return factors


class _Ratio(NamedTuple):
    """A series' departure from its trend, and that trend, both over a slowly changing size. Their ratio is sought."""

    departure: Tensor
    trend: Tensor
    seen: Tensor

    @classmethod
    def of(cls, values: Tensor, seen: Tensor, known: Tensor, period: int) -> "_Ratio":
        exposure = known * seen
        trend = centred_mean(values, exposure, period).clamp(min=0) * exposure
        floor = 0.02 * trend.sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp(min=1) + 1e-6
        size = centred_mean(trend, seen, 3 * period) + floor
        return cls((values - trend) / size, trend / size, seen)


def _profiles(ratio: _Ratio, cycle: Cycle, priors: Priors) -> Tensor:
    """`[series, profile, time + step]`. Where a series has not seen a point of the cycle, its cluster's stands in."""
    both = torch.cat([ratio.departure, ratio.trend]).T.contiguous()
    sums = [average(both).T.contiguous().chunk(2) for average in cycle.averages]
    evidence = sums[0][1] / (sums[0][1] + 0.1)
    own = [evidence * departure / (trend + 1e-6) for departure, trend in sums]
    if priors.guided:
        slow, fast = priors.guide(own[0]), priors.guide(own[min(2, len(own) - 1)])
        own = [*(torch.addcmul(profile, 1 - evidence, slow) for profile in own), slow, fast]
    if cycle.events:
        own = [*map(_outstanding, own[:2]), *own]
    return torch.stack(own, 1)


def _outstanding(profile: Tensor) -> Tensor:
    """The few dates that stand far out, such as holidays, which deserve more weight than the noise between them."""
    squares = profile.square()
    return profile * squares / (squares + 9 * squares.mean(1, keepdim=True) + TINY)


def _fit(
    name: str, ratio: _Ratio, drivers: Tensor, local: Tensor, default: Tensor, period: int, priors: Priors
) -> Tensor:
    """The factor `1 + weights . drivers`, by robust least squares of the departures on `local` times the trend."""
    columns = torch.cat([local * ratio.trend[:, None], ratio.departure[:, None]], 1)
    weights = ratio.seen * recency(ratio.seen, MEMORY * max(period, 12))
    count = weights.sum(1)

    # Quasi-differences keep a wandering level from passing for noise.
    error = columns[:, -1] - columns[:, 0] * (name != "covariates")
    persistence = (error[:, 1:] * error[:, :-1] * weights[:, 1:]).sum(1) / ((error.square() * weights).sum(1) + TINY)
    columns = torch.addcmul(columns, -persistence.clamp(0, 0.9)[:, None, None], pad(columns[..., :-1], (1, 0)))

    error = (columns[:, -1] - 0.7 * columns[:, 0] * (name != "covariates")).abs()
    spread = 1.25 * (error * weights).sum(1, keepdim=True) / count[:, None].clamp(min=TINY) + 1e-3
    weights = weights / (error / (HUBER * spread)).clamp(min=1) / spread.square()
    moments = (columns[:, :-1] * weights[:, None]) @ columns.mT

    # Each series enters the pool at unit strength, or the most clearly seasonal ones would decide for all.
    strength = (1 + moments[:, 0, 0] / count.clamp(min=TINY))[:, None, None]
    moments = moments + BORROWED * strength * priors.per_observation(name, moments / strength, count)
    ridge = RIDGE * torch.eye(len(default), dtype=default.dtype, device=default.device)
    coefficients = torch.linalg.solve(moments[..., :-1] + ridge, moments[..., -1] + RIDGE * default)
    return (1 + (coefficients[:, None] @ drivers)[:, 0]).clamp(min=SMALLEST_FACTOR)


def _standardised(covariates: Tensor, seen: Tensor) -> Tensor:
    """`[series, covariate, time + step]` about their recent mean, in standard deviations; zero if they never vary."""
    past = torch.where(seen[:, None] > 0, covariates[..., : seen.shape[1]], torch.nan)
    centre = past.nanmean(-1, keepdim=True)
    spread = (past - centre).square().nanmean(-1, keepdim=True).sqrt()
    varies = spread > 1e-9 * centre.abs()
    return torch.where(varies, (covariates - centre) / spread, 0.0).nan_to_num(0.0).clamp(-20, 20)
