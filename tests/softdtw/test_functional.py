import math

import numpy as np
import pytest
import torch

from htsdl.errors import HtsdlError
from htsdl.softdtw import backends, terms
from htsdl.softdtw.functional import pairwise_divergence, soft_dtw, soft_dtw_divergence
from htsdl.softdtw.kernels import reference

every_function = pytest.mark.parametrize("function", [soft_dtw, soft_dtw_divergence, pairwise_divergence])
with_and_without_band = pytest.mark.parametrize("band", [None, 2])


def with_gradients(function, x, y, *arguments, **options):
    x, y = x.clone().requires_grad_(), y.clone().requires_grad_()
    values = function(x, y, *arguments, **options)
    weights = torch.arange(values.numel()).remainder(3).view(values.shape)
    return values, *torch.autograd.grad((weights * values).sum(), (x, y))


@pytest.mark.parametrize("gamma", [1e-3, 1.0, 100.0])
def test_matches_tslearn(gamma):
    from tslearn import metrics

    # Its torch back end has nothing to compile, and gives gradients by autograd.
    def peer(x, y, gamma):
        return torch.stack([metrics.soft_dtw(a, b, gamma, be="pytorch") for a, b in zip(x, y)])

    x, y = torch.randn(2, 9, 2, dtype=torch.float64), torch.randn(2, 7, 2, dtype=torch.float64)
    torch.testing.assert_close(with_gradients(soft_dtw, x, y, gamma), with_gradients(peer, x, y, gamma))
    expected = metrics.cdist_soft_dtw_normalized(x, y, gamma, be="pytorch")
    np.testing.assert_allclose(pairwise_divergence(x, y, gamma), expected, rtol=1e-5)
    np.testing.assert_allclose(pairwise_divergence(x.float(), y.float(), gamma), expected, rtol=1e-5)


@every_function
@with_and_without_band
def test_gradients_match_finite_differences(function, band):
    x, y = (torch.randn(3, time, 2, dtype=torch.float64, requires_grad=True) for time in (6, 5))
    options = {"x_lengths": [6, 1, 4], "y_lengths": [3, 5, 4], "band": band}
    assert torch.autograd.gradcheck(lambda x, y: function(x, y, 0.5, **options), (x, y))


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e3, 1e7, 1e19])
@pytest.mark.parametrize("gamma", [1e-3, 1.0, 100.0])
def test_small_gamma_and_huge_values_stay_right(monkeypatch, gamma, scale):
    x, y = scale * torch.randn(4, 40), scale * torch.randn(4, 33)
    results = with_gradients(soft_dtw, x, y, gamma)
    monkeypatch.setattr(backends, "backend_for", lambda device: reference.sweep)
    for result, expected in zip(results, with_gradients(soft_dtw, x.double(), y.double(), gamma)):
        assert result.isfinite().all() or expected.max() > torch.finfo(torch.float32).max
        torch.testing.assert_close(result, expected.float(), rtol=1e-5, atol=1e-4 * scale)


def test_one_spike_does_not_blur_the_rest_of_the_gradient():
    x, y = torch.randn(2, 3, 30)
    x[:, 4] = 1e5
    single, double = with_gradients(soft_dtw, x, y)[1], with_gradients(soft_dtw, x.double(), y.double())[1]
    torch.testing.assert_close(single[:, 10:], double[:, 10:].float())


def test_a_large_offset_costs_no_accuracy():
    x, y = torch.randint(5, (2, 3, 30)).float()
    assert torch.equal(soft_dtw_divergence(x + 1e7, y + 1e7), soft_dtw_divergence(x, y))


def test_flat_series_count_their_paths():
    # Longer than the 1,024 threads of a CUDA block, and with more paths than a float64 can count.
    n = 1100
    delannoy = sum(math.comb(n - 1, k) ** 2 * 2**k for k in range(n))
    assert soft_dtw(torch.ones(1, n), torch.ones(1, n)).item() == pytest.approx(-math.log(delannoy), rel=1e-6)


def test_the_divergence_mends_negative_values():
    x = 0.1 * torch.randn(12, 40)
    assert (soft_dtw(x, x.flip(0)) < 0).all()
    divergences = pairwise_divergence(x, x)
    assert (divergences.diagonal() == 0).all()
    assert (divergences + torch.eye(12) > 0).all()
    torch.testing.assert_close(divergences, divergences.T)


def test_a_band_crops_the_divergence_to_the_common_end():
    assert soft_dtw_divergence(torch.zeros(1, 36), torch.zeros(1, 30), band=3).item() == 0
    x, y = torch.randn(2, 36), torch.randn(2, 30)
    cropped = x[:, 6:]
    expected = soft_dtw(cropped, y, band=3) - (soft_dtw(cropped, cropped, band=3) + soft_dtw(y, y, band=3)) / 2
    torch.testing.assert_close(soft_dtw_divergence(x, y, band=3), expected)


@every_function
@with_and_without_band
@pytest.mark.parametrize("padding", [math.nan, math.inf, 1e38])
def test_padding_is_ignored(function, band, padding):
    x, y = torch.randn(2, 20), torch.randn(2, 17)
    padded = [torch.nn.functional.pad(series, (0, 5), value=padding) for series in (x, y)]
    values, *gradients = with_gradients(function, *padded, x_lengths=[20, 20], y_lengths=[17, 17], band=band)
    expected, *expected_gradients = with_gradients(function, x, y, band=band)
    assert torch.equal(values, expected)
    for gradient, unpadded in zip(gradients, expected_gradients):
        assert torch.equal(gradient, torch.nn.functional.pad(unpadded, (0, 5)))


