"""Flooring a normal at zero without raising its mean."""

import math
from functools import cache

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

_RAREST, _UNAFFECTED = -3.0, 8.0


@cache
def _table() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `max(a + z, 0)` with standard normal `z`: the mean over the deviation, `a` itself, and the mean."""
    shift = np.linspace(_RAREST, _UNAFFECTED, 4097)
    density = np.exp(-(shift**2) / 2) / math.sqrt(2 * math.pi)
    mean = shift * ndtr(shift) + density
    return mean / np.sqrt(ndtr(shift) + shift * mean - mean**2), shift, mean


def censored_normal(mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """The location and scale for which `max(location + scale z, 0)` has this non-negative mean and this deviation.

    A plain floor adds a little to every small series, and over thousands of them that lifts the total's whole interval
    above its forecast. Where the mean is too small to carry the deviation, the mean is kept.
    """
    ratios, shifts, means = _table()
    ratio = (mean / deviation).nan_to_num(math.inf).detach().cpu().numpy()
    near = ratio < ratios[-1]
    shift = np.interp(ratio[near], ratios, shifts)
    mask = torch.from_numpy(near).to(mean.device)
    location, scale = mean.clone(), deviation.clone()
    scale[mask] = mean[mask] / mean.new_tensor(np.interp(shift, shifts, means))
    location[mask] = scale[mask] * mean.new_tensor(shift)
    return location, scale
