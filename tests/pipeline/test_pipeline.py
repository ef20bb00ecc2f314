import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import htsdl
from htsdl.adapting.cluster_means import cluster_means
from htsdl.data.panel import Panel


def sales(months=48, stores=6, items=12, seed=0, noise=0.25):
    """Items of three seasonal kinds in each store."""
    rng = np.random.default_rng(seed)
    store, item, month = (each.ravel() for each in np.mgrid[:stores, :items, :months])
    shapes = np.exp(0.5 * np.random.default_rng(1).normal(size=(3, 12)))
    expected = rng.uniform(20, 200, (stores, items))[store, item] * shapes[item % 3, month % 12]
    dates = pd.date_range("2015-01-01", periods=months, freq="MS")[month]
    y = expected * np.exp(noise * rng.normal(size=len(month)) - noise**2 / 2)
    return pd.DataFrame({"store": [f"s{k}" for k in store], "item": [f"i{k}" for k in item], "ds": dates, "y": y})


def read(table):
    return htsdl.read(table, "store*item", "ds", "y")


def table_of(panel, **parts):
    return htsdl.Pipeline(6, **parts).fit(panel).predict().to_frame()


@pytest.fixture(scope="module")
def panel():
    return read(sales())


@pytest.fixture(scope="module")
def model(panel):
    return htsdl.Pipeline(6).fit(panel)


@pytest.mark.parametrize("forecaster", ["blend", "ets", "naive", "seasonal_naive"])
@pytest.mark.parametrize(("clusterer", "adapter"), [("multilevel", "finetune"), ("multilevel", "mix"), ("none", "mix")])
def test_tables_add_up_and_quantiles_are_ordered(panel, clusterer, forecaster, adapter):
    table = table_of(panel, clusterer=clusterer, forecaster=forecaster, adapter=adapter)
    assert list(table) == ["store", "item", "level", "unique_id", "ds", "mean", "q0.1", "q0.5", "q0.9"]
    totals = table.groupby(["ds", "level"])["mean"].sum().unstack()
    np.testing.assert_allclose(totals, totals[["total"] * 4], rtol=1e-9)
    assert (np.diff(table[["q0.1", "q0.5", "q0.9"]], prepend=0) >= 0).all()
    assert table["ds"].min() == pd.Timestamp("2019-01-01")


def test_row_order_and_units_do_not_matter(model):
    shuffled = sales().sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(table_of(read(shuffled)), model.predict().to_frame(), check_exact=True)
    scaled = table_of(read(shuffled.assign(y=shuffled["y"] * 1e6)))
    np.testing.assert_allclose(scaled[["mean", "q0.9"]] / 1e6, model.predict().to_frame()[["mean", "q0.9"]], rtol=1e-5)


def test_thread_counts_agree(panel):
    before, tables = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            tables.append(table_of(panel))
    finally:
        torch.set_num_threads(before)
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


def test_predicting_the_fitted_panel_again_gives_the_fit(model, panel):
    pd.testing.assert_frame_equal(model.predict(panel).to_frame(), model.predict().to_frame(), rtol=1e-7)


def test_a_new_series_takes_its_clusters_season_without_a_refit(model):
    table = sales(months=60, stores=7, noise=0.05)
    newer = read(table[(table["store"] != "s6") | (table["ds"] >= "2018-09-01")])
    rows = newer.hierarchy.select("store/item", store="s6")
    mean, actual = model.predict(newer.until(54)).mean[rows], newer.values[rows, 54:]
    flat = newer.values[rows, :54].nanmean(1, keepdim=True)
    assert (mean - actual).abs().mean() < 0.6 * (flat - actual).abs().mean()


def test_clusters_help_short_noisy_histories():
    panel = read(sales(months=36, stores=10, noise=0.4))
    bottom = slice(panel.hierarchy.n_upper, None)
    base = lambda name: htsdl.Pipeline(12, name).fit(panel.until(24)).predict().base.mean  # noqa: E731
    clustered, alone = ((base(name) - panel.values[:, 24:])[bottom].square().mean() for name in ("multilevel", "none"))
    assert clustered < 0.9 * alone


def test_mix_is_equation_seven(panel):
    forecast = htsdl.Pipeline(1, forecaster="naive", adapter="mix").fit(panel).predict()
    weights, rows = forecast.clustering[-1].memberships.numpy(), panel.hierarchy.levels[-1].nodes
    scale = panel.values[rows, -24:].square().mean(1).sqrt().numpy()
    means = weights.T @ (panel.values[rows, -1].numpy() / scale) / weights.sum(0)
    np.testing.assert_allclose(forecast.base.mean[rows, 0], scale * (weights @ means))


def test_barycenters_can_be_forecast_in_place_of_averages(model, panel):
    averages, barycenters = (cluster_means(panel, model.predict().clustering, 6, flag).series for flag in (False, True))
    rows = averages.is_mean
    assert not torch.allclose(averages.values[rows, -12:], barycenters.values[rows, -12:])
    assert np.corrcoef(averages.values[rows, -12:].ravel(), barycenters.values[rows, -12:].ravel())[0, 1] > 0.8


