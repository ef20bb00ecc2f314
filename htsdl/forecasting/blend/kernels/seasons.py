"""One cycle's ratios, profiles and normal equations, with a series in each lane.

A series needs its groups' profiles and its parents', and its weights need the priors, so the work has three stages.
Between them only its own profiles are kept, in lanes: memory is slower than mixing the others again.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from torch import Tensor

from htsdl.forecasting.blend.kernels.blocks import (
    block_count,
    clear,
    mix,
    normal_equations,
    pack,
    pack_from,
    unpack,
    vectors,
)
from htsdl.forecasting.blend.seasons.cycles import Cycle
from htsdl.forecasting.moving_averages import TINY
from htsdl.runtime.kernels import INNER, KERNEL, blank, launch
from htsdl.runtime.lanes import LANES, get, larger, multiply_add, put, smaller, where_above, zero


class Profiles(NamedTuple):
    """`own` `[block, time + step, profile + 1, lane]` ends with one less the evidence, and `ratio`
    `[block, time, 3, lane]` holds the departure, the trend and what was seen.

    `filled` `[series, time + step]` is what a parent hands down, and `guides` are the groups' slow and fast profiles by
    turns. `first` counts the profiles of events, which come before the own ones.
    """

    own: Tensor
    ratio: Tensor
    filled: Tensor
    guides: Tensor
    memberships: Tensor
    parents: Tensor
    first: int

    @property
    def size(self) -> int:
        """The number of profiles."""
        return self.first + self.own.shape[2] - 1 + (2 + self.parents.shape[1]) * (len(self.guides) > 0)


def profiles(
    values: Tensor, weight: Tensor, factors: Tensor, cycle: Cycle, memberships: Tensor, parents: Tensor
) -> Profiles:
    """Each series' own profiles. The groups' mean series lead the batch."""
    total, groups = factors.shape[1], memberships.shape[1]

    def run(count: int, slow: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        blocks = block_count(count)
        own, ratio = blank(blocks, total, len(cycle.averages) + 1, LANES), blank(blocks, values.shape[1], 3, LANES)
        given = values, weight, factors, memberships, slow, cycle.period, *cycle.stacked
        launch(_own_profiles, blocks, count * total, *given, own, ratio, filled := blank(blocks * LANES, total))
        return own, ratio, filled

    guides = run(groups, values.new_empty(0, 0))[0][:, :, [0, 2]].movedim(3, 1).flatten(0, 1)[:groups].contiguous()
    return Profiles(*run(len(values), guides[..., 0]), guides.flatten(1), memberships, parents, 2 * cycle.events)


def moments(found: Profiles, recency: Tensor, huber: float) -> tuple[Tensor, Tensor]:
    """The normal equations `[series, profile, profile + 1]` and their counts."""
    (blocks, total, *_), count, size = found.own.shape, len(found.parents), found.size
    sums = blank(blocks * LANES, size * (size + 1) + 1)
    launch(_moments, blocks, count * total, *found, size, recency, float(huber), sums)
    return sums[:count, :-1].unflatten(1, (size, size + 1)), sums[:count, -1]


def multiply(factors: Tensor, found: Profiles, weights: Tensor, least: float) -> None:
    """Multiply the weighted profiles into `factors`."""
    launch(_multiply, len(found.own), factors.numel() // 4, found.own, *found[2:], weights, float(least), factors)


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
    profiles: np.ndarray,
    ratio: np.ndarray,
    filled: np.ndarray,
) -> None:
    length, total, size = all_values.shape[1], profiles.shape[1], profiles.shape[2]
    values, seen, exposure, trend = vectors(length), vectors(length), vectors(length), vectors(length)
    slow, pairs, guided = vectors(length), vectors(2 * (length + len(starts) * total)), vectors(total)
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
            at, evidence = (block * total + t) * size, zero()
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
            put(profiles, at + len(starts), 1.0 - evidence)
            put(guided, t, multiply_add(1.0 - evidence, get(guided, t), get(profiles, at)))
        unpack(guided, block, filled)


@njit(**INNER)
def _complete(
    block: int,
    own: np.ndarray,
    filled: np.ndarray,
    guides: np.ndarray,
    memberships: np.ndarray,
    parents: np.ndarray,
    first: int,
    others: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set `out` `[time + step, profile or more, lane]` to all profiles of a block. `others` is scratch."""
    total, count, sides, width = own.shape[1], own.shape[2] - 1, parents.shape[1], out.shape[1]
    guided, starts, dated, weekly = len(guides) > 0, np.empty(LANES, np.intp), zero(), zero()
    mix(memberships, block, guides, others[: guides.shape[1]])
    for side in range(sides * guided):
        for lane in range(LANES):
            starts[lane] = parents[min(block * LANES + lane, len(parents) - 1), side] * total
        pack_from(filled, starts, others[(2 + side) * total : (3 + side) * total])
    for t in range(total):
        at, source, borrowed = t * width + first, (block * total + t) * (count + 1), zero()
        if guided:
            borrowed = get(others, 2 * t)
            put(out, at + count, borrowed)
            put(out, at + count + 1, get(others, 2 * t + 1))
            for side in range(2, 2 + sides):
                borrowed += get(others, side * total + t)
                put(out, at + count + side, get(others, side * total + t))
            borrowed = borrowed * get(own, source + count) * (1 / (sides + 1))
        for k in range(count):
            put(out, at + k, get(own, source + k) + borrowed)
        a, b = get(out, at), get(out, at + 1)
        dated, weekly = multiply_add(a, a, dated), multiply_add(b, b, weekly)
    dated, weekly = dated * (9 / total) + TINY, weekly * (9 / total) + TINY
    for at in range(0, total * width if first else 0, width):
        a, b = get(out, at + first), get(out, at + first + 1)
        put(out, at, a * a * a / (a * a + dated))
        put(out, at + 1, b * b * b / (b * b + weekly))


