"""A fit in progress: each series' level and the product of its factors, in single precision."""

from __future__ import annotations

import numpy as np
import torch
from numba import njit

from htsdl.forecasting.blend.family import group_sums
from htsdl.forecasting.blend.fitting.pooling import Group
from htsdl.forecasting.blend.history import History
from htsdl.forecasting.moving_averages import TINY, recency
from htsdl.runtime.kernels import INNER, KERNEL, launch


class State:
    """`values`, `factor` and `level` are `[bottom, time]`. Values have a mean of one; holes have a factor of zero.

    The level is a mean over `width` steps. A slow mover's few sales in such a window say little, so its overall mean
    counts for up to `steady_sales` more. `weights` `[time]` fade over `memory` steps.
    """

    def __init__(self, history: History, width: int, memory: int, steady_sales: float, pooled: bool) -> None:
        self.history, self.width, self.pooled = history, min(width, history.length), pooled
        shape = history.values.shape
        self.values, self.factor, self.level = (np.empty(shape, np.float32) for _ in range(3))
        self.weights = recency(history.values, memory).numpy(force=True).astype(np.float32)
        self.half = history.clock.half[: history.length]
        counts = np.empty((2, shape[0]))
        given = history.values.double().cpu(), history.size.double().cpu()
        self._launch(_scale, *given, self.values, self.factor, counts)
        self.count, sold = counts[0], counts[1] / np.maximum(counts[0], 1)
        self._steady = steady_sales * (1 - sold) ** 2 / np.maximum(sold, 1e-3)
        self.groups: list[Group] = []
        self.update_level()
        self.update_noise()

    def update_level(self) -> None:
        self._launch(_level, self.values, self.factor, self._steady, self.width, self.level)

    def update_noise(self) -> None:
        """The errors' `dispersion` `[bottom, 1]`, how many steps `overlap` in one, and their correlation in groups."""
        errors, sums = np.empty_like(self.values), np.empty((3, len(self.values)))
        self._launch(_errors, self.values, self.factor, self.level, np.sqrt(self.weights), errors, sums)
        squares, lagged, expected = sums
        own = squares / (expected + TINY)
        # A short series can seem to have no noise at all.
        typical = np.median(own[self.count > 0]) if self.pooled and self.count.any() else 0.1
        self.dispersion = ((self.count * own + 8 * typical) / (self.count + 4) + 1e-8)[:, None]
        persistence = (lagged / (squares + TINY)).clip(0, 0.92)[:, None]
        self.overlap = (1 + persistence) / (1 - persistence)
        if self.pooled:
            kin = [each.numpy(force=True) for each in self.history.family.kin]
            lengths = squares / (squares + TINY)
            everyone = np.zeros(len(errors), np.int64)
            self.groups = [Group(each, _correlation(errors, lengths, each)) for each in (everyone, *kin)]

    def by_category(self, codes: np.ndarray, count: int, weights: np.ndarray) -> np.ndarray:
        """What was observed and what is expected, `[2, half, bottom, category]`, under `weights` `[time]`."""
        sums = np.empty((2, 2, len(self.values), count))
        self._launch(_by_category, self.values, self.factor, self.level, weights, codes, self.half, sums)
        return sums

    def multiply(self, codes: np.ndarray, table: np.ndarray) -> None:
        """Multiply the factor of each date by its category's entry in `table` `[bottom, category]`."""
        self._launch(_multiply, codes, table, self.factor)

    def _launch(self, kernel: object, *arguments: np.ndarray | torch.Tensor | float) -> None:
        launch(kernel, len(self.values), self.values.size // 16, *arguments)  # type: ignore[arg-type]


def _correlation(errors: np.ndarray, lengths: np.ndarray, labels: np.ndarray) -> float:
    """The mean correlation between two series of one group, from errors whose squared `lengths` are one or zero."""
    sizes, sums = np.bincount(labels, lengths), group_sums(torch.from_numpy(errors), torch.from_numpy(labels))
    pairs = (sizes * (sizes - 1)).clip(min=0).sum()
    return float(np.clip((float(sums.square_().sum(1).double().sum()) - sizes.sum()) / max(pairs, 1), 0, 1))


@njit(**KERNEL)
def _scale(
    start: int, stop: int, given: np.ndarray, size: np.ndarray, values: np.ndarray, seen: np.ndarray, counts: np.ndarray
) -> None:
    for i in range(start, stop):
        unit, count, sales = 1 / size[i, 0] if size[i, 0] > 0 else 0.0, 0, 0
        for t in range(given.shape[1]):
            value = given[i, t]
            values[i, t], seen[i, t] = value * unit if value > 0 else 0.0, value == value
            count, sales = count + (value == value), sales + (value > 0)
        counts[0, i], counts[1, i] = count, sales


@njit(**INNER)
def _window_ratio(
    above: np.ndarray, below: np.ndarray, width: int, prior: float, running: np.ndarray, out: np.ndarray
) -> None:
    """The ratio of two rows' `centred_sum`, each plus the `prior`. `running` `[2, time + 1]` is scratch."""
    length, half, even, upper, lower = len(out), width // 2, 1 - width % 2, running[0], running[1]
    top = bottom = upper[0] = lower[0] = 0.0
    for t in range(length):
        top, bottom = top + above[t], bottom + below[t]
        upper[t + 1], lower[t + 1] = top, bottom
    first = (upper[width] + prior) / (lower[width] + prior + 1e-6)
    last = (top - upper[length - width] + prior) / (bottom - lower[length - width] + prior + 1e-6)
    for t in range(half):
        out[t], out[length - 1 - t] = first, last
    a, b, c, d = upper[width:], upper[width + even :], upper[even:], out[half:]
    e, f, g = lower[width:], lower[width + even :], lower[even:]
    for t in range(length - 2 * half):
        d[t] = (a[t] + b[t] - c[t] - upper[t] + 2 * prior) / (e[t] + f[t] - g[t] - lower[t] + 2 * prior + 2e-6)


@njit(**KERNEL)
def _level(
    start: int, stop: int, values: np.ndarray, factor: np.ndarray, steady: np.ndarray, width: int, level: np.ndarray
) -> None:
    running = np.empty((2, values.shape[1] + 1))
    for i in range(start, stop):
        _window_ratio(values[i], factor[i], width, steady[i], running, level[i])


@njit(**KERNEL, fastmath={"reassoc", "contract"})
def _errors(
    start: int,
    stop: int,
    values: np.ndarray,
    factor: np.ndarray,
    level: np.ndarray,
    roots: np.ndarray,
    errors: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in range(start, stop):
        squares, lagged, expected, row = 0.0, 0.0, 0.0, errors[i]
        for t in range(len(row)):
            mean = level[i, t] * factor[i, t]
            row[t] = (values[i, t] - mean) * roots[t]
            squares, expected = squares + row[t] * row[t], expected + mean * roots[t] * roots[t]
        later = row[1:]
        for t in range(len(later)):
            lagged += row[t] * later[t]
        unit = np.float32(1 / np.sqrt(squares + TINY))
        for t in range(len(row)):
            row[t] *= unit
        sums[0, i], sums[1, i], sums[2, i] = squares, lagged, expected


@njit(**KERNEL)
def _by_category(
    start: int,
    stop: int,
    values: np.ndarray,
    factor: np.ndarray,
    level: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray,
    half: np.ndarray,
    sums: np.ndarray,
) -> None:
    count = sums.shape[3]
    for i in range(start, stop):
        code, own = codes[i if len(codes) > 1 else 0], np.zeros((2 * count, 2))
        for t in range(values.shape[1]):
            if code[t]:
                place = np.uintp(half[t] * count + code[t] - 1)
                own[place, 0] += weights[t] * values[i, t]
                own[place, 1] += weights[t] * level[i, t] * factor[i, t]
        for side in range(2):
            for k in range(count):
                sums[0, side, i, k], sums[1, side, i, k] = own[side * count + k, 0], own[side * count + k, 1]


@njit(**KERNEL)
def _multiply(start: int, stop: int, codes: np.ndarray, table: np.ndarray, factor: np.ndarray) -> None:
    for i in range(start, stop):
        code = codes[i if len(codes) > 1 else 0]
        for t in range(factor.shape[1]):
            if code[t]:
                factor[i, t] *= table[i, np.uintp(code[t] - 1)]
