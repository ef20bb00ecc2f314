import numpy as np
import pytest
import torch

from htsdl.forecasting.protocol import PastForecasts
from htsdl.intervals.record import Record


@pytest.mark.parametrize("power", [1.0, 0.4])
@pytest.mark.parametrize("origins", [(10, 12, 19), (19, 17, 10)])
def test_errors_and_their_sums_match_numpy(power, origins):
    rng = np.random.default_rng(0)
    forecast, unit = rng.normal(5, 3, (3, 6, 4)), rng.lognormal(size=(3, 6, 4))
    actual = np.where(rng.random(unit.shape) < 0.2, np.nan, forecast + 3 * rng.normal(size=unit.shape))
    # A node that is dead, one that is constant, and one that is known only at the first two origins.
    forecast[:, 0], actual[:, 0], unit[:, 1], actual[:2, 2], actual[2, 2] = 0, 0, 1e-12, 4, np.nan
    record = Record(PastForecasts(origins, torch.tensor(forecast)), torch.tensor(forecast), torch.tensor(actual))
    errors, windows = record.errors(torch.tensor(unit))
    expected = (actual - forecast) / unit
    expected[:, :2] = np.nan
    np.testing.assert_allclose(errors, expected)
    assert windows[:3].tolist() == [0, 0, 1.5]

    limit, seen = rng.uniform(1, 2, (6, 1)), np.isfinite(expected)
    by_step, by_node = record.sums(errors, torch.tensor(unit), torch.tensor(limit[:, 0]), 2.0, power)
    weight, size = (np.abs(forecast) + unit) ** power * seen, np.nan_to_num(np.abs(expected))
    weight *= (seen.sum((0, 2)) / weight.sum((0, 2)).clip(1e-9))[:, None]
    terms = np.minimum(size, limit), 1.0, np.minimum(size, 2 * limit) ** 2
    np.testing.assert_allclose(by_step, [(weight * each).sum(0) for each in terms])
    np.testing.assert_allclose(by_node[..., 0], [each.sum((0, 2), where=seen) for each in (actual, forecast)])
