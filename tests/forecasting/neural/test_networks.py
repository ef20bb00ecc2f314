from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import htsdl
from htsdl.adapting.cluster_means import cluster_means
from htsdl.data.calendar import Calendar
from htsdl.data.example import PATH
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.neural.deepar import DeepAR
from htsdl.forecasting.neural.lstnet import LSTNet
from htsdl.forecasting.neural.network import Output
from htsdl.forecasting.neural.transfer import Transferable, with_transfer
from htsdl.forecasting.neural.windows import Layout, WindowCutter, WindowExamples
from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch
from htsdl.runtime.settings import Runtime, Trainer

DAYS = Calendar("2024-01-01T00:00:00", "D", 7, (7.0,))
LAYOUT = Layout(DAYS, horizon=9, context=7, past=16, season=7, cycles=(7.0,), n_covariates=0, n_levels=1)
SMALL = {"hidden_size": 8, "context": 7, "batch_size": 32, "learning_rate": 0.02}
both = pytest.mark.parametrize("kind", [DeepAR, LSTNet])


def runtime(steps):
    return Runtime(trainer=Trainer("cpu", max_steps=steps))


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def weekly(count=6, length=70):
    return 10 + 3 * torch.sin(torch.arange(length) * 2 * torch.pi / 7 + noise(count, 1)) + 0.3 * noise(count, length)


def cutter(values, counts=False):
    return WindowCutter(SeriesBatch.of(values, DAYS), LAYOUT, torch.full((len(values),), counts))


@given(st.integers(1, 39), st.integers(0, 99))
def test_a_window_knows_nothing_after_its_origin(origin, seed):
    values = noise(3, 40, seed=seed).masked_fill(noise(3, 40, seed=seed + 1) > 1, torch.nan)
    whole, cut = (cutter(each)(torch.arange(3), torch.full((3,), origin)) for each in (values, values[:, :origin]))
    assert cut.actual.isnan().all()
    torch.testing.assert_close(*(vars(each) | {"actual": 0, "layout": 0} for each in (whole, cut)))


def test_examples_list_each_window_once_and_hide_the_held_out_dates():
    values = torch.arange(60.0).double().reshape(3, 20)
    values[1, :10] = values[2, 6:] = torch.nan
    examples = WindowExamples(cutter(values), 0, 15)
    actual = examples[torch.arange(len(examples))].actual
    assert sorted(actual[:, 0].tolist()) == [*range(2, 15), *range(32, 35), *range(42, 46)]
    assert not (actual % 20 >= 15).any()


@both
def test_learns_a_season_and_a_promotion_known_in_advance(kind):
    promotion = (noise(48, 97, seed=1) > 0.7).double()
    truth = weekly(48, 97) + 5 * promotion
    series = replace(SeriesBatch.of(truth[:, :90], DAYS), covariates=promotion[..., None])
    forecast = kind(**SMALL).fit(series, 7, runtime(200))
    error = truth[:, 90:] - forecast.mean
    # Ignoring either the season or the promotion would leave an error above 2.
    assert error.square().mean().sqrt() < 0.9
    assert 0.6 < (error.abs() < 1.2816 * forecast.deviation).double().mean() < 0.97


@both
def test_residuals_and_past_forecasts_are_out_of_sample(kind):
    values, fitted, other = weekly(), kind(**SMALL), kind(**SMALL)
    forecast = fitted.fit(SeriesBatch.of(values, DAYS), 3, runtime(8))
    cut = 70 - forecast.residuals.shape[1]
    assert cut == 56
    assert min(forecast.past.origins) >= cut
    changed = torch.cat([values[:, :cut], values[:, cut:] + 0.2 * noise(6, 14, seed=5)], 1)
    residuals = other.fit(SeriesBatch.of(changed, DAYS), 3, runtime(8)).residuals
    torch.testing.assert_close(other.held_out_weights_, fitted.held_out_weights_)
    torch.testing.assert_close(changed[:, cut] - residuals[:, 0], values[:, cut] - forecast.residuals[:, 0])
    assert any((other.weights_[name] != weight).any() for name, weight in fitted.weights_.items())


