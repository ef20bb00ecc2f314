import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import pdist
from scipy.stats import norm

from htsdl import Hierarchy
from htsdl.metrics import distribution, point
from htsdl.metrics.tables import Accuracy


def tensor(*rows):
    return torch.tensor(rows, dtype=torch.float64)


@pytest.mark.parametrize("name", ["mae", "rmse", "mape", "mase", "rmsse"])
def test_matches_utilsforecast(name):
    from utilsforecast import losses

    actual, forecast, history = np.random.default_rng(0).uniform(1, 9, (3, 4, 10))
    keys = {"unique_id": np.repeat(range(4), 10), "ds": np.tile(range(10), 4)}
    scaled = (
        {"seasonality": 3, "train_df": pd.DataFrame(keys | {"y": history.ravel()})} if name in ("mase", "rmsse") else {}
    )
    peer = getattr(losses, name)(pd.DataFrame(keys | {"y": actual.ravel(), "f": forecast.ravel()}), ["f"], **scaled)
    ours = getattr(point, name)(
        torch.tensor(actual), torch.tensor(forecast), *([torch.tensor(history), 3] if scaled else [])
    )
    np.testing.assert_allclose(ours, peer["f"] * (100 if name == "mape" else 1))


def test_signs_holes_and_zero_denominators():
    actual, forecast = tensor([10, 0, np.nan], [0, 0, 0], [0, 0, 0]), tensor([8, 1, 5], [0, 0, 0], [1, 1, 1])
    np.testing.assert_allclose(point.me(actual, forecast), [0.5, 0, -1])
    np.testing.assert_allclose(point.mpe(actual, forecast), [20, 0, np.nan])
    np.testing.assert_allclose(point.wape(actual, forecast), [0.3, 0, np.nan])
    history = tensor([np.nan, 1, 4], [2, 2, 2], [2, 2, 2])
    np.testing.assert_allclose(point.mase(actual, forecast, history, season=12), [0.5, 0, np.nan])


def test_the_crps_of_a_normal():
    probabilities = (np.arange(2000) + 0.5) / 2000
    quantiles = torch.tensor(norm.ppf(probabilities))[:, None, None]
    expected = 2 * (2 * norm.cdf(2) - 1) + 2 * norm.pdf(2) - 1 / np.sqrt(np.pi)
    score = distribution.scaled_crps(tensor([2, np.nan]), quantiles, probabilities.tolist())
    assert float(score) == pytest.approx(expected / 2, rel=1e-4)
    assert distribution.coverage(tensor([0, 3, np.nan]), tensor([0, 0, 0]), tensor([1, 1, 1])) == 0.5


def test_the_energy_score_by_brute_force():
    samples, actual = np.random.default_rng(0).normal(size=(1100, 3, 2)) + 1e6, np.full((3, 2), 1e6)
    actual[0, 0] = np.nan
    errors = (samples - actual).reshape(-1, 6)[:, 1:]
    expected = np.linalg.norm(errors, axis=1).mean() - pdist(errors).mean() / 2
    assert float(distribution.energy_score(torch.tensor(actual), torch.tensor(samples))) == pytest.approx(expected)


def test_tables_by_node_and_level():
    hierarchy = Hierarchy.from_child_counts([2])
    history = hierarchy.aggregate(tensor([0, 1, 2, 9], [0, 2, 4, 1]))
    actual = history[:, 3:]
    forecast = actual + tensor([3], [1], [4])
    quantiles = torch.stack([forecast - 2, forecast + 2])
    accuracy = Accuracy(
        hierarchy, actual[None], forecast[None], history, 1, quantiles[:, None], [0.1, 0.9], origins=[3]
    )
    assert accuracy.by_node()["mase"].tolist() == [1, 1, 2]
    levels = accuracy.by_level().set_index("level")
    assert levels["mase"].tolist() == [1, 1.5, 1.25]
    assert levels["wape"].tolist() == pytest.approx([0.3, 0.5, 0.4])
    assert levels["coverage"].tolist() == [0, 0.5, 0.25]
