import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.cli.main import main
from htsdl.errors import HtsdlError
from htsdl.reconciliation.kalman.reconciler import Kalman

DATES = ["2024-10-01", "2024-11-01", "2024-12-01"]
NORTH, NORTH_A = 1, 3


def sales():
    dates = pd.date_range("2019-01-01", "2024-09-01", freq="MS")
    table = pd.MultiIndex.from_product([["north", "south"], ["a", "b"], dates]).to_frame(
        False, ["region", "store", "date"]
    )
    walks = np.random.default_rng(0).normal(size=(4, len(dates))).cumsum(1)
    return table.assign(units=(np.array([[30], [100], [100], [100]]) + np.array([[2], [1], [2], [2]]) * walks).ravel())


def fit(reconciler):
    panel = htsdl.read(sales(), "region/store", "date", "units")
    return htsdl.Pipeline(3, clusterer="none", forecaster="naive", adapter="mix", reconciler=reconciler).fit(panel)


@pytest.fixture(scope="module", params=["kalman", "mint_shrink"])
def model(request):
    return fit(request.param)


def plan(*rows):
    return pd.DataFrame(rows, columns=["unique_id", "date", "value", "sd"][: len(rows[0])])


def adds_up(forecast, values):
    torch.testing.assert_close(values, forecast.hierarchy.aggregate(values[..., 3:, :]), rtol=1e-9, atol=1e-9)


def test_a_pin_holds_carries_forward_and_bends_the_past_only_if_smoothed(model):
    plain = model.predict()
    target = float(plain.mean[0, 1]) + 20
    forecast = model.predict(overrides=plan(("total", DATES[1], target)))
    assert forecast.mean[0, 1] == target
    adds_up(forecast, forecast.mean)
    torch.testing.assert_close(forecast.columns["moved"], forecast.mean - plain.mean)
    # A random walk keeps a change, and is half way there after one step of two.
    np.testing.assert_allclose(forecast.columns["moved"][0], [0, 20, 20], atol=1e-8)
    smoothed = model.predict(overrides=plan(("total", DATES[1], target)), smooth=True)
    np.testing.assert_allclose(smoothed.columns["moved"][0], [10, 20, 20], atol=1e-8)
    assert not model.predict().columns


def test_rows_of_the_forecast_itself_move_nothing(model):
    assert not model.predict(overrides=model.predict().to_frame()).columns["moved"].any()


def test_intervals_reflect_the_pin(model):
    plain, forecast = model.predict(), model.predict(overrides=plan(("total", DATES[1], 340)))
    assert (forecast.quantiles([0.1, 0.9])[0, 1] == 340).all()
    width, before = (each.quantiles([0.1, 0.9]).diff()[0, :, 0] for each in (forecast, plain))
    assert 0.8 < width[0] / before[0] < 1.2 and 0 < width[2] < 0.8 * before[2]
    adds_up(forecast, forecast.sample(20, "bootstrap"))


def test_a_pin_as_uncertain_as_the_forecast_moves_it_half_way(model):
    plain = model.predict()
    sd = float(plain.quantiles([0.158655, 0.841345])[NORTH, 2].diff()) / 2
    forecast = model.predict(overrides=plan(("north", DATES[2], float(plain.mean[NORTH, 2]) + 8, sd)))
    assert float(forecast.columns["moved"][NORTH, 2]) == pytest.approx(4)
    assert float(forecast.sample(2000)[:, NORTH, 2].std()) == pytest.approx(sd / 2**0.5, rel=0.15)


def test_pins_survive_the_floor(model):
    forecast = model.predict(overrides=plan(("total", DATES[0], 90), ("north", DATES[0], 15), ("south", DATES[1], 0)))
    for values in (forecast.mean, forecast.sample(50)):
        adds_up(forecast, values)
        assert values.min() == 0 and (values[..., 0, 0] == 90).all() and (values[..., NORTH, 0] == 15).all()
    assert forecast.mean[NORTH_A, 0] == 0
    returns = model.predict(overrides=plan(("north/a", DATES[0], -5)))
    assert returns.mean[NORTH_A, 0] == -5 and returns.mean[3:, 1:].min() >= 0
    adds_up(returns, returns.mean)