@njit(**KERNEL)
def _moments(
    start: int,
    stop: int,
    own: np.ndarray,
    ratio: np.ndarray,
    filled: np.ndarray,
    guides: np.ndarray,
    memberships: np.ndarray,
    parents: np.ndarray,
    first: int,
    size: int,
    recency: np.ndarray,
    huber: float,
    sums: np.ndarray,
) -> None:
    length, total, width = len(recency), own.shape[1], size + 1
    columns, others = np.zeros((total + 1, width, LANES)), vectors((2 + parents.shape[1]) * total)
    weights, errors, out = vectors(length), vectors(length), vectors(sums.shape[1])
    for block in range(start, stop):
        _complete(block, own, filled, guides, memberships, parents, first, others, columns)
        count, products, squares, before = zero(), zero(), zero(), zero()
        for t in range(length):
            at = 3 * (block * length + t)
            weight, error = (
                get(ratio, at + 2) * recency[t],
                get(ratio, at) - get(columns, t * width) * get(ratio, at + 1),
            )
            count, products = count + weight, products + error * before * weight
            squares, before = squares + error * error * weight, error
            put(weights, t, weight)
        persistence, mass = smaller(larger(products / (squares + TINY), 0.0), 0.9), zero()
        clear(out[:width])
        for t in range(length):
            at = 3 * (block * length + t)
            for k in range(size):
                column = get(columns, t * width + k) * get(ratio, at + 1)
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
        normal_equations(columns.reshape(-1, LANES), weights, length, size, out)
        put(out, size * width, count)
        unpack(out, block, sums)


@njit(**KERNEL)
def _multiply(
    start: int,
    stop: int,
    own: np.ndarray,
    filled: np.ndarray,
    guides: np.ndarray,
    memberships: np.ndarray,
    parents: np.ndarray,
    first: int,
    all_weights: np.ndarray,
    least: float,
    factors: np.ndarray,
) -> None:
    total, size = own.shape[1], all_weights.shape[1]
    profiles, others = np.empty((total, size, LANES)), vectors((2 + parents.shape[1]) * total)
    weights, found = vectors(size), vectors(total)
    for block in range(start, stop):
        _complete(block, own, filled, guides, memberships, parents, first, others, profiles)
        pack(all_weights, block, weights)
        pack(factors, block, found)
        for t in range(total):
            factor = zero()
            for k in range(size):
                factor = multiply_add(get(weights, k), get(profiles, t * size + k), factor)
            put(found, t, larger(factor + 1.0, least) * get(found, t))
        unpack(found, block, factors)
