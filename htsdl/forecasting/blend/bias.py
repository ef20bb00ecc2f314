"""Robust members forecast something nearer the median. This gives them back the mean."""

from dataclasses import dataclass

import numba
import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Bias:
    """A forecast rises by `share` of the mean one-step error, as far as errors beyond `ordinary` typical ones made it.

    So a trend that the members lag is left to them. Errors are relative to the mean of about `level_steps` dates, count
    for at most `largest` such means, and fade over `memory` steps. `unbiased` more dates without error are assumed.
    """

    share: float = 1.0
    ordinary: float = 1.5
    largest: float = 6.0
    level_steps: float = 24.0
    memory: float = 300.0
    unbiased: float = 10.0

    def factor(self, values: Tensor, fitted: Tensor) -> Tensor:
        """`[series, 1]`, from `values` and their one-step forecasts `[series, time]`, which are NaN where unknown."""
        given = values.numpy(force=True), fitted.numpy(force=True)
        found = _shortfall(*given, self.ordinary, self.largest, self.level_steps, self.memory, self.unbiased)
        return 1 + self.share * torch.from_numpy(found).to(values)[:, None]


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _shortfall(
    values: np.ndarray,
    fitted: np.ndarray,
    ordinary: float,
    largest: float,
    steps: float,
    memory: float,
    unbiased: float,
) -> np.ndarray:
    found, errors, decay = np.zeros(len(values)), np.empty(values.shape[1]), np.exp(-1 / memory)
    for i in range(len(values)):
        overall, count, sales = 0.0, 0, 0
        for value in values[i]:
            if value == value:
                overall, count, sales = overall + abs(value), count + 1, sales + (value != 0)
        if overall == 0:
            continue
        overall, sold = overall / count, sales / count
        level, sales, count, typical, mass = overall, 0, 0, 0.0, 0.0
        for t in range(values.shape[1]):
            error = values[i, t] - fitted[i, t]
            if error == error:
                if sales >= 4:
                    errors[count] = error / (overall + 0.8 * sold * (level - overall))
                    typical, mass, count = typical * decay + abs(errors[count]), mass * decay + 1, count + 1
                level, sales = level + (abs(values[i, t]) - level) / steps, sales + (values[i, t] != 0)
        typical /= max(mass, 1.0)
        total, excess, most = 0.0, 0.0, largest * (1 + typical) / sold
        for k in range(count):
            error = min(max(errors[k], -most), most)
            total = total * decay + error
            excess = excess * decay + error - min(max(error, -ordinary * typical), ordinary * typical)
        found[i] = max(min(total, excess), 0.0) / (mass + unbiased * (1 + typical**2))
    return found