def test_intervals_and_samples_cover_every_level():
    panel = read(sales(months=132, stores=8))
    inside, drawn = [], []
    for origin in (84, 96, 108, 120):
        forecast, actual = htsdl.Pipeline(12).fit(panel.until(origin)).predict(), panel.values[:, origin : origin + 12]
        paths = forecast.sample(200)
        torch.testing.assert_close(paths[:, 0], paths[:, panel.hierarchy.n_upper :].sum(1))
        for found, (lower, upper) in (
            (inside, forecast.quantiles([0.1, 0.9]).unbind(-1)),
            (drawn, paths.quantile(paths.new_tensor([0.1, 0.9]), dim=0)),
        ):
            found.append(((lower <= actual) & (actual <= upper)).double())
    for level in panel.hierarchy.levels:
        for found in (inside, drawn):
            assert torch.stack(found)[:, level.nodes].mean() == pytest.approx(
                0.8, abs=0.12 if len(level) == 1 else 0.07
            )


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.integers(1, 30), st.integers(1, 14), st.booleans())
def test_any_untidy_panel_gets_finite_coherent_forecasts(panel, seed, length, horizon, negative):
    rng = np.random.default_rng(seed)
    shape = panel.hierarchy.n_bottom, length
    bottom = rng.poisson(10.0 ** rng.uniform(-2, 5, (shape[0], 1)), shape) - 3.0 * negative
    bottom[(rng.random(shape) < 0.1) | (np.arange(length) < rng.integers(-length, length + 1, (shape[0], 1)))] = np.nan
    bottom[0] = 7
    forecast = (
        htsdl.Pipeline(horizon).fit(Panel.from_bottom(panel.hierarchy, panel.calendar, torch.tensor(bottom))).predict()
    )
    quantiles = forecast.quantiles([0.05, 0.5, 0.95])
    assert quantiles.isfinite().all() and (quantiles.diff() >= 0).all()
    torch.testing.assert_close(
        forecast.mean, panel.hierarchy.aggregate(forecast.mean[-shape[0] :]), rtol=1e-9, atol=1e-6
    )
    assert negative or forecast.mean.min() >= 0 <= quantiles.min()
    assert forecast.mean.abs().max() <= 10 * np.nansum(np.nanmax(np.abs(np.nan_to_num(bottom)), 1))


def test_keys_that_clash_with_the_tables_columns_get_a_prefix():
    table = sales(months=12, stores=2, items=2).rename(columns={"store": "level", "item": "q0.5"})
    assert list(table_of(htsdl.read(table, "level/q0.5", "ds", "y")))[:3] == ["key_level", "key_q0.5", "level"]


def test_misuse_is_named(model, panel):
    other = htsdl.read(sales(), "store/item", "ds", "y")
    for call, message in [
        (lambda: htsdl.Pipeline(0), "horizon must be"),
        (lambda: htsdl.Pipeline(3).predict(), "not been fitted"),
        (lambda: htsdl.Pipeline(3).fit(sales()), "htsdl.read"),
        (lambda: model.predict(other), "fitted on the levels"),
        (lambda: model.predict().to_frame([10, 90]), "between 0 and 1"),
    ]:
        with pytest.raises(htsdl.HtsdlError, match=message):
            call()


def test_a_rare_sale_is_not_blown_up_nor_spread_to_its_cluster():
    # The example has routes with three flights in the year, one of them a week before the end.
    panel = htsdl.example()
    forecast = htsdl.Pipeline(7).fit(panel).predict()
    assert (forecast.base.mean.amax(1) <= 2 * panel.values.nan_to_num(0.0).amax(1)).all()
    for level in panel.hierarchy.levels:
        torch.testing.assert_close(forecast.base.mean[level.nodes].sum(0), forecast.mean[0], rtol=0.08, atol=0)


def test_the_default_never_builds_every_nodes_covariates(monkeypatch):
    rng, dates = np.random.default_rng(0), pd.date_range("2020-01-01", periods=40, freq="MS")
    table = pd.DataFrame({"item": np.arange(60).repeat(40), "ds": np.tile(dates, 60), "price": rng.uniform(1, 2, 2400)})
    table["y"] = np.where(table["ds"] < dates[-3], rng.poisson(30 / table["price"]), np.nan)
    panel, rows = htsdl.read(table, "item", "ds", "y", covariates=["price"]), []
    build = type(panel).covariate_values
    monkeypatch.setattr(type(panel), "covariate_values", lambda *given: rows.append(len(x := build(*given))) or x)
    forecast = htsdl.Pipeline(3).fit(panel).predict()
    assert not rows
    torch.testing.assert_close(cluster_means(panel, forecast.clustering, 3).nodes.covariates, build(panel, 40))