def test_top_down_nodes_stay_unless_a_pin_needs_them():
    model = fit(Kalman(types={"north": "top_down"}))
    moved = model.predict(overrides=plan(("total", DATES[2], 400))).columns["moved"]
    assert moved[NORTH].abs().max() < 1e-9 and moved[0, 2] > 0
    crowded = model.predict(overrides=plan(("total", DATES[2], 50)))
    assert crowded.mean[0, 2] == 50 and crowded.mean.min() >= 0
    adds_up(crowded, crowded.mean)


def test_the_filters_own_intervals_are_narrower():
    model = fit("kalman")
    own, usual = (
        each.quantiles([0.1, 0.9]).diff()[0] for each in (model.reconciled(Kalman(intervals="filter")), model.predict())
    )
    assert (own < 0.8 * usual).all()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("west", DATES[0], 1)], "lacks.*west"),
        ([("north", "2025-01-01", 1)], "outside the horizon: north on 2025-01-01.*2024-10-01 to 2024-12-01"),
        ([("north", "2024-09-01", 1)], "outside the horizon"),
        ([("north", "2024-10-15", 1)], "2024-10-15"),
        ([("north", DATES[0], 1), ("north", DATES[0], 2)], "north"),
        ([("north", DATES[0], 1, -1)], "sd is negative"),
        ([("north", DATES[0], None, 1), ("south", DATES[0], 2, 1)], "without a finite value: north"),
        (
            [("total", DATES[1], 300), ("north", DATES[1], 100), ("south", DATES[1], 150), ("north/a", DATES[1], 9)],
            "total = 300, north = 100, south = 150 on 2024-11-01 contradict.*total 250",
        ),
        (
            [("north", DATES[0], 100), ("north/a", DATES[0], 120), ("south", DATES[0], 150)],
            "north = 100, north/a = 120 on 2024-10-01 contradict",
        ),
    ],
)
def test_bad_overrides_are_named(model, rows, message):
    with pytest.raises(HtsdlError, match=message):
        model.predict(overrides=plan(*rows))


@pytest.mark.parametrize("table", [{"value": [9], "stdev": [1]}, {"value": [9], "regoin": ["north"]}])
def test_a_misspelt_column_is_not_passed_over(model, table):
    with pytest.raises(HtsdlError, match="stdev|regoin"):
        model.predict(overrides=pd.DataFrame({"date": DATES[:1], **table}))


def test_too_large_a_hierarchy_is_refused_before_any_fit():
    class Unreached:
        def fit(self, panel, runtime):
            raise AssertionError

    pipeline = htsdl.Pipeline(3, clusterer=Unreached(), reconciler=Kalman(limit=8))
    with pytest.raises(HtsdlError, match="9 constraints.*mint_shrink"):
        pipeline.fit(htsdl.read(sales(), "region/store", "date", "units"))


def test_a_saved_model_gives_the_same_scenario_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sales().to_csv("sales.csv", index=False)
    (tmp_path / "plan.csv").write_text("region,store,date,value,sd\n,,2024-12-01,400,\nsouth,a,2024-11-01,120,2\n")
    keys = ["data.path=sales.csv", "data.structure=region/store", "horizon=3", "forecaster=dlm", "reconciler=kalman"]
    scenario = ["overrides=plan.csv", "smooth=true"]
    assert main(["forecast", *keys, "reconciler.types={north:top_down}", *scenario, "out=first"]) == 0
    assert main(["predict", "model=first/model", *scenario, "out=second"]) == 0
    first, second = (pd.read_csv(f"{folder}/forecast.csv") for folder in ("first", "second"))
    pd.testing.assert_frame_equal(first, second)
    assert first.loc[2, ["mean", "q0.1", "q0.9"]].tolist() == [400] * 3 and first.loc[0, "moved"] > 0
