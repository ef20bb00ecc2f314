"""A direct autoregression on moving averages, pooled within each cluster.

The change from a series' smoothed level to its value some steps later is regressed on faster and slower averages,
on its slopes, on its recent spikes, and on the same signals of its cluster's mean. Unlike exponential smoothing, this
can learn that a surge fades while a shift stays, or that a member follows its cluster's turn.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.blend.kernels import autoregression as kernel
from htsdl.forecasting.blend.least_squares import solve
from htsdl.forecasting.blend.members.protocol import Adjusted, Proposal
from htsdl.forecasting.blend.priors import Priors
from htsdl.forecasting.moving_averages import TINY, decayed_mean, decayed_sum, forgetting
from htsdl.runtime.kernels import compiled

# Positions among the signals.
_FAST, _MEDIUM, _SLOW, _SLOPE, _SPIKES = 1, 2, 3, 5, slice(7, 9)


@dataclass(frozen=True)
class Autoregression:
    """The averages forget at `rates`, of which the third gives the level; slopes and spikes have their own.

    The regression is fitted at `probes` distances and interpolated between them. Its prior counts for `borrowed`
    observations at one step ahead, and `ridge` draws it toward a level between two averages, less `fading` of what
    recent spikes added to them. Errors beyond `huber` typical ones count linearly, and stop counting over `memory`
    horizons; only so many `memories` are read.
    """

    share: float = 0.4
    rates: tuple[float, float, float, float, float, float] = (0.9, 0.5, 0.25, 0.12, 0.05, 0.02)
    slope_rates: tuple[float, float] = (0.08, 0.015)
    spike_rates: tuple[float, float] = (0.7, 0.15)
    fading: tuple[float, float] = (0.15, 0.7)
    probes: int = 4
    borrowed: float = 144.0
    ridge: float = 0.15
    huber: float = 2.0
    memory: float = 6.0
    memories: float = 2.0

    def forecast(self, series: Adjusted, priors: Priors | None) -> Proposal:
        horizon = series.horizon
        probes = sorted({round(each) for each in np.geomspace(1, horizon, min(horizon, self.probes)).tolist()})
        level, signals, all_moments, counts = self._regression(series, probes, priors)
        default = level.new_zeros(signals.shape[2])
        default[_FAST], default[_SPIKES] = 0.5, -level.new_tensor(self.fading)
        coefficients = []
        for step, moments, count in zip(probes, all_moments, counts):
            prior = priors.of(f"step_{step}", moments, count) if priors else None
            # Errors further ahead overlap, so a series' own history holds less evidence about them.
            borrowed = torch.full_like(count, self.borrowed * step**0.5)
            coefficients.append(solve(moments, prior, borrowed, (10 * self.ridge, 0.1 * self.ridge), default))
        between = np.stack([np.interp(np.arange(1, horizon + 1), probes, unit) for unit in np.eye(len(probes))])
        changes = signals @ torch.stack(coefficients, -1) @ level.new_tensor(between)
        return Proposal((level[..., None] + changes).movedim(0, 1))

    def _regression(self, series: Adjusted, probes: list[int], priors: Priors | None) -> tuple[Tensor, ...]:
        """The level `[series, origin]`, the signals `[series, origin, signal]`, and each probe's moments and counts."""
        values, last = series.values, series.origins - 1
        recent = forgetting(values[:, : series.cutoff], self.memory * max(series.horizon, 6), self.memories)
        if not compiled(values, series.exposure, series.change, priors.memberships if priors else None):
            level, signals = self._signals(series, priors)
            found = zip(*self._moments(series, level, signals, probes, recent))
            return level[:, last], signals[..., last].mT, *map(torch.stack, found)
        settings = self.rates + self.slope_rates + self.spike_rates, self.huber, recent
        alone = values[:, :0], values.new_empty(0, 0, 3)
        if not priors:
            return kernel.regression(series, *settings, probes, *alone)
        groups, first = slice(len(priors.level)), series.cutoff - len(recent)
        means = replace(series, values=values[groups], origins=torch.arange(first + 1, values.shape[1] + 1))
        level, signals = kernel.regression(means, *settings, [], *alone)[:2]
        size = (level + signals[..., _MEDIUM]).abs() + series.change[groups, first:]
        shared = signals[..., [_FAST, _SLOW, _SLOPE]] / size[..., None]
        return kernel.regression(series, *settings, probes, priors.memberships, shared)

    def _moments(
        self, series: Adjusted, level: Tensor, signals: Tensor, probes: list[int], recent: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        """For each probe, the normal equations `[series, signal, signal + 1]` and their count of errors."""
        known = series.values, series.exposure, series.change, level, signals
        window = slice(series.cutoff - len(recent), series.cutoff)
        values, exposure, change, level, signals = (each[..., window] for each in known)
        scaled, seen = signals / change[:, None], exposure > 0
        leverage = scaled.square().mean(1) / 9
        usable = seen * (seen.cumsum(1) > 3) * recent
        # A series that has died is trivially easy, and would teach its cluster that nothing ever changes.
        usable = usable * (level.abs() / change * 100).clamp(max=1)
        found = []
        for step in probes:
            before, weights = scaled[..., :-step], usable[:, :-step] * exposure[:, step:].clamp(max=1)
            target = (values[:, step:] - level[:, :-step]) / change[:, :-step]
            count, error = weights.sum(1), (target - 0.5 * before[:, _FAST]).abs()
            typical = 1.25 * (error * weights).sum(1, keepdim=True) / count[:, None].clamp(min=TINY) + 0.1
            weights = weights / (error / (self.huber * typical.maximum(series.lumpiness))).clamp(min=1)
            weighted = before * (weights / torch.maximum(leverage[:, :-step], typical.square()))[:, None]
            found.append((torch.cat([weighted @ before.mT, weighted @ target[..., None]], -1), count))
        return found

    def _signals(self, series: Adjusted, priors: Priors | None) -> tuple[Tensor, Tensor]:
        """The smoothed level `[series, time]` and the regressors `[series, signal, time]`, each known at its column."""
        values, exposure, change = series.values, series.exposure, series.change
        seen = (exposure > 0).to(values.dtype)
        age, order = seen.cumsum(1), (-seen).argsort(dim=1, stable=True)

        def average(weighted: Tensor, weights: Tensor, rate: float) -> Tensor:
            """It forgets by observations and not by time, or a stray one in a long gap would be all that it knew."""
            means = decayed_mean(weighted.gather(1, order), weights.gather(1, order), rate)
            return pad(means, (1, 0)).gather(1, age.long())

        last, fast, level, *slower = (average(values * exposure, exposure, rate) for rate in self.rates)
        last = torch.lerp(last, values, exposure.clamp(max=1))
        signals = [each - level for each in (last, fast, *slower)]

        steps = pad(fast.diff() * seen[:, :-1] * seen[:, 1:], (1, 0))
        for rate, gain in zip(self.slope_rates, (4, 8)):
            signals.append(gain * age / (age + 6) * average(steps, seen, rate))

        surprise = (values[:, 1:] - slower[0][:, :-1]) * (age[:, 1:] > 3)
        spikes = pad(surprise - surprise.clamp(-3 * change[:, :-1], 3 * change[:, :-1]), (1, 0)) * exposure
        signals += [rate * decayed_sum(spikes, rate) for rate in self.spike_rates]

        if priors:
            groups, size = len(priors.level), slower[0].abs()
            shared = torch.stack([signals[k][:groups] for k in (_FAST, _SLOW, _SLOPE)], 1)
            guided = priors.guide(shared / (size + change)[:groups, None]) * size[:, None]
            return level, torch.cat([torch.stack(signals, 1), guided], 1)
        return level, torch.stack(signals, 1)
