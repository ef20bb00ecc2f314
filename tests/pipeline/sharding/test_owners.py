"""Owners forecast a shard at a time, in one process."""

import logging
import threading

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import htsdl
from htsdl.cli.main import main
from htsdl.data.panel import Panel
from htsdl.pipeline.sharding.models import ShardModels
from htsdl.pipeline.sharding.split import deal
from htsdl.pipeline.stages import Stages
from htsdl.report.scores import past_scores
from htsdl.runtime.threads import limited_threads

pytestmark = pytest.mark.usefixtures("small_shards")
FEW = {"name": "anchored", "min_nodes": 8, "n_clusters": 2}


def read(table):
    return htsdl.read(table, "dept/item", "ds", "y", "shop", covariates=["promo"])


def tables(forecast):
    scores = past_scores(forecast).by_node
    return [forecast.to_frame(), forecast.explain(), forecast.alerts(), forecast.summed(2).to_frame([]), scores]


def in_order(table):
    return table.sort_values([c for c in ("unique_id", "ds", "alert", "method") if c in table], ignore_index=True)


@given(st.lists(st.integers(1, 1000), min_size=8), st.sampled_from([2, 4, 8]))
def test_shards_differ_by_at_most_one_owner(sizes, count):
    shards = deal(np.array(sizes), count)
    assert np.ptp(np.bincount(shards, minlength=count)) <= 1
    assert np.ptp(np.bincount(shards, sizes, count)) <= max(sizes)


def test_each_shard_is_forecast_as_if_it_had_been_read_alone(ledgers):
    model = htsdl.Pipeline(3, "none", {"name": "blend", "pooled": True}).fit(read(ledgers))
    shards, forecast = model.shards_, model.predict()
    own = [read(ledgers[ledgers["shop"].isin(shards.owners[shards.shards == k])]) for k in range(2)]
    alone = [htsdl.Pipeline(3, "none", {"name": "blend", "pooled": True}, seed=k).fit(own[k]) for k in range(2)]
    assert [each.shards_ for each in alone] == [None, None]
    assert {"new", "outlier"} <= set(forecast.alerts()["alert"])
    expected = zip(*([each.effects(), *tables(each.predict())] for each in alone))
    for table, parts in zip([model.effects(), *tables(forecast)], expected, strict=True):
        pd.testing.assert_frame_equal(in_order(table), in_order(pd.concat(parts)))

    paths, hierarchy = forecast.sample(400), forecast.hierarchy
    torch.testing.assert_close(paths, hierarchy.aggregate(paths[:, hierarchy.n_upper :]))
    torch.testing.assert_close(paths.mean(0), forecast.mean, rtol=0.03, atol=0)
    first = [np.flatnonzero(shards.shards == k)[0] for k in range(2)]
    assert abs(torch.corrcoef(paths[:, first, 0].T)[0, 1]) < 0.2


def test_the_commands_agree_with_python_and_take_new_owners(ledgers, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    older = ledgers[ledgers["shop"] != "s2"]
    older.to_csv("older.csv", index=False)
    ledgers.to_csv("newer.csv", index=False)
    keys = ["data.structure=dept/item", "data.per=shop", "data.covariates=[promo]", "horizon=3"]
    keys += ["clusterer.min_nodes=8", "clusterer.n_clusters=2"]
    asked = ["summed=[2]", "quantiles=[0.2,0.9]", "explain=true", "format=parquet"]
    assert main(["forecast", "data.path=older.csv", *keys, *asked, "out=first"]) == 0
    assert main(["predict", "model=first", "data.path=newer.csv", *asked, "out=second"]) == 0
    model = htsdl.Pipeline(3, FEW).fit(read(older))
    assert len(model.shards_.models) == 2 and model.predict().clustering[-1] is not None
    torch.testing.assert_close(htsdl.load("first").predict().mean, model.predict().mean, rtol=0, atol=0)
    for out, forecast in (("first", model.predict()), ("second", model.predict(read(ledgers)))):
        expected = {"forecast": forecast.to_frame([0.2, 0.9]), "forecast_2": forecast.summed(2).to_frame([0.2, 0.9])}
        for name, table in (expected | {"alerts": forecast.alerts(), "explanation": forecast.explain()}).items():
            pd.testing.assert_frame_equal(pd.read_parquet(f"{out}/{name}.parquet"), table)
        assert "out of sample" in (tmp_path / out / "report.html").read_text("utf-8")
    newcomer = forecast.mean[forecast.hierarchy.node_indices("s2")]
    assert newcomer.mean() == pytest.approx(ledgers.query("shop == 's2'").groupby("ds")["y"].sum()[:36].mean(), rel=0.5)

    pin = pd.DataFrame({"shop": ["s3"], "ds": [forecast.dates[0]], "value": [500.0]})
    assert model.predict(overrides=pin).mean[model.panel_.hierarchy.node_indices("s3"), 0] == pytest.approx(500)


def test_shards_side_by_side_give_what_they_give_in_turn(ledgers, monkeypatch):
    with limited_threads(1):
        in_turn = tables(htsdl.Pipeline(3, FEW, trainer="cpu").fit(read(ledgers)).predict())
    both, base = threading.Barrier(2, timeout=120), Stages.base

    def meeting(*arguments):
        both.wait()
        return base(*arguments)

    monkeypatch.setattr(Stages, "base", meeting)
    with limited_threads(2):
        forecast = htsdl.Pipeline(3, FEW, trainer="cpu").fit(read(ledgers)).predict()
        assert torch.get_num_threads() == 2
    for table, expected in zip(tables(forecast), in_turn):
        pd.testing.assert_frame_equal(table, expected, rtol=1e-12)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_shards_warn_once(ledgers, caplog, threads):
    table = ledgers.assign(promo=np.where(ledgers["y"].isna(), "gala", np.where(ledgers["promo"], "flyer", "none")))
    with caplog.at_level(logging.WARNING, "htsdl"), limited_threads(threads):
        htsdl.Pipeline(3, "none").fit(read(table))
    (warning,) = (each for each in caplog.messages if "gala" in each)
    assert "likewise in 1 other" in warning


@pytest.mark.parametrize(
    "options", [{"forecaster": "deepar"}, {"reconciler": "kalman"}, {"reconciler": {"name": "ols", "fixed": ["s1"]}}]
)
def test_a_stage_that_needs_all_owners_gets_them(ledgers, options):
    assert ShardModels.of(htsdl.Pipeline(3, **options)._stages, read(ledgers)) is None


def test_the_command_sums_only_shards_and_excerpts_and_writes_the_same(ledgers, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ledgers.to_csv("ledgers.csv", index=False)
    words = [
        "data.path=ledgers.csv",
        "data.structure=dept/item",
        "data.per=shop",
        "data.covariates=[promo]",
        "horizon=3",
    ]
    words += ["clusterer.min_nodes=8", "clusterer.n_clusters=2"]
    assert main([*words, "out=whole"]) == 0
    summed, values = [], Panel.values.func
    monkeypatch.setattr("htsdl.data.panel._LARGE_CELLS", 0)
    monkeypatch.setattr(Panel.values, "func", lambda panel: summed.append(len(panel.bottom)) or values(panel))
    assert main([*words, "out=parts"]) == 0
    assert 0 < max(summed) < 0.6 * len(read(ledgers).bottom)
    for name in ("forecast.csv", "alerts.csv", "report.html"):
        assert (tmp_path / "parts" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
