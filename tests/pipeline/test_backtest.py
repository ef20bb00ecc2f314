from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from htsdl import HtsdlError, Pipeline, read
from htsdl.forecasting.naive import Naive
from htsdl.pipeline import backtest as module
from htsdl.pipeline.backtest import backtest, backtest_origins


@pytest.fixture(scope="module")
def panel():
    index = pd.MultiIndex.from_product([["a", "b"], ["x", "y", "z"], pd.date_range("2024-01-01", periods=60)])
    table = index.to_frame(index=False, name=["cutoff", "actual", "ds"])
    table["y"] = np.random.default_rng(0).gamma(20, 1 + table["ds"].dt.dayofweek)
    return read(table, "cutoff/actual", "ds", "y")


def naive(**parts):
    return Pipeline(4, clusterer="none", forecaster="naive", adapter="mix", **parts)


def test_scores_match_a_calculation_by_hand(panel, monkeypatch):
    monkeypatch.setattr(module, "_CHUNK_CELLS", 9 * 4 * 40)
    result = backtest(naive(reconciler="bottom_up"), panel, windows=2, stride=5)
    assert result.origins == (51, 56)
    y, levels = panel.values[3:].numpy(), np.arange(1, 100) / 100
    actual = np.stack([y[:, origin : origin + 4] for origin in result.origins])
    scale = np.stack([np.abs(y[:, 7:origin] - y[:, : origin - 7]).mean(1) for origin in result.origins])
    bottom = result.by_level[result.by_level["level"] == "cutoff/actual"].set_index("method")
    for method, lags in {"htsdl": np.full(4, -1), "seasonal_naive": np.arange(4) - 7}.items():
        error = np.abs(actual - np.stack([y[:, origin + lags] for origin in result.origins]))
        assert bottom["mase"][method] == pytest.approx((error.mean(2) / scale).mean())
        assert bottom["wape"][method] == pytest.approx(error.sum() / actual.sum())
    fits = [naive(reconciler="bottom_up").fit(panel.until(origin)).predict() for origin in result.origins]
    miss = actual[..., None] - np.stack([fit.quantiles(levels)[3:] for fit in fits])
    pinball = np.maximum(levels * miss, (levels - 1) * miss)
    assert bottom["scaled_crps"]["htsdl"] == pytest.approx(2 * pinball.mean(-1).sum() / actual.sum())
    assert bottom["coverage"]["htsdl"] == pytest.approx(((miss[..., 9] >= 0) & (miss[..., 89] <= 0)).mean())


def test_no_value_after_a_cutoff_reaches_its_forecast(panel):
    changed = replace(panel, bottom=torch.cat([panel.bottom[:, :52], 3 * panel.bottom[:, 52:]], 1))
    first, second = (backtest(Pipeline(4), each, windows=2).forecasts for each in (panel, changed))
    early = first["cutoff"] == panel.dates[51]
    assert list(first)[:2] == ["key_cutoff", "key_actual"] and early.sum() == 9 * 4
    pd.testing.assert_frame_equal(first[early].drop(columns="actual"), second[early].drop(columns="actual"))
    assert not np.allclose(first["mean"][~early], second["mean"][~early])


def test_reconcilers_are_compared_without_refitting(panel, monkeypatch):
    alone = backtest(Pipeline(4, "none", "seasonal_naive", "mix", "ols"), panel, windows=2)
    fits, fit = [], Naive.fit
    monkeypatch.setattr(Naive, "fit", lambda self, *arguments: fits.append(self) or fit(self, *arguments))
    pipeline = Pipeline(4, "none", "seasonal_naive", "mix")
    together = backtest(pipeline, panel, windows=2, compare=["ols", "wls_var", "none"])
    assert len(fits) == 2 * 2 and pipeline.panel_ is None  # the pipeline and the baseline, in each window
    np.testing.assert_allclose(together.forecasts["mean_ols"], alone.forecasts["mean"])
    scores = [each.by_level.set_index("method").loc[name] for each, name in ((together, "ols"), (alone, "htsdl"))]
    np.testing.assert_allclose(scores[0]["scaled_crps"], scores[1]["scaled_crps"])


def test_windows_without_any_value_are_refused(panel):
    planned = replace(panel, bottom=panel.bottom.index_fill(1, torch.arange(52, 60), torch.nan))
    with pytest.raises(HtsdlError, match="from 2024-02-22 on, hold no value.*data.end"):
        backtest(naive(), planned, windows=2)
    assert backtest(naive(), planned, windows=3).by_level["mae"].notna().all()


def test_windows_fit_the_history():
    assert backtest_origins(100, 10, None, None) == (70, 80, 90)
    assert backtest_origins(56, 28, None, None) == (28,)
    for arguments, message in {
        (20, 7, 3, None): "windows=2",
        (5, 7, None, None): "horizon=3",
        (9, 1, 0, 1): "1 or more",
    }.items():
        with pytest.raises(HtsdlError, match=message):
            backtest_origins(*arguments)
