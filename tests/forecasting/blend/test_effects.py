"""Planted effects are recovered, and land on their dates."""

import logging
from dataclasses import replace

import holidays
import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.forecasting.blend import combiner, forecaster, history
from htsdl.forecasting.blend.fitting import joint, ridges
from htsdl.runtime.threads import limited_threads


def effects(model, driver, value=None):
    table = model.effects().query("driver == @driver and item.notna()")
    return table[table.value.isna() if value is None else table.value == value].sort_values("item").effect.to_numpy()


@pytest.fixture
def promoted(make_shop):
    shop = make_shop("W-MON")
    promo, cut = shop.rng.random(shop.truth.shape) < 0.12, shop.rng.choice([1, 1, 0.9, 0.75], shop.truth.shape)
    elasticity = np.linspace(-0.5, -3, 12)
    shop.truth *= (1 + promo) * (1 - 0.3 * (np.roll(promo, 1, 1) & ~promo)) * cut ** elasticity[:, None]
    return shop, {"promo": promo * 1.0, "price": cut * np.geomspace(1, 100, 12)[:, None]}, elasticity


def test_each_items_elasticity_and_the_promotion_with_its_dip(promoted):
    shop, drivers, elasticity = promoted
    model = shop.fit(**drivers)
    np.testing.assert_allclose(effects(model, "price"), elasticity, atol=0.2)
    np.testing.assert_allclose(effects(model, "promo"), 1, atol=0.1)
    assert shop.error(model.predict()) < 0.025


def test_useless_and_duplicate_covariates_cost_little(promoted):
    shop, drivers, _ = promoted
    sales, shape = shop.sales(0.2), shop.truth.shape
    extra = {"noise": shop.rng.normal(size=shape), "coin": shop.rng.random(shape) < 0.3, "again": drivers["promo"]}
    plain, cluttered = (shop.items(shop.fit(sales, **drivers, **more).predict()) for more in ({}, extra))
    errors = [np.sqrt(np.mean((each - sales[:, shop.length :]) ** 2)) for each in (plain, cluttered)]
    assert errors[1] < 1.01 * errors[0]


def test_another_price_needs_no_refit(promoted):
    shop, drivers, elasticity = promoted
    sales = shop.sales()
    model, price = shop.fit(sales, **drivers), drivers["price"].copy()
    price[:, -1] *= 0.9
    ratio = shop.items(model.predict(shop.panel(sales, **drivers | {"price": price}))) / shop.items(model.predict())
    np.testing.assert_allclose(ratio[:, -1], 0.9**elasticity, rtol=0.03)
    np.testing.assert_allclose(ratio[:, :-1], 1)


def test_blocks_do_not_change_the_forecast(promoted, monkeypatch):
    shop, drivers, _ = promoted
    sales = shop.sales()
    sales[3, :100], sales[5, 60], sales[7, 140:] = np.nan, 9000, 2 * sales[7, 140:]
    whole = shop.fit(sales, **drivers).predict().mean
    monkeypatch.setattr(history, "BLOCK_CELLS", 900)
    monkeypatch.setattr(joint, "_KEPT_CELLS", 0)
    torch.testing.assert_close(shop.fit(sales, **drivers).predict().mean, whole, rtol=2e-3, atol=0)


def test_threads_that_share_the_blocks_give_the_same_forecast(make_shop, monkeypatch):
    shop, found = make_shop("MS", count=2100, length=30, horizon=3), []
    panel = shop.panel(promo=shop.rng.random(shop.truth.shape) < 0.1)
    monkeypatch.setattr(history, "BLOCK_CELLS", 2**13)
    monkeypatch.setattr(combiner, "CHUNK_CELLS", 1)
    monkeypatch.setattr(forecaster, "_SIDE_BY_SIDE_CELLS", 0)
    for threads in (1, 2):
        with limited_threads(threads):
            model = htsdl.Pipeline(3, clusterer="none", forecaster={"name": "blend", "pooled": True}).fit(panel)
            found.append(model.predict(panel).mean)
            assert torch.get_num_threads() == threads
    torch.testing.assert_close(*found, rtol=1e-5, atol=0)


def test_gradients_in_coefficients_and_prices_match_finite_differences(promoted):
    shop, drivers, _ = promoted
    panel = shop.panel(**drivers)
    model = htsdl.Pipeline(shop.horizon, clusterer="none", reconciler="ols").fit(panel)
    layer, price = model.forecaster.fit_.effects.as_layer(), panel.covariates["price"].values.clone().requires_grad_()
    covariates = panel.covariates | {"price": replace(panel.covariates["price"], values=price)}

    def total():
        return model.predict(replace(panel, covariates=covariates)).mean[0].sum()

    total().backward()
    for values, cell in ((layer.by_key()["price"], (11, 0)), (layer.by_key()["promo"], (2, 1)), (price, (11, -2))):
        with torch.no_grad():
            values[cell] += 1e-6
            above = total()
            values[cell] -= 2e-6
            slope = float(above - total()) / 2e-6
        assert slope != 0 and float(values.grad[cell]) == pytest.approx(slope, rel=1e-3)


