"""The recursion of `reference` in Numba, with the candidates in the innermost, vectorised loops."""

import numba
import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.smoothing.reference import HUBER, LARGEST_FACTOR, SMALLEST_DIVISOR, Candidates, Observed
from htsdl.runtime.threads import over_rows


def score(observed: Observed, candidates: Candidates, counted: Tensor, steps: Tensor, damping: Tensor) -> Tensor:
    return _run(observed, candidates, damping, counted, steps, counted[:0], steps[:0])[0]


def combine(
    observed: Observed, candidates: Candidates, weights: Tensor, origins: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    _, fitted, paths = _run(observed, candidates, damping, weights[:0], origins[:0], weights, origins)
    return fitted, paths


def _run(
    observed: Observed,
    candidates: Candidates,
    damping: Tensor,
    counted: Tensor,
    steps: Tensor,
    weights: Tensor,
    origins: Tensor,
) -> list[Tensor]:
    """The kernel, with the series shared between as many threads as PyTorch uses."""
    table, count = torch.stack(candidates), len(observed.values)

    def share(rows: slice) -> tuple[np.ndarray, ...]:
        given = *(part[rows] for part in observed), table, damping, counted[rows], steps, weights[rows], origins
        return _filter(*(tensor.detach().contiguous().numpy() for tensor in given))

    return [torch.from_numpy(np.concatenate(parts, -2)) for parts in zip(*over_rows(share, count))]


# One function does both jobs, because calls that pass arrays cost more than the arithmetic of a column.
@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "nnan", "nsz", "reassoc"})
def _filter(
    values: np.ndarray,
    trust: np.ndarray,
    change: np.ndarray,
    state: np.ndarray,
    initial: np.ndarray,
    table: np.ndarray,
    damping: np.ndarray,
    counted: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    origins: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (n_series, length), season, count = values.shape, initial.shape[2], table.shape[1]
    alpha, beta, gamma, phi = table[0].copy(), table[1].copy(), table[2].copy(), table[3].copy()
    clip, additive, multiplicative = table[4].copy(), table[5].copy(), table[6].copy()
    level, slope, seasons = np.empty(count), np.empty(count), np.empty((season, count))
    losses = np.zeros((len(counted), count))
    fitted, paths = np.empty((len(weights), length)), np.empty((len(origins), len(weights), len(damping)))

    for i in range(n_series):
        for k in range(count):
            level[k], slope[k] = state[i, 0], state[i, 1] if beta[k] > 0 else 0.0
            for p in range(season):
                seasons[p, k] = initial[i, 0, p] * additive[k] + initial[i, 1, p] * multiplicative[k]
        age, origin, begun = state[i, 2], 0, False

        for t in range(length + 1):
            if len(weights):
                wanted = origin < len(origins) and origins[origin] == t
                for step in range(len(damping) if wanted else 1):
                    p, total = (t + step) % season, 0.0
                    for k in range(count):
                        base = level[k] + damping[step, k] * slope[k]
                        total += weights[i, k] * (base + seasons[p, k] * (multiplicative[k] * base + additive[k]))
                    if wanted:
                        paths[origin, i, step] = total
                    if step == 0 and t < length:
                        fitted[i, t] = total
                origin += wanted
            if t == length:
                break

            value, faith, typical, p = values[i, t], trust[i, t], change[i, max(t - 1, 0)], t % season
            if faith > 0:
                age, begun = age + 1, True
                limit, least_gain, least_slope_gain = typical if age > 4 else 1e200, 1 / age, 1 / (age + 4)
                trending = 1.0 if age > 1 else 0.0
                for k in range(count):
                    base, seasonal = level[k] + phi[k] * slope[k], seasons[p, k]
                    reach = multiplicative[k] * base + additive[k]
                    error = min(max(value - base - seasonal * reach, -clip[k] * limit), clip[k] * limit)
                    gain, factor = max(alpha[k], least_gain), max(1 + multiplicative[k] * seasonal, SMALLEST_DIVISOR)
                    shift = error * gain * faith / ((gain * faith + (1 - gain)) * factor)
                    slope_gain = max(beta[k], least_slope_gain) if beta[k] > 0 else 0.0
                    level[k], slope[k] = base + shift, phi[k] * slope[k] + slope_gain * trending * shift
                    reach = max(max(reach, multiplicative[k] * typical), 1e-100)
                    moved = seasonal + gamma[k] * (1 - alpha[k]) * error / reach
                    seasons[p, k] = min(max(moved, -1.0), LARGEST_FACTOR) if multiplicative[k] > 0 else moved
            elif begun:
                for k in range(count):
                    slope[k] *= phi[k]
                    level[k] += slope[k]

            for j in range(len(steps)):
                step = steps[j]
                weight = counted[i, t] * trust[i, t + step] if t + step < length else 0.0
                if weight > 0:
                    p, target, unit = (t + step) % season, values[i, t + step], 1 / change[i, t]
                    for k in range(count):
                        base = level[k] + damping[step - 1, k] * slope[k]
                        error = abs(target - base - seasons[p, k] * (multiplicative[k] * base + additive[k])) * unit
                        capped = min(error, HUBER)
                        losses[i, k] += weight * capped * (2 * error - capped)
    return losses, fitted, paths
