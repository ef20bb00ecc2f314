"""The exponential-smoothing recursion in plain PyTorch: differentiable, for any device, and the CPU kernel's oracle.

Every series is run under every candidate at once. With base `p = level + phi * slope`, seasonal state `s`, and
`d = 1 + s` where the season multiplies (else 1), an observation `y` gives

    e = clip(y - (p * d if multiplicative else p + s))
    level = p + a * e / d,   slope = phi * slope + beta * a * e / d,   s += gamma * (1 - alpha) * e / (p or 1)

which are the ETS equations of Hyndman, Koehler, Ord and Snyder, "Forecasting with Exponential Smoothing". While a
series is young, `a` and `beta` are raised to the weights of a running mean, so no initial state needs optimising.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

SMALLEST_DIVISOR = 0.3
"""An error out of season says little about the level, so it is never divided by a smaller seasonal factor."""
LARGEST_FACTOR = 50.0
NO_CLIP = 1e9
HUBER = 4.0
"""Errors count by their square up to this many typical changes, and linearly beyond."""


class Candidates(NamedTuple):
    """Each is `[candidate]`. `clip` bounds an error, in typical changes. `additive` and `multiplicative` are flags."""

    alpha: Tensor
    beta: Tensor
    gamma: Tensor
    phi: Tensor
    clip: Tensor
    additive: Tensor
    multiplicative: Tensor

    def damping(self, horizon: int) -> Tensor:
        """`[step, candidate]`: phi + phi^2 + ... + phi^step."""
        return (self.phi ** torch.arange(1, horizon + 1, device=self.phi.device)[:, None]).cumsum(0)


class Observed(NamedTuple):
    """`values`, `trust` and `change` are `[series, time]`; none holds NaN.

    `trust` is 1 for a full observation and 0 for none. `change` is the typical size of a step up to that date.
    `state` `[series, 3]` holds the initial level, slope, and the number of observations that they stand for.
    `seasons` `[series, 2, season]` holds the initial additive and multiplicative states, by column modulo the season.
    """

    values: Tensor
    trust: Tensor
    change: Tensor
    state: Tensor
    seasons: Tensor

    def over(self, columns: slice) -> "Observed":
        return Observed(self.values[:, columns], self.trust[:, columns], self.change[:, columns], *self[3:])


def score(observed: Observed, candidates: Candidates, counted: Tensor, steps: Tensor, damping: Tensor) -> Tensor:
    """`[series, candidate]`: losses of forecasts `steps` ahead from each column `t`, weighted by `counted[:, t]`."""
    values, trust, change = observed[:3]
    losses = values.new_zeros(len(values), len(candidates.alpha))
    ahead = steps.tolist()
    for t, state in enumerate(_states(observed, candidates)):
        for step in (step for step in ahead if t > 0 and t - 1 + step < values.shape[1]):
            target = t - 1 + step
            error = (values[:, target, None] - _ahead(state, candidates, damping[step - 1], target)).abs()
            error = error / change[:, t - 1, None]
            capped = error.clamp(max=HUBER)
            losses = losses + (counted[:, t - 1] * trust[:, target])[:, None] * capped * (2 * error - capped)
    return losses


def combine(
    observed: Observed, candidates: Candidates, weights: Tensor, origins: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """The weighted candidates' one-step forecasts `[series, time]`, and their paths `[origin, series, step]`."""
    fitted, paths, wanted = [], [], set(origins.tolist())
    for t, state in enumerate(_states(observed, candidates)):
        steps = range(len(damping) if t in wanted else 1)
        path = torch.stack([(weights * _ahead(state, candidates, damping[k], t + k)).sum(1) for k in steps], 1)
        fitted.append(path[:, 0])
        if t in wanted:
            paths.append(path)
    return torch.stack(fitted[:-1], 1), torch.stack(paths)


class _State(NamedTuple):
    level: Tensor
    slope: Tensor
    seasons: list[Tensor]


def _ahead(state: _State, candidates: Candidates, damping: Tensor, column: int) -> Tensor:
    base, seasonal = state.level + damping * state.slope, state.seasons[column % len(state.seasons)]
    return base + seasonal * (candidates.multiplicative * base + candidates.additive)


def _states(observed: Observed, candidates: Candidates) -> Iterator[_State]:
    """The state before each column, and after the last."""
    alpha, beta, gamma, phi, clip, additive, multiplicative = candidates
    level, slope, age = observed.state[:, :, None].unbind(1)
    level, slope = level.expand(-1, len(alpha)), slope * (beta > 0)
    seasons = list(
        (observed.seasons[:, 0, :, None] * additive + observed.seasons[:, 1, :, None] * multiplicative).unbind(1)
    )
    begun = torch.zeros_like(age, dtype=torch.bool)
    for t in range(observed.values.shape[1]):
        yield _State(level, slope, seasons)
        trust, change = observed.trust[:, t, None], observed.change[:, max(t - 1, 0), None]
        seen, seasonal = trust > 0, seasons[t % len(seasons)]
        age, begun = age + seen, begun | seen
        base = level + phi * slope
        reach, factor = multiplicative * base + additive, 1 + multiplicative * seasonal
        error = (observed.values[:, t, None] - base - seasonal * reach) * seen
        error = torch.where(age > 4, error.clamp(-clip * change, clip * change), error)
        gain = torch.maximum(alpha, 1 / age.clamp(min=1))
        gain = gain * trust / (gain * trust + (1 - gain) + ~seen) / factor.clamp(min=SMALLEST_DIVISOR)
        slope_gain = torch.maximum(beta, (beta > 0) / (age + 4)) * (age > 1)
        level = torch.where(begun, base + gain * error, level)
        slope = torch.where(begun, phi * slope + slope_gain * gain * error, slope)
        moved = seasonal + gamma * (1 - alpha) * error / torch.maximum(reach, multiplicative * change).clamp(min=1e-100)
        seasons[t % len(seasons)] = torch.where(multiplicative > 0, moved.clamp(-1, LARGEST_FACTOR), moved)
    yield _State(level, slope, seasons)
