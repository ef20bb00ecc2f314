import numpy as np
import pytest
import torch

from htsdl.softdtw.kernels import reference
from htsdl.softdtw.kernels.windows import pair_windows


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def ragged():
    """Make points and pairs of windows of random lengths; the first pair has the longest."""

    def make(pairs, rows, columns, channels=1, dtype=torch.float32, seed=0, equal=False):
        rng = np.random.default_rng(seed)
        n, m = rng.integers(1, rows + 1, pairs), rng.integers(1, columns + 1, pairs)
        n[0], m[0] = rows, columns
        points = torch.as_tensor(rng.normal(size=(100 + max(rows, columns), channels)), dtype=dtype)
        return points, pair_windows(rng.integers(0, 100, pairs), n, rng.integers(0, 100, pairs), n if equal else m)

    return make


@pytest.fixture(scope="session")
def check_sweep():
    """Compare what a back end returned with the reference."""

    def check(result, points, windows, gamma, band):
        values, slopes = (part.cpu() for part in result)
        expected_values, expected_slopes = reference.sweep(points.cpu(), windows, gamma, band, slopes.shape[1] > 0)
        tolerance = 1e-11 if points.dtype == torch.float64 else 1e-5
        torch.testing.assert_close(values, expected_values, rtol=tolerance, atol=tolerance * max(gamma, 1))
        for pair, span in enumerate(windows[:, 1] + windows[:, 3] if slopes.shape[1] else []):
            expected = expected_slopes[pair, :span]
            atol = 10 * tolerance * expected.abs().max().item()
            torch.testing.assert_close(slopes[pair, :span], expected, rtol=0, atol=atol)

    return check
