"""A primal active-set method for the weighted sparse fused lasso, compiled by Numba.

It minimises `x' A x / 2 - b' x + sum size[j] |x[j]| + sum jump[j] |x[j + 1] - x[j]|`. The iterate is a set of runs of
equal values, with exact zeros between them. While the runs and all signs stay, the objective is a quadratic, whose
inverse Hessian changes by rank one as a run appears, splits, merges or vanishes. An infinite weight is never released.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_REFINEMENTS = 3


class _Runs(NamedTuple):
    """Slot `k` holds the run `first[k]:stop[k]`, its `value`, and the sum `column` of its rows of `A`.

    By position: the `slot` (-1 at a zero), the `sign`, and the sign `rise` of the jump to the next position.
    """

    first: np.ndarray
    stop: np.ndarray
    value: np.ndarray
    column: np.ndarray
    inverse: np.ndarray
    slot: np.ndarray
    sign: np.ndarray
    rise: np.ndarray
    spare: np.ndarray


@njit(**_OPTIONS)
def _place(runs: _Runs, hessian: np.ndarray, k: int, first: int, stop: int) -> None:
    runs.first[k], runs.stop[k] = first, stop
    column = runs.column[k]
    column[:] = 0.0
    for j in range(first, stop):
        runs.slot[j] = k
        for i in range(len(column)):
            column[i] += hessian[j, i]


@njit(**_OPTIONS)
def _free(runs: _Runs, hessian: np.ndarray, count: int, first: int, stop: int) -> None:
    """Give `first:stop`, which is all zero or the tail of a run, the new slot `count`."""
    inverse, cross, gain, parent = runs.inverse, runs.spare[0], runs.spare[1], runs.slot[first]
    _place(runs, hessian, count, first, stop)
    for k in range(count + 1):
        cross[k] = 0.0
        for j in range(runs.first[k], runs.stop[k]):
            cross[k] += runs.column[count, j]
    pivot = cross[count]
    for k in range(count):
        total = 0.0
        for i in range(count):
            total += inverse[k, i] * cross[i]
        gain[k] = total
        pivot -= total * cross[k]
        inverse[k, count] = inverse[count, k] = 0.0
    gain[count], inverse[count, count], runs.value[count] = -1.0, 0.0, 0.0
    if parent >= 0:
        # The tail's value is its parent's plus the new freedom.
        for k in range(count):
            inverse[k, count] = inverse[count, k] = inverse[parent, k]
        inverse[count, count], runs.value[count] = inverse[parent, parent], runs.value[parent]
        gain[count] += gain[parent]
        _place(runs, hessian, parent, runs.first[parent], first)
    pivot = max(pivot, 1e-16 * cross[count])
    for k in range(count + 1):
        share = gain[k] / pivot
        for i in range(count + 1):
            inverse[k, i] += share * gain[i]


@njit(**_OPTIONS)
def _bind(runs: _Runs, hessian: np.ndarray, count: int, gone: int, kept: int) -> None:
    """Merge the run `gone` into its neighbour `kept`, or hold it at zero if that is -1."""
    inverse, gain, first, stop, last = runs.inverse, runs.spare[1], runs.first[gone], runs.stop[gone], count - 1
    for k in range(count):
        gain[k] = inverse[gone, k] - (inverse[kept, k] if kept >= 0 else 0.0)
    pivot = gain[gone] - (gain[kept] if kept >= 0 else 0.0)
    for k in range(count if pivot > 0 else 0):
        share = gain[k] / pivot
        for i in range(count):
            inverse[k, i] -= share * gain[i]
    if kept >= 0:
        _place(runs, hessian, kept, min(first, runs.first[kept]), max(stop, runs.stop[kept]))
    for j in range(first, stop):
        runs.slot[j], runs.sign[j] = kept, runs.sign[j] if kept >= 0 else 0
    for j in (first - 1, stop - 1):
        if 0 <= j < len(runs.slot) - 1 and runs.slot[j] == runs.slot[j + 1]:
            runs.rise[j] = 0
    if gone != last:
        _place(runs, hessian, gone, runs.first[last], runs.stop[last])
        runs.value[gone] = runs.value[last]
        for k in range(last):
            inverse[gone, k] = inverse[k, gone] = inverse[last, last if k == gone else k]


@njit(**_OPTIONS)
def _slopes(runs: _Runs, count: int, pull: np.ndarray, size: np.ndarray, jump: np.ndarray, slope: np.ndarray) -> None:
    """The gradient by position, with each penalty whose sign is settled."""
    for j in range(len(slope)):
        slope[j] = (runs.sign[j] * size[j] if runs.sign[j] else 0.0) - pull[j]
    for j in range(len(slope) - 1):
        force = runs.rise[j] * jump[j] if runs.rise[j] else 0.0
        slope[j] -= force
        slope[j + 1] += force
    for k in range(count):
        value = runs.value[k]
        for j in range(len(slope)):
            slope[j] += value * runs.column[k, j]


@njit(**_OPTIONS)
def _advance(runs: _Runs, count: int, size: np.ndarray, jump: np.ndarray, force: np.ndarray) -> tuple[int, int]:
    """Take Newton's step as far as the first kink, and return the arguments of `_bind` for it, or -1 for none."""
    move, value, length, gone, kept = runs.spare[1], runs.value, 1.0, -1, -1
    for k in range(count):
        total = 0.0
        for i in range(count):
            total -= runs.inverse[k, i] * force[i]
        move[k] = total
    for k in range(count):
        first, last = runs.first[k], runs.stop[k] - 1
        if size[first] > 0 and runs.sign[first] * move[k] < 0 and -value[k] / move[k] <= length:
            length, gone, kept = max(-value[k] / move[k], 0.0), k, -1
        for edge, beyond, side in ((first - 1, first - 1, 1), (last, last + 1, -1)):
            if 0 <= beyond < len(size) and jump[edge] > 0:
                other = runs.slot[beyond]
                gap = value[k] - (value[other] if other >= 0 else 0.0)
                speed = move[k] - (move[other] if other >= 0 else 0.0)
                if side * runs.rise[edge] * speed < 0 and -gap / speed < length:
                    length, gone, kept = max(-gap / speed, 0.0), k, other
    for k in range(count):
        value[k] += length * move[k]
    if kept >= 0 and size[runs.first[gone]] > 0 and runs.sign[runs.first[gone]] != runs.sign[runs.first[kept]]:
        # Runs of opposite signs can meet only at zero.
        kept = -1
    return gone, kept


