"""Running a network from many origins, and setting its intervals by its errors at those that it never trained on."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from htsdl.forecasting.neural.windows import WindowCutter, Windows
from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch

NORMAL_DECILE = 1.2815515655446004
_CHUNK_STEPS = 2**15


class Moments(NamedTuple):
    """Both `[origin, series, step]`, and NaN where a series had not started."""

    mean: Tensor
    deviation: Tensor


def at_origins(
    forecast: Callable[[Windows, Tensor, Tensor], tuple[Tensor, Tensor]],
    cutter: WindowCutter,
    origins: Sequence[int],
    steps: int,
    cost: int,
) -> Moments:
    """Call `forecast(windows, origin index, row)` on every started series, in chunks. A window costs `cost` steps."""
    device = cutter.count.device
    columns = torch.tensor(list(origins), dtype=torch.long, device=device)
    started = (cutter.count[:, columns].T > 0).nonzero()
    result = torch.full((2, len(columns), len(cutter.count), steps), torch.nan, dtype=torch.float64, device=device)
    size = max(1, _CHUNK_STEPS * (1 if device.type == "cpu" else 16) // cost)
    for start in range(0, len(started), size):
        which, rows = started[start : start + size].T
        result[:, which, rows] = torch.stack(forecast(cutter(rows, columns[which]), which, rows))
    return Moments(*result)


def base_forecast(
    series: SeriesBatch, final: Moments, one_step: Moments, past: Moments, origins: Sequence[int], calibrated: Tensor
) -> BaseForecast:
    """From forecasts made at the end, at each of the last columns and at `origins`.

    The deviations of the `calibrated` `[series]` are stretched to fit the errors of the earlier forecasts.
    """
    mean, deviation = (each[0].nan_to_num(0.0) for each in final)
    residuals = series.values[:, series.values.shape[1] - len(one_step.mean) :] - one_step.mean[..., 0].T
    errors, earlier = residuals.T[..., None] / one_step.deviation, None
    if origins:
        earlier = PastForecasts(tuple(origins), past.mean)
        if mean.shape[1] > 1:
            # Earlier forecasts follow too few paths for a variance, so growth over the steps is the final forecast's.
            widths = past.deviation[..., :1] * deviation / deviation[:, :1]
            errors = (earlier.actuals(series.values) - past.mean) / widths
    return BaseForecast(mean, deviation * _stretch(errors, series.level, calibrated)[:, None], residuals, earlier)


def _stretch(errors: Tensor, level: Tensor, calibrated: Tensor) -> Tensor:
    """`[series]`: the factor at which its level's 80% intervals would have held 80% of the held-out values.

    `errors` `[origin, series, step]` are in deviations. Few errors move the factor little.
    """
    factor = errors.new_ones(len(level))
    for each in level.unique():
        rows = (level == each) & calibrated
        sizes = errors[:, rows].abs().flatten()
        sizes = sizes[sizes.isfinite()]
        if len(sizes):
            ratio = (sizes.kthvalue(-(-4 * len(sizes) // 5)).values / NORMAL_DECILE).clamp(0.25, 4)
            factor[rows] = ratio ** (len(sizes) / (len(sizes) + 10 * errors.shape[2]))
    return factor
