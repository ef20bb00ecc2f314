import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from htsdl import Pipeline, __version__, load, read
from htsdl.cli.usage import COMMANDS

QUICK = ["forecaster=seasonal_naive", "adapter=mix", "report=false"]


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_forecast_matches_python_and_leaves_nothing_else(htsdl, sales, keys):
    printed = htsdl("forecast", *keys, "out=my results, v=2 [a]", "quantiles=[0.2,0.8]", "report=false")
    out = Path("my results, v=2 [a]")
    expected = Pipeline(horizon=3).fit(read(sales, "store*dept", "date", "units")).predict().to_frame([0.2, 0.8])
    table = pd.read_csv(out / "forecast.csv")
    assert list(table) == list(expected) and list(table["unique_id"]) == list(expected["unique_id"])
    np.testing.assert_allclose(table[["mean", "q0.2", "q0.8"]], expected[["mean", "q0.2", "q0.8"]], rtol=1e-12)
    np.testing.assert_allclose(load(out / "model").predict().mean.ravel(), expected["mean"], rtol=1e-9)
    assert len(pd.read_csv(out / "clusters.csv")) == 12
    assert yaml.safe_load((out / "config.yaml").read_text())["data"]["structure"] == "store*dept"
    assert set(os.listdir()) - {f"{out}.work"} == {"sales.csv", out.name}
    assert "6 series of units" in printed.out and str(out) in printed.out


