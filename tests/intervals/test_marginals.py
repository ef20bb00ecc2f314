import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from htsdl.intervals.counts import count_quantiles
from htsdl.intervals.marginals import Marginals
from htsdl.intervals.shapes import Shapes, normal

LEVELS = (np.arange(4000) + 0.5) / 4000


def counts(mean, variance):
    return count_quantiles(np.array([mean]), np.array([variance]), LEVELS, np.zeros(1))[0]


@pytest.mark.parametrize(
    "law", [stats.poisson(0.05), stats.poisson(900), stats.nbinom(0.3, 0.1), stats.binom(3, 0.2), stats.randint(3, 5)]
)
def test_counts_match_scipy(law):
    np.testing.assert_array_equal(counts(law.mean(), law.var()), law.ppf(LEVELS))


@given(st.floats(0, 30), st.floats(0, 4))
def test_counts_keep_their_mean_whatever_the_variance(mean, dispersion):
    assert counts(mean, mean * dispersion).mean() == pytest.approx(mean, abs=0.003)


def test_the_default_shape_is_a_normal():
    mean, scale = torch.tensor([[5.0]]).double(), torch.tensor([[2 * np.sqrt(2 / np.pi)]])
    marginals = Marginals(mean, scale, scale, torch.tensor([False]), normal(False), False)
    levels = np.array([0.001, 0.1, 0.5, 0.975])
    assert marginals.quantiles(levels)[0, 0].numpy() == pytest.approx(stats.norm(5, 2).ppf(levels), abs=1e-3)


@given(st.integers(0, 999), st.integers(0, 5000), st.booleans())
def test_any_shape_keeps_the_mean_and_the_floor_and_never_crosses(seed, size, nonnegative):
    random = np.random.default_rng(seed)
    shape = Shapes().fit(random.exponential(size=size) - 3 * random.random(), random.lognormal(0, 2, size), nonnegative)
    mean, scale = torch.from_numpy(random.lognormal(0, 4, (2, 50, 1)) * (random.random((2, 50, 1)) > 0.1))
    marginals = Marginals(mean, scale, scale, torch.zeros(50, dtype=torch.bool), shape, nonnegative)
    values = marginals.strata(0, shape.strata(64), random)
    assert ((values.mean(1, keepdim=True) - mean).abs() <= 1e-8 * (mean + scale)).all()
    assert not nonnegative or values.min() >= 0
    assert (marginals.quantiles(LEVELS[::100]).diff() >= 0).all()
