"""Quantiles and paths, through whole pipelines whose true errors are known."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.forecasting.protocol import BaseForecast, PastForecasts
from htsdl.intervals.calibration import Widths
from htsdl.intervals.stage import Calibrated
from htsdl.reconciliation.kalman.reconciler import Kalman

DAYS = Calendar("2024-01-01T00:00:00", "D", 7, (7.0,))
kinds = pytest.mark.parametrize("kind", ["gaussian", "bootstrap"])


def panel_of(values, groups=4):
    tree = htsdl.Hierarchy.from_child_counts([groups, [len(values) // groups] * groups])
    return Panel.from_bottom(tree, DAYS, torch.from_numpy(values).double())


@dataclass
class Average:
    """The mean so far. It claims `sure` times the true deviation, and that its errors are independent."""

    sure: float = 1.0
    validated: bool = True

    def fit(self, series, horizon, runtime):
        return self.predict(series, horizon)

    def predict(self, series, horizon):
        values, origins = series.values, series.origins(horizon)
        means = torch.stack([values[:, :each].mean(1, keepdim=True).repeat(1, horizon) for each in (*origins, None)])
        deviation = self.sure * values.std(1, keepdim=True).repeat(1, horizon)
        past = PastForecasts(origins, means[:-1]) if self.validated else None
        return BaseForecast(means[-1], deviation, values - means[-1, :, :1], past)


def predict(panel, horizon=14, reconciler="bottom_up", **options):
    return htsdl.Pipeline(horizon, "none", Average(**options), reconciler=reconciler).fit(panel).predict()


def inside(forecast, actual):
    low, high = forecast.quantiles([0.1, 0.9]).unbind(-1)
    return ((low <= actual) & (actual <= high)).double()


@pytest.mark.parametrize("sure", [0.02, 0.4, 3.0])
def test_intervals_cover_however_sure_the_forecaster_is(sure):
    covered = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        panel = panel_of(100 + random.normal(size=(24, 214)) + random.normal(size=214))
        covered.append(inside(predict(panel.until(200), sure=sure), panel.values[:, 200:]))
    for level in panel.hierarchy.levels:
        assert float(torch.stack(covered)[:, level.nodes].mean()) == pytest.approx(0.82, abs=0.07)


def test_few_windows_widen_the_total_most():
    panel = panel_of(100 + np.random.default_rng(0).normal(size=(100, 200)))
    model = htsdl.Pipeline(14, "none", Average(), reconciler="bottom_up")
    allowed = model.fit(panel).predict().quantiles([0.1, 0.9]).diff().mean((1, 2))
    model.intervals_ = Calibrated(widths=Widths(few_windows=0.0))
    gain = allowed / model.fit(panel).predict().quantiles([0.1, 0.9]).diff().mean((1, 2))
    assert gain[0] > 1.05 > gain[-1] > 1


def test_a_saved_model_keeps_its_settings(tmp_path):
    model = htsdl.Pipeline(3, "none", "naive")
    model.intervals_ = Calibrated(widths=Widths(widening=2.0))
    model.fit(panel_of(50 + np.random.default_rng(0).normal(size=(4, 40)), 2)).save(tmp_path)
    loaded = htsdl.load(tmp_path)
    assert loaded.intervals_ == model.intervals_
    torch.testing.assert_close(loaded.predict().sample(5), model.predict().sample(5))


@kinds
@pytest.mark.parametrize(("rate", "unit"), [(0.3, 1.0), (0.03, 1.0), (0.1, 2.5)])
def test_paths_of_slow_movers_average_to_the_mean_and_agree_with_the_table(kind, rate, unit):
    panel = panel_of(unit * np.random.default_rng(0).poisson(rate, (100, 365)))
    forecast = htsdl.Pipeline(3, "none", Average()).fit(panel).predict()
    paths, levels = forecast.sample(1000, kind), [0.1, 0.5, 0.9]
    assert paths.min() == 0
    assert unit != 1 or torch.equal(paths, paths.round())
    torch.testing.assert_close(paths, panel.hierarchy.aggregate(paths[:, 5:]))
    torch.testing.assert_close(paths.mean(0), forecast.mean, rtol=0.01, atol=0.005)
    assert float(forecast.mean[0].mean()) == pytest.approx(100 * rate * unit, rel=0.05)
    for level, table in zip(levels, forecast.quantiles(levels).unbind(-1)):
        slack = 0.15 * paths.std(0)
        assert (paths < table - slack).double().mean(0).max() < level + 0.06
        assert (paths <= table + slack).double().mean(0).min() > level - 0.06


@kinds
@pytest.mark.parametrize("reconciler", ["mint_robust", "top_down", "kalman", "none"])
@pytest.mark.parametrize("validated", [True, False])
def test_paths_agree_with_the_table_at_every_level(kind, reconciler, validated):
    random = np.random.default_rng(1)
    panel = panel_of(random.standard_t(5, (12, 150)) * np.arange(1, 13)[:, None] + 4 * random.normal(size=150))
    forecast = predict(panel, 2, reconciler, validated=validated)
    paths, table = forecast.sample(1000, kind), forecast.quantiles([0.1, 0.5, 0.9])
    drawn = paths.quantile(paths.new_tensor([0.1, 0.5, 0.9]), dim=0).movedim(0, -1)
    assert ((drawn - table).abs() / (table[..., 2:] - table[..., :1])).max() < 0.04
    torch.testing.assert_close(paths.mean(0), forecast.mean)


@kinds
def test_sums_over_time_have_the_spread_that_lasting_errors_give_them(kind):
    """A small shared shock lasts, so it rules the total's sum over 14 days but hardly shows in one series."""
    ratios, lags = [], np.abs(np.subtract.outer(np.arange(14), np.arange(14)))
    for seed in range(4):
        random, shared = np.random.default_rng(seed), np.zeros(1500)
        for date in range(1, 1500):
            shared[date] = 0.8 * shared[date - 1] + 0.6 * 0.3 * random.normal()
        model = htsdl.Pipeline(14, "none", Average(), reconciler="bottom_up")
        model.validation_ = replace(model.validation_, count=60, horizons=60)
        sums = model.fit(panel_of(100 + random.normal(size=(60, 1500)) + shared)).predict().sample(300, kind).sum(2)
        lasting = 0.3**2 * (0.8**lags).sum()
        truth = np.sqrt([60**2 * lasting + 60 * 14, lasting + 14])
        ratios.append(np.array([sums[:, 0].std(), sums[:, 5:].std(0).mean()]) / truth)
    assert np.mean(ratios, 0) == pytest.approx(1.03, abs=0.12)


