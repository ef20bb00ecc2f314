"""`summed=` on the command line."""

import os

import pandas as pd
import pytest


def test_forecast_and_predict_write_a_table_for_each_period(htsdl, sales, keys):
    htsdl("forecast", *keys[:-1], "horizon=21", "summed=[W,MS,14]", "report=false", "out=fit")
    days, weeks, month, lead = (pd.read_csv(f"fit/forecast{name}.csv") for name in ("", "_W", "_MS", "_14"))
    assert [each["ds"].nunique() for each in (weeks, month, lead)] == [3, 1, 1]
    assert month["actual"][0] == sales["units"][sales["date"] >= "2024-03-01"].sum()
    assert month["mean"][0] == pytest.approx(month["actual"][0] + days["mean"][:21].sum())
    htsdl("predict", "model=fit", "summed=MS", "out=again")
    pd.testing.assert_frame_equal(pd.read_csv("again/forecast_MS.csv"), month)


def test_a_period_that_the_horizon_does_not_finish_is_refused(htsdl, sales, keys):
    assert "Raise the horizon" in htsdl("forecast", *keys, "summed=[MS]", "out=fit", status=1).err
    assert not os.path.exists("fit")
