from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import htsdl
from htsdl.forecasting.gate import Gate
from htsdl.forecasting.protocol import BaseForecast, PastForecasts

HORIZON, LENGTH = 4, 100
SHOCKS = torch.from_numpy(np.random.default_rng(0).normal(0, 0.1, LENGTH + HORIZON))
CLUSTERS = {"name": "anchored", "min_nodes": 3, "n_clusters": 2}


def sales():
    """Twelve items that share shocks, which their history does not foretell."""
    index = pd.MultiIndex.from_product([range(12), pd.date_range("2024-01-01", periods=LENGTH + HORIZON)])
    table = index.to_frame(index=False, name=["item", "ds"])
    table["y"] = (50 * (1 + SHOCKS.numpy()) + np.random.default_rng(1).normal(0, 1, (12, LENGTH + HORIZON))).ravel()
    return htsdl.read(table.astype({"item": str}), "item", "ds", "y")


@dataclass
class Told:
    """Forecasts each series' mean times one plus the `shocks` that it was told of."""

    shocks: torch.Tensor

    def fit(self, series, horizon, runtime):
        return self.predict(series, horizon)

    def predict(self, series, horizon):
        def at(origin):
            return series.values[:, :origin].mean(1, keepdim=True) * (1 + self.shocks[origin : origin + horizon])

        origins = series.origins(horizon)
        past = PastForecasts(origins, torch.stack([at(origin) for origin in origins]))
        return BaseForecast(at(LENGTH), 0.1 * at(LENGTH), 0.1 * series.values, past)


def error(**stages):
    panel = sales()
    model = htsdl.Pipeline(HORIZON, CLUSTERS, reconciler="bottom_up", **stages).fit(panel.until(LENGTH))
    return float((model.predict().mean - panel.values[:, LENGTH:])[1:].abs().mean())


def test_members_move_toward_a_cluster_forecaster_that_knows_more():
    assert error(forecaster=Told(SHOCKS)) < 0.6 * error()


def test_a_cluster_forecaster_that_misleads_gets_no_share():
    assert abs(error(forecaster=Told(-SHOCKS)) / error() - 1) < 1e-9


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 1000), st.integers(2, 30), st.floats(-1, 2))
def test_a_share_is_the_regression_slope_less_its_robust_standard_error(seed, periods, slope):
    rng = np.random.default_rng(seed)
    move = rng.normal(size=periods)
    error = slope * move + rng.normal(size=periods)
    (fitted,) = np.linalg.lstsq(move[:, None], error)[0]
    sandwich = np.sqrt(periods / (periods - 1) * (move**2 @ (error - fitted * move) ** 2)) / (move @ move)
    share = Gate().shares(*(torch.from_numpy(each * move)[:, None] for each in (error, move)))
    assert np.isclose(float(share), np.clip(fitted - Gate.doubt * sandwich, 0, 1))


def test_weak_evidence_is_drawn_toward_the_expected_share():
    """Slopes of 0.6 and 1.2 have a mean of 0.9, with a standard error of 0.3."""
    evidence = torch.tensor([[0.6], [1.2]]).double(), torch.ones(2, 1).double()
    gate = Gate(doubt=0.0, expected=0.5, leeway=0.3)
    assert np.isclose(float(gate.shares(*evidence)), 0.7)
    assert np.isclose(float(gate.shares(*evidence, alike=3)), 0.6)


def test_one_period_earns_nothing():
    assert not Gate().shares(torch.ones(1, 2).double(), torch.ones(1, 2).double()).any()
