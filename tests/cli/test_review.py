"""`htsdl predict` week after week."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

QUICK = ["forecaster=ets", "clusterer=none", "report=false"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_each_run_reviews_the_forecast_before_it(suffix, sales, keys, htsdl):
    def table(folder, name):
        frame = (
            pd.read_csv(f"{folder}/{name}.csv") if suffix == "csv" else pd.read_excel(f"{folder}/forecast.xlsx", name)
        )
        return frame.assign(ds=pd.to_datetime(frame["ds"])) if "ds" in frame else frame.set_index("unique_id")

    form, words = f"format={suffix}", ["predict", "model=fit", "data.path=sales.csv", "out=week"]
    htsdl("forecast", *keys[:-1], "horizon=10", "data.end=2024-02-25", *QUICK, form, "out=fit")
    before = table("fit", "forecast")
    for end, source in (("2024-03-03", "fit"), ("2024-03-10", "week")):
        printed = htsdl(*words, form, f"data.end={end}", f"report={source == 'week'}").out
        assert f"that in {source}/forecast.{suffix}" in printed and "7 new steps" in printed and "Moved most" in printed
        now, node = table("week", "forecast"), "north/b"
        old, new = (each[each["unique_id"] == node].set_index("ds") for each in (before, now))
        actual = sales.query("store == 'north' and dept == 'b'").set_index("date")["units"][old.index[0] : end]
        errors = actual - old["mean"][:7]
        inside = actual.between(old["q0.1"][:7], old["q0.9"][:7]).mean()
        scores = table("week", "accuracy").loc[node, ["steps", "error", "wape", "coverage"]].astype(float)
        np.testing.assert_allclose(scores, [7, errors.sum(), errors.abs().sum() / actual.sum(), inside])
        changes = table("week", "changes")
        assert changes.loc[node, "change"] == pytest.approx(new["mean"][:3].sum() - old["mean"][7:].sum())
        assert changes["change"].abs().is_monotonic_decreasing
        before = now
    assert "Moved most: bottom series" in Path("week/report.html").read_text("utf-8")


def test_a_model_alone_is_reviewed_by_its_own_forecast(sales, keys, htsdl):
    sales[(sales["date"] < "2024-03-09") & (sales["dept"] != "c")].to_csv("old.csv", index=False)
    htsdl("forecast", "data.path=old.csv", *keys[1:], "forecaster=naive", "report=false", "out=fit")
    Path("fit/forecast.csv").write_text("edited")
    assert "model made" in htsdl("predict", "model=fit", "data.path=sales.csv", "report=false", "out=new").out
    assert set(pd.read_csv("new/accuracy.csv")["dept"].dropna()) == {"a", "b"}
    assert "previous" not in htsdl("predict", "model=fit", "out=new").out
    assert Path("new/report.html").exists() and not Path("new/accuracy.csv").exists()
