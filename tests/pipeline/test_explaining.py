"""Effects, explanations and alerts, from accounts that are built by hand."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.data.calendar import Calendar
from htsdl.data.panel import Covariate, Panel
from htsdl.forecasting.account import Account, Events, Response
from htsdl.hierarchy.formula import parse_structure
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.pipeline.explaining.alerts import find_alerts
from htsdl.pipeline.explaining.effects import effects_table

SIZES = torch.tensor([10.0, 30.0, 100.0, 300.0, 50.0], dtype=torch.float64)
IDS = ["n/a", "n/b", "s/c", "s/d", "w/e"]
LENGTH, HORIZON = 700, 7
PLAIN = {"clusterer": "none", "forecaster": "seasonal_naive", "adapter": "mix"}


def panel_of(bottom, names=("region", "shop")):
    keys = pd.DataFrame([each.split("/") for each in IDS], columns=names)
    hierarchy = Hierarchy.from_keys(keys, parse_structure("/".join(names)))
    return Panel.from_bottom(hierarchy, Calendar("2023-01-01", "D", 7, (7, 365.25)), bottom)


@pytest.fixture(scope="module")
def bottom():
    return SIZES[:, None] * torch.from_numpy(np.random.default_rng(0).normal(1, 0.05, (5, LENGTH)))


@pytest.fixture(scope="module")
def plain(bottom):
    return htsdl.Pipeline(HORIZON, **PLAIN).fit(panel_of(bottom)).predict()


def accounted(forecast, *events, **parts):
    return replace(forecast, base=replace(forecast.base, account=Account(SIZES, events=events, **parts)))


def event(kind, *rows, driver=None):
    """From each event's series, its age in steps and its size."""
    series, age, size = np.array(rows, dtype=float).T
    return Events(kind, series.astype(int), LENGTH - age.astype(int), size, driver)


def flagged(forecast):
    return list(forecast.alerts()[["unique_id", "alert"]].itertuples(index=False, name=None))


def test_a_parents_effect_is_its_childrens_weighted_by_size(plain):
    nan = torch.nan
    responses = (
        Response("price", None, "elasticity", torch.tensor([-1.0, -2.0, -3.0, nan, 0.0])),
        Response("event", "Fair", "uplift", torch.tensor([0.5, 1.0, nan, nan, nan])),
    )
    table = effects_table(plain.hierarchy, Account(SIZES, responses=responses))
    assert list(table) == ["region", "shop", "unique_id", "driver", "value", "kind", "effect"]
    price, fair = (table[table["driver"] == name].set_index("unique_id") for name in ("price", "event"))
    expected = {"total": -370 / 190, "n": -70 / 40, "s": -3, "w": 0, "n/a": -1, "n/b": -2, "s/c": -3, "w/e": 0}
    assert price["effect"].to_dict() == pytest.approx(expected)
    assert fair["effect"].to_dict() == pytest.approx({"total": 35 / 40, "n": 35 / 40, "n/a": 0.5, "n/b": 1})
    assert set(zip(table["value"], table["kind"])) == {(None, "elasticity"), ("Fair", "uplift")}
    idle = effects_table(plain.hierarchy, Account(SIZES * torch.tensor([0, 0, 1, 1, 1]), responses=responses[1:]))
    assert idle["effect"].tolist() == pytest.approx([0.75, 0.75, 0.5, 1])


@pytest.mark.parametrize("reconciler", ["mint_shrink", "none"])
def test_the_parts_sum_to_the_mean_and_to_their_parents(bottom, reconciler):
    model = htsdl.Pipeline(HORIZON, **PLAIN | {"forecaster": "ets"}, reconciler=reconciler)
    model.fit(panel_of(bottom[:, -60:], ("season", "shop")))
    pins = pd.DataFrame({"unique_id": ["s"], "ds": model.predict().dates[:1], "value": [500.0]})
    forecast = model.predict(overrides=pins if reconciler != "none" else None)
    season, promo, mean, clash = torch.from_numpy(np.random.default_rng(1).normal(size=(4, 5, HORIZON)))
    covariates = {"promo": promo, "mean": mean, "covariate_mean": clash}
    table = accounted(
        forecast, parts={"season": season, "holidays": season * torch.nan}, covariates=covariates
    ).explain()

    parts = [
        "baseline",
        "season",
        "holidays",
        "promo",
        "covariate_covariate_mean",
        "covariate_mean",
        "network",
        "reconciliation",
    ]
    assert list(table) == ["key_season", "shop", "unique_id", "ds", "mean", *parts]
    pd.testing.assert_frame_equal(
        table[["unique_id", "ds", "mean"]], forecast.to_frame([])[["unique_id", "ds", "mean"]]
    )
    np.testing.assert_allclose(table[parts].sum(axis=1), table["mean"], rtol=1e-13)
    leaves = table.dropna(subset="shop")
    np.testing.assert_array_equal(
        leaves[["season", *parts[3:6]]], torch.stack([season, promo, mean, clash], -1).flatten(0, 1)
    )
    np.testing.assert_allclose(leaves["reconciliation"], (forecast.mean - forecast.base.mean)[-5:].ravel())
    adding = parts if reconciler != "none" else parts[:-1]
    regions = table[table["unique_id"].isin(["n", "s", "w"])]
    np.testing.assert_allclose(leaves.groupby(["key_season", "ds"])[adding].sum(), regions[adding], atol=1e-10)