def test_nodes_that_sum_the_same_series_have_the_same_quantiles():
    values = torch.from_numpy(50 + np.random.default_rng(0).normal(size=(9, 80)))
    tree = htsdl.Hierarchy.from_child_counts([2, [1, 8]])
    quantiles = predict(Panel.from_bottom(tree, DAYS, values), 4).quantiles([0.9, 0.1])
    torch.testing.assert_close(quantiles[1], quantiles[3])
    assert (quantiles[..., 0] > quantiles[..., 1]).all()


def test_the_filters_own_paths_are_not_lifted_by_the_floor():
    forecast = predict(panel_of(np.random.default_rng(0).poisson(0.1, (20, 200))), 2, Kalman(intervals="filter"))
    assert forecast.sample(500).mean(0)[0].numpy() == pytest.approx(forecast.mean[0].numpy(), rel=0.02)


def test_paths_of_a_scenario_average_to_its_mean():
    panel = panel_of(np.random.default_rng(0).poisson(np.repeat([0.05, 1.0], 20)[:, None], (40, 200)))
    model = htsdl.Pipeline(2, "none", Average()).fit(panel)
    plan = pd.DataFrame({"unique_id": [panel.hierarchy.ids[0]], "date": panel.calendar.dates(200, 1), "value": [18.0]})
    forecast = model.predict(overrides=plan)
    assert forecast.sample(1000).mean(0)[:5].numpy() == pytest.approx(forecast.mean[:5].numpy(), rel=0.05)


def test_a_peak_is_not_widened_by_errors_on_steps_that_are_quiet_today():
    @dataclass
    class Knows(Average):
        """Both its mean and its deviation peak on every 30th date."""

        def predict(self, series, horizon):
            values, origins = series.values, series.origins(horizon)
            means = torch.stack([truth[:, each : each + horizon] for each in (*origins, values.shape[1])])
            return BaseForecast(means[-1], 0.1 * means[-1], values - truth[:, :365], PastForecasts(origins, means[:-1]))

    peaks = np.tile(np.where(np.arange(400) % 30 == 15, 100.0, 0.01), (4, 1))
    truth = panel_of(peaks, 2).values
    panel = panel_of(peaks * np.random.default_rng(0).normal(1, 0.1, peaks.shape), 2).until(365)
    high = htsdl.Pipeline(28, "none", Knows()).fit(panel).predict().quantiles([0.9])[3:, 10, 0]
    assert ((high > 102) & (high < 125)).all()
