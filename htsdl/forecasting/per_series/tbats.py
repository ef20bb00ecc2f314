"""TBATS with every cycle of the calendar, estimated by statsforecast and then run as a linear filter."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from htsdl.forecasting.per_series.parallel import Outcome, PerSeries, Task, forecast_each, interpolated
from htsdl.forecasting.protocol import BaseForecast, SeriesBatch
from htsdl.options import check_count


@dataclass
class Tbats(PerSeries):
    """Trigonometric seasons, a trend and ARMA errors, with the harmonics chosen by AIC.

    Unlike statsforecast's own class, a fitted model forecasts from earlier origins and from newer data without a refit.
    De Livera, Hyndman and Snyder, Forecasting time series with complex seasonal patterns using exponential smoothing.

    Args:
        trend: Whether there is one. None chooses by AIC, which takes three fits in place of one.
        arma: Whether errors may be ARMA, with orders chosen by AIC.
        window: The latest dates, on which the parameters are estimated.
        jobs: Processes, once they pay. None is one a core.
    """

    trend: bool | None = None
    arma: bool = True
    window: int = 2700
    jobs: int | None = None
    models_: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        check_count("window", self.window, 10)

    def _run(self, series: SeriesBatch, horizon: int, known: dict[str, Any]) -> tuple[BaseForecast, dict[str, Any]]:
        cycles = series.calendar.cycles or (series.calendar.season,)
        function = partial(_forecast, cycles=cycles, window=self.window, trend=self.trend, arma=self.arma)
        origins = series.origins(horizon)
        return forecast_each(function, "TBATS", series, horizon, origins, known, self.jobs)


def _estimate(task: Task, cycles: tuple[float, ...], window: int, trend: bool | None, arma: bool) -> dict[str, Any]:
    from statsforecast.models import AutoTBATS

    values = interpolated(task.values)[-window:]
    periods = [round(cycle) for cycle in cycles if 2 <= cycle <= len(values) / 2] or [1]
    # A large level would swamp the optimiser's tolerances.
    level, size = float(values.mean()), float(values.std())
    fitted = AutoTBATS(periods, use_boxcox=False, use_trend=trend, use_arma_errors=arma).fit((values - level) / size)
    names = {"transition": "F", "loading": "w_transpose", "gain": "g", "state": "seed_states"}
    system = {ours: np.array(fitted.model_[theirs], dtype=float).squeeze() for ours, theirs in names.items()}
    errors = len(system["gain"]) - fitted.model_["p"] - fitted.model_["q"]
    _stabilise(system, slice(errors - 2 * int(np.sum(fitted.model_["k_vector"])), errors), len(values))
    return system | {
        "level": level,
        "size": size,
        "first_date": task.first_date,
        "skipped": len(task.values) - len(values),
    }


def _stabilise(system: dict[str, np.ndarray], seasons: slice, length: int) -> None:
    """Freeze the seasons and bound the other gains, if the filter's errors would double within `length` steps.

    The estimator admits roots a little outside the unit circle, which do no harm until the filter runs on newer data.
    """
    transition, gain = system["transition"], system["gain"]
    if np.abs(np.linalg.eigvals(transition - np.outer(gain, system["loading"]))).max() > 2 ** (1 / length):
        gain[seasons] = transition[seasons, seasons.stop :] = 0.0
        gain[: seasons.start] = gain[: seasons.start].clip(0, 1)


def _forecast(task: Task, cycles: tuple[float, ...], window: int, trend: bool | None, arma: bool) -> Outcome:
    model, length = task.known, len(task.values)
    # The initial state holds only for a series that starts on the same date.
    if model is None or model["first_date"] != task.first_date or model["skipped"] >= length:
        model = _estimate(task, cycles, window, trend, arma)
    transition, loading, gain, skipped = (model[name] for name in ("transition", "loading", "gain", "skipped"))
    values = (task.values - model["level"]) / model["size"]
    states, errors = np.full((length + 1, len(gain)), np.nan), np.full(length, np.nan)
    states[skipped] = model["state"]
    for t in range(skipped, length):
        errors[t] = error = values[t] - loading @ states[t]
        states[t + 1] = transition @ states[t] + (gain * error if error == error else 0.0)
    ahead = [loading]
    for _ in range(task.horizon - 1):
        ahead.append(ahead[-1] @ transition)
    paths = states[[*task.origins, length]] @ np.array(ahead).T * model["size"] + model["level"]
    impulse, errors = np.append(1.0, np.array(ahead)[:-1] @ gain), errors * model["size"]
    deviation = np.sqrt(np.nanmean(errors**2) * np.cumsum(impulse**2))
    return Outcome(model, paths[-1], deviation, errors, paths[:-1], impulse)