def test_without_an_account_all_is_baseline_and_launches_are_still_told(bottom):
    values = bottom.clone()
    values[1, :-20], values[2, :-200] = torch.nan, torch.nan
    panel = replace(panel_of(values), covariates={"heat": Covariate(torch.ones(5, LENGTH + HORIZON))})
    model = htsdl.Pipeline(HORIZON, **PLAIN, reconciler="bottom_up").fit(panel)
    table = model.predict().explain()
    np.testing.assert_allclose(table["baseline"], table["mean"])
    assert not table[["season", "holidays", "heat", "network"]].any(axis=None)
    assert model.effects().empty and list(model.effects())[-4:] == ["driver", "value", "kind", "effect"]
    assert flagged(model.predict()) == [("n/b", "new")]


def test_a_temporal_forecast_explains_its_finest_span(bottom):
    @dataclass
    class Adapter:
        """Passes the forecast on, with an account."""

        barycenters: bool = False

        def fit(self, means, forecast):
            season = torch.arange(forecast.mean.shape[1]).double().expand(5, -1)
            return replace(forecast, account=Account(SIZES, {"season": season}))

        adapt = fit

    model = htsdl.Pipeline(10, **PLAIN | {"adapter": Adapter()}, temporal=[1, 7]).fit(panel_of(bottom[:, -70:]))
    table = model.predict().explain()
    assert table["season"][:10].tolist() == list(range(0, 50, 5)) and len(table) == 9 * 10
    assert model.predict().alerts().empty
    with pytest.raises(htsdl.HtsdlError, match="whole forecast"):
        model.predict().spans[7].alerts()


def test_alerts_come_largest_first_and_say_what_was_done(plain, bottom):
    values = bottom.clone()
    values[4, [-30, -10]] = torch.tensor([5000.0, 400.0]).double()
    names = Covariate(torch.zeros(5, LENGTH + HORIZON), kind="text", labels=("", "Derby"))
    forecast = accounted(
        replace(plain, panel=replace(panel_of(values), covariates={"event": names})),
        event("new", (0, 3, 3)),
        event("ended", (1, 100, 900)),
        event("level_shift", (2, 70, 2.0)),
        event("outlier", (4, 10, 49), (4, 30, 51)),
        event("unseen_driver", (3, -2, 1), driver="event"),
    )
    table = forecast.alerts()
    assert list(table) == ["region", "shop", "unique_id", "alert", "detail"]
    expected = [
        ("n/b", "ended", "silent since 2024-08-23, after about 900 per day. The model takes it as ended"),
        ("s/d", "unseen_driver", "On 2024-12-03, 'event' is 'Derby', which the model has never seen"),
        ("s/c", "level_shift", "rose by 100% on 2024-09-22"),
        (
            "w/e",
            "outlier",
            "5,000 on 2024-11-01 looks like a one-off. The model used 51 in its place, and did the like on 1 ",
        ),
        ("n/a", "new", "started on 2024-11-28, so its level comes from 3 values"),
    ]
    assert flagged(forecast) == [row[:2] for row in expected]
    for detail, (_, _, words) in zip(table["detail"], expected):
        assert words in detail


def test_what_no_longer_matters_stays_out(plain, bottom):
    values = bottom.clone()
    values[3, -600], values[4, -200] = 1e6, 150.0
    old = event("new", (0, 120, 120)), event("ended", (1, 400, 30)), event("level_shift", (2, 250, 2.0), (3, 20, 1.05))
    outliers = event("outlier", (3, 600, 300), (4, 200, 50))
    assert flagged(accounted(replace(plain, panel=panel_of(values)), *old, outliers)) == []