@both
def test_untidy_series_other_units_and_a_later_start(kind):
    values = weekly(8)
    values[0], values[1], values[2] = 0.0, 4.2, torch.nan
    values[3, :-1] = values[4, 20:] = values[5, ::3] = torch.nan
    forecaster = kind(**SMALL)
    forecast = forecaster.fit(SeriesBatch.of(values, DAYS), 4, runtime(4))
    assert forecast.mean.isfinite().all()
    assert forecast.deviation.isfinite().all()
    torch.testing.assert_close(forecast.mean[:3], values.new_tensor([0, 4.2, 0])[:, None].expand(3, 4))
    assert (forecast.deviation[:3] == 0).all()
    assert (forecast.deviation[3:] > 0).all()
    scaled = forecaster.predict(SeriesBatch.of(1e9 * values, DAYS), 4)
    torch.testing.assert_close(scaled.mean / 1e9, forecast.mean, rtol=1e-5, atol=1e-5)
    padded = torch.nn.functional.pad(values, (3, 0), value=torch.nan)
    torch.testing.assert_close(forecaster.predict(SeriesBatch.of(padded, DAYS.shifted(-3)), 4).mean, forecast.mean)


@pytest.mark.parametrize("length", [1, 2, 3, 6])
def test_very_short_histories_forecast(length):
    forecast = DeepAR(**SMALL).fit(SeriesBatch.of(weekly(2, length), DAYS), 5, runtime(2))
    assert ((forecast.mean - 10).abs() < 12).all()


def launched(length=60):
    """Two long series and 38 of one to six values, all near 10."""
    ages = torch.tensor([length, length] + [1 + k % 6 for k in range(38)])
    values = (10 + noise(40, length)).masked_fill(torch.arange(length) < length - ages[:, None], torch.nan)
    return Panel.from_bottom(htsdl.Hierarchy.from_child_counts([2, [20, 20]]), DAYS, values)


@pytest.mark.parametrize(("kind", "clusterer"), [(DeepAR, "none"), (LSTNet, "multilevel")])
def test_launches_are_no_spike_in_their_parents_and_keep_their_own_level(kind, clusterer):
    panel = launched()
    forecast = htsdl.Pipeline(7, clusterer, kind(**SMALL), trainer=Trainer("cpu", max_steps=80)).fit(panel).predict()
    assert forecast.mean[0].numpy() == pytest.approx(400, rel=0.05)
    assert forecast.base.mean[0].numpy() == pytest.approx(400, rel=0.15)


def test_a_network_that_saw_few_beginnings_leaves_a_young_series_near_its_mean():
    forecaster, values = LSTNet(**SMALL), weekly(2)
    forecaster.learn(SeriesBatch.of(values, DAYS), 3, runtime(1))
    forecaster.weights_["head.3.bias"][1] = -4.0
    values[1, :-2] = torch.nan
    old, young = forecaster.predict(SeriesBatch.of(values, DAYS), 3).mean.mean(1)
    assert old < 6
    assert float(young) == pytest.approx(float(values[1].nanmean()), rel=0.12)


def test_a_parents_window_is_like_for_like_at_the_size_it_had_at_the_origin():
    values = torch.tensor([[10.0], [30.0]]).double().repeat(1, 40)
    values[1, :25] = torch.nan
    panel = Panel.from_bottom(htsdl.Hierarchy.from_child_counts([2]), DAYS, values)
    series = cluster_means(panel, (None, None), 9).series
    cut = WindowCutter(series, replace(LAYOUT, least_launch=0.02), torch.zeros(3, dtype=torch.bool))
    windows = cut(torch.zeros(3, dtype=torch.long), torch.tensor([20, 25, 26]))
    assert windows.centre.tolist() == pytest.approx([10, 10, 40])
    torch.testing.assert_close(windows.actual, windows.centre[:, None].expand(3, 9))


def test_a_window_shows_the_same_day_of_earlier_months_and_nothing_after_its_origin():
    days = DAYS.dates(0, 400).day.to_numpy()
    values, layout = torch.from_numpy(100.0 * (days == 15))[None], replace(LAYOUT, horizon=70, month_days=True)
    whole, cut = (
        WindowCutter(SeriesBatch.of(each, DAYS), layout, torch.tensor([False])).at(300).features[0, 7:, -1]
        for each in (values, values[:, :300])
    )
    torch.testing.assert_close(whole, cut)
    assert (whole > 1).tolist() == (days[300:370] == 15).tolist()


