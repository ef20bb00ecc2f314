"""Skill against a benchmark forecast, with its sampling error."""

import torch
from torch import Tensor

from htsdl.metrics.inputs import as_tensor, takes_arrays

_RESAMPLES = 1000
_CHUNK_CELLS = 2**22


@takes_arrays
def skill(actual: Tensor, forecast: Tensor, benchmark: Tensor) -> Tensor:
    """`[series]`: `100 (1 - MSE / benchmark's MSE)` over `[origin, series, step]`, NaN where the benchmark is exact.

    Both are scored on the same dates: those where none of the three is NaN.

    Args:
        actual: `[origin, series, step]`.
        forecast: The same shape.
        benchmark: The forecast to beat, in that shape.
    """
    actual = actual.where(~(forecast.isnan() | benchmark.isnan()), torch.nan)
    own, theirs = ((actual - each).square().nansum((0, 2)) for each in (forecast, benchmark))
    return (100 * (1 - own / theirs)).where(theirs > 1e-20 * actual.square().nansum((0, 2)), torch.nan)


def mean_and_error(scores: Tensor, seed: int = 0) -> tuple[float, float]:
    """The mean of the finite `scores` `[series]`, and its standard error by a bootstrap over the series."""
    scores = as_tensor("scores", scores).cpu()
    scores = scores[scores.isfinite()]
    if len(scores) < 2:
        return float(scores.mean()), torch.nan
    generator, size = torch.Generator().manual_seed(seed), max(1, _CHUNK_CELLS // len(scores))
    means = [
        scores[torch.randint(len(scores), (min(size, _RESAMPLES - done), len(scores)), generator=generator)].mean(1)
        for done in range(0, _RESAMPLES, size)
    ]
    return float(scores.mean()), float(torch.cat(means).std())
