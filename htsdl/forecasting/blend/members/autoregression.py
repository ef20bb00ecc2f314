"""A direct autoregression on moving averages, pooled within each cluster.

The change from a series' smoothed level to its value some steps later is regressed on faster and slower averages,
on its slopes, on its recent spikes, and on the same signals of its cluster's mean. Unlike exponential smoothing, this
can learn that a surge fades while a shift stays, or that a member follows its cluster's turn.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.blend.priors import Priors
from htsdl.forecasting.moving_averages import TINY, decayed_mean, decayed_sum, recency

BORROWED = 144.0
"""How many observations the prior counts for at one step ahead."""
RIDGE = 0.15
HUBER = 2.0
"""Errors beyond this many typical ones count linearly."""
MEMORY = 6
"""In horizons: how fast old errors stop counting."""
# Positions among the signals.
_FAST, _SLOW, _SLOPE, _SPIKES = 1, 3, 5, slice(7, 9)


def autoregress(
    values: Tensor, exposure: Tensor, change: Tensor, origins: Tensor, horizon: int, priors: Priors
) -> Tensor:
    """Paths `[origin, series, step]`. `values` `[series, time]` have no season; `exposure` is what was divided out."""
    seen = (exposure > 0).to(values.dtype)
    level, signals = _signals(values, exposure, seen, change, priors)
    scaled = signals / change[:, None]
    leverage = scaled.square().mean(1) / 9
    usable = seen * (seen.cumsum(1) > 3) * recency(values, MEMORY * max(horizon, 6))
    # A series that has died is trivially easy, and would teach its cluster that nothing ever changes.
    usable = usable * (level.abs() / change * 100).clamp(max=1)

    count_signals = signals.shape[1]
    default = values.new_zeros(count_signals)
    # Before any evidence: a level between two averages, less most of what recent spikes added to them.
    default[_FAST], default[_SPIKES] = 0.5, values.new_tensor([-0.15, -0.7])
    identity = torch.eye(count_signals, dtype=values.dtype, device=values.device)
    probes = np.unique(np.geomspace(1, horizon, min(horizon, 4)).round().astype(int)).tolist()
    coefficients = []
    for step in probes:
        before, weights = scaled[..., :-step], usable[:, :-step] * exposure[:, step:].clamp(max=1)
        target = (values[:, step:] - level[:, :-step]) / change[:, :-step]
        count, error = weights.sum(1), (target - 0.5 * before[:, _FAST]).abs()
        spread = 1.25 * (error * weights).sum(1, keepdim=True) / count[:, None].clamp(min=TINY) + 0.1
        weights = (
            weights / (error / (HUBER * spread)).clamp(min=1) / torch.maximum(leverage[:, :-step], spread.square())
        )
        weighted = before * weights[:, None]
        moments = torch.cat([weighted @ before.mT, weighted @ target[..., None]], -1)
        # Errors further ahead overlap, so a series' own history holds less evidence about them.
        moments = moments + BORROWED * step**0.5 * priors.per_observation(f"step_{step}", moments, count)
        ridge = RIDGE * (0.1 * moments.diagonal(dim1=1, dim2=2).mean(1, keepdim=True) + 10)
        gram = moments[..., :-1] + ridge[..., None] * identity
        coefficients.append(torch.linalg.solve(gram, moments[..., -1] + ridge * default))

    between = np.stack([np.interp(np.arange(1, horizon + 1), probes, unit) for unit in np.eye(len(probes))])
    by_step = torch.stack(coefficients, -1) @ values.new_tensor(between)
    return (level[:, origins - 1, None] + signals[..., origins - 1].mT @ by_step).movedim(0, 1)


def _signals(values: Tensor, exposure: Tensor, seen: Tensor, change: Tensor, priors: Priors) -> tuple[Tensor, Tensor]:
    """The smoothed level `[series, time]` and the regressors `[series, signal, time]`, each known at its column."""
    weighted, age = values * exposure, seen.cumsum(1)
    last, fast, level, *slower = (decayed_mean(weighted, exposure, rate) for rate in (0.9, 0.5, 0.25, 0.12, 0.05, 0.02))
    last = torch.lerp(last, values, exposure.clamp(max=1))
    signals = [average - level for average in (last, fast, *slower)]

    steps = pad(fast.diff() * seen[:, :-1] * seen[:, 1:], (1, 0))
    signals += [gain * age / (age + 6) * decayed_mean(steps, seen, rate) for rate, gain in ((0.08, 4), (0.015, 8))]

    surprise = (values[:, 1:] - slower[0][:, :-1]) * (age[:, 1:] > 3)
    spikes = pad(surprise - surprise.clamp(-3 * change[:, :-1], 3 * change[:, :-1]), (1, 0)) * exposure
    signals += [rate * decayed_sum(spikes, rate) for rate in (0.7, 0.15)]

    if priors.guided:
        groups = len(priors.group_level)
        size = slower[0].abs()
        shared = torch.stack([signals[k][:groups] for k in (_FAST, _SLOW, _SLOPE)], 1) / (size + change)[:groups, None]
        return level, torch.cat([torch.stack(signals, 1), priors.guide(shared) * size[:, None]], 1)
    return level, torch.stack(signals, 1)
