"""The recursion of `smoothing.reference` without a season, for every pair of an alpha and a trend.

A series lies in each lane. A candidate's state is its forecast for the next date, and its slope after damping. Trends
without a slope take a shorter loop.
"""

from typing import Any

import numpy as np
from numba import njit
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.blend.kernels.blocks import block_count, clear, first_used, pack, unpack, vectors
from htsdl.forecasting.blend.members.protocol import Adjusted
from htsdl.forecasting.smoothing.reference import HUBER
from htsdl.runtime.kernels import INNER, KERNEL, blank, launch
from htsdl.runtime.lanes import LANES, flush_subnormals, get, larger, multiply_add, put, smaller, where_above, zero


def score(
    series: Adjusted, alphas: Tensor, trends: Tensor, damping: Tensor, steps: list[int], recency: Tensor
) -> tuple[Tensor, Tensor]:
    """The losses `[series, candidate]` at up to three `steps`, and the count of errors `[series, 1]`.

    `trends` is `[trend, 3]` and `damping` `[step, trend]`. The candidates of one alpha are adjacent.
    """
    count, blocks = len(series.values), block_count(len(series.values))
    out = blank(blocks * LANES, len(alphas) * len(trends) + 1)
    # A step that reaches past the history is never scored.
    ahead = np.array([*steps, series.cutoff, series.cutoff][:3])
    reach = _beyond(damping)[(ahead - 1).clip(max=len(damping) - 1)].T
    given = series.values, series.exposure, series.change, alphas, trends, reach, ahead, recency, series.cutoff
    launch(_score, blocks, series.values.numel(), *given, out)
    return out[:count, :-1], out[:count, -1:]


