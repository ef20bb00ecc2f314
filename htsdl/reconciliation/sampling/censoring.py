"""Flooring a distribution at zero without raising its mean."""

import math
from functools import cache

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

_RAREST, _UNAFFECTED = -3.0, 8.0
_NEWTON_STEPS = 8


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


def floored_to(paths: Tensor, mean: Tensor, near: Tensor) -> Tensor:
    """`paths` `[sample, ...]` floored in place. Where zero is `near`, they first shift so as to average to `mean`.

    Errors that are not normal, such as the residuals of rare sales, lose another share to the floor than a normal does.
    """
    values, wanted = paths[:, near], mean[near]
    # The floored mean is convex in the shift, so Newton's steps from above never overshoot.
    values += wanted - values.mean(0)
    for _ in range(_NEWTON_STEPS):
        values -= (values.clamp(min=0).mean(0) - wanted) * len(values) / (values > 0).sum(0).clamp(min=1)
    paths[:, near] = values * (wanted > 0)
    return paths.clamp_(min=0)