@with_and_without_band
@pytest.mark.parametrize("budget", [1, terms.MEMORY_BUDGET])
def test_pairwise_equals_each_pair_alone_in_any_chunks(monkeypatch, band, budget):
    x, y = torch.randn(23, 12, 2, dtype=torch.float64), torch.randn(5, 15, 2, dtype=torch.float64)
    x_lengths, y_lengths = torch.randint(1, 13, (23,)), torch.tensor([15, 4, 9, 4, 7])
    i, j = torch.cartesian_prod(torch.arange(23), torch.arange(5)).T

    def each_pair(x, y):
        return soft_dtw_divergence(x[i], y[j], x_lengths=x_lengths[i], y_lengths=y_lengths[j], band=band).view(23, 5)

    expected = with_gradients(each_pair, x, y)
    monkeypatch.setattr(terms, "MEMORY_BUDGET", budget)
    monkeypatch.setattr(backends, "MEMORY_BUDGET", budget)
    options = {"x_lengths": x_lengths, "y_lengths": y_lengths, "band": band}
    torch.testing.assert_close(with_gradients(pairwise_divergence, x, y, **options), expected)
    torch.testing.assert_close(with_gradients(each_pair, x, y), expected)


@with_and_without_band
def test_many_series_are_chunked_and_no_term_is_computed_twice(monkeypatch, band):
    calls, sweep = [], backends.backend_for(torch.device("cpu"))

    def spy(points, windows, *options):
        calls.append(windows)
        return sweep(points, windows, *options)

    monkeypatch.setattr(backends, "backend_for", lambda device: spy)
    monkeypatch.setattr(terms, "MEMORY_BUDGET", 2**20)
    options = {"x_lengths": torch.randint(1, 9, (20_000,)), "y_lengths": [8, 3, 5, 5], "band": band}
    assert pairwise_divergence(torch.randn(20_000, 8), torch.randn(4, 8), **options).isfinite().all()
    assert max((windows[:, 0] != windows[:, 2]).sum() for windows in calls) <= 2**20 // 128
    assert len(np.unique(np.concatenate(calls), axis=0)) == sum(map(len, calls))


@every_function
def test_takes_arrays_views_integers_and_empty_batches(function):
    x, y = torch.randint(9, (2, 4, 10, 2))
    expected = function(x.float(), y.float())
    assert torch.equal(function(x, y), expected)
    assert torch.equal(function(x.float().mT.contiguous().mT, y.float().mT.contiguous().mT), expected)
    assert torch.equal(function(x.half(), y.bfloat16()), expected)
    torch.testing.assert_close(
        function(x.flip(1).double().numpy()[:, ::-1], y.float()), expected.double(), rtol=1e-6, atol=0
    )
    values, x_gradient, _ = with_gradients(function, x[:0].float(), y[:0].float(), x_lengths=[])
    assert values.numel() == 0 and x_gradient.shape == (0, 10, 2)


def holed(value):
    return torch.zeros(2, 5).index_fill(1, torch.tensor(2), value)


@every_function
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": holed(math.nan)}, "x holds NaN in series 0 at time 2"),
        ({"y": holed(math.nan), "y_lengths": [2, 4]}, "y holds NaN in series 1 at time 2"),
        ({"y": holed(-math.inf)}, "y holds an infinity"),
        ({"x": holed(1).double() * 1e200}, "overflows"),
        ({"x": torch.zeros(2, 0)}, "x has zero length"),
        ({"x": torch.zeros(5)}, r"x must be \[series, time\]"),
        ({"x": [[1.0, 2.0], [1.0]]}, "x must be a tensor"),
        ({"x": torch.zeros(2, 5, dtype=torch.complex64)}, "x must be real"),
        ({"x_lengths": [5, 0]}, "x_lengths must lie between 1 and 5.*got 0 for series 1"),
        ({"y_lengths": [6, 1]}, "y_lengths must lie between 1 and 5"),
        ({"y_lengths": [5]}, "y_lengths must hold one integer"),
        ({"x_lengths": [2.5, 3.0]}, "x_lengths must hold one integer"),
        *[({"gamma": gamma}, "gamma must be a positive") for gamma in (0, -1.0, math.nan, math.inf, "1", None)],
        *[({"band": band}, "band must be a whole number") for band in (-1, 0.1, True)],
        ({"y": torch.zeros(2, 5, 3)}, "x has 1 channels but y has 3"),
        ({"y": torch.zeros(2, 5, device="meta")}, "x is on the device cpu but y is on meta"),
    ],
)
def test_errors_name_the_argument(function, changes, message):
    with pytest.raises(HtsdlError, match=message):
        function(**{"x": torch.zeros(2, 5), "y": torch.zeros(2, 5), **changes})


def test_pairs_must_match():
    with pytest.raises(HtsdlError, match="x holds 2 series but y holds 3"):
        soft_dtw(torch.zeros(2, 5), torch.zeros(3, 5))
