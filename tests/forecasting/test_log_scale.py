import numpy as np
import torch
from statsforecast.models import AutoTBATS

from htsdl.data.calendar import Calendar
from htsdl.forecasting.ets import ETS
from htsdl.forecasting.log_scale import LogScale
from htsdl.forecasting.naive import Naive
from htsdl.forecasting.per_series.tbats import Tbats, _stabilise
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.pipeline.parts import build
from htsdl.runtime.settings import Runtime
from htsdl.saving import store


def test_the_forecast_is_the_mean_and_not_the_median():
    values = torch.randn(100, 120, generator=torch.Generator().manual_seed(0)).double().exp()
    forecast = LogScale(ETS(trend="none")).fit(SeriesBatch.of(values, Calendar(0, 1)), 2, Runtime())
    assert 0.9 < forecast.mean.mean() / np.exp(0.5) < 1.2


def test_a_variance_that_never_came_true_does_not_inflate_the_forecast():
    values = (0.5 * torch.randn(200, 200, generator=torch.Generator().manual_seed(0))).double().exp()
    forecast = LogScale(Naive()).fit(SeriesBatch.of(values, Calendar(0, 1)), 24, Runtime())
    assert forecast.mean[:, -1].mean() < 1.6 * values.mean()


def test_zeros_negatives_and_holes_in_any_units():
    values = torch.poisson(torch.full((4, 60), 1.5), torch.Generator().manual_seed(0)).double()
    values[1], values[2], values[3, 20:30] = 0, values[2] - 5, torch.nan
    values[0] += 1
    model, calendar = LogScale(ETS()), Calendar(0, 1)
    large = model.fit(SeriesBatch.of(values * 1e6, calendar), 2, Runtime()).mean / 1e6
    torch.testing.assert_close(large[:, 0], values.nanmean(1), atol=1.0, rtol=0)
    values[0, -1] = 0
    assert model.predict(SeriesBatch.of(values * 1e6, calendar), 2).mean.isfinite().all()


def test_the_tbats_filter_matches_statsforecast_and_needs_no_refit(tmp_path):
    time = np.arange(96)
    values = np.sin(time * np.pi / 2) + np.cos(time * np.pi / 6) + np.random.default_rng(0).normal(0, 0.2, 96)
    values = (values - values.mean()) / values.std()
    series, model = SeriesBatch.of(torch.tensor(values)[None], Calendar(0, 1, 4, (4, 12))), Tbats(False, False)
    forecast = model.fit(series, 12, Runtime())
    peer = AutoTBATS([4, 12], use_boxcox=False, use_trend=False, use_arma_errors=False).fit(values)
    np.testing.assert_allclose(forecast.mean[0], peer.predict(12)["mean"], atol=1e-4)
    store.save(model, tmp_path / "model")
    earlier = store.load(tmp_path / "model").predict(series.until(forecast.past.origins[-2]), 12)
    torch.testing.assert_close(earlier.mean, forecast.past.mean[-2])


def test_a_filter_that_would_explode_on_newer_data_is_made_stable():
    system = {"transition": np.diag([1.0, -1.0]), "loading": np.ones(2), "gain": np.array([0.1, 0.005])}
    _stabilise(system, slice(1, 2), 1000)
    roots = np.linalg.eigvals(system["transition"] - np.outer(system["gain"], system["loading"]))
    assert np.abs(roots).max() <= 1 and system["gain"][0] == 0.1


def test_the_papers_setup():
    setup = build("forecaster", "tbats_ets")
    assert [type(setup.for_span(position).forecaster) for position in range(3)] == [Tbats, Tbats, ETS]
