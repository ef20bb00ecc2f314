"""The recursion of `smoothing.reference` without a season, for every pair of an alpha and a trend.

The alphas lie in the lanes, so a date's gains are worked out once for all trends.
"""

from typing import Any

import numpy as np
from numba import njit
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.blend.kernels.blocks import block_count, vectors
from htsdl.forecasting.blend.members.protocol import Adjusted
from htsdl.forecasting.smoothing.reference import HUBER
from htsdl.runtime.kernels import INNER, KERNEL, blank, launch
from htsdl.runtime.lanes import LANES, flush_subnormals, get, larger, multiply_add, put, smaller, zero


def score(
    series: Adjusted, alphas: Tensor, trends: Tensor, damping: Tensor, steps: list[int], recency: Tensor
) -> tuple[Tensor, Tensor]:
    """The losses `[series, candidate]` at up to three `steps`, and the count of errors `[series, 1]`.

    `trends` is `[trend, 3]` and `damping` `[step, trend]`. The candidates of one alpha are adjacent.
    """
    count, packed = len(series.values), _in_lanes(alphas)
    losses, counts = blank(count, len(packed), len(trends), LANES), blank(count, 1)
    # A step that reaches past the history is never scored.
    ahead = np.array([*steps, series.cutoff, series.cutoff][:3])
    reach = damping[(ahead - 1).clip(max=len(damping) - 1)].T
    given = series.values, series.exposure, series.change, packed, trends, reach, ahead, recency, series.cutoff
    launch(_score, count, series.values.numel(), *given, losses, counts)
    return losses.mT.flatten(1, 2)[:, : len(alphas)].flatten(1), counts