def test_alone_it_forecasts_the_example(htsdl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "438 series" in htsdl(*QUICK, "clusterer=none", "format=parquet").out
    assert pd.read_parquet("runs/forecast/forecast.parquet")["ds"].min() == pd.Timestamp("2014-01-01")


def test_predict_reads_newer_data_as_the_model_did(htsdl, sales, keys):
    sales[sales["date"] < "2024-03-01"].to_csv("older.csv", index=False)
    sales.drop(index=66).to_csv("newer.csv", index=False)
    htsdl("forecast", *keys, *QUICK, "data.path=older.csv", "data.gaps=missing", "out=fit")
    htsdl("predict", "model=fit/model", "out=same")
    pd.testing.assert_frame_equal(pd.read_csv("same/forecast.csv"), pd.read_csv("fit/forecast.csv"))
    htsdl("predict", "model=fit", "data.path=newer.csv", "out=fit")
    expected = load("fit/model").predict(read("newer.csv", "store*dept", "date", "units", gaps="missing")).to_frame()
    np.testing.assert_allclose(pd.read_csv("fit/forecast.csv")["q0.9"], expected["q0.9"], rtol=1e-12)
    assert "3 steps, not 5" in htsdl("predict", "model=fit", "horizon=5", status=1).err


@pytest.mark.parametrize(("structure", "per"), [("dept/store", None), ("dept", "store"), ("region/store*dept", None)])
def test_predict_takes_the_structure_from_a_model_saved_in_python(htsdl, sales, structure, per):
    table = sales.assign(region="west") if "region" in structure else sales
    table.to_csv("sales.csv", index=False)
    model = Pipeline(2, forecaster="naive", adapter="mix").fit(read(table, structure, "date", "units", per))
    model.save("model")
    htsdl("predict", "model=model", "data.path=sales.csv", "out=out")
    assert list(pd.read_csv("out/forecast.csv")["unique_id"]) == list(model.predict().to_frame()["unique_id"])


def test_backtest_writes_scores_beside_seasonal_naive(htsdl, sales, keys):
    printed = htsdl("backtest", *keys, *QUICK, "windows=2", "compare=[ols,none]", "out=out")
    metrics = pd.read_csv("out/metrics.csv")
    assert list(metrics["method"].unique()) == ["htsdl", "ols", "none", "seasonal_naive"]
    assert list(metrics["level"][:5]) == ["total", "store", "dept", "store/dept", "all"]
    assert metrics[["mase", "rmsse", "wape", "scaled_crps", "coverage"]].notna().all(axis=None)
    assert len(pd.read_csv("out/backtest.csv")) == 2 * 12 * 3 and "seasonal_naive" in printed.out


def test_cluster_finds_planted_groups(htsdl, sales):
    time, rng = np.arange(42), np.random.default_rng(0)
    shapes = {"rising": 5 + time / 4, "weekly": 10 + 5 * (time % 7 > 4)}
    dates = pd.date_range("2024-01-01", periods=42)
    rows = [
        pd.DataFrame({"item": f"{kind}{k}", "kind": kind, "ds": dates, "y": shape + rng.normal(0, 0.1, 42)})
        for kind, shape in shapes.items()
        for k in range(20)
    ]
    pd.concat(rows).to_csv("items.csv", index=False)
    printed = htsdl("cluster", "data.path=items.csv", "data.structure=item", "labels=kind", "horizon=2", "out=out")
    clusters = pd.read_csv("out/clusters.csv").dropna(subset="cluster")
    assert len(clusters) == 40 and (clusters["item"].str[:6].groupby(clusters["cluster"]).nunique() == 1).all()
    assert set(pd.read_csv("out/means.csv")["cluster"]) == set(clusters["cluster"])
    assert pd.read_csv("out/metrics.csv")["nmi"].item() > 0.4
    assert "cluster does not use horizon" in printed.err


def test_experiments_are_studies_or_just_overrides(htsdl, sales, keys, monkeypatch):
    Path("conf/experiment").mkdir(parents=True)
    Path("my_study.py").write_text(
        "import dataclasses, pandas\n"
        "@dataclasses.dataclass\n"
        "class Count:\n"
        "    extra: int\n"
        "    def run(self, read, runtime):\n"
        "        return {'table': pandas.DataFrame({'count': [read().length + self.extra + runtime.seed]})}\n"
    )
    monkeypatch.syspath_prepend(".")
    header = "# @package _global_\n"
    Path("conf/experiment/count.yaml").write_text(header + "study: {_target_: my_study.Count, extra: 1}")
    Path("conf/experiment/quick.yaml").write_text(header + "defaults: [override /forecaster: naive]\nseed: 5")
    assert "82" in htsdl("--config-dir", "conf", "experiment=count", "study.extra=10", "seed=2", *keys).out
    assert pd.read_csv("runs/experiment/table.csv")["count"].item() == 82
    assert "data.path=FILE" in htsdl("--config-dir=conf", "experiment=count", status=1).err
    config = yaml.safe_load(htsdl("backtest", "--config-dir=conf", "experiment=quick", "--cfg", "job").out)
    assert config["seed"] == 5 and config["forecaster"]["_target_"].endswith("Naive")


def test_only_rank_zero_writes(htsdl, sales, keys, monkeypatch):
    monkeypatch.setattr("htsdl.runtime.ranks.rank", lambda: 1)
    assert htsdl("forecast", *keys, *QUICK, "out=out").out == ""
    assert not Path("out").exists()


def test_the_input_is_never_overwritten(htsdl, sales, keys):
    Path("sales.csv").rename("forecast.csv")
    before = Path("forecast.csv").read_bytes()
    assert "input" in htsdl("forecast", *keys, *QUICK, "data.path=forecast.csv", "out=.", "workdir=w", status=1).err
    assert Path("forecast.csv").read_bytes() == before


def test_bad_input_gets_one_message_and_changes_nothing(htsdl, sales, keys, subtests):
    htsdl("forecast", *keys, *QUICK, "out=out")
    before = snapshot("out")
    sales.astype(str).replace({"date": {"2024-01-09": "someday"}}).to_csv("dates.csv", index=False)
    sales.astype(str).replace({"units": {"20.0": "plenty"}}).to_csv("text.csv", index=False)
    pd.concat([sales, sales[:1]]).to_csv("twice.csv", index=False)
    cases = {
        "data.path=absent.csv": "absent.csv",
        "data.target=unit": "'units'",
        "data.structure=store*dpet": "'dept'",
        "data.structure=store//dept": "store//dept",
        "data.path=dates.csv": "someday",
        "data.path=text.csv": "plenty",
        "data.path=twice.csv": "duplicates",
        "horizn=3": "Did you mean 'horizon'",
        "path=x.csv": "Did you mean 'data.path'",
        "data=x.csv": "Did you mean 'data.path'",
        "data.gap=zero": "Did you mean 'gaps'",
        "trainr.max_steps=1": "Did you mean 'trainer'",
        "trainer.max_step=1": "Did you mean 'max_steps'",
        "trainer.max_steps=many": "whole number, not 'many'",
        "reconciler=mint_shrnk": "Did you mean 'mint_shrink'",
        "reconciler=ols,none": "compare=[ols,none]",
        "experiment=nothing": "no experiment 'nothing'",
        "end_to_end=crsp": "Did you mean 'crps'",
        "horizon=0": "horizon",
        "horizon=${seed}": "${seed}",
        "quantiles=[0.1,2]": "between 0 and 1",
        "quantiles=0.1,0.9": "quantiles=[0.1,0.9]",
        "quantiles=[0.1,": "Cannot read",
        "format=xml": "csv, parquet",
        "out=sales.csv": "is a file",
        "hydra/launcher=joblib": "Add -m",
        "--horizon": "horizon=VALUE",
        "results": '"out=out results"',
    }
    for word, expected in cases.items():
        with subtests.test(word):
            printed = htsdl("forecast", *keys, *QUICK, "out=out", word, status=1)
            assert expected in printed.err and printed.err.count("Error: ") == 1 and printed.out == ""
    assert "Did you mean 'forecast'" in htsdl("forcast", status=1).err
    assert "data.path=sales.csv" in htsdl("forecast", "sales.csv", status=1).err
    assert "model=DIR" in htsdl("predict", "out=out", status=1).err
    assert "no saved model" in htsdl("predict", "model=absent", "out=out", status=1).err
    assert snapshot("out") == before


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)])
def test_help_fits_a_screen_and_shows_an_example(htsdl, command):
    lines = htsdl(*command, "--help").out.splitlines()
    assert len(lines) <= 32 and max(map(len, lines)) <= 110 and "Example:" in lines


def test_version(htsdl):
    assert htsdl("--version").out == f"htsdl {__version__}\n"
