"""Errors of point forecasts, by node.

`actual` and `forecast` are `[..., node, step]`, `history` is `[..., node, time]`, and each result is `[..., node]`.
Dates where either side is NaN are left out, and a node with none left gets NaN. A ratio whose denominator is zero is 0
if the error is zero too and otherwise NaN, never infinite, so that a mean over nodes can skip it.
Each takes tensors, arrays or data frames.
Hyndman and Koehler, Another look at measures of forecast accuracy.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numba import njit
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.metrics.inputs import takes_arrays
from htsdl.options import check_count
from htsdl.runtime.kernels import KERNEL, blank, compiled, launch


def ratio(error: Tensor, scale: Tensor) -> Tensor:
    """`error / scale`, with the rule above where `scale` is zero."""
    undefined = torch.where(error == 0, 0.0, torch.nan)
    return torch.where(scale == 0, undefined, error / torch.where(scale == 0, 1.0, scale))


@takes_arrays
def me(actual: Tensor, forecast: Tensor) -> Tensor:
    """The mean of actual minus forecast.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        forecast: `[..., node, step]`, in the units of `actual`.

    Returns:
        `[..., node]`.
    """
    return (actual - forecast).nanmean(-1)


@takes_arrays
def mae(actual: Tensor, forecast: Tensor) -> Tensor:
    """The mean absolute error.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        forecast: `[..., node, step]`, in the units of `actual`.

    Returns:
        `[..., node]`.
    """
    return (actual - forecast).abs().nanmean(-1)


@takes_arrays
def rmse(actual: Tensor, forecast: Tensor) -> Tensor:
    """The root of the mean squared error.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        forecast: `[..., node, step]`, in the units of `actual`.

    Returns:
        `[..., node]`.
    """
    return (actual - forecast).square().nanmean(-1).sqrt()


@takes_arrays
def mpe(actual: Tensor, forecast: Tensor) -> Tensor:
    """The mean of `100 (actual - forecast) / actual`, over the dates where that is defined.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        forecast: `[..., node, step]`, in the units of `actual`.

    Returns:
        `[..., node]`.
    """
    return 100 * ratio(actual - forecast, actual).nanmean(-1)


@takes_arrays
def mape(actual: Tensor, forecast: Tensor) -> Tensor:
    """The mean of `100 |actual - forecast| / |actual|`, over the dates where that is defined.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        forecast: `[..., node, step]`, in the units of `actual`.

    Returns:
        `[..., node]`.
    """
    return 100 * ratio(actual - forecast, actual).abs().nanmean(-1)


@takes_arrays
def wape(actual: Tensor, forecast: Tensor) -> Tensor:
    """`sum |actual - forecast| / sum |actual|`, as a share.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        forecast: `[..., node, step]`, in the units of `actual`.

    Returns:
        `[..., node]`.
    """
    return ratio(mae(actual, forecast), actual.abs().where(~forecast.isnan(), torch.nan).nanmean(-1))


def rounding(size: Tensor) -> Tensor:
    """The largest difference that summing numbers of this size can make by rounding alone."""
    return size * max(1e-13, torch.finfo(size.dtype).eps)


@takes_arrays
def naive_error(history: Tensor, season: int = 1, power: int = 1) -> Tensor:
    """The mean of `|y[t] - y[t - season]| ^ power`, at a lag of one for a series with no such pair.

    It is zero for a series that is flat up to rounding.
    """
    check_count("season", season, 1)
    error = (history[..., season:] - history[..., :-season]).abs().pow(power).nanmean(-1)
    error = error.masked_fill(error <= rounding(history.abs().nanmean(-1)).pow(power), 0.0)
    return torch.where(error.isnan(), naive_error(history, 1, power), error) if season > 1 else error


def naive_errors(history: Tensor, season: int, origins: Sequence[int]) -> Tensor:
    """`[2, origin, node]`: `naive_error` at the powers one and two, of the columns before each origin."""
    check_count("season", season, 1)
    if not compiled(history):
        blocks = history.split(4096)
        found = [
            [torch.cat([naive_error(each[:, :end], season, p) for each in blocks]) for end in origins] for p in (1, 2)
        ]
        return torch.stack([torch.stack(each) for each in found])
    ends, place = np.unique([len(range(history.shape[1])[:end]) for end in origins], return_inverse=True)
    means = blank(5, len(ends), len(history))
    launch(_naive_means, len(history), history.numel() // 8, history, int(season), ends, means)
    least = rounding(means[4])
    seasonal, plain = (
        each.masked_fill(each <= torch.stack([least, least**2]), 0.0) for each in (means[:2], means[2:4])
    )
    return plain.where(seasonal.isnan(), seasonal)[:, place]


@njit(**KERNEL)
def _naive_means(start: int, stop: int, history: np.ndarray, season: int, ends: np.ndarray, out: np.ndarray) -> None:
    """Up to each end: the mean absolute and squared difference at the season and at one step, and the mean size."""
    for i in range(start, stop):
        for k in range(3):
            lag, total, squares, count, done = (season, 1, 0)[k], 0.0, 0.0, 0.0, 0
            for end in range(len(ends)):
                for t in range(max(done, lag), ends[end]):
                    size = abs(history[i, t] - (history[i, t - lag] if lag else 0.0))
                    if size >= 0:
                        total, squares, count = total + size, squares + size * size, count + 1
                done, out[2 * k, end, i] = ends[end], total / count
                if lag:
                    out[2 * k + 1, end, i] = squares / count


@takes_arrays
def mase(actual: Tensor, forecast: Tensor, history: Tensor, season: int = 1) -> Tensor:
    """The mean absolute error over that of the seasonal naive forecast in `history`.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        forecast: `[..., node, step]`, in the units of `actual`.
        history: `[..., node, time]`: the values before the forecast.
        season: The naive forecast's lag, in steps. 1 gives the one-step score, and the data's season the seasonal one.

    Returns:
        `[..., node]`, without a unit.
    """
    return _scaled(mae(actual, forecast), naive_error(history, season))


@takes_arrays
def rmsse(actual: Tensor, forecast: Tensor, history: Tensor, season: int = 1) -> Tensor:
    """The root mean squared error over that of the seasonal naive forecast in `history`.

    Args:
        actual: `[..., node, step]`, NaN where unobserved.
        forecast: `[..., node, step]`, in the units of `actual`.
        history: `[..., node, time]`: the values before the forecast.
        season: The naive forecast's lag, in steps. 1 gives the one-step score, and the data's season the seasonal one.

    Returns:
        `[..., node]`, without a unit.
    """
    return _scaled(rmse(actual, forecast), naive_error(history, season, 2).sqrt())


def _scaled(error: Tensor, scale: Tensor) -> Tensor:
    if error.ndim and scale.ndim and scale.shape[-1] not in (1, error.shape[-1]) and error.shape[-1] != 1:
        raise HtsdlError(
            f"The history has {scale.shape[-1]} rows and the forecasts have {error.shape[-1]}. Give it as [node, time]."
        )
    # Series that cancel leave a history of nothing but rounding, which only the error's size shows up.
    return ratio(error, torch.where(scale <= rounding(error), 0.0, scale))
