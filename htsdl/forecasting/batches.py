"""Running a model over many series in chunks, each series at a size of about one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch
from htsdl.progress import track

CHUNK_CELLS = 1 << 17


class Paths(NamedTuple):
    """One-step forecasts `[series, time]`, paths `[origin, series, step]`, and impulse responses `[series, step]`."""

    fitted: Tensor
    paths: Tensor
    impulse: Tensor


@dataclass(frozen=True)
class RecentErrors:
    """Errors fade over `memory` horizons, each of `least_horizon` steps or more.

    A series with fewer than `least_errors` is taken to be off by `guess` times its size, in part.
    """

    memory: float = 3.0
    least_horizon: int = 8
    least_errors: int = 3
    guess: float = 0.5


def unit_size(values: Tensor) -> Tensor:
    """`[series, 1]`: the mean size of each series, or one where it has none."""
    size = values.nan_to_num(0.0).abs().sum(1, keepdim=True) / values.isfinite().sum(1, keepdim=True).clamp(min=1)
    return torch.where(size > 0, size, 1.0)


def in_chunks(
    series: SeriesBatch,
    window: int,
    horizon: int,
    model: Callable[[slice, Tensor], Paths],
    recent: RecentErrors,
    chunk_cells: int = CHUNK_CELLS,
) -> BaseForecast:
    """Forecast `series` from their latest `window` columns.

    `model(rows, origins)` forecasts those rows from each origin, of which the last is the window's end.
    """
    first = max(series.values.shape[1] - window, 0)
    past = tuple(origin - first for origin in series.origins(horizon) if origin > first)
    values = series.values[:, first:]
    count, length = values.shape
    origins = torch.tensor([*past, length], device=values.device)
    paths, residuals = values.new_empty(len(origins), count, horizon), torch.empty_like(values)
    deviation, impulse = values.new_empty(count, horizon), values.new_empty(count, horizon)
    size = max(chunk_cells // length, 256)
    for start in track(range(0, count, size), "forecasting"):
        rows = slice(start, start + size)
        result = model(rows, origins)
        begun = torch.nn.functional.pad(values[rows].isfinite().cumsum(1) > 0, (1, 0))
        errors = torch.where(begun[:, :-1], values[rows] - result.fitted, torch.nan)
        paths[:, rows] = torch.where(begun[:, origins].T[..., None], result.paths, torch.nan)
        residuals[rows], impulse[rows] = errors, result.impulse
        one_step = _one_step_deviation(errors, values[rows], horizon, recent)
        deviation[rows] = one_step * result.impulse.square().cumsum(1).sqrt()
    earlier = PastForecasts(tuple(origin + first for origin in past), paths[:-1]) if past else None
    return BaseForecast(paths[-1].nan_to_num(0.0), deviation, residuals, earlier, impulse)


def _one_step_deviation(errors: Tensor, values: Tensor, horizon: int, recent: RecentErrors) -> Tensor:
    """The recent root mean square error."""
    age = torch.arange(errors.shape[1], 0, -1, device=errors.device)
    weights = errors.isfinite() * torch.exp(-age / (recent.memory * max(horizon, recent.least_horizon))).to(
        errors.dtype
    )
    count = errors.isfinite().sum(1, keepdim=True)
    variance = (weights * errors.nan_to_num(0.0).square()).sum(1, keepdim=True) / weights.sum(1, keepdim=True).clamp(
        min=1e-300
    )
    guess = (recent.guess * values.abs().nanmean(1, keepdim=True).nan_to_num(0.0)).square()
    return (
        torch.lerp(variance, guess, (1 - count / recent.least_errors).clamp(min=0).to(errors.dtype)) + 1e-300
    ).sqrt()
