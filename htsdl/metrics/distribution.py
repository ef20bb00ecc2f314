"""Scores of forecast distributions.

`actual` is `[..., node, step]`, and dates where it is NaN are left out. `quantiles` is `[..., node, step, quantile]`,
as a forecast gives them, or has that axis first. Each score takes tensors, arrays or data frames.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.metrics.inputs import quantiles_first, takes_arrays
from htsdl.metrics.point import ratio


@takes_arrays
def crps(actual: Tensor, quantiles: Tensor, probabilities: Sequence[float]) -> Tensor:
    """`[..., node, step]`: twice the mean pinball loss, which tends to the CRPS as evenly spaced quantiles multiply.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        quantiles: `[..., node, step, quantile]`, or with that axis first.
        probabilities: `[quantile]`: the probability of each.
    """
    quantiles = quantiles_first(quantiles, probabilities, actual.shape)
    total = sum(torch.maximum(p * (actual - q), (p - 1) * (actual - q)) for p, q in zip(probabilities, quantiles))
    return torch.as_tensor(2 * total / len(probabilities))


@takes_arrays
def scaled_crps(actual: Tensor, quantiles: Tensor, probabilities: Sequence[float]) -> Tensor:
    """`[..., node]`: the summed CRPS over the summed size of the actual values.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        quantiles: `[..., node, step, quantile]`, or with that axis first.
        probabilities: `[quantile]`: the probability of each.
    """
    score = crps(actual, quantiles, probabilities)
    return ratio(score.nanmean(-1), actual.abs().where(~score.isnan(), torch.nan).nanmean(-1))


@takes_arrays
def covered(actual: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`[..., node, step]`: one where the interval holds the actual value, ends included, and otherwise zero.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        lower: `[..., node, step]`: the interval's lower end.
        upper: Its upper end.
    """
    inside = ((lower <= actual) & (actual <= upper)).to(lower.dtype)
    return inside.where(~(actual + lower + upper).isnan(), torch.nan)


@takes_arrays
def coverage(actual: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`[..., node]`: the share of actual values inside the interval.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        lower: `[..., node, step]`: the interval's lower end.
        upper: Its upper end.
    """
    return covered(actual, lower, upper).nanmean(-1)


@takes_arrays
def energy_score(actual: Tensor, samples: Tensor) -> Tensor:
    """`E |X - y| - E |X - X'| / 2` for `samples` `[sample, node, step]`, with the norm over all nodes and steps.

    The second mean is over distinct pairs, so the estimate is unbiased at any number of samples.
    Gneiting and Raftery, Strictly proper scoring rules, prediction, and estimation.

    Args:
        actual: `[node, step]`.
        samples: `[sample, node, step]`.
    """
    if samples.shape[1:] != actual.shape:
        raise HtsdlError(
            f"The samples have shape {tuple(samples.shape)} and the actual values {tuple(actual.shape)}. "
            "Give them as [sample, node, step] and [node, step]."
        )
    errors = (samples - actual)[:, ~actual.isnan()]
    if not errors.shape[1]:
        return errors.new_tensor(torch.nan)
    count, centred = len(errors), errors - errors.mean(0)
    between = centred.new_zeros(())
    for start in range(0, count, 1024):
        between = between + torch.cdist(centred[start : start + 1024], centred).triu(start + 1).sum()
    return errors.norm(dim=1).mean() - between / max(count * (count - 1), 1)
