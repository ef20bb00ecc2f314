"""Errors of point forecasts, by node.

`actual` and `forecast` are `[..., node, step]`, `history` is `[..., node, time]`, and each result is `[..., node]`.
Dates where either side is NaN are left out, and a node with none left gets NaN. A ratio whose denominator is zero is 0
if the error is zero too and otherwise NaN, never infinite, so that a mean over nodes can skip it.
Hyndman and Koehler, Another look at measures of forecast accuracy.
"""

import torch
from torch import Tensor


def ratio(error: Tensor, scale: Tensor) -> Tensor:
    """`error / scale`, with the rule above where `scale` is zero."""
    undefined = torch.where(error == 0, 0.0, torch.nan)
    return torch.where(scale == 0, undefined, error / torch.where(scale == 0, 1.0, scale))


def me(actual: Tensor, forecast: Tensor) -> Tensor:
    """The mean of actual minus forecast."""
    return (actual - forecast).nanmean(-1)


def mae(actual: Tensor, forecast: Tensor) -> Tensor:
    """The mean absolute error."""
    return (actual - forecast).abs().nanmean(-1)


def rmse(actual: Tensor, forecast: Tensor) -> Tensor:
    """The root of the mean squared error."""
    return (actual - forecast).square().nanmean(-1).sqrt()


def mpe(actual: Tensor, forecast: Tensor) -> Tensor:
    """The mean of `100 (actual - forecast) / actual`, over the dates where that is defined."""
    return 100 * ratio(actual - forecast, actual).nanmean(-1)


def mape(actual: Tensor, forecast: Tensor) -> Tensor:
    """The mean of `100 |actual - forecast| / |actual|`, over the dates where that is defined."""
    return 100 * ratio(actual - forecast, actual).abs().nanmean(-1)


def wape(actual: Tensor, forecast: Tensor) -> Tensor:
    """`sum |actual - forecast| / sum |actual|`, as a share."""
    return ratio(mae(actual, forecast), actual.abs().where(~forecast.isnan(), torch.nan).nanmean(-1))


def naive_error(history: Tensor, season: int = 1, power: int = 1) -> Tensor:
    """The mean of `|y[t] - y[t - season]| ^ power`, at a lag of one for a series with no such pair."""
    error = (history[..., season:] - history[..., :-season]).abs().pow(power).nanmean(-1)
    return torch.where(error.isnan(), naive_error(history, 1, power), error) if season > 1 else error


def mase(actual: Tensor, forecast: Tensor, history: Tensor, season: int = 1) -> Tensor:
    """The mean absolute error over that of the seasonal naive forecast in `history`."""
    return ratio(mae(actual, forecast), naive_error(history, season))


def rmsse(actual: Tensor, forecast: Tensor, history: Tensor, season: int = 1) -> Tensor:
    """The root mean squared error over that of the seasonal naive forecast in `history`."""
    return ratio(rmse(actual, forecast), naive_error(history, season, 2).sqrt())
