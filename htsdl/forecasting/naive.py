"""The last value, or the last value of the same point in the season."""

from dataclasses import dataclass

import numpy as np
import torch
from numba import njit
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch
from htsdl.runtime.kernels import KERNEL, blank, compiled, launch
from htsdl.runtime.settings import Runtime


@dataclass
class Naive:
    """A random walk, or with `seasonal` one for each point of the season. Holes are stepped over.

    Args:
        seasonal: Repeat the last season in place of the last value.
    """

    seasonal: bool = False

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        return self.predict(series, horizon)

    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        values, lag = series.values, series.calendar.season if self.seasonal else 1
        length = values.shape[1]
        steps = torch.arange(horizon, device=values.device)
        latest = torch.nn.functional.pad(carry_forward(values, 1), (1, 0), value=torch.nan)
        repeated = torch.nn.functional.pad(carry_forward(values, lag), (lag, 0), value=torch.nan)

        def forecast(origin: int) -> Tensor:
            repeat = repeated[:, origin + steps % lag]
            return torch.where(repeat.isnan(), latest[:, origin, None], repeat)

        residuals = values - repeated[:, :length]
        variance = residuals.square().nanmean(1)
        short = variance.isnan()
        variance = variance.masked_scatter(short, (values[short] - latest[short, :length]).square().nanmean(1))
        origins = series.origins(horizon)
        return BaseForecast(
            mean=forecast(length).nan_to_num(0.0),
            deviation=(variance.nan_to_num(0.0)[:, None] * (steps // lag + 1)).sqrt(),
            residuals=residuals,
            past=PastForecasts(origins, torch.stack([forecast(origin) for origin in origins])) if origins else None,
            impulse=(steps % lag == 0).to(values.dtype).expand(len(values), -1),
        )


def carry_forward(values: Tensor, lag: int) -> Tensor:
    """Fill each NaN of `[series, time]` with the latest value a whole number of `lag` steps earlier, if any."""
    if compiled(values):
        out = blank(*values.shape)
        launch(_carry_forward, len(values), values.numel() // 16, values, lag, out)
        return out
    length = values.shape[1]
    cycles = torch.nn.functional.pad(values, (0, -length % lag), value=torch.nan).unflatten(1, (-1, lag))
    position = torch.arange(cycles.shape[1], device=values.device)[:, None]
    return cycles.gather(1, (cycles.isfinite() * position).cummax(1).values).flatten(1)[:, :length]


@njit(**KERNEL)
def _carry_forward(start: int, stop: int, values: np.ndarray, lag: int, out: np.ndarray) -> None:
    for i in range(start, stop):
        for t in range(values.shape[1]):
            out[i, t] = values[i, t] if t < lag or abs(values[i, t]) < np.inf else out[i, t - lag]
