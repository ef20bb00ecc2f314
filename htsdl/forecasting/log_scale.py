"""Any forecaster on the logarithms of the series."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast, Forecaster, PastForecasts, SeriesBatch
from htsdl.runtime.settings import Runtime


@dataclass(frozen=True)
class LogBounds:
    """A series that touches zero is first raised by `zero_share` of its mean size.

    A logarithm's variance is at most `most_variance`, and its mean at most `headroom` above the highest seen. From
    `least_past` past forecasts on, their bias bounds the variance too.
    """

    zero_share: float = 0.1
    most_variance: float = 4.0
    headroom: float = 3.0
    least_past: int = 30


@dataclass
class LogScale:
    """`forecaster` sees `z = log(y + shift)`, and the forecast is the mean `exp(E z + Var z / 2) - shift`.

    Without the variance that would be the median, and medians of half-hours add up to less than a day's. `shift` is
    zero for a positive series. Otherwise it lifts the lowest value clear of zero, and it is kept for `predict`.
    """

    forecaster: Forecaster
    bounds_: LogBounds = field(default_factory=LogBounds, init=False, repr=False)
    ids_: np.ndarray | None = field(default=None, init=False)
    shift_: Tensor | None = field(default=None, init=False)

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        self.ids_, self.shift_ = series.ids, _shift(series.values, self.bounds_)
        logs = _logs(series, self.shift_)
        return _restored(
            self.forecaster.fit(logs, horizon, runtime), series.values, logs.values, self.shift_, self.bounds_
        )

    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        shift = _shift(series.values, self.bounds_)
        if self.shift_ is not None:
            known = torch.from_numpy(pd.Index(self.ids_).get_indexer(series.ids)).to(shift.device)
            shift = self.shift_.to(shift)[known].where(known[:, None] >= 0, shift)
        logs = _logs(series, shift)
        return _restored(self.forecaster.predict(logs, horizon), series.values, logs.values, shift, self.bounds_)


def _shift(values: Tensor, bounds: LogBounds) -> Tensor:
    lowest, size = values.nan_to_num(torch.inf).amin(1, keepdim=True), values.abs().nanmean(1, keepdim=True)
    return torch.where(lowest > 0, 0.0, bounds.zero_share * size.where(size > 0, 1.0) - lowest)


def _logs(series: SeriesBatch, shift: Tensor) -> SeriesBatch:
    """A new value that the fitted shift leaves at zero or below counts as the series' lowest above it."""
    lifted = series.values + shift
    lowest = lifted.where(lifted > 0, torch.inf).amin(1, keepdim=True)
    return replace(series, values=torch.maximum(lifted, lowest.where(lowest.isfinite(), 1e-300)).log())


def _variance_needed(past: PastForecasts | None, seen: Tensor, least: int) -> Tensor:
    """`[series, 1]`: the variance under which the past forecasts add up to what happened, or infinity if they are few.

    A model that takes noise for a random walk claims far more over a long horizon, and would multiply its forecasts.
    """
    if past is None:
        return torch.full_like(seen[:, :1], torch.inf)
    actual = past.actuals(seen)
    known = actual.isfinite() & past.mean.isfinite()
    happened, forecast = (each.where(known, -torch.inf).logsumexp((0, 2)) for each in (actual, past.mean))
    return (2 * (happened - forecast)).where(known.sum((0, 2)) >= least, torch.inf)[:, None]


def _restored(logs: BaseForecast, values: Tensor, seen: Tensor, shift: Tensor, bounds: LogBounds) -> BaseForecast:
    # A trend or a variance that runs away would be exponentiated, so both are bounded.
    variance = logs.deviation.square().clamp(max=bounds.most_variance)
    variance = torch.minimum(
        variance, torch.maximum(variance[:, :1], _variance_needed(logs.past, seen, bounds.least_past))
    )
    highest = seen.nan_to_num(-torch.inf).amax(1, keepdim=True) + bounds.headroom

    def mean(location: Tensor, log_variance: Tensor) -> Tensor:
        return torch.minimum(location + log_variance / 2, highest).exp()

    length, centre = logs.residuals.shape[1], mean(logs.mean, variance)
    residuals = values[:, -length:] + shift - mean(seen[:, -length:] - logs.residuals, variance[:, :1])
    past = logs.past and PastForecasts(logs.past.origins, mean(logs.past.mean, variance) - shift)
    return BaseForecast(centre - shift, centre * variance.expm1().sqrt(), residuals, past, logs.impulse)
