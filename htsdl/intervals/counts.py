"""Small whole numbers: a binomial, Poisson or negative binomial with a given mean and variance."""

import math
from dataclasses import dataclass

import numba
import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Counts:
    """A node counts if its latest `history` values are whole and not negative, and it is forecast below `below`.

    Its variance is at most `lumpiest` times its mean.
    """

    below: float = 10.0
    history: int = 200
    lumpiest: float = 1000.0

    def nodes(self, mean: Tensor, history: Tensor | None) -> Tensor:
        """`[node]`: which are counts."""
        if history is None:
            return torch.zeros_like(mean[:, 0], dtype=torch.bool)
        small = (mean.mean(1) < self.below) & (mean >= 0).all(1)
        latest = history[small, -self.history :]
        return small.masked_scatter(small, ~((latest.frac() > 0) | (latest < 0)).any(1))


@numba.njit(cache=True, nogil=True)
def count_quantiles(
    mean: np.ndarray, variance: np.ndarray, probabilities: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    """`[cell, quantile]`, at the ascending `probabilities` plus each cell's `offset`. The distribution's mean is exact.

    All three families have `P(k + 1) / P(k) = (a + b k) / (k + 1)`. A binomial's number of trials is whole, so its
    variance is only the nearest possible, and one that hardly varies starts above zero.
    """
    result = np.zeros((len(mean), len(probabilities)))
    for cell in range(len(mean)):
        m, v = mean[cell], variance[cell]
        start = min(max(math.floor(m - 2 * v + 0.5), 0), math.floor(m))
        m -= start
        if m < 1e-12:
            result[cell] = start
            continue
        if v > m * (1 + 1e-6):
            b = 1 - m / v
        elif v < m * (1 - 1e-6):
            trials = max(round(m * m / (m - v)), math.floor(m) + 1)
            b = -m / (trials - m)
        else:
            b = 0.0
        a = m * (1 - b)
        log_mass = -m if b == 0 else a / b * math.log1p(-b)
        k, below = 0, math.exp(log_mass)
        for q in range(len(probabilities)):
            while below < probabilities[q] + offset[cell] and a + b * k > 1e-9 * a and (k < m or log_mass > -50):
                log_mass += math.log((a + b * k) / (k + 1))
                below += math.exp(log_mass)
                k += 1
            result[cell, q] = start + k
    return result