def combine(
    series: Adjusted, alphas: Tensor, trends: Tensor, damping: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The weighted candidates' one-step forecasts `[series, time]`, and their paths `[origin, series, step]`."""
    (count, length), blocks = series.values.shape, block_count(len(series.values))
    fitted, paths = blank(blocks * LANES, length), blank(len(series.origins), blocks * LANES, len(damping))
    given = series.values, series.exposure, series.change, alphas, trends, _beyond(damping), weights, series.origins
    launch(_combine, blocks, series.values.numel(), *given, fitted, paths)
    return fitted[:count], paths[:, :count]


def _beyond(damping: Tensor) -> Tensor:
    """`[step, trend]`: how many damped slopes each step lies beyond the first."""
    return pad(damping[:-1], (0, 0, 1, 0))


@njit(**INNER, forceinline=True)
def _gains(alphas: np.ndarray, trust: Any, age: Any, change: Any, gains: np.ndarray) -> tuple[Any, Any]:
    """Set the level's `gains`. Returns the least gain of a slope, and the unit in which errors are clipped."""
    young = 1.0 / larger(age, 1.0)
    for k in range(len(alphas)):
        gain = larger(young, alphas[k])
        put(gains, k, where_above(trust, 0.0, gain * trust / (gain * trust + (1.0 - gain)), 0.0))
    return where_above(age, 1.0, 1.0 / (age + 4.0), 0.0), where_above(age, 4.0, change, 1e200)


@njit(**INNER, forceinline=True)
def _flat(states: np.ndarray, at: int, value: Any, gain: Any, limit: Any) -> Any:
    base = get(states, 2 * at)
    base = multiply_add(smaller(larger(value - base, 0.0 - limit), limit), gain, base)
    put(states, 2 * at, base)
    return base


@njit(**INNER, forceinline=True)
def _sloped(states: np.ndarray, at: int, value: Any, gain: Any, limit: Any, growth: Any, phi: float) -> tuple[Any, Any]:
    base = get(states, 2 * at)
    shift = smaller(larger(value - base, 0.0 - limit), limit) * gain
    slope = multiply_add(shift, growth, get(states, 2 * at + 1)) * phi
    base = base + shift + slope
    put(states, 2 * at, base)
    put(states, 2 * at + 1, slope)
    return base, slope


@njit(**INNER, forceinline=True)
def _loss(error: Any, limit: Any) -> Any:
    size = abs(error)
    capped = smaller(size, limit)
    return capped * (size + size - capped)


@njit(**KERNEL)
def _score(
    start: int,
    stop: int,
    all_values: np.ndarray,
    all_exposure: np.ndarray,
    all_change: np.ndarray,
    alphas: np.ndarray,
    trends: np.ndarray,
    reach: np.ndarray,
    steps: np.ndarray,
    recency: np.ndarray,
    cutoff: int,
    out: np.ndarray,
) -> None:
    flushing, length, count = flush_subnormals(True), len(recency), len(trends)
    values, trusts, change, gains = vectors(length + 1), vectors(length + 1), vectors(length), vectors(len(alphas))
    states, losses = vectors(2 * out.shape[1]), vectors(out.shape[1])
    for block in range(start, stop):
        pack(all_values, block, values[:length], cutoff - length)
        pack(all_exposure, block, trusts[:length], cutoff - length)
        pack(all_change, block, change, cutoff - length)
        for t in range(length):
            put(trusts, t, smaller(get(trusts, t), 1.0))
        for each in (states, losses, values[length:], trusts[length:]):
            clear(each)
        age, counted = zero(), zero()
        for t in range(first_used(trusts), length):
            value, seen, typical = get(values, t), where_above(get(trusts, t), 0.0, 1.0, 0.0), get(change, t)
            age += seen
            least, unit = _gains(alphas, get(trusts, t), age, get(change, max(t - 1, 0)), gains)
            weight = where_above(age, 3.0, seen, 0.0) * recency[t]
            counted += weight
            weight, huber = weight / (typical * typical), typical * HUBER
            a, b, c = min(t + steps[0], length), min(t + steps[1], length), min(t + steps[2], length)
            near, middle, far = weight * get(trusts, a), weight * get(trusts, b), weight * get(trusts, c)
            for k in range(count):
                beta, phi, limit = trends[k, 0], trends[k, 1], unit * trends[k, 2]
                growth, x, y, z = (
                    where_above(least, 0.0, larger(least, beta), 0.0),
                    reach[k, 0],
                    reach[k, 1],
                    reach[k, 2],
                )
                for alpha in range(len(alphas) if beta > 0 else 0):
                    at = alpha * count + k
                    base, slope = _sloped(states, at, value, get(gains, alpha), limit, growth, phi)
                    loss = multiply_add(
                        _loss(multiply_add(slope, x, base) - get(values, a), huber), near, get(losses, at)
                    )
                    loss = multiply_add(_loss(multiply_add(slope, y, base) - get(values, b), huber), middle, loss)
                    put(
                        losses, at, multiply_add(_loss(multiply_add(slope, z, base) - get(values, c), huber), far, loss)
                    )
                for alpha in range(0 if beta > 0 else len(alphas)):
                    at = alpha * count + k
                    base = _flat(states, at, value, get(gains, alpha), limit)
                    loss = multiply_add(_loss(base - get(values, a), huber), near, get(losses, at))
                    loss = multiply_add(_loss(base - get(values, b), huber), middle, loss)
                    put(losses, at, multiply_add(_loss(base - get(values, c), huber), far, loss))
        put(losses, len(losses) - 1, counted)
        unpack(losses, block, out)
    flush_subnormals(flushing)


@njit(**KERNEL)
def _combine(
    start: int,
    stop: int,
    all_values: np.ndarray,
    all_exposure: np.ndarray,
    all_change: np.ndarray,
    alphas: np.ndarray,
    trends: np.ndarray,
    beyond: np.ndarray,
    weights: np.ndarray,
    origins: np.ndarray,
    fitted: np.ndarray,
    paths: np.ndarray,
) -> None:
    flushing, length, count = flush_subnormals(True), all_values.shape[1], len(trends)
    values, exposure, change, ahead = vectors(length), vectors(length), vectors(length), vectors(length + 1)
    states, shares = vectors(2 * weights.shape[1]), vectors(weights.shape[1])
    gains, path = vectors(len(alphas)), vectors(len(beyond))
    for block in range(start, stop):
        pack(all_values, block, values)
        pack(all_exposure, block, exposure)
        pack(all_change, block, change)
        pack(weights, block, shares)
        age, origin, begun = zero(), 0, min(first_used(exposure), origins[0] - 1)
        clear(states)
        clear(ahead[: begun + 1])
        for t in range(begun, length):
            value, trust, total = get(values, t), smaller(get(exposure, t), 1.0), zero()
            age += where_above(trust, 0.0, 1.0, 0.0)
            least, unit = _gains(alphas, trust, age, get(change, max(t - 1, 0)), gains)
            for k in range(count):
                beta, phi, limit, part = trends[k, 0], trends[k, 1], unit * trends[k, 2], zero()
                growth = where_above(least, 0.0, larger(least, beta), 0.0)
                for alpha in range(len(alphas) if beta > 0 else 0):
                    base = _sloped(states, alpha * count + k, value, get(gains, alpha), limit, growth, phi)[0]
                    part = multiply_add(base, get(shares, alpha * count + k), part)
                for alpha in range(0 if beta > 0 else len(alphas)):
                    base = _flat(states, alpha * count + k, value, get(gains, alpha), limit)
                    part = multiply_add(base, get(shares, alpha * count + k), part)
                total += part
            put(ahead, t + 1, total)
            while origin < len(origins) and origins[origin] == t + 1:
                for step in range(len(path)):
                    put(path, step, total)
                for k in range(count):
                    slope = zero()
                    for at in range(k, len(shares), count):
                        slope = multiply_add(get(states, 2 * at + 1), get(shares, at), slope)
                    for step in range(len(path)):
                        put(path, step, multiply_add(slope, beyond[step, k], get(path, step)))
                unpack(path, block, paths[origin])
                origin += 1
        unpack(ahead, block, fitted)
    flush_subnormals(flushing)
