"""Seasonal ARIMA, identified for each series by statsforecast and kept as plain coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.signal import lfilter

from htsdl.errors import HtsdlError
from htsdl.forecasting.per_series.arima_filter import DIFFUSE, arima_filter
from htsdl.forecasting.per_series.parallel import Outcome, PerSeries, Task, forecast_each, interpolated
from htsdl.forecasting.protocol import BaseForecast, SeriesBatch
from htsdl.options import check_count

# Beyond this, a seasonal search takes minutes a series.
_LONGEST_SEARCHED_SEASON = 24


@dataclass(frozen=True)
class ArimaModel:
    """`(1 - ar(B)) (1 - seasonal_ar(B^s)) (1 - B)^d (1 - B^s)^D x[t] = (1 + ma(B)) (1 + seasonal_ma(B^s)) e[t]`.

    `x[t] = y[t] - mean - drift t`, `s` is `season`, `d` is `differences`, `D` is `seasonal_differences`, and `e` has
    the given `variance`.
    """

    ar: tuple[float, ...] = ()
    ma: tuple[float, ...] = ()
    seasonal_ar: tuple[float, ...] = ()
    seasonal_ma: tuple[float, ...] = ()
    differences: int = 0
    seasonal_differences: int = 0
    season: int = 1
    mean: float = 0.0
    drift: float = 0.0
    variance: float = 1.0

    @classmethod
    def from_statsforecast(cls, fitted: dict[str, Any]) -> ArimaModel:
        """From the `model_` of a fitted ARIMA, AutoARIMA or AutoRegressive."""
        *orders, season, differences, seasonal_differences = map(int, fitted["arma"])
        known = {name: float(value) for name, value in fitted["coef"].items()}
        ar, ma, seasonal_ar, seasonal_ma = (
            tuple(known[f"{name}{lag + 1}"] for lag in range(order))
            for name, order in zip(("ar", "ma", "sar", "sma"), orders)
        )
        mean, drift = known.get("intercept", 0.0), known.get("drift", known.get("ex_1", 0.0))
        variance = float(fitted["sigma2"])
        return cls(ar, ma, seasonal_ar, seasonal_ma, differences, seasonal_differences, season, mean, drift, variance)

    def polynomials(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The autoregressive, moving-average and differencing polynomials in `B`, multiplied out, each from 1 on."""

        def product(plain: Any, seasonal: Any) -> np.ndarray:
            spaced = np.zeros((len(seasonal) - 1) * self.season + 1)
            spaced[:: self.season] = seasonal
            return np.convolve(plain, spaced)

        power = partial(np.polynomial.polynomial.polypow, [1.0, -1.0])
        return (
            product([1.0, *np.negative(self.ar)], [1.0, *np.negative(self.seasonal_ar)]),
            product([1.0, *self.ma], [1.0, *self.seasonal_ma]),
            product(power(self.differences), power(self.seasonal_differences)),
        )

    def run(self, task: Task) -> Outcome:
        """Filter the series, stepping over its holes, and forecast from its end and from each earlier origin."""
        ar, ma, differencing = self.polynomials()
        size = max(len(ar) - 1, len(ma))
        phi, theta = np.pad(-ar[1:], (0, size + 1 - len(ar))), np.pad(ma, (0, size - len(ma)))
        transition = np.eye(size, k=1)
        transition[:, 0] = phi
        covariance = DIFFUSE * np.eye(size + len(differencing) - 1)
        if (np.abs(np.roots(ar)) < 1 - 1e-7).all():
            covariance[:size, :size] = solve_discrete_lyapunov(transition, np.outer(theta, theta))
        # Differencing removes any level, and starting near the data keeps the diffuse prior's pull negligible.
        level = task.values[0] if len(differencing) > 1 else self.mean
        trend = level + self.drift * np.arange(len(task.values) + task.horizon)
        origins = np.array([*task.origins, len(task.values)])
        residuals, forecasts, growth = arima_filter(
            task.values - trend[: len(task.values)], phi, theta, -differencing[1:], covariance, origins, task.horizon
        )
        forecasts += trend[origins[:, None] + np.arange(task.horizon)]
        impulse = lfilter(ma, np.convolve(ar, differencing), np.eye(1, task.horizon)[0])
        return Outcome(self, forecasts[-1], np.sqrt(self.variance * growth), residuals, forecasts[:-1], impulse)


def identify(
    values: np.ndarray,
    season: int = 1,
    order: tuple[int, ...] | None = None,
    seasonal_order: tuple[int, ...] | None = None,
    **search: Any,
) -> ArimaModel:
    """The model of one series `[time]`, with orders searched for unless given. `search` goes to AutoARIMA.

    Hyndman and Khandakar, Automatic time series forecasting: the forecast package for R.
    """
    from statsforecast.models import ARIMA, AutoARIMA

    observed = np.flatnonzero(np.isfinite(values))
    values = interpolated(values[observed[0] : observed[-1] + 1])
    if order is not None or seasonal_order is not None:
        (p, d, q), (P, D, Q) = order or (0, 0, 0), seasonal_order or (0, 0, 0)
        model: Any = ARIMA((p, d, q), season, (P, D, Q))
    else:
        if season > _LONGEST_SEARCHED_SEASON:
            search = {"max_P": 0, "max_Q": 0} | search
        # As in R, the search over long or very seasonal series uses conditional sums of squares.
        search = {"approximation": len(values) > 150 or season > 12} | search
        model = AutoARIMA(season_length=season if len(values) > 2 * season else 1, **search)
    return ArimaModel.from_statsforecast(model.fit(values).model_)


def _forecast(task: Task, window: int | None, **options: Any) -> Outcome:
    return (task.known or identify(task.values[-(window or 0) :], task.season, **options)).run(task)


@dataclass
class Arima(PerSeries):
    """An ARIMA for each series, without covariates.

    `predict` keeps each known series' coefficients, and identifies only new series. A series that is too short, or on
    which the model fails, gets the naive forecast, and the count is logged.

    Args:
        order: (p, d, q). None searches for the orders.
        seasonal_order: (P, D, Q).
        window: The latest dates, on which the parameters are estimated.
        jobs: Processes, once they pay. None is one a core.
    """

    order: tuple[int, ...] | None = None
    seasonal_order: tuple[int, ...] | None = None
    window: int | None = 2000
    jobs: int | None = None
    models_: dict[str, ArimaModel] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        for name in ("order", "seasonal_order"):
            if (orders := getattr(self, name)) is not None:
                orders = tuple(orders) if np.iterable(orders) else (orders,)
                if len(orders) != 3 or not all(isinstance(each, int) and each >= 0 for each in orders):
                    raise HtsdlError(f"{name} must be three whole numbers such as [1,1,1], not {list(orders)}.")
                setattr(self, name, orders)
        check_count("forecaster.window", self.window, 8, None)

    def _run(self, series: SeriesBatch, horizon: int, known: dict[str, Any]) -> tuple[BaseForecast, dict[str, Any]]:
        function = partial(_forecast, window=self.window, order=self.order, seasonal_order=self.seasonal_order)
        origins = series.origins(horizon)
        return forecast_each(function, "ARIMA", series, horizon, origins, known, self.jobs)
