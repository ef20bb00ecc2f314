"""A step to a new level that has lasted."""

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.blend.clock import Clock
from htsdl.forecasting.blend.kernels.blocks import block_count, if_known, logarithm, pack, vectors
from htsdl.runtime.kernels import INNER, KERNEL, launch
from htsdl.runtime.lanes import LANES, get, larger, put, smaller, where_above, zero


@dataclass(frozen=True)
class Shifts:
    """A step compares the means of the `days` before and after a date, less the same step a year away.

    The largest step of the latest `years`, or twelve steps, is a shift if it is a factor of `least`, shows to a share
    `abrupt` on windows half as long, and holds over longer ones, over half a year and on the latest dates. It is
    believed in part if it stands out from the series' other steps by `possible` standard errors, and wholly by
    `certain`. A noisy series is tried again on windows two and four times as long.
    """

    days: int = 14
    least: float = 1.2
    possible: float = 3.5
    certain: float = 5.5
    abrupt: float = 0.7
    years: float = 1.5

    def find(self, values: Tensor, exposure: Tensor, clock: Clock) -> tuple[Tensor, Tensor]:
        """Each series' first column at its new level, or 0, and the new level over the old.

        `values` `[series, time]` are zero where unobserved, and `exposure` is what the effects expect of each.
        """
        unit = clock.steps(7) if clock.daily else 1
        width = clock.steps(self.days, 6 if clock.weekly else 4)
        # The rough season of months is their whole year, and the exposure has it already.
        year = 0 if clock.monthly else unit * (round(clock.year) // unit)
        given = values.double().cpu(), exposure.double().cpu(), width, max(unit, 3), unit, year
        column, ratio = np.zeros(len(values), np.int64), np.ones(len(values))
        # In the second year, an old step may have no like to show that it is the season, which the horizon needs.
        age = year // 2 if year < values.shape[1] < 2 * year else clock.steps(365 * self.years, 12)
        limits = *map(float, (np.log(self.least), self.possible, self.certain, self.abrupt)), values.shape[1] - age
        launch(_scan, block_count(len(values)), values.numel() // 2, *given, *limits, column, ratio)
        return torch.from_numpy(column).to(values.device), torch.from_numpy(ratio).to(values.device)


@numba.njit(**KERNEL)
def _scan(
    start: int,
    stop: int,
    values: np.ndarray,
    exposure: np.ndarray,
    width: int,
    newest: int,
    unit: int,
    year: int,
    least: float,
    possible: float,
    certain: float,
    abrupt: float,
    oldest: int,
    columns: np.ndarray,
    ratios: np.ndarray,
) -> None:
    length = values.shape[1]
    sums, steps, found = vectors(2 * length + 2), vectors(length + 1), vectors(2)
    for block in range(start, stop):
        for side, rows in enumerate((values, exposure)):
            pack(rows, block, steps[:length])
            put(sums, side, zero())
            for t in range(length):
                put(sums, 2 * t + 2 + side, get(sums, 2 * t + side) + get(steps, t))
        clearest = np.full(LANES, possible)
        for span in (width, 2 * width, 4 * width):
            stride, last = max(unit // 7, span // 14, 1), length - newest + 1
            _largest(sums, span, stride, oldest, last, year, steps, found)
            for lane in range(min(LANES, len(values) - block * LANES)):
                i, around, clarity = block * LANES + lane, int(found[0, lane]), found[1, lane]
                if sums[2 * length, lane] <= 0 or not around or clearest[lane] >= certain or clarity <= clearest[lane]:
                    continue
                best, highest = around, 0.0
                for t in range(max(around - stride + 1, span), min(around + stride, last)):
                    size = abs(_one_step(sums, lane, around - span, t, around + span, year))
                    best, highest = (t, size) if size > highest else (best, highest)
                step = _lasting(sums, lane, best, span, unit, year, least, abrupt)
                # Where a series often sold nothing, a step is in how often it sells, and is mostly chance.
                earlier = slice(max(best - 3 * span, 0), best)
                if step != 0 and _positive(values[i, earlier]) >= 0.8 * _positive(exposure[i, earlier]):
                    believed, clearest[lane] = min((clarity - possible) / (certain - possible), 1.0), clarity
                    columns[i], ratios[i] = best, np.exp(believed * step)


@numba.njit(**INNER)
def _largest(
    sums: np.ndarray, span: int, stride: int, oldest: int, last: int, year: int, steps: np.ndarray, out: np.ndarray
) -> None:
    """The column of the largest step from `oldest` on, and by how many standard errors it stands out."""
    length, best, largest, squares, count = len(sums) // 2 - 1, zero(), zero(), zero(), zero()
    for t in range(span, last, stride):
        after = min(span, length - t)
        step = abs(_step(sums, t - span, t, t + after, year)) * np.sqrt(2 * after / (after + span))
        put(steps, t, step)
        if t >= oldest:
            best, largest = where_above(step, largest, float(t), best), larger(step, largest)
    for t in range(span, last, stride):
        step = where_above(abs(best - float(t)), span - 0.5, get(steps, t), 0.0)
        squares, count = squares + step * step, count + where_above(step, 0.0, 1.0, 0.0)
    # Neighbouring steps overlap, and a deviation from few of them may be small by luck.
    windows = count * float(stride) / float(span)
    shrunk = largest / (1.0 + 1.0 / windows)
    put(out, 0, best)
    put(out, 1, where_above(1.0, windows, 0.0, shrunk * shrunk * count / squares))
    for lane in range(LANES):
        out[1, lane] = np.sqrt(out[1, lane])


@numba.njit(**INNER)
def _lasting(
    sums: np.ndarray, lane: int, at: int, span: int, unit: int, year: int, least: float, abrupt: float
) -> float:
    """The log step, or zero unless it is large, abrupt and holds."""
    length, inner, far = len(sums) // 2 - 1, max(span // 2 // unit, 1) * unit, max(3 * span, year // 2)
    short = _one_step(sums, lane, at - span, at, at + span, year)
    long = _one_step(sums, lane, at - 3 * span, at, at + 3 * span, year)
    if min(abs(short), abs(long)) < least or not 0.6 < long / short < 1.6:
        return 0.0
    # A ramp is a trend, and shows as half the step between windows half as long.
    if _one_step(sums, lane, at - inner, at, at + inner, year) / short < abrupt:
        return 0.0
    # The end of a passing swell is a step too, but only back to where the series had been.
    if _one_step(sums, lane, at - far, at, at + far, year) / long < 0.6:
        return 0.0
    since = _mean(sums, at, length)
    if abs(long) > 1 and np.log(_lane(since / _mean(sums, 0, at), lane)) / long < 0.25:
        return 0.0
    latest = _mean(sums, length - max(unit, 2), length)
    if at + 3 * span >= length and not np.log(_lane(latest / since, lane)) / long > -0.35:
        return 0.0
    return (short + long) / 2


@numba.njit(**INNER)
def _positive(row: np.ndarray) -> int:
    count = 0
    for value in row:
        count += value > 0
    return count


@numba.njit(**INNER)
def _lane(vector: Any, lane: int) -> float:
    held = vectors(1)
    put(held, 0, vector)
    return float(held[0, lane])


@numba.njit(**INNER)
def _one_step(sums: np.ndarray, lane: int, start: int, middle: int, stop: int, year: int) -> float:
    return _lane(_step(sums, max(start, 0), middle, min(stop, len(sums) // 2 - 1), year), lane)


@numba.njit(**INNER, forceinline=True)
def _mean(sums: np.ndarray, start: int, stop: int) -> Any:
    """`sums` holds the running sums of the values and of the exposure, by turns."""
    total, exposure = get(sums, 2 * stop) - get(sums, 2 * start), get(sums, 2 * stop + 1) - get(sums, 2 * start + 1)
    return where_above(exposure, 0.2 * (stop - start), total / exposure, np.nan)


@numba.njit(**INNER, forceinline=True)
def _log_ratio(sums: np.ndarray, start: int, middle: int, stop: int) -> Any:
    """NaN where it is unknown or beyond belief."""
    ratio = _mean(sums, middle, stop) / _mean(sums, start, middle)
    return where_above(ratio, 1e-3, where_above(1e3, ratio, logarithm(ratio), np.nan), np.nan)


@numba.njit(**INNER, forceinline=True)
def _step(sums: np.ndarray, start: int, middle: int, stop: int, year: int) -> Any:
    """The log step at `middle`, less the season's part in it, or zero where it is unknown or nothing but season."""
    own = found = _log_ratio(sums, start, middle, stop)
    for away in (year, -year):
        if year and start + away >= 0 and stop + away < len(sums) // 2:
            rest = own - _log_ratio(sums, start + away, middle + away, stop + away)
            bounded = smaller(larger(rest, smaller(1.5 * own, 0.0)), larger(1.5 * own, 0.0))
            found = if_known(rest, bounded, found)
    return if_known(own, found, 0.0)
