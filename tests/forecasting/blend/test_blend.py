from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from htsdl.data.calendar import Calendar
from htsdl.forecasting.blend import combiner
from htsdl.forecasting.blend.combiner import Combiner
from htsdl.forecasting.blend.forecaster import Blend
from htsdl.forecasting.ets import ETS
from htsdl.forecasting.naive import Naive
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.runtime.settings import Runtime

MONTHLY = Calendar("2000-01-01", "MS", 12, (12,))
DAILY = Calendar("2015-01-01", "D", 7, (7, 365.25))


def noise(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def error(truth, calendar, horizon, deviation, count=8):
    """The default's mean absolute error against the noise-free truth."""
    history = truth[:-horizon] + deviation * noise(count, len(truth) - horizon)
    return (Blend().fit(SeriesBatch.of(history, calendar), horizon, Runtime()).mean - truth[-horizon:]).abs().mean()


def test_a_growing_seasonal_series_is_continued():
    time = torch.arange(132.0).double()
    assert error((50 + time) * (1 + 0.3 * torch.sin(2 * torch.pi * time / 12)), MONTHLY, 12, 1.0) < 3


def test_a_season_around_zero_is_continued():
    assert error(10 * torch.sin(2 * torch.pi * torch.arange(132.0).double() / 12), MONTHLY, 12, 1.0) < 0.6


def test_noise_does_not_pass_for_a_season():
    assert error(torch.full((48,), 10.0).double(), MONTHLY, 12, 1.0, count=60) < 0.35


def test_daily_data_keeps_its_paydays_and_holidays():
    dates = DAILY.dates(0, 1461)
    truth = (
        100.0 + 20 * (dates.dayofweek >= 5) + 30 * (dates.day == 15) - 80 * ((dates.month == 12) & (dates.day == 25))
    )
    history = torch.tensor(truth[:-20]) + 2 * noise(6, 1441)
    mean = Blend().fit(SeriesBatch.of(history, DAILY), 20, Runtime()).mean.mean(0)
    forecast = pd.Series(mean.numpy(), dates[-20:])
    assert forecast["2018-12-25"] < 40
    assert forecast["2018-12-15"] > 140
    assert np.abs(forecast - truth[-20:]).mean() < 4


def test_hourly_data_keeps_its_weekend():
    time = torch.arange(24 * 7 * 8).double()
    truth = (10 + 4 * torch.sin(2 * torch.pi * time / 24)) * torch.where(time % 168 >= 120, 0.5, 1.0)
    assert error(truth, Calendar("2024-01-01", "h", 24, (24, 168, 8766)), 72, 0.3) < 0.5


def test_weekly_data_follows_the_year_and_not_52_weeks():
    truth = 10 + 5 * torch.sin(2 * torch.pi * 3 * torch.arange(600.0).double() / 52.18)
    exact, rounded = (error(truth, Calendar("2000-01-02", "W-SUN", 52, (year,)), 26, 2.0) for year in (52.18, 52))
    assert exact < rounded


def test_a_promotion_known_in_advance_is_used():
    promotion = (noise(10, 72) > 1).double()
    truth = 20 * (1 + 0.8 * promotion)
    series = replace(
        SeriesBatch.of(truth[:, :60] + noise(10, 72).flip(1)[:, :60], MONTHLY), covariates=promotion[..., None]
    )
    informed, blind = (Blend().fit(each, 12, Runtime()).mean for each in (series, replace(series, covariates=None)))
    assert (informed - truth[:, 60:]).abs().mean() < 0.3 * (blind - truth[:, 60:]).abs().mean()


def test_a_late_spike_fades_where_earlier_ones_did():
    history = 10 + noise(30, 200) + 60 * (noise(30, 200).flip(0) > 2)
    history[:, -10:] = 10 + noise(30, 10)
    history[:, -1] = 70
    assert Blend().fit(SeriesBatch.of(history, Calendar(0, 1)), 5, Runtime()).mean.max() < 17


@pytest.mark.parametrize("model", [Blend(), ETS(), Naive(), Naive(seasonal=True)], ids=str)
@pytest.mark.parametrize("length", [1, 2, 3, 5, 14, 40])
def test_odd_series_get_sane_forecasts_in_any_units(model, length):
    values = torch.full((6, length), 3.0).double()
    values[1], values[2], values[3, :-1], values[4, 1::2] = 0, torch.nan, torch.nan, torch.nan
    values[5] += noise(length)
    # The noisy one has a level of its own, or the others would take its season where they have no dates.
    batches = (replace(SeriesBatch.of(values * unit, MONTHLY), level=torch.arange(6) // 5) for unit in (1, 1e7))
    forecast, large = (model.fit(batch, 15, Runtime()) for batch in batches)
    expected = torch.tensor([3.0, 0, 0, 3, 3]).double()[:, None].expand(5, 15)
    torch.testing.assert_close(forecast.mean[:5], expected, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(large.mean / 1e7, forecast.mean)
    assert forecast.deviation.isfinite().all()
    assert forecast.step_covariance().isfinite().all()


def test_chunks_do_not_change_the_forecast(monkeypatch):
    series, model = SeriesBatch.of(10 + noise(1100, 30).cumsum(1), MONTHLY), Blend()
    whole = model.fit(series, 3, Runtime()).mean
    monkeypatch.setattr(combiner, "CHUNK_CELLS", 1)
    torch.testing.assert_close(model.predict(series, 3).mean, whole)
    model = Blend(combiner=Combiner(learning_cells=1))
    assert 0 < (model.fit(series, 3, Runtime()).mean - whole).abs().mean() < 0.02


def test_gradients_match_finite_differences():
    values, model = (10 + noise(3, 20)).requires_grad_(), Blend()
    calendar = Calendar(0, 1, 4, (4,))
    model.fit(SeriesBatch.of(values.detach(), calendar), 2, Runtime())
    total = lambda x: model.predict(SeriesBatch.of(x, calendar), 2).mean.sum()  # noqa: E731
    total(values).backward()
    direction = noise(3, 20).flip(1)
    with torch.no_grad():
        slope = (total(values + 1e-6 * direction) - total(values - 1e-6 * direction)) / 2e-6
    assert float((values.grad * direction).sum()) == pytest.approx(float(slope), rel=1e-3)


def test_naive_forecasts_match_statsforecast():
    from statsforecast.models import Naive as TheirNaive
    from statsforecast.models import SeasonalNaive

    values = 10 + noise(1, 40)
    for ours, theirs in ((Naive(), TheirNaive()), (Naive(seasonal=True), SeasonalNaive(12))):
        forecast, oracle = ours.predict(SeriesBatch.of(values, MONTHLY), 15), theirs.forecast(values[0].numpy(), 15)
        np.testing.assert_allclose(forecast.mean[0], oracle["mean"])
