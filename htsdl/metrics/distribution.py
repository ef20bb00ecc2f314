"""Scores of forecast distributions.

`actual` is `[..., node, step]`, and dates where it is NaN are left out. `quantiles` is `[quantile, ..., node, step]`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from htsdl.metrics.point import ratio


def crps(actual: Tensor, quantiles: Tensor, probabilities: Sequence[float]) -> Tensor:
    """`[..., node, step]`: twice the mean pinball loss, which tends to the CRPS as evenly spaced quantiles multiply."""
    total = sum(torch.maximum(p * (actual - q), (p - 1) * (actual - q)) for p, q in zip(probabilities, quantiles))
    return torch.as_tensor(2 * total / len(probabilities))


def scaled_crps(actual: Tensor, quantiles: Tensor, probabilities: Sequence[float]) -> Tensor:
    """`[..., node]`: the summed CRPS over the summed size of the actual values."""
    score = crps(actual, quantiles, probabilities)
    return ratio(score.nanmean(-1), actual.abs().where(~score.isnan(), torch.nan).nanmean(-1))


def covered(actual: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`[..., node, step]`: one where the interval holds the actual value, ends included, and otherwise zero."""
    inside = ((lower <= actual) & (actual <= upper)).to(lower.dtype)
    return inside.where(~(actual + lower + upper).isnan(), torch.nan)


def coverage(actual: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`[..., node]`: the share of actual values inside the interval."""
    return covered(actual, lower, upper).nanmean(-1)


def energy_score(actual: Tensor, samples: Tensor) -> Tensor:
    """`E |X - y| - E |X - X'| / 2` for `samples` `[sample, node, step]`, with the norm over all nodes and steps.

    The second mean is over distinct pairs, so the estimate is unbiased at any number of samples.
    Gneiting and Raftery, Strictly proper scoring rules, prediction, and estimation.
    """
    errors = (samples - actual)[:, ~actual.isnan()]
    if not errors.shape[1]:
        return errors.new_tensor(torch.nan)
    count, centred = len(errors), errors - errors.mean(0)
    between = centred.new_zeros(())
    for start in range(0, count, 1024):
        between = between + torch.cdist(centred[start : start + 1024], centred).triu(start + 1).sum()
    return errors.norm(dim=1).mean() - between / max(count * (count - 1), 1)
