"""A step to a new level that has lasted."""

from dataclasses import dataclass

import numba
import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.blend.clock import Clock
from htsdl.runtime.kernels import INNER, KERNEL, launch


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
        given = values.cpu(), exposure.cpu(), width, max(unit, 3), unit, year
        column, ratio = np.zeros(len(values), np.int64), np.ones(len(values))
        limits = (
            np.log(self.least),
            float(self.possible),
            float(self.certain),
            float(self.abrupt),
            values.shape[1] - clock.steps(365 * self.years, 12),
        )
        launch(_scan, len(values), values.numel() // 2, *given, *limits, column, ratio)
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
    sums, steps = np.zeros((2, length + 1)), np.empty(length)
    for i in range(start, stop):
        for t in range(length):
            sums[0, t + 1], sums[1, t + 1] = sums[0, t] + values[i, t], sums[1, t] + exposure[i, t]
        if sums[0, length] <= 0:
            continue
        clearest = possible
        for span in (width, 2 * width, 4 * width):
            best, stride = 0, max(unit // 7, span // 14, 1)
            steps[0] = 0.0
            for t in range(span, length - newest + 1, stride):
                after = min(span, length - t)
                steps[t] = abs(_step(sums, t - span, t, t + after, year)) * np.sqrt(2 * after / (after + span))
                best = t if t >= oldest and steps[t] > steps[best] else best
            squares, count = 0.0, 0
            for t in range(span, length - newest + 1, stride):
                if abs(t - best) >= span and steps[t] > 0:
                    squares, count = squares + steps[t] ** 2, count + 1
            # Neighbouring steps overlap, and a deviation from few of them may be small by luck.
            windows = count * stride / span
            clarity = steps[best] / ((1 + 1 / windows) * np.sqrt(squares / count))
            if best == 0 or windows < 1 or clarity <= clearest:
                continue
            around, highest = best, 0.0
            for t in range(max(around - stride + 1, span), min(around + stride, length - newest + 1)):
                size = abs(_step(sums, around - span, t, min(around + span, length), year))
                best, highest = (t, size) if size > highest else (best, highest)
            short = _step(sums, best - span, best, min(best + span, length), year)
            long = _step(sums, max(best - 3 * span, 0), best, min(best + 3 * span, length), year)
            if min(abs(short), abs(long)) < least or not 0.6 < long / short < 1.6:
                continue
            # A ramp is a trend, and shows as half the step between windows half as long.
            inner = max(span // 2 // unit, 1) * unit
            if _step(sums, best - inner, best, min(best + inner, length), year) / short < abrupt:
                continue
            # A series that used to sell on few dates now sells more often, not more at a time.
            earlier = slice(max(best - 3 * span, 0), best)
            if long > 0 and 2 * _positive(values[i, earlier]) < _positive(exposure[i, earlier]):
                continue
            # The end of a passing swell is a step too, but only back to where the series had been.
            far = max(3 * span, year // 2)
            if _step(sums, max(best - far, 0), best, min(best + far, length), year) / long < 0.6:
                continue
            if abs(long) > 1 and np.log(_mean(sums, best, length) / _mean(sums, 0, best)) / long < 0.25:
                continue
            if best + 3 * span >= length:
                tail = max(unit, 2)
                since, latest = _mean(sums, best, length), _mean(sums, length - tail, length)
                if not np.log(latest / since) / long > -0.35:
                    continue
            believed, clearest = min((clarity - possible) / (certain - possible), 1.0), clarity
            columns[i], ratios[i] = best, np.exp(believed * (short + long) / 2)
            if believed == 1:
                break


@numba.njit(**INNER)
def _positive(row: np.ndarray) -> int:
    count = 0
    for value in row:
        count += value > 0
    return count


@numba.njit(**INNER, inline="always")
def _mean(sums: np.ndarray, start: int, stop: int) -> float:
    exposure = sums[1, stop] - sums[1, start]
    return (sums[0, stop] - sums[0, start]) / exposure if exposure > 0.2 * (stop - start) else np.nan


@numba.njit(**INNER)
def _step(sums: np.ndarray, start: int, middle: int, stop: int, year: int) -> float:
    """The log step at `middle`, less the season's part in it, or zero where it is unknown or nothing but season."""
    own = _mean(sums, middle, stop) / _mean(sums, start, middle)
    if not 1e-3 < own < 1e3:
        return 0.0
    own = np.log(own)
    for away in (-year, year):
        if year and start + away >= 0 and stop + away < sums.shape[1]:
            other = _mean(sums, middle + away, stop + away) / _mean(sums, start + away, middle + away)
            if 1e-3 < other < 1e3:
                rest = own - np.log(other)
                return 0.0 if rest * own <= 0 else np.sign(own) * min(abs(rest), 1.5 * abs(own))
    return own
