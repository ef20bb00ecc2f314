import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.experiments.infant_deaths import InfantDeaths
from htsdl.experiments.mint_stores import MintStores
from htsdl.pipeline.backtest import backtest
from htsdl.runtime.settings import Runtime

RECONCILERS = ["mint_shrink", "mint_sample", "wls_var", "wls_struct", "ols", "bottom_up", "top_down", "middle_out"]


def rows():
    keys = pd.MultiIndex.from_product([["NSW", "NT"], ["female", "male"], pd.date_range("1960", periods=40, freq="YS")])
    frame = keys.to_frame(index=False, name=["state", "sex", "ds"])
    rate = np.repeat([200, 400, 0.5, 1], 40) * np.tile(np.linspace(3, 1, 40), 4)
    return frame.assign(y=np.random.default_rng(0).poisson(rate))


@pytest.fixture(scope="module")
def panel():
    return htsdl.read(rows(), "state/sex", "ds", "y")


def model(reconciler):
    return htsdl.Pipeline(3, clusterer="none", forecaster="ets", adapter="mix", reconciler=reconciler)


@pytest.mark.parametrize("reconciler", [*RECONCILERS, "learned", "mint_robust"])
def test_every_reconciler_gives_intervals_samples_and_fitted_values(cases, panel, reconciler):
    fitted = model(reconciler).fit(panel)
    forecast = fitted.predict()
    cases.coherent(forecast.mean, panel.hierarchy)
    lower, upper = forecast.quantiles([0.1, 0.9]).unbind(-1)
    assert (lower >= 0).all() and (lower <= upper).all() and (lower[:2] < upper[:2]).all()
    for kind in ("gaussian", "bootstrap"):
        paths = forecast.sample(20, kind)
        cases.coherent(paths, panel.hierarchy)
        assert paths.min() >= 0
    inside = fitted.in_sample()
    cases.coherent(inside.fitted[:, -10:], panel.hierarchy)
    assert inside.accuracy.by_level()["mase"].between(0.1, 3).all()


def test_a_backtest_is_reconciled_as_a_prediction_is(panel):
    tested = backtest(model("mint_shrink"), panel, 1, None, ["ols"], [0.5])
    direct = model("mint_shrink").fit(panel.until(37)).predict()
    torch.testing.assert_close(tested.last.mean, direct.mean)


def test_the_infant_deaths_study():
    tables = InfantDeaths("naive", 5).run(lambda: htsdl.read(rows(), "state*sex", "ds", "y"), Runtime())
    assert tables["findings"]["agrees"].tolist() == [False, True]
    total = tables["accuracy"].query("level == 'total'")["mae"]
    by_year = rows().groupby("ds")["y"].sum()
    np.testing.assert_allclose(total, (by_year.iloc[-5:] - by_year.iloc[-6]).abs().mean())


def test_the_stores_study(panel):
    tables = MintStores("ets", horizon=4).run(lambda: panel, Runtime())
    np.testing.assert_allclose(tables["SP"] @ tables["adjustments"].T, 0, atol=1e-8)
    np.testing.assert_allclose(tables["P"] @ panel.hierarchy.summing_matrix.toarray(), np.eye(4), atol=1e-8)
    gaps = tables["accuracy"].query("level == 'all'")["largest_gap"]
    assert gaps["reconciled"] < 1e-9 < gaps["base"]
