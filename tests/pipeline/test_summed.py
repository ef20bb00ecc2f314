"""Sums over time, against pandas and against errors whose truth is known."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import htsdl
from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import BaseForecast, PastForecasts

TREE = htsdl.Hierarchy.from_child_counts([2, [1, 2]])


@dataclass
class Average:
    """The mean so far, times a slope so that each step is its own."""

    slope: float = 0.01

    def fit(self, series, horizon, runtime):
        return self.predict(series, horizon)

    def predict(self, series, horizon):
        values, origins, rise = series.values, series.origins(horizon), 1 + self.slope * torch.arange(horizon)
        means = torch.stack([values[:, :each].nanmean(1, keepdim=True) * rise for each in (*origins, None)])
        residuals = values - means[-1, :, :1]
        deviation = residuals.square().nanmean(1, keepdim=True).sqrt().repeat(1, horizon)
        return BaseForecast(means[-1], deviation, residuals, PastForecasts(origins, means[:-1]))


def panel_of(freq="D", start="2024-01-01", length=100, timezone=None):
    values = torch.from_numpy(50 + 5 * np.random.default_rng(0).normal(size=(3, length)))
    first = start if isinstance(freq, int) else pd.date_range(start, periods=1, freq=freq)[0].isoformat()
    return Panel.from_bottom(TREE, Calendar(first, freq, timezone=timezone), values)


def fit(panel, horizon, slope=0.01):
    return htsdl.Pipeline(horizon, "none", Average(slope), reconciler="bottom_up").fit(panel)


@settings(max_examples=40)
@given(
    st.sampled_from(
        [
            ("D", "W", "W", 20),
            ("D", "W-SAT", "W-SAT", 20),
            ("D", "MS", "M", 65),
            ("D", "month", "M", 31),
            ("B", "W", "W", 12),
            ("B", "ME", "M", 45),
            ("MS", "QS", "Q", 8),
            ("ME", "Q", "Q", 8),
            ("MS", "YS-APR", "Y-MAR", 14),
            ("QE", "YE", "Y", 6),
            ("h", "D", "D", 60),
            ("30min", "h", "h", 9),
        ]
    ),
    st.integers(60, 130),
)
def test_means_are_the_sums_that_pandas_takes(case, length):
    freq, by, period, horizon = case
    panel = panel_of(freq, "1990-01-01", length)
    forecast = fit(panel, horizon).predict()
    dates = panel.calendar.dates(0, length + horizon + 1).to_period(period)
    whole = pd.DataFrame(torch.cat([panel.values, forecast.mean], 1).T.numpy(), dates[:-1])
    expected, summed = whole.groupby(level=0).sum().loc[dates[length] : dates[-1] - 1], forecast.summed(by)
    assert summed.dates.equals(expected.index.start_time)
    np.testing.assert_allclose(summed.mean.T, expected)
    np.testing.assert_allclose(summed.columns["actual"][:, 0], whole[:length][dates[:length] == dates[length]].sum())
    torch.testing.assert_close(summed.columns["actual"] + summed.columns["forecast"], summed.mean)


@pytest.mark.parametrize(("freq", "before"), [("W-FRI", 6), ("W-MON", 0), ("W-SUN", 6)])
def test_weeks_are_shared_out_to_months_by_days(freq, before):
    panel = panel_of(freq, length=59)
    forecast = fit(panel, 13).predict()
    days = pd.date_range(panel.dates[0] - pd.Timedelta(days=before), periods=7 * 72)
    daily = pd.Series(np.repeat(torch.cat([panel.values[0], forecast.mean[0]]).numpy() / 7, 7), days)
    summed = forecast.summed("MS")
    np.testing.assert_allclose(summed.mean[0], daily.resample("MS").sum()["2025-02":"2025-04"])
    assert "shared out by days" in summed.notes[0]
    weeks = forecast.summed("W")
    assert not weeks.notes and weeks.dates[0] == days[7 * 59]
    torch.testing.assert_close(weeks.quantiles([0.2]), forecast.quantiles([0.2]))


def test_a_day_on_which_the_clocks_change_has_its_own_hours():
    forecast = fit(panel_of("h", "2024-10-23", 72, "Europe/Berlin"), 60).predict()
    days = forecast.summed("D")
    assert days.dates.equals(pd.date_range("2024-10-26", periods=2, tz="Europe/Berlin")) and not days.notes
    torch.testing.assert_close(days.mean[:, 1], forecast.mean[:, 24:49].sum(1))


def test_a_number_of_steps_counts_from_the_origin():
    forecast = fit(panel_of(1, 0), 30).predict()
    summed = forecast.summed(14)
    assert summed.dates.tolist() == [100, 114]
    torch.testing.assert_close(summed.mean[:, 1], forecast.mean[:, 14:28].sum(1))
    torch.testing.assert_close(summed.sample(5)[..., 0], forecast.sample(5)[..., :14].sum(2))
    assert list(summed.to_frame([0.9]))[-5:] == ["ds", "mean", "actual", "forecast", "q0.9"]


def test_a_month_that_has_begun_adds_up_despite_holes_and_explains_itself():
    panel = panel_of()
    panel.bottom[0, -2] = torch.nan
    summed = fit(panel, 30).predict().summed("MS")
    torch.testing.assert_close(summed.mean, TREE.aggregate(summed.mean[3:]))
    assert "1 unobserved value" in summed.notes[0]
    assert float(summed.columns["actual"][3, 0]) == pytest.approx(9 * 50, rel=0.1)
    low, high = summed.quantiles([0.1, 0.9]).unbind(-1)
    assert (low < summed.mean).all() and (summed.mean < high).all()
    torch.testing.assert_close(low[1], low[3])
    np.testing.assert_allclose(summed.explain().loc[:, "actual":].sum(axis=1), summed.mean.ravel())


@pytest.mark.parametrize("decay", [0.0, 0.8])
def test_quantiles_are_those_of_the_sum_of_lasting_errors_and_of_the_paths(decay):
    values = np.random.default_rng(0).normal(size=(100, 400))
    for date in range(1, 400):
        values[:, date] = decay * values[:, date - 1] + np.sqrt(1 - decay**2) * values[:, date]
    panel = replace(panel_of(), hierarchy=htsdl.Hierarchy.from_child_counts([100]))
    summed = (
        fit(Panel.from_bottom(panel.hierarchy, panel.calendar, torch.from_numpy(values)), 14, 0).predict().summed(14)
    )
    margin = (summed.quantiles([0.9])[..., 0] - summed.mean)[1:].mean()
    truth = stats.norm.ppf(0.9) * np.sqrt((decay ** np.abs(np.subtract.outer(np.arange(14), np.arange(14)))).sum())
    assert float(margin) / truth == pytest.approx(1, abs=0.12)
    assert float((summed.sample(300).quantile(0.9, dim=0) - summed.mean)[1:].mean()) == pytest.approx(
        float(margin), rel=0.06
    )


def test_sums_of_rare_sales_are_whole_and_near_a_poissons():
    values = torch.from_numpy(np.random.default_rng(0).poisson(0.3, (50, 600)))
    panel = Panel.from_bottom(htsdl.Hierarchy.from_child_counts([50]), panel_of().calendar, values)
    high = fit(panel, 14, 0).predict().summed(14).quantiles([0.95])[1:]
    assert torch.equal(high, high.round())
    assert float(high.mean()) == pytest.approx(stats.poisson.ppf(0.95, 4.2), abs=0.7)


def test_scenarios_and_temporal_forecasts_are_summed_too():
    panel = panel_of()
    plan = pd.DataFrame({"unique_id": "total", "ds": panel.calendar.dates(100, 2), "value": 140.0})
    pinned = fit(panel, 4).predict(overrides=plan).summed(2)
    assert pinned.quantiles([0.1, 0.9])[0, 0].tolist() == pytest.approx([280, 280]) and "moved" in pinned.columns
    forecast = htsdl.Pipeline(14, "none", "naive", temporal=7).fit(panel).predict()
    torch.testing.assert_close(forecast.summed(7).mean, forecast.spans[7].mean)
    assert (forecast.summed("W").quantiles([0.1, 0.9]).diff() > 0).all()


@pytest.mark.parametrize(
    ("freq", "by", "message"),
    [
        ("D", "MS", "finishes no period of MS: the first runs until 2024-04-30"),
        ("D", 8, "8 steps of a horizon of 7"),
        ("MS", "W", "which is shorter"),
        (1, "W", "plain count"),
        *(("D", by, "Give a number of steps, or a period") for by in (0, -1, 1.5, True, None, "", "B", "ms", "soon")),
    ],
)
def test_mistakes_are_named(freq, by, message):
    with pytest.raises(HtsdlError, match=message):
        fit(panel_of(freq, 0 if freq == 1 else "2024-01-01"), 7).predict().summed(by)