def test_a_count_that_peaks_on_each_15th_gets_a_quantile_near_its_peak():
    values = torch.from_numpy(100.0 * (DAYS.dates(0, 366).day == 15))[None]
    panel = Panel.from_bottom(htsdl.Hierarchy.from_child_counts([1]), DAYS, values)
    model = htsdl.Pipeline(16, "none", DeepAR(**SMALL), trainer=Trainer("cpu", max_steps=200))
    high = model.fit(panel).predict().quantiles([0.9])[..., 0]
    assert 90 < high[1, 14] <= high[0, 14] < 150
    assert high[:, :14].max() < 5


def test_negative_binomial_has_no_nan_and_no_bias_from_a_hundredth_to_ten_million():
    means = torch.tensor([1e-2, 1.0, 1e2, 1e4, 1e7], dtype=torch.float64).repeat_interleave(20)
    values = stats.nbinom(5, 5 / (5 + means[:, None].numpy())).rvs((100, 500), random_state=0)
    series = SeriesBatch.of(torch.from_numpy(values).double(), Calendar(0, 1))
    forecaster = DeepAR(hidden_size=8, context=8, layers=1, batch_size=256, learning_rate=0.02, validation=0)
    forecaster = replace(forecaster, distribution="negative_binomial")
    fitted = series.values[:, -96:] - forecaster.fit(series, 1, runtime(200)).residuals
    sparse, *others = (fitted.reshape(5, -1).mean(1) / series.values.reshape(5, -1).mean(1)).tolist()
    assert others == pytest.approx([1] * 4, abs=0.05)
    # A hundred events in all, so the rate itself is known only to a tenth.
    assert sparse == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("counts", [False, True])
def test_losses_and_moments_match_scipy(counts):
    values = (weekly(3) * torch.tensor([[0.5], [10], [1e6]])).round()
    windows = cutter(values, counts)(torch.arange(3), torch.full((3,), 50))
    output = Output.of(noise(3, 9, 4).float(), windows)
    mean, deviation = output.moments()
    if counts:
        reference = stats.nbinom(mean**2 / (deviation**2 - mean), mean / deviation**2)
        expected = -reference.logpmf(windows.actual) - windows.spread.clamp(min=1).log()[:, None].numpy()
    else:
        reference = stats.t(output.freedom, output.location, output.scale)
        target = (windows.actual - windows.centre[:, None]) / windows.spread[:, None]
        skew = ((target - output.location) / output.scale).clamp(-8, 8) - output.skew
        expected = -reference.logpdf(target) + 0.05 * skew.square().numpy()
        width = (reference.ppf(0.9) - reference.median()) / stats.norm.ppf(0.9)
        assert (deviation / windows.spread[:, None]).numpy() == pytest.approx(width, rel=0.01)
    assert output.loss().numpy() == pytest.approx(expected.mean(1), rel=1e-4)


@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
def test_our_unroll_is_gluonts_own():
    forecaster, series = DeepAR(**SMALL), SeriesBatch.of(weekly(), DAYS)
    forecaster.learn(series, 5, runtime(2))
    network, windows = (
        forecaster.network(forecaster.weights_),
        forecaster.cutter(series, 5)(torch.arange(6), torch.full((6,), 50)),
    )
    future, features = windows.standardise(windows.actual), windows.features
    given = windows.level[:, None], windows.static, features[:, :7], windows.past, windows.past * 0 + 1, features[:, 7:]
    torch.testing.assert_close(
        network.inputs(windows, future[:, :-1])[0], network.model.prepare_rnn_input(*given, future)[0]
    )
    # Told that its own means came true, the teacher-forced pass must repeat the free-running one.
    mean, deviation = network.forecast(windows, 5, 1)
    torch.testing.assert_close(
        network(replace(windows, actual=mean)).moments(network.skew_share), (mean, deviation), rtol=1e-5, atol=1e-5
    )


def test_sample_paths_give_the_moments_of_an_autoregression():
    forecaster, series = DeepAR(**SMALL), SeriesBatch.of(weekly(1), DAYS)
    forecaster.learn(series, 6, runtime(1))
    network = forecaster.network({name: 0 * weight for name, weight in forecaster.weights_.items()})
    network.linear.weight.data[0, 0] = 0.8
    windows = forecaster.cutter(series, 6)(torch.tensor([0]), torch.tensor([70]))
    mean, deviation = network.forecast(windows, 6, 32)
    powers = 0.8 ** torch.arange(6.0).double()
    torch.testing.assert_close(windows.standardise(mean)[0], (0.8 * powers * windows.past[0, -1]).float())
    torch.testing.assert_close(deviation[0] / deviation[0, 0], powers.square().cumsum(0).sqrt(), rtol=1e-5, atol=1e-5)


