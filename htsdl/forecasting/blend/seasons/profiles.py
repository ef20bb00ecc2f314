"""Seasonal factors, each a learned blend of a series' own profile, its parents' and its cluster's.

One cycle at a time, the series is divided by its moving average. That ratio is regressed on several estimates of it
that leave the date's own cycle out: slow, fast and blurred averages of the series' other cycles, and the like for its
parents and its cluster's mean. So held-out error decides a pattern's strength, how fast it drifts, and whose it is.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.blend.clock import Clock
from htsdl.forecasting.blend.kernels import seasons as kernel
from htsdl.forecasting.blend.least_squares import solve
from htsdl.forecasting.blend.priors import Priors
from htsdl.forecasting.blend.seasons.cycles import Cycle, Cycles
from htsdl.forecasting.moving_averages import TINY, centred_mean, recency
from htsdl.runtime.kernels import compiled


@dataclass(frozen=True)
class Seasons:
    """The regression borrows `borrowed` observations from its prior, and `ridge` more for its default weights.

    A pattern that explains no more than `chance` times what noise would takes the weights of `swamped` observations of
    the prior instead, and for a cycle that is not expected those face the same test. By default an expected cycle takes
    `expected` of the slow and medium profiles, and others nothing. Errors beyond `huber` typical ones count linearly,
    and fade over `memory` cycles of at least twelve steps.
    """

    cycles: Cycles = field(default_factory=Cycles)
    borrowed: float = 36.0
    chance: float = 1.5
    swamped: float = 200.0
    ridge: float = 2.0
    expected: float = 0.9
    huber: float = 2.0
    memory: float = 20.0
    least_factor: float = 0.02

    def factors(self, values: Tensor, weight: Tensor, clock: Clock, priors: Priors | None) -> Tensor:
        """`[series, time + step]` over the dates of `clock`, from `values` `[series, time]` of the order of one."""
        length, factors = values.shape[1], values.new_ones(len(values), clock.length)
        values, weight = values.contiguous(), weight.contiguous()
        memberships, parents = (priors.memberships, priors.parents) if priors else (values[:, :0], values[:, :0].long())
        # A series that sells for part of the year is unlike its group, and has few dates with which to say so.
        seen = (weight > 0).view(torch.uint8)
        active = (seen.count_nonzero(1) + 1).to(values) / (length - seen.argmax(1) + 1)
        for cycle in self.cycles.of(clock, length):
            recent = recency(values, self.memory * max(cycle.period, 12)) * values.new_tensor(cycle.compared[:length])
            if compiled(values, weight, memberships):
                found = kernel.profiles(values, weight, factors, cycle, memberships, parents)
                weights = self._weights(cycle, *kernel.moments(found, recent, self.huber), active, priors)
                kernel.multiply(factors, found, weights, self.least_factor)
                del found  # or two cycles' profiles would be held at once
            else:
                ratio = _Ratio.of(values * weight, weight, factors[:, :length], cycle.period)
                profiles = _profiles(ratio, cycle, priors)
                weights = self._weights(cycle, *self._moments(ratio, profiles[..., :length], recent), active, priors)
                factors = factors * (1 + (weights[:, None] @ profiles)[:, 0]).clamp(min=self.least_factor)
        return factors

    def _weights(self, cycle: Cycle, moments: Tensor, count: Tensor, active: Tensor, priors: Priors | None) -> Tensor:
        default = moments.new_zeros(moments.shape[1])
        if cycle.expected:
            default[:2] = self.expected * (0.375 if priors else 0.5)
            default[len(cycle.averages) :][:1] = self.expected / 4
        # Each series enters the pool at unit strength, or the most clearly seasonal ones would decide for all.
        strength = 1 + moments[:, 0, 0] / count.clamp(min=TINY)
        # A longer history can bring in a cycle that the fit never saw.
        prior = priors.of(cycle.name, moments / strength[:, None, None], count, optional=True) if priors else None
        own = solve(moments, prior, self.borrowed * strength * active.square(), (self.ridge, 0.0), default)
        if prior is None:
            return own
        common = solve(0 * moments, prior, self.swamped * strength, (self.ridge, 0.0), default)
        if priors and not cycle.expected:
            pooled = prior.per_observation().view_as(moments) * priors.evidence(cycle.name, count)
            common = common * (1 - self._luck(common, pooled))
        return torch.lerp(own, common, self._luck(own, moments))

    def _luck(self, weights: Tensor, moments: Tensor) -> Tensor:
        """`[series, 1]`: the share of what the `weights` explain that may be chance."""
        explained = (weights[:, :, None] * moments[..., :-1] * weights[:, None]).sum((1, 2))[:, None]
        return (self.chance * weights.shape[1] / (explained + TINY)).clamp(max=1)

    def _moments(self, ratio: "_Ratio", profiles: Tensor, recent: Tensor) -> tuple[Tensor, Tensor]:
        """Robust normal equations of the departures on the `profiles` times the trend, and their count."""
        columns = torch.cat([profiles * ratio.trend[:, None], ratio.departure[:, None]], 1)
        weights = ratio.seen * recent
        count = weights.sum(1)

        # Quasi-differences keep a wandering level from passing for noise.
        error = columns[:, -1] - columns[:, 0]
        persistence = (error[:, 1:] * error[:, :-1] * weights[:, 1:]).sum(1) / (
            (error.square() * weights).sum(1) + TINY
        )
        columns = torch.addcmul(columns, -persistence.clamp(0, 0.9)[:, None, None], pad(columns[..., :-1], (1, 0)))

        error = (columns[:, -1] - 0.7 * columns[:, 0]).abs()
        typical = 1.25 * (error * weights).sum(1, keepdim=True) / count[:, None].clamp(min=TINY) + 1e-3
        weights = weights / (error / (self.huber * typical)).clamp(min=1) / typical.square()
        return (columns[:, :-1] * weights[:, None]) @ columns.mT, count


class _Ratio(NamedTuple):
    """A series' departure from its trend, and that trend, both over a slowly changing size. Their ratio is sought."""

    departure: Tensor
    trend: Tensor
    seen: Tensor

    @classmethod
    def of(cls, values: Tensor, weight: Tensor, known: Tensor, period: int) -> "_Ratio":
        exposure, seen = known * weight, (weight > 0).to(values.dtype)
        trend = centred_mean(values, exposure, period).clamp(min=0) * exposure
        floor = 0.02 * trend.sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp(min=1) + 1e-6
        # Under one cycle of history, the moving average is no trend.
        age = (values.shape[1] - seen.argmax(1, keepdim=True)).to(values.dtype)
        scale = (age / period).clamp(max=1) ** 4 / (centred_mean(trend, seen, 3 * period) + floor)
        return cls((values - trend) * scale, trend * scale, seen * (age >= period))


def _profiles(ratio: _Ratio, cycle: Cycle, priors: Priors | None) -> Tensor:
    """`[series, profile, time + step]`. Where a series has not seen a point of the cycle, its like stand in."""
    both = torch.cat([ratio.departure, ratio.trend]).T.contiguous()
    sums = [average(both).T.contiguous().chunk(2) for average in cycle.averages]
    evidence = sums[0][1] / (sums[0][1] + 0.1)
    own = [evidence * departure / (trend + 1e-6) for departure, trend in sums]
    if priors:
        slow, fast = priors.guide(own[0]), priors.guide(own[2])
        filled = torch.addcmul(own[0], 1 - evidence, slow)
        parents = [filled[side] for side in priors.parents.T]
        others = (1 - evidence) * (torch.stack([slow, *parents]).mean(0))
        own = [*(profile + others for profile in own), slow, fast, *parents]
    if cycle.events:
        own = [*map(_outstanding, own[:2]), *own]
    return torch.stack(own, 1)


def _outstanding(profile: Tensor) -> Tensor:
    """The few dates that stand far out, such as holidays, which deserve more weight than the noise between them."""
    squares = profile.square()
    return profile * squares / (squares + 9 * squares.mean(1, keepdim=True) + TINY)
