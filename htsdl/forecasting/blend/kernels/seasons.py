"""One cycle's ratios, profiles and normal equations, with a series in each lane.

A series needs its groups' profiles and its parents', and its weights need the priors, so the work has three stages.
Between them the profiles stay in lanes.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor

from htsdl.forecasting.blend.kernels.blocks import block_count, mix, normal_equations, pack, pack_from, unpack, vectors
from htsdl.forecasting.blend.seasons.cycles import Cycle
from htsdl.forecasting.moving_averages import TINY
from htsdl.runtime.kernels import INNER, KERNEL, blank, launch
from htsdl.runtime.lanes import LANES, get, larger, multiply_add, put, smaller, where_above, zero


class Profiles(NamedTuple):
    """`profiles` is `[block, time + step, profile, lane]`, and `ratio` `[block, time, 3, lane]` holds the departure,
    the trend and what was seen. `lacking` is one less the evidence, and `filled` `[series, time + step]` what a
    parent hands down.
    """

    profiles: Tensor
    ratio: Tensor
    lacking: Tensor
    filled: Tensor


def profiles(
    values: Tensor, weight: Tensor, factors: Tensor, cycle: Cycle, memberships: Tensor, parents: Tensor
) -> Profiles:
    """Each series' own profiles and its groups', which lead the batch. The parents' are left to `moments`."""
    total, groups, first = factors.shape[1], memberships.shape[1], 2 * cycle.events

    def run(count: int, guides: Tensor) -> Profiles:
        blocks, size = block_count(count), first + len(cycle.averages) + (2 + parents.shape[1]) * (len(guides) > 0)
        shapes = (total, size), (values.shape[1], 3), (total,)
        found = Profiles(*(blank(blocks, *shape, LANES) for shape in shapes), blank(blocks * LANES, total))
        given = values, weight, factors, memberships, guides, cycle.period, *cycle.stacked, first
        launch(_own_profiles, blocks, count * total, *given, *found)
        return found

    guides = values.new_empty(0, 0)
    if groups:
        own = run(groups, guides).profiles
        guides = (
            torch.stack([own[:, :, first], own[:, :, first + 2]], 2).movedim(3, 1).flatten(0, 1)[:groups].flatten(1)
        )
    return run(len(values), guides)


def moments(found: Profiles, cycle: Cycle, parents: Tensor, recency: Tensor, huber: float) -> tuple[Tensor, Tensor]:
    """Complete the profiles, and return the normal equations `[series, profile, profile + 1]` and their counts."""
    (blocks, total, size, _), count = found.profiles.shape, len(parents)
    sums = blank(blocks * LANES, size * (size + 1) + 1)
    given = parents, 2 * cycle.events, len(cycle.averages), recency, float(huber)
    launch(_moments, blocks, count * total, *found, *given, sums)
    return sums[:count, :-1].unflatten(1, (size, size + 1)), sums[:count, -1]