def test_every_part_of_lstnet_shapes_the_loss():
    forecaster, series = LSTNet(**SMALL | {"context": 15}), SeriesBatch.of(weekly(), DAYS)
    forecaster.learn(series, 3, runtime(1))
    network = forecaster.network(forecaster.weights_)
    network.loss(forecaster.cutter(series, 3)(torch.arange(6), torch.full((6,), 50))).sum().backward()
    assert [name for name, weight in network.named_parameters() if weight.grad is None or not weight.grad.any()] == [
        "widening"
    ]


@pytest.mark.parametrize(("name", "precision"), [("deepar", "bf16-mixed"), ("lstnet", "32-true")])
def test_a_saved_pipeline_agrees(tmp_path, name, precision):
    panel = htsdl.read(PATH, "origin*carrier", "date", "departures", duplicates="sum").until(80)
    model = htsdl.Pipeline(3, forecaster=name, trainer=Trainer("cpu", 1, precision, 4)).fit(panel)
    assert model.forecaster.members_.steps_ == 2
    model.save(tmp_path / "model")
    mean = htsdl.load(tmp_path / "model").predict().mean
    torch.testing.assert_close(mean, model.predict().mean)
    torch.testing.assert_close(panel.hierarchy.aggregate(mean[panel.hierarchy.n_upper :]), mean, rtol=1e-9, atol=1e-9)


def test_members_follow_the_network_as_far_as_its_held_out_errors_warrant():
    members = replace(SeriesBatch.of(noise(400, 30), DAYS), level=torch.arange(400) // 200)
    past = PastForecasts((20, 25), torch.zeros(2, 400, 2))

    def forecast(bias):
        ones = torch.ones(400, 2, dtype=torch.float64)
        return BaseForecast(bias * ones, ones, bias * ones, replace(past, mean=past.actuals(members.values) + bias))

    wrong_at_first = (members.level == 0).double()[:, None]
    own, offered, shares = forecast(wrong_at_first), forecast(1 - wrong_at_first), {}
    mixed = with_transfer(own, Transferable(**vars(own), members=lambda _: offered), members, shares, True)
    assert shares == pytest.approx({"0": 1, "1": 0}, abs=0.05)
    assert mixed.mean.abs().max() < 0.05
    assert with_transfer(own, Transferable(**vars(own), members=lambda _: None), members, shares, False) is own


def test_mistakes_are_named_before_training():
    series = SeriesBatch.of(weekly(), DAYS)
    with pytest.raises(HtsdlError, match="missing for the last 2 steps"):
        DeepAR().fit(replace(series, covariates=noise(6, 71, 1)), 3, runtime(10**9))
    with pytest.raises(HtsdlError, match="needs counts.*student_t"):
        LSTNet(distribution="negative_binomial").fit(series, 3, runtime(10**9))
    with pytest.raises(HtsdlError, match="validation is 69"):
        LSTNet(validation=69).fit(series, 3, runtime(10**9))
    with pytest.raises(HtsdlError, match="Call fit first"):
        DeepAR().predict(series, 3)
    for option in ({"distribution": "student"}, {"dropout": 1.0}, {"learning_rate": 0}, {"layers": 0}, {"context": 1}):
        with pytest.raises(HtsdlError, match=f"forecaster.{next(iter(option))}"):
            DeepAR(**option)


@pytest.mark.parametrize("counts", [False, True])
def test_one_path_gives_what_the_network_says_when_shown_its_own_means(counts):
    values = torch.cat([weekly().round(), torch.full((1, 70), 4.0)])
    windows, network = cutter(values, counts).at(60), DeepAR(**SMALL)._build(LAYOUT).eval()
    mean, deviation = network.forecast(windows, 9, 1)
    shown = network(replace(windows, actual=mean)).moments()
    torch.testing.assert_close((mean, deviation), shown, rtol=1e-5, atol=1e-5)
