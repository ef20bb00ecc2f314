from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import norm

from htsdl import Hierarchy, HtsdlError
from htsdl.metrics import distribution, point
from htsdl.metrics.skill import skill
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


@pytest.mark.parametrize("season", [-1, 0, 1.5])
def test_a_season_that_is_no_lag_is_refused(season):
    values = tensor([3, 7], [1, 2], [2, 5])
    for score in (point.mase, point.rmsse, partial(Accuracy, Hierarchy.from_child_counts([2]))):
        with pytest.raises(HtsdlError, match="season must be a whole number"):
            score(values, values + 1, values, season)


def test_skill_compares_both_forecasts_on_the_same_dates():
    forecast, benchmark = tensor([1, np.nan], [1, 9])[None], tensor([2, 9], [2, np.nan])[None]
    assert skill(torch.zeros_like(forecast), forecast, benchmark).tolist() == [75, 75]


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


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("other", [[0.2, 0, 0.2], [-0.1 - 0.2 + 0.2, -0.3, -0.1]], ids=["constant", "cancelling"])
def test_a_sum_that_is_flat_up_to_rounding_is_skipped(unit, other):
    hierarchy = Hierarchy.from_child_counts([2])
    history = unit * hierarchy.aggregate(tensor([0.1, 0.3, 0.1], other))
    actual, forecast = history[:, :1], history[:, :1] + unit
    table = Accuracy(hierarchy, actual, forecast, history).by_node()
    for name in ("mase", "rmsse"):
        np.testing.assert_allclose(table[name], [np.nan, 5, 5])
        np.testing.assert_allclose(getattr(point, name)(actual, forecast, history), [np.nan, 5, 5])


def test_small_changes_on_a_large_level_are_not_rounding():
    assert point.mase([1e10], [1e10 + 2], [1e10, 1e10 + 1, 1e10]) == 2


@given(st.integers(2, 4), st.integers(1, 4), st.integers(2, 4), st.integers(0, 99))
def test_arrays_work_with_quantiles_on_either_axis(bottom, steps, count, seed):
    rng, hierarchy = np.random.default_rng(seed), Hierarchy.from_child_counts([bottom])
    actual, mean = rng.uniform(1, 9, (2, bottom + 1, steps))
    levels = np.linspace(0.1, 0.9, count)
    quantiles = mean[..., None] + norm.ppf(levels)
    miss = actual[..., None] - quantiles
    expected = 2 * np.maximum(levels * miss, (levels - 1) * miss).mean(-1).sum(1) / actual.sum(1)
    for each in (quantiles, np.moveaxis(quantiles, -1, 0)):
        score = distribution.scaled_crps(actual, each, levels)
        assert isinstance(score, np.ndarray)
        np.testing.assert_allclose(score, expected)
        table = Accuracy(hierarchy, actual, mean, rng.random((bottom + 1, 5)), 1, each, levels).by_node()
        np.testing.assert_allclose(table["scaled_crps"], expected)
        np.testing.assert_allclose(table["coverage"], ((miss[..., 0] >= 0) & (miss[..., -1] <= 0)).mean(1))
    np.testing.assert_allclose(point.mae(actual, torch.tensor(mean)), np.abs(actual - mean).mean(1))


def test_frames_are_matched_by_their_labels_or_refused():
    hierarchy = Hierarchy.from_child_counts([2])
    actual = pd.DataFrame([[3, 7], [1, 2], [2, 5]], hierarchy.ids, ["May", "June"])
    forecast, history = (actual + [[1], [2], [4]] * np.ones(2)).iloc[::-1, ::-1], actual.iloc[[1, 2, 0]]
    assert point.mase(actual, forecast, history).tolist() == [1 / 4, 2, 4 / 3]
    assert Accuracy(hierarchy, actual[::-1], forecast, history).by_node()["mase"].tolist() == [1 / 4, 2, 4 / 3]
    with pytest.raises(HtsdlError, match=r"columns of forecast.*'July'\] are unknown"):
        point.mae(actual, forecast.rename(columns={"May": "July"}))
    with pytest.raises(HtsdlError, match="shapes .* do not match"):
        point.mae(actual, np.ones((2, 3)))
    with pytest.raises(HtsdlError, match="2 probabilities"):
        distribution.crps(actual, np.ones((3, 2, 5)), [0.1, 0.9])
