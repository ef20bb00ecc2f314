"""The autoregression's signals and normal equations, with a series in each lane."""

import numpy as np
from numba import njit
from torch import Tensor

from htsdl.forecasting.blend.kernels.blocks import block_count, first_used, mix, normal_equations, pack, unpack, vectors
from htsdl.forecasting.blend.members.protocol import Adjusted
from htsdl.forecasting.moving_averages import TINY
from htsdl.runtime.kernels import INNER, KERNEL, blank, launch
from htsdl.runtime.lanes import LANES, flush_subnormals, get, larger, multiply_add, put, smaller, where_above, zero

_OWN, _SHARED = 9, 3


def regression(
    series: Adjusted,
    rates: tuple[float, ...],
    huber: float,
    recency: Tensor,
    probes: list[int],
    memberships: Tensor,
    shared: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The level `[series, origin]`, the signals `[series, origin, signal]`, and each probe's moments and counts.

    `rates` are the averages', the slopes' and the spikes'. `recency` covers the dates that count, up to the cutoff.
    `shared` `[group, time, 3]` begins with them, and may have no groups.
    """
    count, size, origins = len(series.values), _OWN + _SHARED * (len(shared) > 0), len(series.origins)
    rows = block_count(count) * LANES
    latest, sums = blank(rows, origins * (size + 1)), blank(len(probes), rows, size * (size + 1) + 1)
    first = series.cutoff - len(recency)
    given = series.values, series.exposure, series.change, series.lumpiness, memberships, shared.flatten(1), first
    settings = (
        np.array(rates, float),
        float(huber),
        recency,
        np.array(probes, np.int64),
        series.origins - 1 - first,
        size,
    )
    launch(_regression, rows // LANES, series.values.numel(), *given, *settings, latest, sums)
    latest, sums = latest[:count].unflatten(1, (origins, size + 1)), sums[:, :count]
    return latest[..., -1], latest[..., :-1], sums[..., :-1].unflatten(2, (size, size + 1)), sums[..., -1]


@njit(**KERNEL)
def _regression(
    start: int,
    stop: int,
    all_values: np.ndarray,
    all_exposure: np.ndarray,
    all_change: np.ndarray,
    all_lumpiness: np.ndarray,
    memberships: np.ndarray,
    shared: np.ndarray,
    first: int,
    rates: np.ndarray,
    huber: float,
    recency: np.ndarray,
    probes: np.ndarray,
    last: np.ndarray,
    size: int,
    latest: np.ndarray,
    sums: np.ndarray,
) -> None:
    flushing, dates, cutoff, width = flush_subnormals(True), all_values.shape[1], len(recency), size + 1
    length = dates - first
    values, exposure, change, guides = vectors(dates), vectors(dates), vectors(dates), vectors(shared.shape[1])
    level, unit, usable, leverage = vectors(cutoff), vectors(cutoff), vectors(cutoff), vectors(cutoff)
    weights, errors, columns = vectors(cutoff), vectors(cutoff), vectors(length * width + 1)
    lumpiness, out = vectors(all_lumpiness.shape[1]), vectors(max(latest.shape[1], sums.shape[2]))
    put(columns, length * width, zero())
    for block in range(start, stop):
        pack(all_values, block, values)
        pack(all_exposure, block, exposure)
        pack(all_change, block, change)
        pack(all_lumpiness, block, lumpiness)
        mix(memberships, block, shared, guides)
        begun = min(first_used(exposure), first + cutoff - 1)
        _signals(values, exposure, change, guides, rates, begun, first, size, columns)
        for origin in range(len(last)):
            for k in range(width):
                put(out, origin * width + k, get(columns, last[origin] * width + k))
        unpack(out, block, latest)

        age, early = zero(), max(begun - first, 0)
        for t in range(early):
            put(weights, t, zero())
        for t in range(early, cutoff):
            inverse, squares, here = 1.0 / get(change, first + t), zero(), get(columns, t * width + size)
            for k in range(t * width, t * width + size):
                scaled = get(columns, k) * inverse
                squares = multiply_add(scaled, scaled, squares)
                put(columns, k, scaled)
            seen = where_above(get(exposure, first + t), 0.0, 1.0, 0.0)
            age += seen
            put(usable, t, where_above(age, 3.0, seen, 0.0) * recency[t] * smaller(abs(here) * inverse * 100.0, 1.0))
            put(level, t, here)
            put(unit, t, inverse)
            put(leverage, t, squares * (1 / (9 * size)))

        for probe in range(len(probes)):
            step, count, total = probes[probe], zero(), zero()
            for t in range(early, cutoff - step):
                weight = get(usable, t) * smaller(get(exposure, first + t + step), 1.0)
                target = (get(values, first + t + step) - get(level, t)) * get(unit, t)
                error = abs(target - 0.5 * get(columns, t * width + 1))
                count, total = count + weight, multiply_add(error, weight, total)
                put(columns, t * width + size, target)
                put(weights, t, weight)
                put(errors, t, error)
            typical = 1.25 * total / larger(count, TINY) + 0.1
            reach, least = 1.0 / (huber * larger(typical, get(lumpiness, 0))), typical * typical
            for t in range(early, cutoff - step):
                excess = larger(get(errors, t) * reach, 1.0)
                put(weights, t, get(weights, t) / (excess * larger(get(leverage, t), least)))
            normal_equations(columns, weights, cutoff - step, size, out)
            put(out, size * width, count)
            unpack(out, block, sums[probe])
    flush_subnormals(flushing)


@njit(**INNER)
def _signals(
    values: np.ndarray,
    exposure: np.ndarray,
    change: np.ndarray,
    guides: np.ndarray,
    rates: np.ndarray,
    begun: int,
    first: int,
    size: int,
    columns: np.ndarray,
) -> None:
    """Set `columns` to the signals of each date from the `first`, followed by its level."""
    sums, means = vectors(2 * len(rates)), vectors(len(rates))
    for k in range(len(sums)):
        put(sums, k, zero())
    age, seen_before, fast_before, slow_before, limit = zero(), zero(), zero(), zero(), zero()
    for k in range((begun - first) * (size + 1)):
        put(columns, k, zero())
    for t in range(begun, len(values)):
        date = max(t - first, 0)
        value, weight, at = get(values, t), get(exposure, t), date * (size + 1)
        seen = where_above(weight, 0.0, 1.0, 0.0)
        age += seen
        for k in range(6):
            kept = 1.0 - seen * rates[k]
            total = multiply_add(get(sums, 2 * k), kept, value * weight)
            mass = multiply_add(get(sums, 2 * k + 1), kept, weight)
            put(sums, 2 * k, total)
            put(sums, 2 * k + 1, mass)
            put(means, k, total / (mass + 1e-100))
        last, fast, level, slow = get(means, 0), get(means, 1), get(means, 2), get(means, 3)
        put(columns, at, last + (value - last) * smaller(weight, 1.0) - level)
        put(columns, at + 1, fast - level)
        for k in range(3, 6):
            put(columns, at + k - 1, get(means, k) - level)

        step = (fast - fast_before) * seen_before * seen
        for k in range(6, 8):
            kept = 1.0 - seen * rates[k]
            total = multiply_add(get(sums, 2 * k), kept, step)
            mass = multiply_add(get(sums, 2 * k + 1), kept, seen)
            put(sums, 2 * k, total)
            put(sums, 2 * k + 1, mass)
            put(columns, at + k - 1, 4.0 * (k - 5) * age * total / ((age + 6.0) * (mass + 1e-100)))

        surprise = where_above(age, 3.0, value - slow_before, 0.0)
        spike = (surprise - smaller(larger(surprise, 0.0 - limit), limit)) * weight
        for k in range(8, 10):
            total = multiply_add(get(sums, 2 * k), 1 - rates[k], spike)
            put(sums, 2 * k, total)
            put(columns, at + k - 1, total * rates[k])

        for k in range(size - _OWN):
            put(columns, at + _OWN + k, get(guides, date * _SHARED + k) * abs(slow))
        put(columns, at + size, level)
        seen_before, fast_before, slow_before, limit = seen, fast, slow, 3.0 * get(change, t)
