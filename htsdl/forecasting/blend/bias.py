"""Robust members forecast something nearer the median. This gives them back the mean."""

from dataclasses import dataclass

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.moving_averages import decayed_mean, recency
from htsdl.runtime.kernels import KERNEL, compiled, launch

_SETTLED = 4


@dataclass(frozen=True)
class Bias:
    """A forecast rises by its mean one-step error, as far as spikes beyond `ordinary` typical errors made that.

    So a lagged trend or step is left to them. Errors are relative to the mean of about `level_steps` dates, count
    for about `largest` such means at most, and fade over `memory` steps. `unbiased` more dates are taken to have none.
    The members clip a slow mover's sales the less, the rarer they are, so it needs that much less.
    """

    ordinary: float = 1.5
    largest: float = 6.0
    level_steps: float = 24.0
    memory: float = 300.0
    unbiased: float = 10.0

    def factor(self, values: Tensor, fitted: Tensor) -> Tensor:
        """`[series, 1]`, from `values` and their one-step forecasts `[series, time]`, which are NaN where unknown."""
        weights = recency(values, self.memory)
        if not compiled(values, fitted):
            return 1 + self._shortfall(values, fitted, weights)
        found = values.new_zeros(len(values), 1)
        limits = map(float, (self.ordinary, self.largest, 1 / self.level_steps, self.unbiased))
        launch(_shortfall, len(values), values.numel() // 4, values, fitted, weights, *limits, found)
        return 1 + found

    def _shortfall(self, values: Tensor, fitted: Tensor, weights: Tensor) -> Tensor:
        seen, sizes = (~values.isnan()).to(values.dtype), values.nan_to_num(0.0).abs()
        count, sales = seen.sum(1, keepdim=True).clamp(min=1), pad((sizes > 0).cumsum(1), (1, 0))
        overall, sold = sizes.sum(1, keepdim=True) / count, sales[:, -1:].clamp(min=1) / count
        level = pad(decayed_mean(sizes, seen, 1 / self.level_steps)[:, :-1], (1, 0))
        weights = weights * (sales[:, :-1] >= _SETTLED) * (values + fitted).isfinite()
        unit = torch.lerp(overall, level, 0.8 * sold).where(weights > 0, 1.0)
        errors, mass = (values.nan_to_num(0.0) - fitted.nan_to_num(0.0)) / unit, weights.sum(1, keepdim=True)
        typical = (errors.abs() * weights).sum(1, keepdim=True) / mass.clamp(min=1)
        errors = errors.clamp(-(most := self.largest * (1 + typical) / sold), most)
        fall = pad(-values.nan_to_num(0.0).diff(), (0, 1)) / unit
        limit = self.ordinary * typical
        beyond = (torch.minimum(errors, fall) - limit).clamp(min=0) + (torch.maximum(errors, fall) + limit).clamp(max=0)
        total, excess = ((each * weights).sum(1, keepdim=True) for each in (errors, beyond))
        return sold * torch.minimum(total, excess).clamp(min=0) / (mass + self.unbiased * (1 + typical.square()))


@njit(**KERNEL)
def _shortfall(
    start: int,
    stop: int,
    values: np.ndarray,
    fitted: np.ndarray,
    weights: np.ndarray,
    ordinary: float,
    largest: float,
    rate: float,
    unbiased: float,
    found: np.ndarray,
) -> None:
    errors, counted, falls = np.empty(values.shape[1]), np.empty(values.shape[1]), np.empty(values.shape[1])
    for i in range(start, stop):
        overall, count, sales = 0.0, 0, 0
        for value in values[i]:
            if value == value:
                overall, count, sales = overall + abs(value), count + 1, sales + (value != 0)
        if sales < _SETTLED:
            continue
        overall, sold = overall / count, sales / count
        level, known, sales, typical, mass = 0.0, 0.0, 0, 0.0, 0.0
        for t in range(len(errors)):
            value, error = values[i, t], values[i, t] - fitted[i, t]
            errors[t], counted[t], falls[t] = 0.0, 0.0, 0.0
            if sales >= _SETTLED and error == error:
                unit = overall + 0.8 * sold * (level / (known + 1e-100) - overall)
                after = values[i, min(t + 1, len(errors) - 1)]
                errors[t], counted[t] = error / unit, weights[t]
                falls[t] = (value - (after if after == after else 0.0)) / unit
                typical, mass = typical + abs(errors[t]) * weights[t], mass + weights[t]
            level, known = level * (1 - rate), known * (1 - rate)
            if value == value:
                level, known, sales = level + abs(value), known + 1, sales + (value != 0)
        typical /= max(mass, 1.0)
        total, excess, most = 0.0, 0.0, largest * (1 + typical) / sold
        for t in range(len(errors)):
            error = min(max(errors[t], -most), most)
            total += counted[t] * error
            beyond = max(min(error, falls[t]) - ordinary * typical, 0.0) + min(
                max(error, falls[t]) + ordinary * typical, 0.0
            )
            excess += counted[t] * beyond
        found[i, 0] = sold * max(min(total, excess), 0.0) / (mass + unbiased * (1 + typical**2))
