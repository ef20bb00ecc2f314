"""Any of statsforecast's models, by name, on each series."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from htsdl.errors import HtsdlError, choices
from htsdl.forecasting.per_series.arima import ArimaModel
from htsdl.forecasting.per_series.parallel import Outcome, PerSeries, Task, forecast_each, interpolated
from htsdl.forecasting.protocol import BaseForecast, SeriesBatch

_ARIMAS = ("ARIMA", "AutoARIMA", "AutoRegressive")
_SLOW = ("AutoTBATS", "TBATS", "AutoMFLES", "MFLES", "GARCH", "ARCH", "UCM", "MSTL")
# The first needs an estimator object, and the second gives no forecast.
_UNUSABLE = ("SklearnModel", "NaNModel")
# What statsforecast's `forward` reads of a fitted ETS, CES or Theta model.
_PARAMETERS = ("m", "components", "par", "n_params", "seasontype", "modeltype", "distribution")
_ONE_DEVIATION = 68.27
_ROLLING_DATES = 100


@dataclass
class StatsForecastModel(PerSeries):
    """One of statsforecast's models on each series, without covariates.

    Holes are interpolated for the fit and have no residuals. `predict` keeps the parameters of the ARIMA, ETS, CES and
    Theta families, by series; statsforecast can apply no other fitted model to new data, so the others are estimated
    again. A series on which the model fails gets the naive forecast, and the count is logged.

    Args:
        model: The class's name, such as `AutoTheta`.
        options: Its keywords. `season_length` comes from the calendar unless it is among them.
        validate: Whether to forecast from earlier origins too, for later stages to learn from. None does so unless that
            takes slow refits.
        jobs: Processes, once they pay. None is one a core.
    """

    model: str = "AutoETS"
    options: dict[str, Any] = field(default_factory=dict)
    validate: bool | None = None
    jobs: int | None = None
    models_: dict[str, Any] = field(default_factory=dict, init=False)

    def _run(self, series: SeriesBatch, horizon: int, known: dict[str, Any]) -> tuple[BaseForecast, dict[str, Any]]:
        # A wrong name or option must be an error, and not a fall back to naive for every series.
        _build(self.model, self.options, series.calendar.season, horizon)
        validate = self.model not in _SLOW if self.validate is None else self.validate
        origins = series.origins(horizon) if validate else ()
        function = partial(_forecast, name=self.model, options=dict(self.options))
        return forecast_each(function, self.model, series, horizon, origins, known, self.jobs)


def _build(name: str, options: dict[str, Any], season: int, horizon: int) -> Any:
    from statsforecast import models

    known = [each for each in models.__all__ if each not in _UNUSABLE]
    if name not in known:
        raise HtsdlError(f"statsforecast has no usable model {name!r}. {choices(str(name), known)}")
    accepted = inspect.signature(getattr(models, name)).parameters
    implied = {key: value for key, value in (("season_length", season), ("test_size", horizon)) if key in accepted}
    try:
        return getattr(models, name)(**implied | dict(options))
    except Exception as error:
        raise HtsdlError(
            f"{name} does not accept the options {dict(options)}: {error}. Set them as +forecaster.options.NAME=VALUE. "
            f"Its options are {', '.join(accepted)}."
        ) from error


def _forecast(task: Task, name: str, options: dict[str, Any]) -> Outcome:
    model, values = _build(name, options, task.season, task.horizon), interpolated(task.values)
    if name in _ARIMAS:
        return (task.known or ArimaModel.from_statsforecast(model.fit(values).model_)).run(task)
    known, run = task.known, model.forecast
    if hasattr(model, "forward") and name != "MSTL":
        # ETS keeps its initial states, which hold only for a series that starts on the same date.
        if known is None or ("components" in known["model"] and known["first_date"] != task.first_date):
            fitted = getattr(model.fit(values), "model_", {})
            known = {"first_date": task.first_date, "model": {k: fitted[k] for k in _PARAMETERS if k in fitted}}
        if "par" in known["model"]:
            model.model_, run = known["model"] | {"fit": None}, model.forward
    result = _richest(run, values, task.horizon)
    residuals = task.values - (result["fitted"] if "fitted" in result else _rolling(run, task.values))
    deviation = np.full(task.horizon, np.sqrt(np.nanmean(residuals**2)))
    if f"hi-{_ONE_DEVIATION}" in result:
        own = np.abs(np.asarray(result[f"hi-{_ONE_DEVIATION}"]) - np.asarray(result[f"lo-{_ONE_DEVIATION}"])) / 2
        deviation = np.where(np.isfinite(own), own, deviation)
    past = np.reshape(
        [_from_origin(run, task.values, origin, task.horizon) for origin in task.origins], (-1, task.horizon)
    )
    return Outcome(known, np.asarray(result["mean"], dtype=float), deviation, residuals, past)


def _richest(run: Callable[..., Any], values: np.ndarray, horizon: int) -> dict[str, Any]:
    """The forecast with fitted values and an interval, or with as much of these as the model can give."""
    for extras in ({"fitted": True, "level": [_ONE_DEVIATION]}, {"fitted": True}, {"level": [_ONE_DEVIATION]}):
        with suppress(Exception):
            return run(y=values, h=horizon, **extras)
    return run(y=values, h=horizon)


def _from_origin(run: Callable[..., Any], values: np.ndarray, origin: int, horizon: int) -> np.ndarray:
    with suppress(Exception):
        return np.asarray(run(y=interpolated(values[:origin]), h=horizon)["mean"], dtype=float)
    return np.full(horizon, np.nan)


def _rolling(run: Callable[..., Any], values: np.ndarray) -> np.ndarray:
    """One-step forecasts of the latest dates, for a model that gives no fitted values."""
    fitted = np.full(len(values), np.nan)
    for origin in range(max(1, len(values) - _ROLLING_DATES), len(values)):
        fitted[origin] = _from_origin(run, values, origin, 1)[0]
    return fitted
