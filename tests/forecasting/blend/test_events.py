"""What happens once, planted in a random shop: the item, its siblings and the total must all come out right."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import htsdl
from htsdl.forecasting.blend import Blend
from htsdl.forecasting.blend.combiner import Combiner

# Some steps after which a shift, and a silence, should be beyond doubt.
SETTLED = {"h": 240, "D": 30, "W-MON": 10, "MS": 6, "QS": 5}
freqs, seeds, sizes = st.sampled_from(list(SETTLED)), st.integers(0, 10**6), st.sampled_from([1, 8])
few = settings(max_examples=10)


def alerts(forecast):
    return set(forecast.alerts().query("item == '1000'").alert)


def check(shop, forecast, own):
    assert own is None or shop.error(forecast, 0) < own
    assert shop.error(forecast, slice(1, None)) < 0.04
    assert shop.total_error(forecast) < 0.06


@few
@given(freqs, seeds, sizes, st.integers(2, 6))
def test_a_launch_gets_its_own_level_and_its_siblings_season(make_shop, freq, seed, size, age):
    shop = make_shop(freq, seed)
    shop.truth[0] *= size
    sales = shop.sales()
    sales[0, : shop.length - age] = np.nan
    forecast = shop.fit(sales).predict()
    check(shop, forecast, 0.12)
    assert "new" in alerts(forecast)


@few
@given(freqs, seeds, sizes)
def test_an_ended_item_stays_at_zero(make_shop, freq, seed, size):
    shop = make_shop(freq, seed)
    shop.truth[0] *= size
    shop.truth[0, shop.length - (24 * 22 if freq == "h" else SETTLED[freq]) :] = 0
    forecast = shop.fit().predict()
    check(shop, forecast, None)
    assert not forecast.quantiles([0.5, 0.99])[-12].any() and "ended" in alerts(forecast)


@few
@given(freqs, seeds, st.sampled_from([0.3, 0.5, 2, 4]))
def test_a_shift_sets_the_new_level(make_shop, freq, seed, ratio):
    shop = make_shop(freq, seed)
    shop.truth[0, shop.length - SETTLED[freq] :] *= ratio
    forecast = shop.fit().predict()
    check(shop, forecast, 0.1)
    assert "level_shift" in alerts(forecast)


@few
@given(freqs, seeds, st.sampled_from([0.01, 10, 100]), st.integers(1, 12))
def test_a_typo_becomes_neither_a_level_nor_a_season(make_shop, freq, seed, ratio, back):
    shop = make_shop(freq, seed)
    sales = shop.sales()
    sales[0, shop.length - back] *= ratio
    check(shop, shop.fit(sales).predict(), 0.07)


def test_a_peak_that_all_share_comes_back_although_it_was_seen_once(make_shop):
    shop = make_shop("MS", length=18, horizon=6)
    shop.truth *= 1 + 2 * (shop.dates.month == 12)
    np.testing.assert_allclose(shop.items(shop.fit().predict())[:, -1], shop.truth[:, -1], rtol=0.2)


@pytest.mark.parametrize(("freq", "length"), [("D", 1230), ("W-MON", 176), ("MS", 52)])
def test_a_summer_item_comes_back_at_its_level(make_shop, freq, length):
    shop = make_shop(freq, length=length, horizon={"D": 56}.get(freq))
    shop.truth[0] *= shop.dates.month.isin([6, 7, 8])
    mean, truth, dates = shop.items(shop.fit().predict())[0], shop.truth[0, shop.length :], shop.dates[shop.length :]
    # No earlier year can tell on which side of the opening its first week lies.
    known = (dates.month != 6) | (dates.day > 6) | (freq != "W-MON")
    np.testing.assert_allclose(mean[known], truth[known], rtol=0.08)


def test_a_stray_date_in_a_long_gap_does_not_set_the_level(make_shop):
    shop = make_shop("D", length=500)
    sales = shop.sales()
    sales[0, 250:] = np.nan
    sales[0, 400] = 1
    wide = shop.panel()
    wide.values[-12, 250:] = wide.values.new_tensor(sales[0, 250:500])
    assert shop.error(htsdl.Pipeline(14, reconciler="bottom_up").fit(wide).predict(), 0) < 0.25


@pytest.mark.parametrize("hour", [0, 12, 17])
def test_nightly_zeros_do_not_depend_on_where_the_history_ends(make_shop, hour):
    shop = make_shop("h", length=24 * 42 + hour, horizon=168)
    shop.truth *= (shop.dates.hour >= 9) & (shop.dates.hour < 17)
    assert shop.error(shop.fit().predict()) < 0.03


def test_a_series_with_only_future_rows_is_forecast_from_its_siblings(make_shop):
    shop = make_shop("MS")
    shop.truth[:4] = shop.truth[1]
    sales = shop.sales()
    sales[0] = np.nan
    check(shop, shop.fit(sales, promo=np.arange(72) % 7 == 0).predict(), 0.08)


@pytest.mark.parametrize(("rate", "lumps"), [(0.05, 0), (0.2, 1), (None, 1)], ids=["slow", "lumpy", "skewed"])
def test_means_are_not_medians(make_shop, rate, lumps):
    shop = make_shop("D", count=900 if rate else 300, length=200, horizon=7)
    often = shop.rng.poisson(rate, shop.truth.shape) if rate else 1
    sales = often * shop.rng.lognormal(-(lumps**2) / 2, lumps, shop.truth.shape)

    def bias(**options):
        model = htsdl.Pipeline(7, clusterer="none", forecaster=Blend(True, **options), reconciler="bottom_up")
        return shop.items(model.fit(shop.panel(sales)).predict()).mean() / (rate or 1) - 1

    assert abs(corrected := bias()) < 0.05
    assert rate or bias(combiner=Combiner(bias=None)) < corrected - 0.03


@pytest.mark.parametrize(("freq", "length", "horizon"), [("D", 1450, 56), ("W-MON", 210, 13)])
@pytest.mark.parametrize("factor", [0.3, 2.5])
def test_a_lockdown_or_a_boom_that_all_series_shared_does_not_come_back(make_shop, freq, length, horizon, factor):
    shop = make_shop(freq, length=length, horizon=horizon, end="2021-05-24")
    shop.truth *= 1 + 0.2 * np.cos(shop.dates.dayofyear.to_numpy() / 58.13)
    struck = (shop.dates >= "2020-03-16") & (shop.dates < "2020-06-01")
    assert shop.error(shop.fit(shop.sales() * np.where(struck, factor, 1)).predict()) < 0.05