def multiply(factors: Tensor, found: Profiles, weights: Tensor, least: float) -> None:
    """Multiply the weighted profiles into `factors`."""
    launch(_multiply, len(found.profiles), factors.numel() // 4, found.profiles, weights, float(least), factors)


@njit(**INNER)
def _centred_mean(weighted: np.ndarray, weights: np.ndarray, width: int, running: np.ndarray, out: np.ndarray) -> None:
    length, total, mass = len(out), zero(), zero()
    width = min(width, length)
    put(running, 0, total)
    put(running, 1, mass)
    for t in range(length):
        total, mass = total + get(weighted, t), mass + get(weights, t)
        put(running, 2 * t + 2, total)
        put(running, 2 * t + 3, mass)
    for t in range(length):
        # An even width takes the mean of two windows, and an odd one the same window twice.
        a = 2 * min(max(t - width // 2, 0), length - width)
        b = 2 * min(max(t - (width - 1) // 2, 0), length - width)
        total = (get(running, a + 2 * width) - get(running, a)) + (get(running, b + 2 * width) - get(running, b))
        a, b = a + 1, b + 1
        mass = (get(running, a + 2 * width) - get(running, a)) + (get(running, b + 2 * width) - get(running, b))
        put(out, t, total / larger(mass, 2e-6))


@njit(**KERNEL)
def _own_profiles(
    start: int,
    stop: int,
    all_values: np.ndarray,
    all_weight: np.ndarray,
    factors: np.ndarray,
    memberships: np.ndarray,
    guides: np.ndarray,
    period: int,
    starts: np.ndarray,
    sources: np.ndarray,
    shares: np.ndarray,
    first: int,
    profiles: np.ndarray,
    ratio: np.ndarray,
    lacking: np.ndarray,
    filled: np.ndarray,
) -> None:
    length, total, size = all_values.shape[1], profiles.shape[1], profiles.shape[2]
    values, seen, exposure, trend = vectors(length), vectors(length), vectors(length), vectors(length)
    handed = vectors(total)
    slow, pairs, guided = vectors(length), vectors(2 * (length + len(starts) * total)), vectors(guides.shape[1])
    for block in range(start, stop):
        pack(all_values, block, values)
        pack(all_weight, block, seen)
        pack(factors, block, exposure)
        count, age, mass = zero(), zero(), zero()
        for t in range(length):
            weight = get(seen, t)
            put(values, t, get(values, t) * weight)
            put(exposure, t, get(exposure, t) * weight)
            put(seen, t, where_above(weight, 0.0, 1.0, 0.0))
            count += get(seen, t)
            age += smaller(count, 1.0)
        _centred_mean(values, exposure, period, pairs, trend)
        for t in range(length):
            put(trend, t, larger(get(trend, t), 0.0) * get(exposure, t))
            mass += get(trend, t)
        _centred_mean(trend, seen, 3 * period, pairs, slow)
        floor, grown = 0.02 * mass / larger(count, 1.0) + 1e-6, smaller(age / float(period), 1.0)
        grown, old = grown * grown * grown * grown, where_above(age, period - 0.5, 1.0, 0.0)
        for t in range(length):
            scale, at = grown / (get(slow, t) + floor), 3 * (block * length + t)
            departure, level = (get(values, t) - get(trend, t)) * scale, get(trend, t) * scale
            put(pairs, 2 * t, departure)
            put(pairs, 2 * t + 1, level)
            put(ratio, at, departure)
            put(ratio, at + 1, level)
            put(ratio, at + 2, get(seen, t) * old)

        mix(memberships, block, guides, guided)
        for t in range(total):
            date, evidence = block * total + t, zero()
            at = date * size + first
            for k in range(len(starts)):
                departure, level = zero(), zero()
                for tap in range(starts[k, t], starts[k, t + 1]):
                    source, share = 2 * sources[np.uintp(tap)], shares[np.uintp(tap)]
                    departure = multiply_add(get(pairs, source), share, departure)
                    level = multiply_add(get(pairs, source + 1), share, level)
                put(pairs, 2 * (length + k * total + t), departure)
                put(pairs, 2 * (length + k * total + t) + 1, level)
                if k == 0:
                    evidence = level / (level + 0.1)
                put(profiles, at + k, evidence * departure / (level + 1e-6))
            if len(guides):
                put(profiles, at + len(starts), get(guided, 2 * t))
                put(profiles, at + len(starts) + 1, get(guided, 2 * t + 1))
                put(lacking, date, 1.0 - evidence)
                put(handed, t, get(profiles, at) + (1.0 - evidence) * get(guided, 2 * t))
        if len(guides):
            unpack(handed, block, filled)


@njit(**KERNEL)
def _moments(
    start: int,
    stop: int,
    profiles: np.ndarray,
    ratio: np.ndarray,
    lacking: np.ndarray,
    filled: np.ndarray,
    parents: np.ndarray,
    first: int,
    own: int,
    recency: np.ndarray,
    huber: float,
    sums: np.ndarray,
) -> None:
    length, total, size, sides = len(recency), profiles.shape[1], profiles.shape[2], parents.shape[1]
    width = size + 1
    columns, weights, errors = vectors(length * width + 1), vectors(length), vectors(length)
    out, above, starts = vectors(sums.shape[1]), np.empty((sides, total, LANES)), np.empty(LANES, np.intp)
    put(columns, length * width, zero())
    for block in range(start, stop):
        base, guided = block * total * size, size > first + own
        for side in range(sides * guided):
            for lane in range(LANES):
                starts[lane] = parents[min(block * LANES + lane, len(parents) - 1), side] * total
            pack_from(filled, starts, above[side])
        dated, weekly = zero(), zero()
        for t in range(total):
            at = base + t * size
            if guided:
                others = get(profiles, at + first + own)
                for side in range(sides):
                    others += get(above, side * total + t)
                    put(profiles, at + size - sides + side, get(above, side * total + t))
                others = others * get(lacking, block * total + t) * (1 / (sides + 1))
                for k in range(at + first, at + first + own):
                    put(profiles, k, get(profiles, k) + others)
            a, b = get(profiles, at + first), get(profiles, at + first + 1)
            dated, weekly = multiply_add(a, a, dated), multiply_add(b, b, weekly)
        dated, weekly = dated * (9 / total) + TINY, weekly * (9 / total) + TINY
        for at in range(base, base + total * size if first else 0, size):
            a, b = get(profiles, at + first), get(profiles, at + first + 1)
            put(profiles, at, a * a * a / (a * a + dated))
            put(profiles, at + 1, b * b * b / (b * b + weekly))

        count, products, squares, before = zero(), zero(), zero(), zero()
        for t in range(length):
            at = 3 * (block * length + t)
            weight = get(ratio, at + 2) * recency[t]
            error = get(ratio, at) - get(profiles, base + t * size) * get(ratio, at + 1)
            count, products, squares = (
                count + weight,
                products + error * before * weight,
                squares + error * error * weight,
            )
            put(weights, t, weight)
            before = error
        persistence, mass = smaller(larger(products / (squares + TINY), 0.0), 0.9), zero()
        for k in range(width):
            put(out, k, zero())
        for t in range(length):
            at = 3 * (block * length + t)
            for k in range(size):
                column = get(profiles, base + t * size + k) * get(ratio, at + 1)
                put(columns, t * width + k, column - persistence * get(out, k))
                put(out, k, column)
            put(columns, t * width + size, get(ratio, at) - persistence * get(out, size))
            put(out, size, get(ratio, at))
            put(errors, t, abs(get(columns, t * width + size) - 0.7 * get(columns, t * width)))
            mass = multiply_add(get(errors, t), get(weights, t), mass)
        typical = 1.25 * mass / larger(count, TINY) + 1e-3
        reach = 1.0 / (huber * typical)
        for t in range(length):
            put(weights, t, get(weights, t) / (larger(get(errors, t) * reach, 1.0) * typical * typical))
        normal_equations(columns, weights, length, size, out)
        put(out, size * width, count)
        unpack(out, block, sums)


@njit(**KERNEL)
def _multiply(
    start: int, stop: int, profiles: np.ndarray, all_weights: np.ndarray, least: float, factors: np.ndarray
) -> None:
    total, size = profiles.shape[1], profiles.shape[2]
    weights, found = vectors(size), vectors(total)
    for block in range(start, stop):
        pack(all_weights, block, weights)
        pack(factors, block, found)
        for t in range(total):
            factor = zero()
            for k in range(size):
                factor = multiply_add(get(weights, k), get(profiles, (block * total + t) * size + k), factor)
            put(found, t, larger(factor + 1.0, least) * get(found, t))
        unpack(found, block, factors)
