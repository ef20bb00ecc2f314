"""Running a network from many origins, to learn its errors at those that it never trained on."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from htsdl.forecasting.neural.windows import WindowCutter, Windows
from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch
from htsdl.runtime.placement import accelerator_for
from htsdl.runtime.sharing.tasks import shared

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
    draws: bool = False,
) -> Moments:
    """Call `forecast(windows, origin index, row)` on every started series, in chunks. A window costs `cost` steps.

    Ranks share the chunks, unless `forecast` `draws` random numbers, which each chunk takes where the last left off.
    """
    device = cutter.count.device
    columns = torch.tensor(list(origins), dtype=torch.long, device=device)
    started = (cutter.count[:, columns].T > 0).nonzero()
    result = torch.full((2, len(columns), len(cutter.count), steps), torch.nan, dtype=torch.float64, device=device)
    size = max(1, _CHUNK_STEPS * (1 if accelerator_for(result).type == "cpu" else 16) // cost)
    chunks = [started[start : start + size].T for start in range(0, len(started), size)]

    def run(chunk: Tensor) -> Tensor:
        which, rows = chunk
        return torch.stack(forecast(cutter(rows, columns[which]), which, rows))

    for moments, (which, rows) in zip(map(run, chunks) if draws else shared(run, chunks), chunks):
        result[:, which, rows] = moments
    return Moments(*result)


def base_forecast(
    series: SeriesBatch, final: Moments, one_step: Moments, past: Moments, origins: Sequence[int]
) -> BaseForecast:
    """From forecasts made at the end, at each of the last columns and at `origins`."""
    mean, deviation = (each[0].nan_to_num(0.0) for each in final)
    residuals = series.values[:, series.values.shape[1] - len(one_step.mean) :] - one_step.mean[..., 0].T
    return BaseForecast(mean, deviation, residuals, PastForecasts(tuple(origins), past.mean) if origins else None)
