"""The columns of a price, one series at a time."""

import numpy as np
from numba import njit

from htsdl.runtime.kernels import INNER, KERNEL
from htsdl.runtime.lanes import flush_subnormals


@njit(**KERNEL)
def relative(start: int, stop: int, prices: np.ndarray, usual: np.ndarray, most: float, out: np.ndarray) -> None:
    for i in range(start, stop):
        _relative(prices[i], usual[i, 0], most, out[i])


@njit(**KERNEL)
def columns(
    start: int,
    stop: int,
    prices: np.ndarray,
    usual: np.ndarray,
    most: float,
    week: int,
    steps: int,
    sums: np.ndarray,
    groups: np.ndarray,
    size: np.ndarray,
    others: np.ndarray,
    first: int,
    out: np.ndarray,
) -> None:
    """Fill `out` `[row, term, time]` from the term `first` on, in its own precision.

    The highest price is found in stretches of `steps`: a window is one stretch's end and the next one's beginning.
    """
    flushing, length, rate = flush_subnormals(True), out.shape[2], 1 / max(week, 1)
    own, ends = np.empty(length), np.empty(steps + 1)
    for i in range(start, stop):
        _relative(prices[i], usual[i, 0], most, own)
        total, ends[:] = 0.0, -np.inf
        for begin in range(0, length, steps):
            row, highest = own[begin : begin + steps], -np.inf
            recent, regular = out[i, first + 1, begin:], out[i, first + 2, begin:]
            for t in range(len(row)):
                highest = max(highest, row[t])
                recent[t], regular[t], total = total * rate, max(highest, ends[t + 1]), (1 - rate) * total + row[t]
            highest = -np.inf
            for t in range(len(row) - 1, 0, -1):
                ends[np.uintp(t)] = highest = max(highest, row[np.uintp(t)])
        main = out[i, first]
        for t in range(length):
            main[t] = own[t]
        for side in range(groups.shape[1]):
            group, weight, share, column = (
                sums[groups[i, side]],
                size[i, 0],
                1 / others[i, side],
                out[i, first + 3 + side],
            )
            for t in range(length):
                column[t] = (group[t] - own[t] * weight) * share
    flush_subnormals(flushing)


@njit(**INNER)
def _relative(prices: np.ndarray, usual: float, most: float, out: np.ndarray) -> None:
    """Most prices stay for days, so a logarithm is taken only where one changes."""
    price, found = np.nan, 0.0
    for t in range(len(out)):
        if prices[t] != price:
            price, ratio = prices[t], prices[t] / usual
            found = np.log(min(max(ratio, 1 / most), most)) if ratio == ratio else 0.0
        out[t] = found
