from dataclasses import replace

import numpy as np
import pytest
import torch

from htsdl.data.calendar import Calendar
from htsdl.errors import HtsdlError
from htsdl.forecasting.dlm import DynamicLinearModel
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.runtime.settings import Runtime

MONTHS = Calendar("2010-01-01", "MS", 12, (12.0,))


def planted(count=16, length=132):
    generator = torch.Generator().manual_seed(0)
    noise, steps, driver = torch.randn(3, count, length, generator=generator, dtype=torch.float64)
    time = torch.arange(length)
    values = 100 + 0.3 * time + 8 * torch.sin(2 * torch.pi * time / 12) + 5 * driver + noise + 0.3 * steps.cumsum(1)
    return replace(SeriesBatch.of(values[:, :-12], MONTHS), covariates=driver[..., None]), values[:, -12:]


@pytest.fixture(scope="module")
def fitted():
    series, actual = planted()
    model = DynamicLinearModel()
    return model, series, actual, model.fit(series, 12, Runtime())


def test_trend_season_and_regression_are_recovered_with_honest_intervals(fitted):
    _, _, actual, base = fitted
    assert (actual - base.mean).square().mean().sqrt() < 2
    assert 0.68 < ((actual - base.mean).abs() < 1.2816 * base.deviation).double().mean() < 0.92
    assert 1 < base.residuals[:, -60:].std() < 1.4
    assert torch.linalg.eigvalsh(base.step_covariance()).min() > 0


def test_past_forecasts_know_nothing_after_their_origin(fitted):
    model, series, _, base = fitted
    torch.testing.assert_close(
        base.past.mean[3], model.predict(series.until(base.past.origins[3]), 12).mean, rtol=1e-3, atol=0
    )
    changed = series.values.clone()
    changed[:, base.past.origins[3] :] *= 3
    torch.testing.assert_close(model.predict(replace(series, values=changed), 12).past.mean[:4], base.past.mean[:4])


def test_rows_are_known_by_name_and_units_do_not_matter(fitted):
    model, series, _, base = fitted
    ids = np.array(["new", *series.ids[::-1][1:]], dtype=object)
    other = replace(series, values=1e6 * series.values.flip(0), covariates=series.covariates.flip(0) / 1e4, ids=ids)
    mean = model.predict(other, 12).mean.flip(0) / 1e6
    torch.testing.assert_close(mean[:-1], base.mean[:-1])
    assert (mean[-1] - base.mean[-1]).abs().max() < 2


def test_untidy_series_get_finite_sensible_forecasts():
    values = planted(7, 72)[0].values.clone()
    values[0], values[1], values[2] = torch.nan, 0.1, torch.arange(60.0)
    values[3, :-1] = values[4, :-5] = values[5, ::3] = values[6, 5:] = torch.nan
    base = DynamicLinearModel(window=8).fit(SeriesBatch.of(values, MONTHS), 6, Runtime())
    assert base.mean.isfinite().all() and base.deviation.isfinite().all() and base.impulse.isfinite().all()
    expected = torch.stack([0 * values[1, 0], values[1, 0], values[3, -1], values[6, 4]])
    torch.testing.assert_close(base.mean[[0, 1, 3, 6], 0], expected)
    assert abs(base.mean[2, 0] - 60) < 0.1 and (base.mean[4:6] - 118).abs().max() < 25
    assert DynamicLinearModel().fit(SeriesBatch.of(values[:2, :1], MONTHS), 2, Runtime()).mean[1, 1] == 0.1


def test_bad_use_is_named():
    with pytest.raises(HtsdlError, match="damping must be above 0"):
        DynamicLinearModel(damping=1.5)
    with pytest.raises(HtsdlError, match="not been fitted"):
        DynamicLinearModel().predict(planted()[0], 12)
