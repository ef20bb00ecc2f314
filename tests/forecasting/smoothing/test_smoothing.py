import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from htsdl.data.calendar import Calendar
from htsdl.errors import HtsdlError
from htsdl.forecasting.ets import ETS
from htsdl.forecasting.moving_averages import centred_mean, decayed_mean, typical_change
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.forecasting.smoothing import cpu as smoothing_cpu
from htsdl.forecasting.smoothing import reference as smoothing_reference
from htsdl.forecasting.smoothing.reference import NO_CLIP, Candidates, Observed

MONTHLY = Calendar("2000-01-01", "MS", 12, (12,))


@pytest.mark.parametrize("backend", [smoothing_cpu, smoothing_reference])
@pytest.mark.parametrize("seasonal", ["add", "mul"])
def test_recursion_matches_statsmodels(backend, seasonal):
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    alpha, beta, gamma, phi = 0.4, 0.2, 0.3, 0.9
    season = np.array([0.2, -0.1, 0.05, -0.15])
    values = (10 + 0.1 * np.arange(30)) * (1 + np.resize(season, 30)) + np.random.default_rng(0).normal(0, 0.3, 30)
    initial = season * 10 if seasonal == "add" else 1 + season
    known = {"initial_level": 10.0, "initial_trend": 0.1, "initial_seasonal": initial}
    model = ExponentialSmoothing(
        values,
        trend="add",
        damped_trend=True,
        seasonal=seasonal,
        seasonal_periods=4,
        initialization_method="known",
        **known,
    )
    oracle = model.fit(alpha, beta, gamma * (1 - alpha), phi, optimized=False)

    series = torch.tensor(values)[None]
    seasons = torch.tensor(np.stack([season * 10, season]))[None]
    observed = Observed(
        series, torch.ones_like(series), torch.ones_like(series), series.new_tensor([[10, 0.1, 1e9]]), seasons
    )
    candidates = Candidates(
        *series.new_tensor([[alpha, beta, gamma, phi, NO_CLIP, seasonal == "add", seasonal == "mul"]]).T
    )
    fitted, paths = backend.combine(
        observed, candidates, series.new_ones(1, 1), torch.tensor([30]), candidates.damping(3)
    )
    np.testing.assert_allclose(fitted[0], oracle.fittedvalues, rtol=1e-9)
    np.testing.assert_allclose(paths[0, 0], oracle.forecast(3), rtol=1e-9)


@given(st.integers(0, 1000), st.integers(1, 25), st.integers(1, 5))
def test_kernel_matches_the_reference_with_holes_and_late_starts(seed, length, season):
    generator = torch.Generator().manual_seed(seed)
    uniform = lambda *shape: torch.rand(*shape, generator=generator, dtype=torch.float64)  # noqa: E731
    values, trust = uniform(3, length) * 2, (uniform(3, length) * 2 - 0.5).clamp(0, 1)
    trust[0, : length // 2] = 0
    observed = Observed(
        values, trust, typical_change(values, trust), values.new_zeros(3, 3), uniform(3, 2, season) - 0.5
    )
    grid = [
        (0.3, 0, 0, 0, 1, 0, 0),
        (1, 0.1, 0, 1, NO_CLIP, 0, 0),
        (0.5, 0.2, 0.3, 0.9, 2, 1, 0),
        (0.1, 0, 0.4, 0, 9, 0, 1),
    ]
    candidates = Candidates(*values.new_tensor(grid).T)
    damping, steps, origins = candidates.damping(4), torch.tensor([1, 4]), torch.tensor(sorted({length // 2, length}))
    counted, weights = uniform(3, length), uniform(3, 4)
    fast, plain = (
        (
            each.score(observed, candidates, counted, steps, damping),
            *each.combine(observed, candidates, weights, origins, damping),
        )
        for each in (smoothing_cpu, smoothing_reference)
    )
    torch.testing.assert_close(fast, plain, rtol=1e-8, atol=1e-8)


@given(st.integers(1, 1200), st.floats(0.01, 0.95))
def test_decayed_mean_matches_pandas(length, rate):
    values = np.random.default_rng(length).normal(size=length)
    values[1::5] = np.nan
    seen = torch.tensor(np.isfinite(values)).double()
    ours = decayed_mean(torch.tensor(values).nan_to_num(0.0), seen, rate)
    np.testing.assert_allclose(ours, pd.Series(values).ewm(alpha=rate).mean(), atol=1e-10)


@pytest.mark.parametrize("width", [4, 7])
def test_centred_mean_keeps_a_line_and_removes_a_season(width):
    time = torch.arange(40.0).double()
    mean = centred_mean(time + torch.sin(2 * torch.pi * time / width), torch.ones(40).double(), width)
    torch.testing.assert_close(mean[width:-width], time[width:-width])


def test_ets_finds_each_planted_form():
    time = torch.arange(132.0).double()
    wave = torch.sin(2 * torch.pi * time / 12)
    truth = torch.stack([50 + 0 * time, 20 + time, 10 * wave - 0.2 * time, (20 + time) * (1 + 0.4 * wave)])
    noise = 0.3 * torch.randn(4, 120, generator=torch.Generator().manual_seed(0))
    series = SeriesBatch.of(truth[:, :120] + noise, MONTHLY)
    errors = lambda model: (model.predict(series, 12).mean - truth[:, 120:]).abs().mean(1)  # noqa: E731
    assert (errors(ETS()) < torch.tensor([0.3, 0.5, 0.6, 2.0])).all()
    assert errors(ETS(trend="none"))[1] > 5
    assert errors(ETS(season="additive"))[3] > 2 * errors(ETS())[3]


def test_ets_intervals_widen_for_a_random_walk_alone():
    noise = torch.randn(50, 200, generator=torch.Generator().manual_seed(0)).double()
    deviation = ETS().predict(SeriesBatch.of(torch.cat([noise, noise.cumsum(1)]), Calendar(0, 1)), 9).deviation
    assert deviation[:50, -1].mean() == pytest.approx(1, abs=0.15)
    assert deviation[50:, -1].mean() == pytest.approx(3, rel=0.2)


def test_an_unknown_form_is_named():
    with pytest.raises(HtsdlError, match="Did you mean 'damped'"):
        ETS(trend="dampened")
