import math
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from htsdl.errors import HtsdlError
from htsdl.softdtw import lbfgs
from htsdl.softdtw.barycenter import barycenters
from htsdl.softdtw.functional import soft_dtw_divergence


def objective(x, labels, means, gamma=1.0, lengths=None, weights=1.0, band=None):
    terms = weights * soft_dtw_divergence(x, means[labels], gamma, x_lengths=lengths, band=band).double()
    return terms.new_zeros(len(means)).index_add(0, labels, terms)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    gamma=st.sampled_from([1e-3, 1.0, 100.0]),
    scale=st.sampled_from([1.0, 1e7]),
    band=st.sampled_from([None, 0, 3]),
    steps=st.integers(0, 8),
    channels=st.sampled_from([(), (2,)]),
)
def test_no_objective_rises(gamma, scale, band, steps, channels):
    torch.manual_seed(steps)
    x, initial = scale * torch.randn(20, 15, *channels), scale * torch.randn(4, 12, *channels)
    labels, untouched = torch.arange(20) % 3, initial.clone()
    options = {"lengths": torch.randint(1, 16, (20,)), "weights": torch.rand(20), "band": band}
    x[torch.arange(15) >= options["lengths"][:, None]] = math.nan
    result = barycenters(x, labels, initial, gamma, steps=steps, **options)
    assert (result.objective <= barycenters(x, labels, initial, gamma, steps=0, **options).objective).all()
    torch.testing.assert_close(
        result.objective, objective(x, labels, result.means, gamma, **options), rtol=1e-6, atol=1e-6
    )
    assert torch.equal(result.means[3], initial[3]) and torch.equal(initial, untouched)


def test_without_warping_it_is_the_weighted_mean():
    x, weights = torch.randn(9, 14), torch.rand(9)
    result = barycenters(x, [0] * 9, torch.zeros(1, 14), weights=weights, band=0, steps=3)
    torch.testing.assert_close(result.means[0], weights @ x / weights.sum())
    assert result.converged.all()


@pytest.mark.parametrize("band", [None, 3])
def test_reaches_a_stationary_point_of_the_stated_length(band):
    x = (torch.linspace(0, 6, 25) + torch.rand(12, 1)).sin().double()
    labels, lengths = torch.arange(12) % 2, torch.randint(15, 26, (12,))
    result = barycenters(x, labels, x[:2, :22], lengths=lengths, band=band, steps=200)
    means = result.means.requires_grad_()
    (gradient,) = torch.autograd.grad(objective(x, labels, means, lengths=lengths, band=band).sum(), means)
    assert means.shape == (2, 22) and result.converged.all()
    assert gradient.abs().max() < 0.01


def test_identical_members_keep_their_mean():
    x = torch.randn(1, 20).expand(5, 20)
    result = barycenters(x, [0] * 5, x[:1])
    torch.testing.assert_close(result.means, x[:1])
    assert abs(result.objective.item()) < 1e-4


def test_shards_agree_with_the_whole_even_if_one_is_empty():
    x, labels, lengths = torch.randn(14, 16).double(), torch.arange(14) % 3, torch.randint(5, 17, (14,))
    shards, barrier, posted = [slice(0, 2), slice(2, 14), slice(0, 0)], threading.Barrier(3, timeout=60), [None] * 3

    def run(rank):
        def reduce(tensor):
            posted[rank] = tensor
            barrier.wait()
            total = sum(posted)
            barrier.wait()
            return total

        rows = shards[rank]
        return barycenters(x[rows], labels[rows], x[:3], lengths=lengths[rows], band=2, steps=6, reduce=reduce)

    expected = barycenters(x, labels, x[:3], lengths=lengths, band=2, steps=6)
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(run, range(3)):
            torch.testing.assert_close(result, expected)


def test_the_optimiser_runs_on_tensors_as_it_does_on_a_device(monkeypatch):
    x, labels = torch.randn(10, 12), torch.arange(10) % 2
    expected = barycenters(x, labels, x[:3], steps=5)
    monkeypatch.setattr(lbfgs, "_array_library", lambda tensor: torch)
    torch.testing.assert_close(barycenters(x, labels, x[:3], steps=5), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"labels": [0, 2]},
        {"labels": [0]},
        {"weights": [1.0, -1.0]},
        {"lengths": [0, 5]},
        {"steps": -1},
        {"initial": torch.full((2, 5), math.nan)},
        {"initial": torch.zeros(2, 5, 2)},
    ],
)
def test_errors_name_the_argument(changes):
    with pytest.raises(HtsdlError, match=next(iter(changes))):
        barycenters(**{"x": torch.zeros(2, 5), "labels": [0, 1], "initial": torch.zeros(2, 5), **changes})
