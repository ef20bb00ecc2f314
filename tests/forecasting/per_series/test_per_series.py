import logging
import os

import numpy as np
import pytest
import torch
from statsforecast import models

from htsdl import HtsdlError
from htsdl.data.calendar import Calendar
from htsdl.forecasting.per_series import arima
from htsdl.forecasting.per_series import parallel as per_series
from htsdl.forecasting.per_series.arima import Arima
from htsdl.forecasting.per_series.statsforecast_models import StatsForecastModel
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.runtime.settings import Runtime
from htsdl.saving.codec import Encoder, decode

QUARTERS = Calendar("2000-01-01", "QS", 4, (4,))


def quarterly(count=1, length=60):
    rng, time = np.random.default_rng(0), np.arange(length)
    return 50 + 0.5 * time + 5 * np.sin(time * np.pi / 2) + rng.normal(size=(count, length)).cumsum(1)


def batch(values):
    return SeriesBatch.of(torch.tensor(np.asarray(values)), QUARTERS)


def reloaded(stage):
    encoder = Encoder()
    return decode(encoder(stage), encoder.arrays)


@pytest.mark.parametrize(
    "options",
    [
        {"order": (2, 0, 1)},
        {"order": (1, 1, 1), "seasonal_order": (1, 1, 1)},
        {"order": (0, 1, 1), "seasonal_order": (1, 0, 0), "include_drift": True},
        {"order": (0, 2, 0)},
    ],
)
def test_the_filter_matches_statsforecast(options):
    values = quarterly()
    ours = StatsForecastModel("ARIMA", options).fit(batch(values), 6, Runtime())
    peer = models.ARIMA(season_length=4, **options).fit(values[0]).predict(6, level=[95])
    np.testing.assert_allclose(ours.mean[0], peer["mean"], rtol=1e-4)
    np.testing.assert_allclose(1.959964 * ours.deviation[0], peer["hi-95"] - peer["mean"], rtol=1e-3)
    implied = ours.deviation[0, 0] * ours.impulse[0].square().cumsum(0).sqrt()
    np.testing.assert_allclose(implied, ours.deviation[0], rtol=0.05)


def test_the_filter_steps_over_holes_as_statsmodels_does():
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    values = quarterly()[0]
    values[[20, 21, 40, 59]] = np.nan
    model = arima.ArimaModel((0.5,), (0.3,), (), (-0.4,), 1, 1, 4, variance=2.0)
    ours = model.run(per_series.Task(values, 0, "", 4, 5, (30,), None))
    peer = SARIMAX(values, order=(1, 1, 1), seasonal_order=(0, 1, 1, 4), use_exact_diffuse=True)
    peer = peer.filter([0.5, 0.3, -0.4, 2.0])
    np.testing.assert_allclose(ours.mean, peer.forecast(5), rtol=1e-6)
    np.testing.assert_allclose(ours.deviation, peer.get_forecast(5).se_mean, rtol=1e-6)
    np.testing.assert_allclose(ours.residuals[5:], peer.resid[5:], atol=1e-5)
    np.testing.assert_allclose(ours.past[0], peer.predict(30, 34, dynamic=True), rtol=1e-6)
    assert np.isnan(ours.residuals[:5]).all()


def test_arima_is_autoarima_and_predict_identifies_nothing_again(monkeypatch):
    values, forecaster = quarterly(length=44), Arima()
    fitted = forecaster.fit(batch(values[:, :40]), 4, Runtime())
    peer = models.AutoARIMA(season_length=4).fit(values[0, :40])
    np.testing.assert_allclose(fitted.mean[0], peer.predict(4)["mean"], rtol=1e-4)
    monkeypatch.setattr(arima, "identify", None)
    later = reloaded(forecaster).predict(batch(values), 4)
    np.testing.assert_allclose(later.mean[0], peer.forward(values[0], 4)["mean"], rtol=1e-4)


