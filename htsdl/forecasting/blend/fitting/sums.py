"""The kernels of a Newton step, on columns `[row, term, time]` in single precision."""

import numpy as np
from numba import njit

from htsdl.runtime.kernels import INNER, KERNEL


@njit(**KERNEL)
def partial_out(
    start: int,
    stop: int,
    columns: np.ndarray,
    factor: np.ndarray,
    slot: np.ndarray,
    n_slots: int,
    width: int,
    share: float,
    order: np.ndarray,
    out: np.ndarray,
) -> None:
    """Less its moving mean, and less a `share` of its mean in each slot, over the dates that were seen.

    `out` has the dates in that `order`. Two columns go side by side, so that their running sums overlap.
    """
    length, count, half, even = columns.shape[2], columns.shape[1], width // 2, 1 - width % 2
    seen, scale, rows = np.empty(length, np.float32), np.empty(length), np.empty((2, length), np.float32)
    running, windows = np.zeros((2, length + 1)), np.empty(length)
    counts, sums, slots = np.empty(n_slots), np.empty((n_slots, 2)), slot[:length].astype(np.uint32)
    for i in range(start, stop):
        total, counts[:] = 0.0, 1e-6
        for t in range(length):
            seen[t] = factor[i, t] > 0
            running[0, t + 1] = total = total + seen[t]
            counts[slots[t]] += seen[t]
        _windows(running[0], width, half, even, windows)
        for t in range(length):
            scale[t] = 1 / (windows[t] + 2e-6)
        for k in range(0, count, 2):
            other, first, second = min(k + 1, count - 1), 0.0, 0.0
            for t in range(length):
                running[0, t + 1] = first = first + columns[i, k, t] * seen[t]
                running[1, t + 1] = second = second + columns[i, other, t] * seen[t]
            for side in range(2):
                _windows(running[side], width, half, even, windows)
                column = columns[i, other if side else k]
                for t in range(length):
                    rows[side, t] = (column[t] - np.float32(windows[t] * scale[t])) * seen[t]
            if share > 0:
                sums[:] = 0.0
                for t in range(length):
                    sums[slots[t], 0] += rows[0, t]
                    sums[slots[t], 1] += rows[1, t]
                for place in range(n_slots):
                    sums[place, 0] *= share / counts[place]
                    sums[place, 1] *= share / counts[place]
                for t in range(length):
                    rows[0, t] -= sums[slots[t], 0]
                    rows[1, t] -= sums[slots[t], 1]
            _reorder(rows[0], order, out[i, k])
            _reorder(rows[1], order, out[i, other])


@njit(**INNER)
def _windows(running: np.ndarray, width: int, half: int, even: int, out: np.ndarray) -> None:
    """Twice the `centred_sum`, from the running sums."""
    length = len(out)
    for t in range(half):
        out[t], out[length - 1 - t] = 2 * running[width], 2 * (running[length] - running[length - width])
    high, next_low, next_high, middle = running[width:], running[even:], running[width + even :], out[half:]
    for t in range(length - 2 * half):
        middle[t] = high[t] + next_high[t] - next_low[t] - running[t]


@njit(**INNER, forceinline=True)
def _reorder(row: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    for place in range(len(order)):
        out[place] = row[order[place]]


@njit(**KERNEL, fastmath={"reassoc", "contract"})
def add_moments(
    columns: np.ndarray,
    values: np.ndarray,
    factor: np.ndarray,
    level: np.ndarray,
    weights: np.ndarray,
    recent: np.ndarray,
    noise: np.ndarray,
    order: np.ndarray,
    middle: int,
    first: int,
    sums: np.ndarray,
    by_date: np.ndarray,
) -> None:
    """Weigh the columns, and last the relative error, by the root of each date's weight.

    Their products go into the rows of `sums` `[half, series, term + 1, term + 1]` from the `first`; the second half
    begins at `middle`. `by_date` gains their products with the error, and then themselves.
    """
    width, length, one, none = columns.shape[1], len(order), np.float32(1), np.float32(0)
    weighted, plain = np.zeros((width + 4, length), np.float32), np.empty((3, length), np.float32)
    roots, errors = plain[2], weighted[width]
    for i in range(len(columns)):
        precision = np.float32(1 / noise[i, 0])
        for t in range(length):
            mean = level[i, t] * factor[i, t]
            root = np.sqrt(mean * weights[i, t] * recent[t] * precision)
            error, counted = root * (values[i, t] / mean - one), mean > np.float32(1e-9)
            plain[0, t], plain[1, t] = root if counted else none, error if counted else none
        _reorder(plain[0], order, roots)
        _reorder(plain[1], order, errors)
        for k in range(width):
            for t in range(length):
                weighted[k, t] = column = columns[i, k, t] * roots[t]
                by_date[k, t] += column * errors[t]
                by_date[width + k, t] += column
        for t in range(length):
            by_date[2 * width, t] += errors[t]
        for side in range(2):
            begin, end, out = middle * side, length if side else middle, sums[side, first + i]
            for k in range(width):
                for j in range(k, width + 1, 4):
                    a, b, c, d = none, none, none, none
                    for t in range(np.uintp(begin), np.uintp(end)):
                        own = weighted[np.uintp(k), t]
                        a, b = a + own * weighted[np.uintp(j), t], b + own * weighted[np.uintp(j + 1), t]
                        c, d = c + own * weighted[np.uintp(j + 2), t], d + own * weighted[np.uintp(j + 3), t]
                    for other, total in ((j, a), (j + 1, b), (j + 2, c), (j + 3, d)):
                        if other <= width:
                            out[k, other] = out[other, k] = total
