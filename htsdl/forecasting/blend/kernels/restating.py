"""The passes of `dividing` and `parents` over a block of series, one series at a time."""

import numpy as np
from numba import njit

from htsdl.forecasting.moving_averages import centred_row
from htsdl.runtime.kernels import KERNEL


@njit(**KERNEL)
def lifted(
    start: int, stop: int, raw: np.ndarray, lift: np.ndarray, silent: np.ndarray, end: np.ndarray, out: np.ndarray
) -> None:
    for i in range(start, stop):
        added, last = lift[i, 0], end[i, 0]
        for t in range(raw.shape[1]):
            out[i, t] = np.nan if silent[i, t] | (t >= last) else raw[i, t] + added


@njit(**KERNEL)
def exposed(start: int, stop: int, values: np.ndarray, season: np.ndarray, effect: np.ndarray, out: np.ndarray) -> None:
    for i in range(start, stop):
        for t in range(values.shape[1]):
            value, expected = values[i, t], season[i, t] * effect[i, t]
            out[0, i, t], out[1, i, t] = value if value == value else 0.0, expected if value == value else 0.0


@njit(**KERNEL)
def levels(
    start: int,
    stop: int,
    values: np.ndarray,
    exposure: np.ndarray,
    effect: np.ndarray,
    silent: np.ndarray,
    begin: np.ndarray,
    end: np.ndarray,
    date: np.ndarray,
    ratio: np.ndarray,
    width: int,
    out: np.ndarray,
) -> None:
    length, total = values.shape[1], effect.shape[1]
    running, row, known = np.empty(length + 1), np.empty(length), np.empty(length)
    for i in range(start, stop):
        level, share, earlier, last, shift = out[0, i], out[1, i], 1 / ratio[i], end[i, 0], date[i]
        for t in range(total):
            share[t] = 0.0 if t >= last else earlier if t < shift else 1.0
        for t in range(length):
            row[t] = exposure[i, t] * share[t]
        centred_row(row, width, running, known)
        centred_row(values[i], width, running, row)
        for t in range(length):
            row[t] = max(row[t] / max(known[t], 0.1), 0.0)
        latest = 0.0
        for t in range(length):
            if known[t] >= 0.1:
                latest = row[t]
                break
        for t in range(length):
            level[t] = latest = row[t] if known[t] >= 0.1 else latest
        for t in range(length, total):
            level[t] = latest
        for t in range(total):
            own = 0.0 if silent[i, t] else effect[i, t]
            out[2, i, t], out[3, i, t] = own, own * share[t]
        for t in range(min(begin[i, 0], total)):
            share[t] = 0.0


@njit(**KERNEL)
def divide(
    start: int,
    stop: int,
    ordinary: np.ndarray,
    nodes: np.ndarray,
    factor: np.ndarray,
    shut: np.ndarray,
) -> None:
    for i in range(start, stop):
        for t in range(ordinary.shape[1]):
            ratio = ordinary[i, t] / factor[i, t]
            ordinary[i, t] = np.nan if shut[i, t] | (factor[i, t] <= 1e-9) | (nodes[i, t] != nodes[i, t]) else ratio


@njit(**KERNEL)
def hand_up(
    starts: np.ndarray,
    parents: np.ndarray,
    weights: np.ndarray,
    level: np.ndarray,
    share: np.ndarray,
    season: np.ndarray,
    effect: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Series i has the `parents` from `starts[i]` to `starts[i + 1]`."""
    length = level.shape[1]
    terms, steps = np.empty((3, length)), np.empty(length, np.uintp)
    for i in range(len(level)):
        count = 0
        for t in range(length):
            terms[2, t] = present = level[i, t] * share[i, t]
            terms[0, t], terms[1, t] = present * season[i, t], present * season[i, t] * effect[i, t]
        for t in range(1, length):
            if share[i, t] != share[i, t - 1]:
                steps[count], count = t, count + 1
        for place in range(starts[i], starts[i + 1]):
            parent, weight = np.uintp(parents[place]), weights[place]
            for k in range(3):
                for t in range(length):
                    sums[k, parent, t] += weight * terms[k, t]
            for at in steps[:count]:
                sums[3, parent, at] += weight * (level[i, at] * (share[i, at] - share[i, np.intp(at) - 1]))


@njit(**KERNEL)
def inherited(start: int, stop: int, sums: np.ndarray, first: int, cutoff: int, out: np.ndarray) -> None:
    for i in range(start, stop):
        usual, affected, made_up, joined = (
            sums[0, first + i],
            sums[1, first + i],
            sums[2, first + i],
            sums[3, first + i],
        )
        for t in range(len(usual)):
            out[0, i, t] = affected[t] / max(usual[t], 1e-300) if usual[t] > 0 else 1.0
        chain = 1.0
        for t in range(len(usual) - 1, -1, -1):
            out[1, i, t] = out[0, i, t] * chain
            if joined[t] != 0 and t < cutoff and made_up[t] > 0 and made_up[t] - joined[t] > 1e-9 * made_up[t]:
                chain *= (made_up[t] - joined[t]) / made_up[t]
