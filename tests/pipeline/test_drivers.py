"""Drivers through a saved model, newer data, backtests and temporal hierarchies."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.cli.main import main

MODELS = Path(__file__).with_name("models")
RECORD = runpy.run_path(str(MODELS / "record.py"))
DRIVERS = ["price", "event"]


@pytest.fixture(scope="module")
def plan():
    """Four shops over 140 days and 7 of plans, whose sales have a price elasticity of -2."""
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=147)
    table = pd.MultiIndex.from_product([list("abcd"), days], names=["shop", "date"]).to_frame(index=False)
    table["land"] = np.where(table["shop"] < "c", "DE-BY", "DE-HH")
    table["price"] = np.where(table["date"] < days[140], rng.choice([4.0, 4.0, 3.0], len(table)), 4.0)
    table["event"] = np.where(table["date"].dt.day == 22, "Fair", "")
    table["units"] = rng.poisson(1600 * table["price"] ** -2).astype(float)
    return table.assign(units=table["units"].where(table["date"] < days[140]))


def panel_of(table, covariates=DRIVERS, **options):
    return htsdl.read(table, "shop", "date", "units", covariates=covariates, **options)


@pytest.mark.parametrize("temporal", [None, [1, 7]])
def test_a_saved_model_reads_newer_data_in_its_own_terms(plan, tmp_path, temporal):
    model = htsdl.Pipeline(7, temporal=temporal).fit(panel_of(plan, holidays="land"))
    model.save(tmp_path)
    loaded = htsdl.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.panel_.holidays.days, model.panel_.holidays.days)
    forecast = loaded.predict(panel_of(plan, {"event": "max", "price": ["number", "min"]}))
    assert forecast.panel.holidays.codes == ("DE-BY", "DE-HH") and forecast.panel.covariates["price"].kind == "price"
    torch.testing.assert_close(forecast.mean, model.predict().mean)
    with pytest.raises(htsdl.HtsdlError, match="lacks 'price', 'event'"):
        loaded.predict(panel_of(plan.dropna(), None))


def test_a_backtest_keeps_the_drivers(plan):
    last = htsdl.backtest(htsdl.Pipeline(7), panel_of(plan, holidays="land"), 1).last
    assert last.panel.holidays.codes == ("DE-BY", "DE-HH") and last.panel.covariates["event"].labels == ("", "Fair")


def test_predict_answers_what_if_with_the_kinds_of_the_fit(plan, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plan.to_csv("plan.csv", index=False)
    keys = ["data.structure=shop", "data.covariates=[price,event]", "data.holidays=land", "horizon=7", "report=false"]
    assert main(["forecast", "data.path=plan.csv", *keys, "out=fit"]) == 0
    cut = plan["units"].isna() & (plan["shop"] == "a")
    plan.assign(price=plan["price"].mask(cut, 3.0)).to_csv("cheaper.csv", index=False)
    capsys.readouterr()
    assert main(["predict", "model=fit", "data.path=cheaper.csv", "out=cheaper"]) == 0
    assert "as a price" not in capsys.readouterr().err
    before, after = (
        pd.read_csv(f"{out}/forecast.csv").groupby("unique_id")["mean"].sum() for out in ("fit", "cheaper")
    )
    assert after["a"] / before["a"] == pytest.approx(16 / 9, rel=0.12)
    assert after["d"] / before["d"] == pytest.approx(1, rel=0.1)


def test_a_model_of_format_1_forecasts_as_it_did_on_newly_read_data():
    model, rows = htsdl.load(MODELS / "format-1-daily"), RECORD["table"]("D", 780, 9, RECORD["days"], 14)
    expected = pd.read_csv(MODELS / "format-1-daily/expected.csv")
    launch = rows[(rows["item"] == "i0") & rows["y"].isna()].assign(item="i9")
    panel = RECORD["read"](pd.concat([rows, launch]), covariates=["promo", "price"], holidays="DE")
    pd.testing.assert_frame_equal(
        model.predict(panel).to_frame([0.9])[["unique_id", "mean", "q0.9"]],
        expected[["unique_id", "mean", "q0.9"]],
        rtol=1e-4,
    )
    assert model.predict(RECORD["read"](rows[rows["ds"] < "2022-02-01"])).mean.isfinite().all()
