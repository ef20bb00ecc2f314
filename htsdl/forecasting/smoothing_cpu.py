"""The recursion of `smoothing_reference` in Numba, with the candidates in the innermost, vectorised loop."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.smoothing_reference import HUBER, LARGEST_FACTOR, SMALLEST_DIVISOR, Candidates, Observed

Array = np.ndarray
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nnan", "nsz", "reassoc"},
}


def score(observed: Observed, candidates: Candidates, counted: Tensor, steps: Tensor, damping: Tensor) -> Tensor:
    losses = np.zeros((len(counted), len(candidates.alpha)))
    _score(*_arrays(*observed, torch.stack(candidates), damping, counted, steps), losses)
    return torch.from_numpy(losses)


def combine(
    observed: Observed, candidates: Candidates, weights: Tensor, origins: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    fitted, paths = np.empty(observed.values.shape), np.empty((len(origins), len(weights), len(damping)))
    _combine(*_arrays(*observed, torch.stack(candidates), damping, weights, origins), fitted, paths)
    return torch.from_numpy(fitted), torch.from_numpy(paths)


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.contiguous().numpy() for tensor in tensors]


@numba.njit(**_OPTIONS)
def _begin(state: Array, initial: Array, table: Array, level: Array, slope: Array, seasons: Array) -> None:
    for k in range(table.shape[1]):
        level[k] = state[0]
        slope[k] = state[1] if table[1, k] > 0 else 0.0
        for position in range(len(seasons)):
            seasons[position, k] = initial[0, position] * table[5, k] + initial[1, position] * table[6, k]


@numba.njit(**_OPTIONS)
def _update(
    value: float, trust: float, change: float, age: float, table: Array, level: Array, slope: Array, seasonal: Array
) -> None:
    alpha, beta, gamma, phi, clip = table[0], table[1], table[2], table[3], table[4]
    additive, multiplicative = table[5], table[6]
    if trust <= 0:
        for k in range(len(level)):
            slope[k] *= phi[k]
            level[k] += slope[k]
        return
    limit, least_gain, least_slope_gain = change if age > 4 else 1e200, 1 / age, 1 / (age + 4)
    trending = 1.0 if age > 1 else 0.0
    for k in range(len(level)):
        base = level[k] + phi[k] * slope[k]
        reach = multiplicative[k] * base + additive[k]
        error = min(max(value - base - seasonal[k] * reach, -clip[k] * limit), clip[k] * limit)
        gain, factor = max(alpha[k], least_gain), 1 + multiplicative[k] * seasonal[k]
        shift = error * gain * trust / ((gain * trust + 1 - gain) * max(factor, SMALLEST_DIVISOR))
        level[k] = base + shift
        slope[k] = phi[k] * slope[k] + (max(beta[k], least_slope_gain) if beta[k] > 0 else 0.0) * trending * shift
        moved = seasonal[k] + gamma[k] * (1 - alpha[k]) * error / max(max(reach, multiplicative[k] * change), 1e-300)
        seasonal[k] = min(max(moved, -1.0), LARGEST_FACTOR) if multiplicative[k] > 0 else moved


@numba.njit(**_OPTIONS)
def _add_losses(
    value: float,
    weight: float,
    unit: float,
    table: Array,
    damping: Array,
    level: Array,
    slope: Array,
    seasonal: Array,
    losses: Array,
) -> None:
    additive, multiplicative = table[5], table[6]
    for k in range(len(level)):
        base = level[k] + damping[k] * slope[k]
        error = abs(value - base - seasonal[k] * (multiplicative[k] * base + additive[k])) * unit
        capped = min(error, HUBER)
        losses[k] += weight * capped * (2 * error - capped)


@numba.njit(**_OPTIONS)
def _ahead(weights: Array, table: Array, damping: Array, level: Array, slope: Array, seasonal: Array) -> float:
    additive, multiplicative = table[5], table[6]
    total = 0.0
    for k in range(len(level)):
        base = level[k] + damping[k] * slope[k]
        total += weights[k] * (base + seasonal[k] * (multiplicative[k] * base + additive[k]))
    return total


@numba.njit(**_OPTIONS)
def _score(
    values: Array,
    trust: Array,
    change: Array,
    state: Array,
    initial: Array,
    table: Array,
    damping: Array,
    counted: Array,
    steps: Array,
    losses: Array,
) -> None:
    length, season, count = values.shape[1], initial.shape[2], table.shape[1]
    level, slope, seasons = np.empty(count), np.empty(count), np.empty((season, count))
    for i in range(len(values)):
        _begin(state[i], initial[i], table, level, slope, seasons)
        age = state[i, 2]
        begun = False
        for t in range(length):
            age += trust[i, t] > 0
            begun |= trust[i, t] > 0
            if begun:
                _update(
                    values[i, t], trust[i, t], change[i, max(t - 1, 0)], age, table, level, slope, seasons[t % season]
                )
            for step in steps:
                weight = counted[i, t] * trust[i, t + step] if t + step < length else 0.0
                if weight > 0:
                    seasonal, unit = seasons[(t + step) % season], 1 / change[i, t]
                    _add_losses(
                        values[i, t + step], weight, unit, table, damping[step - 1], level, slope, seasonal, losses[i]
                    )


@numba.njit(**_OPTIONS)
def _combine(
    values: Array,
    trust: Array,
    change: Array,
    state: Array,
    initial: Array,
    table: Array,
    damping: Array,
    weights: Array,
    origins: Array,
    fitted: Array,
    paths: Array,
) -> None:
    length, season, count = values.shape[1], initial.shape[2], table.shape[1]
    level, slope, seasons = np.empty(count), np.empty(count), np.empty((season, count))
    for i in range(len(values)):
        _begin(state[i], initial[i], table, level, slope, seasons)
        age, origin = state[i, 2], 0
        begun = False
        for t in range(length + 1):
            if origin < len(origins) and origins[origin] == t:
                for k in range(len(damping)):
                    paths[origin, i, k] = _ahead(weights[i], table, damping[k], level, slope, seasons[(t + k) % season])
                origin += 1
            if t == length:
                break
            fitted[i, t] = _ahead(weights[i], table, damping[0], level, slope, seasons[t % season])
            age += trust[i, t] > 0
            begun |= trust[i, t] > 0
            if begun:
                _update(
                    values[i, t], trust[i, t], change[i, max(t - 1, 0)], age, table, level, slope, seasons[t % season]
                )