@pytest.mark.parametrize("name", ["AutoETS", "AutoCES", "Theta"])
def test_saved_parameters_are_applied_to_newer_data(name):
    values, forecaster = quarterly(), StatsForecastModel(name, validate=False)
    fitted = forecaster.fit(batch(values[:, :50]), 4, Runtime())
    peer = getattr(models, name)(season_length=4).fit(values[0, :50])
    np.testing.assert_allclose(fitted.mean[0], peer.predict(4)["mean"], rtol=1e-5)
    later = reloaded(forecaster).predict(batch(values), 4)
    np.testing.assert_allclose(later.mean[0], peer.forward(values[0], 4)["mean"], rtol=1e-6)


def test_ets_is_not_applied_out_of_phase():
    values, forecaster = quarterly(), StatsForecastModel(validate=False)
    whole = forecaster.fit(batch(values), 4, Runtime())
    later = forecaster.predict(SeriesBatch.of(torch.tensor(values[:, 2:]), QUARTERS.shifted(2)), 4)
    np.testing.assert_allclose(later.mean, whole.mean, atol=1.0)


@pytest.mark.parametrize(("name", "options"), [("CrostonSBA", {}), ("WindowAverage", {"window_size": 3}), ("MSTL", {})])
def test_models_without_intervals_or_fitted_values_get_both(name, options):
    values = quarterly(length=30)
    forecaster = StatsForecastModel(name, options)
    forecast = forecaster.fit(batch(values), 3, Runtime())
    peer = getattr(models, name)(**options or ({"season_length": 4} if name == "MSTL" else {}))
    np.testing.assert_allclose(forecast.mean[0], peer.forecast(values[0], 3)["mean"], rtol=1e-6)
    assert (forecast.deviation > 0).all() and forecast.residuals[0, 10:].isfinite().all()
    if forecast.past:
        np.testing.assert_allclose(
            forecast.past.mean[0, 0], peer.forecast(values[0, : forecast.past.origins[0]], 3)["mean"]
        )


@pytest.mark.parametrize("forecaster", [Arima((1, 1, 0), (0, 1, 0)), StatsForecastModel("HoltWinters")])
def test_short_constant_and_empty_series_are_naive(forecaster, caplog):
    values = quarterly(6, 30)
    values[1, :28], values[2], values[3], values[4, :26] = np.nan, 7.0, np.nan, np.nan
    values[5, :9], values[5, 20] = np.nan, np.nan
    with caplog.at_level(logging.WARNING):
        forecast = forecaster.fit(batch(values), 2, Runtime())
    assert "2 of 6 series" in caplog.text
    assert forecast.mean[1:5, 0].tolist() == [values[1, -1], 7.0, 0.0, values[4, -1]]
    assert forecast.mean.isfinite().all() and forecast.deviation.isfinite().all()
    assert forecast.residuals[5, 20].isnan() and forecast.residuals[5, 21:].isfinite().all()
    assert sorted(forecaster.models_) == ["0", "5"]


def test_slow_work_goes_to_other_processes_in_order(monkeypatch):
    monkeypatch.setattr(per_series, "_SECONDS_WORTH_PROCESSES", -1.0)
    results = per_series.in_parallel(lambda item: (item, os.getpid()), range(6), 2, "test")
    assert [item for item, _ in results] == list(range(6))
    assert results[-1][1] != os.getpid()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: StatsForecastModel("AutoEts"), "Did you mean"),
        (lambda: StatsForecastModel("warnings"), "no usable model"),
        (lambda: StatsForecastModel("TSB"), "alpha_d"),
        (lambda: StatsForecastModel(options={"dampd": True}), "damped"),
        (lambda: Arima(order=[1, 1]), "three whole numbers"),
        (lambda: Arima(jobs=0), "jobs"),
    ],
)
def test_bad_options_are_explained(make, message):
    with pytest.raises(HtsdlError, match=message):
        make().fit(batch(quarterly()), 2, Runtime())
