"""The tables beside a forecast, and Hydra's own name for their folder."""

import os

import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_forecast_and_predict_write_alerts_effects_and_the_explanation(htsdl, sales, keys, suffix):
    read = getattr(pd, f"read_{suffix}")
    sales[(sales["dept"] != "c") | (sales["store"] != "south") | (sales["date"] > "2024-03-01")].to_csv(
        "sales.csv", index=False
    )
    printed = htsdl("forecast", *keys, "data.holidays=US", "report=false", f"format={suffix}", "out=fit")
    assert "Alerts: 1 new." in printed.out and not os.path.exists(f"fit/explanation.{suffix}")
    assert read(f"fit/alerts.{suffix}")[["unique_id", "alert"]].values.tolist() == [["south/c", "new"]]
    assert list(read(f"fit/effects.{suffix}"))[2:] == ["unique_id", "driver", "value", "kind", "effect"]
    htsdl("predict", "model=fit", "explain=true", f"format={suffix}", "out=again")
    for name in ("alerts", "effects"):
        pd.testing.assert_frame_equal(read(f"again/{name}.{suffix}"), read(f"fit/{name}.{suffix}"))
    parts = read(f"again/explanation.{suffix}").loc[:, "baseline":]
    np.testing.assert_allclose(parts.sum(axis=1), read(f"fit/forecast.{suffix}")["mean"])
    assert "explain" in htsdl("predict", "model=fit", "explain=maybe", status=1).err


def test_hydras_run_folder_is_honoured_or_reported(htsdl, sales, keys):
    assert "out: my run\n" in htsdl("forecast", *keys, "hydra.run.dir=my run", "--cfg", "job").out
    for words in (["hydra.run.dir=a", "out=b"], ["hydra.run.dir=${now:%H}"], ["hydra.run.dir=a", "-m"]):
        assert "named with out=" in htsdl("forecast", *keys, *words, "--cfg", "job").err