def test_a_parent_shares_what_all_its_series_have(plain):
    forecast = accounted(plain, event("ended", (0, 50, 10), (1, 40, 30), (2, 30, 100), (4, 30, 50)))
    assert [node for node, _ in flagged(forecast)] == ["s/c", "w/e", "n", "n/b", "n/a"]
    assert forecast.alerts()["detail"][2] == "All its 2 series have ended, and are forecast at zero."


@pytest.mark.parametrize(("factor", "word"), [(1.7, "more"), (0.5, "less"), (1.3, None), (0.8, None)])
def test_an_unusual_forecast_names_its_cause(plain, factor, word):
    change = torch.zeros(5, HORIZON, dtype=torch.float64)
    change[4] = 50 * (factor - 1)
    mean = plain.base.mean + plain.hierarchy.aggregate(change)
    overridden = replace(plain, mean=mean)
    promoted = accounted(replace(overridden, base=replace(plain.base, mean=mean)), covariates={"promo": change})
    for forecast, cause in ((overridden, "override"), (promoted, "down to 'promo'")):
        assert flagged(forecast) == ([("w/e", "unusual_forecast")] if word else [])
        assert all(cause in detail and f"averaged {word} than" in detail for detail in forecast.alerts()["detail"])
    assert [alert for _, alert in flagged(accounted(overridden, event("level_shift", (4, 3, factor))))] == [
        "level_shift"
    ]


def test_a_parent_that_is_unusual_through_one_series_only_repeats_it(plain):
    def repeated(*factors):
        mean = plain.hierarchy.aggregate(plain.mean[-5:] * torch.tensor(factors)[:, None])
        found = find_alerts(plain.panel, mean, plain.base)
        return dict(zip(plain.hierarchy.ids[found["node"]], found["repeated"]))

    assert repeated(1, 3, 1, 1, 1) == {"n": True, "n/b": False}
    assert repeated(3, 3, 1, 1, 1) == {"n": False, "n/b": False, "n/a": False}


@pytest.mark.parametrize(
    ("freq", "season", "length", "horizon"), [("D", 7, 200, 14), ("MS", 12, 48, 1), ("h", 24, 400, 24)]
)
def test_clean_data_raises_few_alerts(freq, season, length, horizon):
    rng, count = np.random.default_rng(0), 150
    shape = 1 + 0.4 * np.sin(2 * np.pi * np.arange(length) / season)
    values = rng.poisson(np.geomspace(0.1, 300, count)[:, None] * shape)
    keys = pd.DataFrame({"group": np.arange(count) % 10, "item": np.arange(count)}).astype(str)
    hierarchy = Hierarchy.from_keys(keys, parse_structure("group/item"))
    panel = Panel.from_bottom(hierarchy, Calendar("2021-01-01", freq, season, (season,)), torch.from_numpy(values))
    assert htsdl.Pipeline(horizon).fit(panel).predict().alerts()["unique_id"].nunique() < 0.02 * count


def test_the_default_tells_of_what_was_planted():
    rng, weeks = np.random.default_rng(0), pd.date_range("2021-01-04", periods=168, freq="W-MON")
    table = pd.MultiIndex.from_product([range(12), weeks], names=["item", "ds"]).to_frame(index=False)
    item, step = table["item"], np.tile(np.arange(168), 12)
    table["price"] = rng.choice([2.0, 2.0, 1.6], len(table))
    table["event"] = np.select([(item == 4) & (step == 163), step % 11 == 0], ["Derby", "Fair"], "")
    mean = (400 - 20 * item) * (table["price"] / 2) ** -2 * np.where(table["event"] == "Fair", 1.5, 1)
    planted = [step >= 160, (item == 1) & (step >= 134), (item == 2) & (step >= 148), (item == 3) & (step == 140)]
    table["y"] = rng.poisson(mean) * np.select(planted, [np.nan, 0, 2, 100], 1)
    panel = htsdl.read(table[(item != 0) | (step >= 156)], "item", covariates=["price", "event"])
    model = htsdl.Pipeline(8).fit(panel)

    assert sorted(flagged(model.predict())) == list(
        zip("01234", ["new", "ended", "level_shift", "outlier", "unseen_driver"])
    )
    total = model.effects().query("unique_id == 'total' and value != 'Derby'")
    assert dict(zip(total["kind"], total["effect"])) == pytest.approx({"elasticity": -2, "uplift": 0.5}, rel=0.1)
    rows = model.predict().explain().query("unique_id == '7'")
    cheap = table["price"][(item == 7) & (step >= 160)].to_numpy() < 2
    assert rows["price"][cheap].mean() - rows["price"][~cheap].mean() == pytest.approx(260 * 0.5625, rel=0.15)