@njit(**_OPTIONS)
def _steepest(
    runs: _Runs, size: np.ndarray, jump: np.ndarray, slope: np.ndarray, tolerance: float
) -> tuple[int, int, int]:
    """The span `first:stop` that gains most by leaving its run or zero, and its direction, which is 0 if none gains."""
    best, found, last = -tolerance, (0, 0, 0), len(slope) - 1
    up = down = head = 0.0
    up_from = down_from = 0
    for j in range(last + 1):
        joined = j > 0 and runs.slot[j] == runs.slot[j - 1] and jump[j - 1] > 0
        entry = jump[j - 1] if joined else 0.0
        if runs.slot[j] >= 0:
            if joined and entry - abs(head) < best:
                best, found = entry - abs(head), (j, runs.stop[runs.slot[j]], 1 if head > 0 else -1)
            head = slope[j] + (head if joined else 0.0)
            continue
        # Kadane's scan for the cheapest interval of zeros to raise, and to lower.
        if not joined or entry < up:
            up, up_from = entry, j
        if not joined or entry < down:
            down, down_from = entry, j
        up, down = up + size[j] + slope[j], down + size[j] - slope[j]
        leave = jump[j] if j < last and runs.slot[j + 1] < 0 else 0.0
        if up + leave < best:
            best, found = up + leave, (up_from, j + 1, 1)
        if down + leave < best:
            best, found = down + leave, (down_from, j + 1, -1)
    return found


