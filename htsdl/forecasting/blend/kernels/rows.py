"""The light passes around the seasons and the members, one series at a time."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from htsdl.runtime.kernels import KERNEL, blank, launch
from htsdl.runtime.lanes import flush_subnormals


def scaled(values: Tensor, effect: Tensor, cutoff: int) -> tuple[Tensor, Tensor, Tensor]:
    size, out = blank(len(values), 1), blank(2, *values.shape)
    launch(_scaled, len(values), values.numel() // 8, values, effect, cutoff, size, out)
    return size, out[0], out[1]


def group_terms(values: Tensor, weight: Tensor, recent: slice, season: int) -> Tensor:
    out = blank(2, *values.shape)
    launch(_group_terms, len(values), values.numel() // 8, values, weight, recent.start, recent.stop, season, out)
    return out


def adjusted(values: Tensor, weight: Tensor, factors: Tensor, cutoff: int) -> tuple[Tensor, ...]:
    by_date, by_series = blank(4, *values.shape), blank(3, len(values), 1)
    launch(_adjusted, len(values), values.numel() // 4, values, weight, factors, cutoff, by_date, by_series)
    return *by_date, *by_series


def restored(
    values: Tensor, weight: Tensor, effect: Tensor, factors: Tensor, fitted: Tensor, bound: Tensor, first: Tensor
) -> tuple[Tensor, Tensor]:
    out = blank(2, *values.shape)
    launch(_restored, len(values), values.numel() // 8, values, weight, effect, factors, fitted, bound, first, out)
    return out[0], out[1]


def squares(errors: Tensor, scale: Tensor, rate: float, columns: Tensor) -> tuple[Tensor, ...]:
    out, (wanted, place) = blank(3, len(errors), len(columns)), torch.sort(columns)
    launch(_squares, len(errors), errors.numel() // 8, errors, scale, float(rate), wanted, place, out)
    return tuple(out)


@njit(**KERNEL)
def _scaled(
    start: int, stop: int, values: np.ndarray, effect: np.ndarray, cutoff: int, sizes: np.ndarray, out: np.ndarray
) -> None:
    length = values.shape[1]
    for i in range(start, stop):
        for t in range(length):
            value, weight = values[i, t], min(effect[i, t], 1.0)
            seen = abs(value) < np.inf
            out[0, i, t], out[1, i, t] = value if seen else 0.0, weight if seen else 0.0
        size, mass = 0.0, 0.0
        for t in range(cutoff):
            size, mass = size + abs(out[0, i, t]) * out[1, i, t], mass + out[1, i, t]
        size /= max(mass, 1e-9)
        for t in range(length):
            if size > 0:
                break
            size = abs(out[0, i, t]) * out[1, i, t]
        sizes[i, 0] = size = size if size > 0 else 1.0
        for t in range(length):
            out[0, i, t] /= size


@njit(**KERNEL)
def _group_terms(
    start: int,
    stop: int,
    values: np.ndarray,
    weight: np.ndarray,
    recent: int,
    cutoff: int,
    season: int,
    out: np.ndarray,
) -> None:
    for i in range(start, stop):
        overall, mass, count, latest, latest_mass = 0.0, 0.0, 0.0, 0.0, 0.0
        for t in range(cutoff):
            square = values[i, t] * values[i, t] * weight[i, t]
            overall, mass, count = overall + square, mass + weight[i, t], count + (weight[i, t] > 0)
            if t >= recent:
                latest, latest_mass = latest + square, latest_mass + weight[i, t]
        unit = 1 / np.sqrt(max(max(latest / max(latest_mass, 1e-9), overall / max(mass, 1e-9) / 16), 1e-12))
        grown = min(count / season, 1.0) if overall > 0 else 0.0
        for t in range(values.shape[1]):
            share = weight[i, t] * (grown * grown)
            out[0, i, t], out[1, i, t] = values[i, t] * share * unit, share


@njit(**KERNEL)
def _adjusted(
    start: int,
    stop: int,
    values: np.ndarray,
    weight: np.ndarray,
    factors: np.ndarray,
    cutoff: int,
    by_date: np.ndarray,
    by_series: np.ndarray,
) -> None:
    flushing, length = flush_subnormals(True), values.shape[1]
    adjusted, exposure, change, largest = by_date[0], by_date[1], by_date[2], by_date[3]
    for i in range(start, stop):
        most, count, first, peak = 0.0, 0.0, length, 0.0
        for t in range(length):
            largest[i, t] = most = max(most, abs(values[i, t]) * weight[i, t])
            first = min(first, t if weight[i, t] > 0 else length)
        for t in range(cutoff):
            largest[i, t], peak = largest[i, cutoff - 1], max(peak, factors[i, t] * weight[i, t])
        room = 1 / min(max(peak, 0.02), 1.0) if peak > 0 else 1.0
        for t in range(length):
            largest[i, t] *= room
            adjusted[i, t] = min(max(values[i, t] / factors[i, t], -2 * largest[i, t]), 2 * largest[i, t])
            exposure[i, t] = factors[i, t] * weight[i, t]

        total, mass, overall, zeros, before, known_before = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for t in range(length):
            value, known = adjusted[i, t], min(exposure[i, t], 1.0)
            step, seen = abs(value - before) * min(known, known_before), 1.0 if known > 0 else 0.0
            total, mass, before, known_before = 0.95 * total + step, 0.95 * mass + seen, value, known
            change[i, t] = total / (mass + 1e-100)
            if t < cutoff:
                count, overall, zeros = count + seen, overall + step, zeros + (seen if value == 0 else 0.0)
        overall, zeros = overall / max(count, 1.0), zeros / (count + 1)
        gain = 1 / ((1 - zeros) * (1 - zeros))
        for t in range(length):
            change[i, t] = (change[i, t] + zeros * zeros * (overall - change[i, t]) + 0.15 * overall + 1e-6) * gain
        by_series[0, i, 0], by_series[1, i, 0], by_series[2, i, 0] = 2 * zeros, count, first
    flush_subnormals(flushing)


@njit(**KERNEL)
def _restored(
    start: int,
    stop: int,
    values: np.ndarray,
    weight: np.ndarray,
    effect: np.ndarray,
    factors: np.ndarray,
    fitted: np.ndarray,
    bound: np.ndarray,
    first: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(start, stop):
        for t in range(values.shape[1]):
            value = min(max(fitted[i, t] * factors[i, t], -bound[i, t]), bound[i, t]) if t > first[i, 0] else np.nan
            out[0, i, t], out[1, i, t] = value, (values[i, t] - value) * effect[i, t] if weight[i, t] > 0 else np.nan


@njit(**KERNEL)
def _squares(
    start: int,
    stop: int,
    errors: np.ndarray,
    scale: np.ndarray,
    rate: float,
    columns: np.ndarray,
    place: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(start, stop):
        recent, mass, total, count, done = 0.0, 0.0, 0.0, 0.0, 0
        for k in range(len(columns)):
            for t in range(done, columns[k] + 1):
                error = errors[i, t] / scale[i, t]
                square, seen = (error * error, 1.0) if abs(error) < np.inf else (0.0, 0.0)
                recent, mass = (1 - rate) * recent + square, (1 - rate) * mass + seen
                total, count = total + square, count + seen
            done, at = columns[k] + 1, place[k]
            out[0, i, at], out[1, i, at], out[2, i, at] = recent / (mass + 1e-100), total, count