def test_an_item_with_two_promotions_learns_from_its_like(make_shop):
    shop = make_shop("W-MON", count=30)
    promo = shop.rng.random(shop.truth.shape) < 0.1
    promo[:6] = np.isin(np.arange(len(shop.dates)), [40, 110])
    shop.truth *= 1 + promo
    panel = shop.panel(shop.sales(0.3), promo=promo)
    pooled, alone = (
        htsdl.Pipeline(13, clusterer="none", forecaster={"name": "blend", "pooled": each}).fit(panel)
        for each in (True, False)
    )
    assert np.abs(effects(pooled, "promo")[:6] - 1).max() < 0.15 < np.abs(effects(alone, "promo")[:6] - 1).max()


def test_a_promotion_takes_from_its_siblings(make_shop):
    shop = make_shop("W-MON", count=6)
    promo = shop.rng.random(shop.truth.shape) < 0.2
    shop.truth *= (1 + promo) * (1 - 0.3 * promo[np.arange(6) ^ 1])
    assert shop.error(shop.fit(promo=promo).predict()) < 0.025


def test_a_marked_day_lands_on_its_mark_and_not_on_last_years_date(make_shop):
    shop = make_shop("D", length=1100, horizon=28, end="2024-12-08")
    dates = shop.dates
    friday = (dates.month == 11) & (dates.dayofweek == 4) & (dates.day >= 23) & (dates.day <= 29)
    shop.truth *= 1 + 3 * friday
    lift = shop.fit(friday=friday).predict().mean[0].numpy() / shop.truth[:, shop.length :].sum(0)
    np.testing.assert_allclose(lift, 1, atol=0.06)


def test_a_flag_that_has_always_meant_no_sales_gives_exactly_zero(make_shop):
    shop = make_shop("D")
    is_open = shop.rng.random(shop.truth.shape) > 0.05
    is_open[:, -3], is_open[0, shop.length - 20 : shop.length] = False, False
    shop.truth *= is_open
    forecast = shop.fit(open=is_open).predict()
    assert not forecast.quantiles([0.01, 0.99])[-12:][~is_open[:, shop.length :]].any()
    assert forecast.mean[0, -3] == 0 and shop.error(forecast) < 0.02 and shop.error(forecast, 0) < 0.04


def test_each_text_has_its_effect_and_a_new_one_is_an_ordinary_day(make_shop, caplog):
    shop = make_shop("D")
    event = shop.rng.choice(["none", "fair", "storm"], len(shop.dates), p=[0.9, 0.05, 0.05]).astype(object)
    event[-4:] = "fair", "storm", "none", "comet"
    shop.truth *= np.select([event == "fair", event == "storm"], [1.5, 0.6], 1)
    with caplog.at_level(logging.WARNING):
        model = shop.fit(event=event)
    assert "'comet'" in caplog.text and shop.error(model.predict()) < 0.02
    np.testing.assert_allclose(effects(model, "event", "fair"), 0.5, atol=0.06)
    np.testing.assert_allclose(effects(model, "event", "storm"), -0.4, atol=0.04)


def test_cold_and_heat_both_raise_demand(make_shop):
    shop = make_shop("D")
    temperature = shop.rng.uniform(0, 32, len(shop.dates))
    shop.truth *= 1 + ((temperature - 17) / 15) ** 2
    assert shop.error(shop.fit(temperature=temperature).predict()) < 0.025


@pytest.mark.parametrize(
    ("freq", "length", "horizon", "end"),
    [
        ("h", 24 * 800, 24 * 7, "2024-04-02"),
        ("D", 1100, 14, "2024-04-05"),
        ("W-MON", 260, 13, "2024-05-13"),
        ("MS", 180, 6, "2024-06-01"),
    ],
)
def test_easter_moves_at_every_frequency(make_shop, freq, length, horizon, end):
    shop = make_shop(freq, count=6, length=length, horizon=horizon, end=end)
    named = holidays.country_holidays("DE", years=range(2005, 2026), language="en_US")
    fridays = pd.DatetimeIndex([day for day, name in named.items() if name == "Good Friday"])
    days = pd.date_range(shop.dates[0].normalize(), shop.dates[-1] + pd.Timedelta(days=31))
    daily = pd.Series(1.0 + 2 * sum(days.isin(fridays - pd.Timedelta(days=k)) for k in (1, 2)), days)
    by_step = daily.resample(freq, closed="left", label="left").mean().ffill()
    shop.truth *= by_step[shop.dates].to_numpy()
    sales = shop.sales(0.02)
    informed, blind = (shop.error(shop.fit(sales, country).predict()) for country in ("DE", None))
    assert informed < 0.03 and informed < 0.6 * blind