def combine(
    series: Adjusted, alphas: Tensor, trends: Tensor, damping: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The weighted candidates' one-step forecasts `[series, time]`, and their paths `[origin, series, step]`."""
    count, shares = len(series.values), _in_lanes(weights.unflatten(1, (len(alphas), -1)).mT).transpose(1, 2)
    fitted, paths = (
        series.values.new_zeros(series.values.shape),
        shares.new_zeros(len(series.origins), count, len(damping)),
    )
    given = series.values, series.exposure, series.change, _in_lanes(alphas), trends, damping, shares, series.origins
    launch(_combine, count, series.values.numel(), *given, fitted, paths)
    return fitted, paths


def _in_lanes(values: Tensor) -> Tensor:
    return pad(values, (0, -values.shape[-1] % LANES)).unflatten(-1, (block_count(values.shape[-1]), LANES))


@njit(**INNER, forceinline=True)
def _gains(alpha: Any, trust: float, age: float, change: float) -> tuple[Any, float, float]:
    """The level's gain, the least gain of a slope, and the unit in which errors are clipped."""
    gain = larger(alpha, 1 / max(age, 1.0))
    gain = gain * trust / (gain * trust + (1.0 - gain)) if trust > 0 else zero()
    return gain, 1 / (age + 4) if age > 1 else 0.0, change if age > 4 else 1e200


@njit(**INNER, forceinline=True)
def _advance(
    level: Any, slope: Any, value: float, gains: tuple[Any, float, float], beta: float, phi: float, clip: float
) -> tuple[Any, Any]:
    gain, least, unit = gains
    slope, limit = slope * phi, clip * unit
    base = level + slope
    shift = smaller(larger(value - base, -limit), limit) * gain
    return base + shift, multiply_add(shift, max(beta, least) if min(beta, least) > 0 else 0.0, slope)


@njit(**INNER, forceinline=True)
def _with_loss(loss: Any, error: Any, limit: float, weight: float) -> Any:
    size = abs(error)
    capped = smaller(size, limit)
    return multiply_add(capped * weight, size + size - capped, loss)


@njit(**KERNEL)
def _score(
    start: int,
    stop: int,
    values: np.ndarray,
    exposure: np.ndarray,
    change: np.ndarray,
    alphas: np.ndarray,
    trends: np.ndarray,
    reach: np.ndarray,
    steps: np.ndarray,
    recency: np.ndarray,
    cutoff: int,
    losses: np.ndarray,
    counts: np.ndarray,
) -> None:
    flushing, begin, count = flush_subnormals(True), cutoff - len(recency), len(trends)
    levels, slopes = vectors(count), vectors(count)
    for i in range(start, stop):
        for block in range(len(alphas)):
            first, age, counted = (i * len(alphas) + block) * count, 0.0, 0.0
            for k in range(count):
                put(levels, k, zero())
                put(slopes, k, zero())
                put(losses, first + k, zero())
            for t in range(max(begin, 0), cutoff):
                value, trust = values[i, t], min(exposure[i, t], 1.0)
                age += trust > 0
                if age == 0:
                    continue
                gains = _gains(get(alphas, block), trust, age, change[i, np.uintp(max(t - 1, 0))])
                weight = recency[np.uintp(t - begin)] if trust > 0 and age > 3 else 0.0
                counted += weight
                weight, limit = weight / (change[i, t] * change[i, t]), HUBER * change[i, t]
                near, middle, far = t + steps[0], t + steps[1], t + steps[2]
                a, b, c = (
                    np.uintp(min(near, cutoff - 1)),
                    np.uintp(min(middle, cutoff - 1)),
                    np.uintp(min(far, cutoff - 1)),
                )
                near_value, near_weight = values[i, a], weight * min(exposure[i, a], 1.0) * (near < cutoff)
                middle_value, middle_weight = values[i, b], weight * min(exposure[i, b], 1.0) * (middle < cutoff)
                far_value, far_weight = values[i, c], weight * min(exposure[i, c], 1.0) * (far < cutoff)
                for k in range(count):
                    level, slope = _advance(
                        get(levels, k), get(slopes, k), value, gains, trends[k, 0], trends[k, 1], trends[k, 2]
                    )
                    loss = get(losses, first + k)
                    loss = _with_loss(loss, multiply_add(slope, reach[k, 0], level) - near_value, limit, near_weight)
                    loss = _with_loss(
                        loss, multiply_add(slope, reach[k, 1], level) - middle_value, limit, middle_weight
                    )
                    loss = _with_loss(loss, multiply_add(slope, reach[k, 2], level) - far_value, limit, far_weight)
                    put(levels, k, level)
                    put(slopes, k, slope)
                    put(losses, first + k, loss)
            counts[i, 0] = counted
    flush_subnormals(flushing)


@njit(**KERNEL)
def _combine(
    start: int,
    stop: int,
    values: np.ndarray,
    exposure: np.ndarray,
    change: np.ndarray,
    alphas: np.ndarray,
    trends: np.ndarray,
    damping: np.ndarray,
    shares: np.ndarray,
    origins: np.ndarray,
    fitted: np.ndarray,
    paths: np.ndarray,
) -> None:
    flushing, length, count, horizon = flush_subnormals(True), values.shape[1], len(trends), len(damping)
    levels, slopes, ahead = vectors(count), vectors(count), vectors(length + horizon)
    for i in range(start, stop):
        for block in range(len(alphas)):
            first, age, origin = (i * len(alphas) + block) * count, 0.0, 0
            for k in range(count):
                put(levels, k, zero())
                put(slopes, k, zero())
            for t in range(length):
                value, trust, total = values[i, t], min(exposure[i, t], 1.0), zero()
                age += trust > 0
                if age > 0:
                    gains = _gains(get(alphas, block), trust, age, change[i, np.uintp(max(t - 1, 0))])
                    for k in range(count):
                        phi = trends[k, 1]
                        level, slope = _advance(
                            get(levels, k), get(slopes, k), value, gains, trends[k, 0], phi, trends[k, 2]
                        )
                        total = multiply_add(multiply_add(slope, phi, level), get(shares, first + k), total)
                        put(levels, k, level)
                        put(slopes, k, slope)
                put(ahead, t, total)
                while origin < len(origins) and origins[origin] == t + 1:
                    for step in range(horizon):
                        total = zero()
                        for k in range(count):
                            path = multiply_add(get(slopes, k), damping[step, k], get(levels, k))
                            total = multiply_add(path, get(shares, first + k), total)
                        put(ahead, length + step, total)
                        paths[origin, i, step] += _across(ahead, length + step)
                    origin += 1
            for t in range(length - 1):
                fitted[i, t + 1] += _across(ahead, t)
    flush_subnormals(flushing)


@njit(**INNER, forceinline=True)
def _across(packed: np.ndarray, index: int) -> float:
    total = 0.0
    for lane in range(LANES):
        total += packed[index, lane]
    return total