@njit(**_OPTIONS)
def _minimise(
    runs: _Runs, count: int, hessian: np.ndarray, pull: np.ndarray, size: np.ndarray, jump: np.ndarray, tolerance: float
) -> tuple[int, bool]:
    """Descend from the `count` runs at hand. Returns their new number, and whether the optimum was reached."""
    slope, force, steps, m = runs.spare[2], runs.spare[3], 0, len(pull)
    for _ in range(100 * m + 100):
        _slopes(runs, count, pull, size, jump, slope)
        largest = 0.0
        for k in range(count):
            force[k] = 0.0
            for j in range(runs.first[k], runs.stop[k]):
                force[k] += slope[j]
            largest = max(largest, abs(force[k]))
        if largest <= tolerance / 4 or steps > _REFINEMENTS:
            first, stop, direction = _steepest(runs, size, jump, slope, tolerance)
            if not direction:
                return count, True
            parent, force[count], steps = runs.slot[first], 0.0, 0
            for j in range(first, stop):
                force[count] += slope[j]
                if parent < 0:
                    runs.sign[j] = direction
                    force[count] += direction * size[j]
            if parent >= 0:
                force[parent] -= force[count] + direction * jump[first - 1]
            if first > 0 and runs.slot[first - 1] == parent:
                runs.rise[first - 1] = direction
                force[count] += direction * jump[first - 1]
            if stop < m and parent < 0 and runs.slot[stop] < 0:
                runs.rise[stop - 1] = -direction
                force[count] += direction * jump[stop - 1]
            _free(runs, hessian, count, first, stop)
            count += 1
        gone, kept = _advance(runs, count, size, jump, force)
        steps += 1
        if gone >= 0:
            _bind(runs, hessian, count, gone, kept)
            count, steps = count - 1, 0
    return count, False


@njit(**_OPTIONS)
def solve_paths(
    hessians: np.ndarray, targets: np.ndarray, lasso: np.ndarray, fusion: np.ndarray, out: np.ndarray
) -> int:
    """Fill `out` `[series, case, penalty, position]`, and return how many of the problems did not converge."""
    m, failures = targets.shape[2], 0
    whole = np.zeros((5, m), np.int64)
    squares = np.zeros((2, m, m))
    runs = _Runs(
        whole[0], whole[1], np.zeros(m), squares[0], squares[1], whole[2], whole[3], whole[4], np.zeros((4, m))
    )
    pull, size, jump = np.zeros(m), np.zeros(m), np.zeros(m)
    for series in range(len(targets)):
        hessian = hessians[series if len(hessians) > 1 else 0]
        for case in range(targets.shape[1]):
            target, tolerance, count, kind = targets[series, case], 0.0, 0, -1
            for j in range(m):
                total = rounding = 0.0
                for i in range(m):
                    total += hessian[j, i] * target[i]
                    rounding += abs(hessian[j, i] * target[i])
                pull[j], tolerance = total, max(tolerance, 1e-11 * abs(total) + 2e-14 * rounding)
            for k in range(lasso.shape[1]):
                sparse, fused, solution = lasso[series, k], fusion[series, k], out[series, case, k]
                if kind != (sparse > 0) + 2 * (fused > 0):
                    # A penalty that comes or goes changes which kinks there are, so the runs at hand are no start.
                    kind, count = (sparse > 0) + 2 * (fused > 0), 0
                    runs.slot[:], runs.sign[:], runs.rise[:] = -1, 0, 0
                for j in range(m):
                    size[j] = sparse / 2 / abs(target[j]) if sparse else 0.0
                    jump[j] = fused / 2 / abs(target[j + 1] - target[j]) if fused and j < m - 1 else 0.0
                if not (sparse < np.inf and fused < np.inf):
                    count, runs.slot[:], runs.sign[:], runs.rise[:] = 0, -1, 0, 0
                if kind:
                    count, converged = _minimise(runs, count, hessian, pull, size, jump, tolerance)
                    failures += not converged
                for j in range(m):
                    solution[j] = target[j] if not kind else runs.value[runs.slot[j]] if runs.slot[j] >= 0 else 0.0
    return failures