def test_the_last_business_day_and_the_leap_day(make_shop):
    shop = make_shop("D", length=900, horizon=70, end="2024-04-05")
    shop.truth *= 1 + shop.dates.isin(pd.date_range("2021", "2025", freq="BME"))
    lift = shop.fit().predict().mean[0].numpy() / shop.truth[:, shop.length :].sum(0)
    np.testing.assert_allclose(lift, 1, atol=0.08)


def test_months_follow_their_working_days(make_shop):
    shop = make_shop("MS", length=96)
    first = shop.dates.to_numpy().astype("datetime64[M]")
    shop.truth *= np.busday_count(first.astype("datetime64[D]"), (first + 1).astype("datetime64[D]")) / 21
    assert shop.error(shop.fit(shop.sales(0.01)).predict()) < 0.008


def test_hours_follow_the_wall_clock_across_a_change_of_time(make_shop):
    shop = make_shop("h", horizon=120, end="2024-04-04", tz="Europe/Berlin")
    assert shop.error(shop.fit().predict()) < 0.025


def test_the_ridge_solver_matches_torch():
    columns = torch.randn(2, 5, 7, 30, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    gram, sums = columns @ columns.mT, columns[..., 0]
    prior, ridge = gram[0, 0] / 9, sums.abs()
    expected = torch.linalg.solve(gram + prior + ridge.diag_embed(), sums)
    torch.testing.assert_close(ridges._solve(gram, prior, ridge, sums), expected)


@pytest.mark.parametrize(("freq", "length", "horizon"), [("D", 1470, 28), ("W-MON", 220, 6)])
def test_the_weeks_before_a_moving_feast_move_with_it(make_shop, freq, length, horizon):
    shop = make_shop(freq, length=length, horizon=horizon, end="2024-04-08")
    for feast in pd.to_datetime(["2020-05-24", "2021-05-13", "2022-05-02", "2023-04-21", "2024-04-10"]):
        shop.truth[:, (shop.dates < feast) & (shop.dates >= feast - pd.Timedelta(days=30))] *= 1.5
    sales = shop.sales()
    informed, blind = (shop.error(shop.fit(sales, country).predict()) for country in ("TR", None))
    assert informed < 0.08 and informed < 0.4 * blind


def test_the_lunar_new_year_moves_between_months(make_shop):
    shop = make_shop("MS", length=180, horizon=3, end="2023-03-01")
    named = holidays.country_holidays("CN", years=range(2007, 2024), language="en_US")
    days = pd.Series(pd.to_datetime([day for day, name in named.items() if "Spring Festival" in name]))
    shop.truth *= 1 + 0.5 * shop.dates.isin(days.groupby(days.dt.year).min().dt.to_period("M").dt.start_time)
    assert shop.error(shop.fit(shop.sales(0.02), "CN").predict()) < 0.06


def test_a_number_whose_zero_has_always_meant_no_sales_gives_exactly_zero(make_shop):
    shop = make_shop("D")
    hours = shop.rng.choice([0, 6, 12], shop.truth.shape, p=[0.1, 0.2, 0.7])
    shop.truth *= hours / 12
    forecast = shop.fit(hours=hours).predict()
    assert not shop.items(forecast)[hours[:, shop.length :] == 0].any() and shop.error(forecast) < 0.02


def test_rises_that_buyers_have_ignored_are_not_taken_for_cuts_in_reverse(make_shop):
    shop = make_shop("D", length=872, horizon=28)
    cut = np.where(shop.rng.random((12, 129)) < 0.12, 0.8, 1).repeat(7, 1)[:, :900]
    shop.truth *= cut**-2
    assert shop.error(shop.fit(price=cut * 1.06 ** (np.arange(900) // 110)).predict()) < 0.035


def test_a_lasting_rise_in_price_never_sells_more_where_a_rise_at_first_sells_less(make_shop):
    # Prices here follow demand up, some weeks ahead of it.
    shop = make_shop("W-MON")
    price = np.exp(0.1 * shop.rng.standard_normal(shop.truth.shape))
    shop.truth *= np.roll(price, 1, 1) ** 1.5 / price**0.5
    sales = shop.sales(0.02)
    model, dearer = shop.fit(sales, price=price), price * np.where(np.arange(len(shop.dates)) < shop.length, 1, 1.1)
    ratio = shop.items(model.predict(shop.panel(sales, price=dearer))) / shop.items(model.predict())
    assert ratio.mean() < 1.01


def test_shared_covariates_that_meet_shared_shocks_by_chance_get_little(make_shop):
    moved = []
    for seed in range(4):
        shop = make_shop("MS", seed, length=48)
        sales, total = shop.sales(0.03) * (1 + 0.08 * shop.rng.standard_normal(60)), len(shop.dates)
        useless = {"index": shop.rng.normal(size=total).cumsum(), "weather": shop.rng.normal(size=total)}
        plain, cluttered = (shop.fit(sales, **more).predict().mean[0] for more in ({}, useless))
        moved.append(float((cluttered / plain - 1).abs().mean()))
    assert np.mean(moved) < 0.01
