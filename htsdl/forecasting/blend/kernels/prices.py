"""The columns of a price, one series at a time."""

import numpy as np
from numba import njit

from htsdl.runtime.kernels import KERNEL
from htsdl.runtime.lanes import flush_subnormals


@njit(**KERNEL)
def relative(start: int, stop: int, prices: np.ndarray, usual: np.ndarray, most: float, out: np.ndarray) -> None:
    """Most prices stay for days, so a logarithm is taken only where one changes."""
    for i in range(start, stop):
        price, found = np.nan, 0.0
        for t in range(prices.shape[1]):
            if prices[i, t] != price:
                price, ratio = prices[i, t], prices[i, t] / usual[i, 0]
                found = np.log(min(max(ratio, 1 / most), most)) if ratio == ratio else 0.0
            out[i, t] = found


@njit(**KERNEL)
def remembered(start: int, stop: int, own: np.ndarray, week: int, steps: int, out: np.ndarray) -> None:
    """The recent mean before each date, and the highest of the latest `steps`.

    In stretches of that length, a window's highest is that of one stretch's end and the next one's beginning.
    """
    flushing, length, rate = flush_subnormals(True), own.shape[1], 1 / max(week, 1)
    ends = np.empty(steps + 1)
    for i in range(start, stop):
        total, ends[:] = 0.0, -np.inf
        for first in range(0, length, steps):
            row, recent, regular, highest = own[i, first : first + steps], out[0, i, first:], out[1, i, first:], -np.inf
            for t in range(len(row)):
                highest = max(highest, row[t])
                recent[t], regular[t], total = total * rate, max(highest, ends[t + 1]), (1 - rate) * total + row[t]
            highest = -np.inf
            for t in range(len(row) - 1, 0, -1):
                ends[np.uintp(t)] = highest = max(highest, row[np.uintp(t)])
    flush_subnormals(flushing)


@njit(**KERNEL)
def others(
    start: int,
    stop: int,
    sums: np.ndarray,
    labels: np.ndarray,
    own: np.ndarray,
    size: np.ndarray,
    rest: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(start, stop):
        group, weight, share = sums[labels[i]], size[i, 0], 1 / rest[i, 0]
        for t in range(own.shape[1]):
            out[i, t] = (group[t] - own[i, t] * weight) * share
