from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.cli.main import main
from htsdl.data.panel import Covariate
from htsdl.errors import HtsdlError
from htsdl.experiments.temporal_study import TemporalStudy
from htsdl.hierarchy.temporal import block_sums
from htsdl.pipeline.backtest import backtest
from htsdl.pipeline.parts import names
from htsdl.runtime.settings import Runtime

FAST = {"clusterer": "none", "forecaster": "ets"}


@pytest.fixture(scope="module")
def table():
    index = pd.MultiIndex.from_product(
        [["n", "s"], ["a", "b", "c"], pd.date_range("2000-01-01", periods=98, freq="MS")]
    )
    table = index.to_frame(index=False, name=["store", "dept", "ds"])
    table["y"] = np.random.default_rng(0).gamma(30 + 10 * (table["ds"].dt.month > 9))
    return table


@pytest.fixture(scope="module")
def panel(table):
    return htsdl.read(table, structure="store/dept")


@pytest.fixture(scope="module")
def model(panel):
    return htsdl.Pipeline(12, temporal=[1, 2, 3, 6], **FAST).fit(panel)


def assert_coherent(forecast):
    hierarchy = forecast.hierarchy
    for span, each in forecast.spans.items():
        expected = hierarchy.aggregate(block_sums(forecast.mean[hierarchy.n_upper :], span))
        torch.testing.assert_close(each.mean, expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("reconciler", sorted(set(names("reconciler")) - {"none"}))
def test_every_reconciler_adds_up_both_ways_with_intervals(model, reconciler):
    forecast = model.reconciled(reconciler)
    assert_coherent(forecast)
    frame = forecast.to_frame([0.1, 0.9])
    assert frame.groupby("span").size().to_dict() == {1: 108, 2: 54, 3: 36, 6: 18}
    assert ((frame["q0.1"] < frame["mean"]) & (frame["mean"] < frame["q0.9"])).all()
    paths = forecast.sample(3)
    torch.testing.assert_close(forecast.spans[3].sample(3), block_sums(forecast.hierarchy.aggregate(paths[:, 3:]), 3))


@pytest.mark.parametrize("reconciler", ["ols", "wls_struct"])
def test_two_steps_equal_the_dense_joint_solution(model, reconciler):
    forecast = model.reconciled(reconciler)
    summing = np.kron(forecast.hierarchy.summing_matrix.toarray(), htsdl.Hierarchy.temporal(6).summing_matrix.toarray())
    base = torch.cat([each.base.mean[:, : 6 // span] for span, each in forecast.spans.items()], 1).flatten().numpy()
    weight = summing.sum(1) ** (-0.5 if reconciler == "wls_struct" else 0)
    expected = np.linalg.lstsq(summing * weight[:, None], base * weight, rcond=None)[0]
    np.testing.assert_allclose(forecast.mean[3:, :6].flatten(), expected, rtol=1e-9)


def test_what_each_method_keeps(model):
    assert all(torch.equal(each.mean, each.base.mean) for each in model.reconciled("none").spans.values())
    top = model.reconciled("top_down").spans[6]
    torch.testing.assert_close(top.mean[0], top.base.mean[0])
    middle = model.reconciled(replace(htsdl.Pipeline(1, reconciler="middle_out").reconciler, level="span_2")).spans[2]
    torch.testing.assert_close(middle.mean[1:3], middle.base.mean[1:3])
    sparse = model.reconciled("sparse_fused")
    assert 0 < (kept := int(sparse.unadjusted.sum())) < 72
    assert f"{kept} of 72" in sparse.summary()


def test_a_horizon_inside_a_cycle_is_cut(model, panel, caplog):
    cut = replace(model, horizon=8).fit(panel).predict()
    assert "12 steps are forecast and then cut" in caplog.text
    assert torch.equal(cut.mean, model.predict().mean[:, :8])
    assert {span: len(each.dates) for span, each in cut.spans.items()} == {6: 1, 3: 2, 2: 4, 1: 8}
    assert list(cut.spans[3].dates) == list(pd.to_datetime(["2008-03-01", "2008-06-01"]))
    assert len(replace(model, horizon=2).fit(panel).predict().to_frame()) == 27


def test_a_saved_model_forecasts_newer_and_untidy_data(table, tmp_path):
    early = htsdl.read(table[(table["ds"] < "2007-08") & (table["dept"] != "c")], structure="store/dept")
    fitted = htsdl.Pipeline(4, temporal=4, reconciler="sparse_fused").fit(early)
    fitted.save(tmp_path / "model")
    loaded = htsdl.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict().to_frame(), fitted.predict().to_frame())
    untidy = table.assign(y=table["y"].mask(table.index % 17 == 5) * (table["dept"] != "a"))
    newer = htsdl.read(untidy[(table["dept"] != "c") | (table["ds"] > "2007-11")], structure="store/dept")
    for forecast in (loaded.predict(newer), htsdl.Pipeline(4, temporal=4).fit(newer).predict()):
        assert_coherent(forecast)
        assert np.isfinite(forecast.to_frame()[["mean", "q0.1", "q0.9"]]).all(axis=None)


def test_covariates_need_only_reach_the_horizon(panel):
    driven = replace(panel, covariates={"price": Covariate(torch.rand(6, panel.length + 3).double())})
    assert_coherent(htsdl.Pipeline(3, temporal=[4]).fit(driven).predict())


def test_overrides_reach_every_span(model):
    pinned = model.predict(overrides=pd.DataFrame({"unique_id": ["n"], "ds": ["2008-04-01"], "value": [500.0]}))
    assert pinned.mean[1, 1] == pytest.approx(500)
    assert_coherent(pinned)
    assert (pinned.to_frame().query("span == 6 and unique_id == 'n'")["q0.1"].iloc[0]) > 800


def test_the_default_follows_the_day_and_the_week():
    dates = pd.date_range("2024-01-01", periods=48 * 40, freq="30min")
    shape = (2 + np.sin(np.arange(48 * 41) * np.pi / 24)) * np.where(np.arange(48 * 41) // 48 % 7 > 4, 2, 1)
    noisy = shape[:-48] * np.random.default_rng(0).gamma(100, 0.01, len(dates))
    panel = htsdl.read(pd.DataFrame({"meter": "a", "ds": dates, "y": noisy}), structure=[], per="meter")
    forecast = htsdl.Pipeline(48, temporal=[1, 2, 48]).fit(panel).predict()
    assert np.abs(forecast.mean[0].numpy() / shape[-48:] - 1).mean() < 0.1


def test_backtest_scores_skill_and_intervals_by_span(model, panel):
    result = backtest(replace(model, horizon=6), panel, windows=3, compare=["none", "bottom_up"])
    scores, rows = result.by_span.set_index(["method", "span"]), result.forecasts.query("span == 3")
    own, base = (
        np.square(rows["actual"] - rows[name]).groupby(rows["unique_id"]).sum() for name in ("mean", "mean_none")
    )
    skill = 100 * (1 - own / base)
    assert scores.loc[("htsdl", 3), "skill"] == pytest.approx(skill.mean())
    assert scores.loc[("htsdl", 3), "standard_error"] == pytest.approx(skill.std(ddof=0) / 3, rel=0.1)
    assert (scores.loc["none", "skill"] == 0).all() and scores.loc[("none", 1), "coherency_error"] == 0
    assert (scores.loc["none", "coherency_error"].iloc[1:] > 0).all()
    assert 0.65 < scores.loc["htsdl", "coverage"].mean() < 0.95


def test_messages_say_what_would_work(panel):
    with pytest.raises(HtsdlError, match=r"needs 2 whole blocks, or 24 steps.*temporal=\[1, 2, 3, 6\]"):
        htsdl.Pipeline(12, temporal=12).fit(panel.until(20))
    with pytest.raises(HtsdlError, match="Add temporal="):
        htsdl.Pipeline(12, reconciler="sparse_fused").fit(panel)
    with pytest.raises(HtsdlError, match="only a span of independent series"):
        htsdl.Pipeline(12, temporal=12, reconciler=replace(htsdl.Pipeline(1).reconciler, fixed=["n"])).fit(panel)
    assert_coherent(htsdl.Pipeline(12, temporal=12).fit(panel.until(24)).predict())


def test_the_study_sets_our_skill_beside_the_base(panel):
    tables = TemporalStudy(period=4, cycles=3, refresh=2, series=3, forecaster="ets").run(lambda: panel, Runtime())
    assert list(tables["skill"].index) == [1, 2, 4] and tables["skill"].notna().all(axis=None)
    assert tables["skill"].loc[1, "bottom_up"] == 0
    assert tables["unadjusted"].loc[0, "series"] == 3


def test_the_commands(table, model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table.to_csv("sales.csv", index=False)
    keys = ["data.path=sales.csv", "horizon=3", "temporal=[1,3]", "forecaster=ets", "reconciler=sparse_fused"]
    assert main(["forecast", *keys, "out=a"]) == main(["predict", "model=a/model", "out=b"]) == 0
    assert capsys.readouterr().out.count("are left unchanged") == 2
    pd.testing.assert_frame_equal(pd.read_csv("a/forecast.csv"), pd.read_csv("b/forecast.csv"))
    assert main(["backtest", *keys, "windows=1", "out=c"]) == 0
    assert pd.read_csv("c/metrics_by_span.csv")["span"].tolist() == [1, 3]

    base = model.reconciled("none").to_frame([])
    base.to_csv("base.csv", index=False)
    assert main(["reconcile", "base=base.csv", "temporal=6", "reconciler=ols", "out=d"]) == 0
    np.testing.assert_allclose(pd.read_csv("d/forecast.csv")["mean"], model.reconciled("ols").to_frame([])["mean"])
    years = [base.assign(ds=base["ds"] - pd.DateOffset(years=back)) for back in range(1, 6)]
    errors = pd.concat(years).drop(columns="mean")
    errors.assign(residual=np.random.default_rng(0).normal(size=len(errors))).to_csv("errors.csv", index=False)
    assert main(["reconcile", "base=base.csv", "residuals=errors.csv", "temporal=6", keys[-1], "out=e"]) == 0
    found = pd.read_csv("e/forecast.csv")
    assert (found["q0.1"] < found["q0.9"]).all()
    np.testing.assert_allclose(found.groupby(["span", "level"])["mean"].sum(), found["mean"].sum() / 12)
    assert main(["reconcile", "base=base.csv", "temporal=12", "reconciler=ols", "out=f"]) == 1


def test_a_period_of_one_is_said_to_have_no_coarser_span(caplog):
    rows = pd.DataFrame({"store": "a", "ds": pd.date_range("2000", periods=12, freq="YS"), "y": range(12)})
    panel = htsdl.read(rows, "store", "ds", "y")
    for temporal, said in ((2, False), (1, True)):
        htsdl.Pipeline(2, "none", "naive", "mix", temporal=temporal).fit(panel)
        assert ("no coarser span" in caplog.text) == said
