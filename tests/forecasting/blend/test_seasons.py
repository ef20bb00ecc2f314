"""Planted cycles are found, from the least history that shows them."""

import holidays
import numpy as np
import pandas as pd
import pytest

import htsdl
from htsdl.forecasting.blend.combiner import Combiner
from htsdl.forecasting.blend.forecaster import Blend
from htsdl.forecasting.blend.seasons.cycles import Cycles
from htsdl.forecasting.blend.seasons.profiles import Seasons


def commuters(make_shop, freq, days, days_off=()):
    """Two rush hours on working days and one slow swell on the others. The history ends on a Sunday night."""
    shop, steps = make_shop("h"), pd.Timedelta(days=1) // pd.Timedelta(freq)
    shop.dates, shop.horizon = pd.date_range(end="2023-05-31", periods=days * steps + 1, freq=freq)[:-1], 2 * steps
    hour = shop.dates.hour.to_numpy() + shop.dates.minute.to_numpy() / 60
    off = (shop.dates.dayofweek > 4) | shop.dates.normalize().isin(pd.to_datetime(days_off))
    rush = 2 * np.exp(-((hour - 8) ** 2) / 2) + 2 * np.exp(-((hour - 17) ** 2) / 3)
    shop.truth = shop.truth[:6, :1] * (0.2 + np.where(off, np.exp(-((hour - 14) ** 2) / 20), rush))
    return shop


@pytest.mark.parametrize("freq", ["1h", "15min"])
def test_sundays_shape_is_not_carried_into_the_week(make_shop, freq):
    shop = commuters(make_shop, freq, 60)
    assert shop.error(shop.fit().predict()) < 0.05


def test_a_holiday_has_hours_of_its_own(make_shop):
    shop = commuters(make_shop, "1h", 500, list(holidays.country_holidays("US", years=[2022, 2023])))
    assert shop.error(shop.fit(holidays="US").predict()) < 0.04


@pytest.mark.parametrize(("freq", "length"), [("MS", 12), ("MS", 14), ("QS", 4), ("D", 7)])
def test_one_cycle_gives_most_of_the_season(make_shop, freq, length):
    shop = make_shop(freq, length=length)
    ahead = shop.truth[:, length:]
    flat = np.abs(ahead - ahead.mean(1, keepdims=True)).sum() / ahead.sum()
    assert shop.error(shop.fit(shop.sales(0.02)).predict()) < 0.5 * flat


@pytest.mark.parametrize(("freq", "length", "horizon"), [("D", 420, 60), ("W-MON", 62, 12)])
def test_a_year_and_two_months_show_christmas(make_shop, freq, length, horizon):
    shop = make_shop(freq, length=length, horizon=horizon, end="2023-12-25")
    day = shop.dates.dayofyear.to_numpy()
    shop.truth *= 1 + 0.4 * np.sin(day / 58.1) + np.exp(-((day - 350) ** 2) / 200)
    assert shop.error(shop.fit().predict()) < 0.1


def test_last_years_noise_is_no_season(make_shop):
    moved, weeks_only = [], Blend(combiner=Combiner(seasons=Seasons(cycles=Cycles(longest=7))))
    for seed in range(4):
        shop = make_shop("D", seed, length=420, horizon=28)
        panel = shop.panel(shop.rng.poisson(np.linspace(0.3, 1, 12)[:, None], shop.truth.shape) * 1.0)
        found = [shop.items(htsdl.Pipeline(28, forecaster=each).fit(panel).predict()) for each in (Blend(), weeks_only)]
        moved.append(np.abs(found[0] - found[1]).sum() / found[1].sum())
    assert np.mean(moved) < 0.05


def test_steady_small_counts_are_forecast_near_their_rate(make_shop):
    shop = make_shop("D", length=420, horizon=28)
    shop.truth[:] = np.linspace(0.3, 1, 12)[:, None]
    assert shop.error(shop.fit(shop.rng.poisson(shop.truth) * 1.0).predict()) < 0.15
