"""Runs the Triton kernels against the reference: under TRITON_INTERPRET=1, or else on the GPU. Run by test_cuda.py."""

import dataclasses
import functools
import math
import os

import pytest
import torch

from htsdl.softdtw import backends
from htsdl.softdtw.functional import pairwise_divergence, soft_dtw, soft_dtw_divergence
from htsdl.softdtw.kernels import cuda, reference

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = torch.device("cpu" if INTERPRETED else "cuda")
# The interpreter pays for each step of each program, so most cases take tiny tiles, and many to a program.
TINY_TILES = cuda.Launch(tile=4, items=32, slope_items=32, warps=4)


@pytest.fixture(autouse=True)
def _no_idle_overflow_checks(monkeypatch):
    """The interpreter spends a third of its time on conditions that it asserts only when debugging."""
    if INTERPRETED:
        from triton.runtime.interpreter import interpreter_builder as builder

        monkeypatch.setattr(builder, "options", dataclasses.replace(builder.options, sanitize_overflow=False))


@pytest.fixture(autouse=True)
def _poisoned_buffers(monkeypatch):
    """Make any read of a cell that no launch has written show in the result."""
    monkeypatch.setattr(cuda._Chunk, "_buffer", lambda self, *shape: self._points.new_full(shape, math.nan))


@pytest.mark.parametrize(
    ("sizes", "dtype", "band", "equal"),
    [
        ((11, 10, 7, 1), torch.float32, None, False),
        ((9, 8, 9, 3), torch.float64, 1, False),
        ((5, 11, 11, 1), torch.float64, 0, True),
        ((5, 14, 14, 1), torch.float32, 4, True),
    ],
)
def test_values_and_slopes(ragged, check_sweep, sizes, dtype, band, equal):
    points, windows = ragged(*sizes, dtype, equal=equal)
    check_sweep(cuda.sweep(points.to(DEVICE), windows, 0.5, band, True, TINY_TILES), points, windows, 0.5, band)


@pytest.mark.parametrize("differentiate", [False, True])
def test_with_no_budget_pairs_go_singly_and_waves_are_recomputed(ragged, check_sweep, differentiate):
    points, windows = ragged(2, 11, 2)
    launch = TINY_TILES._replace(tile=2)
    check_sweep(cuda.sweep(points.to(DEVICE), windows, 1.0, None, differentiate, launch, 1), points, windows, 1.0, None)


def test_many_short_pairs_at_the_default_settings(ragged, check_sweep):
    points, windows = ragged(13, 9, 3)
    check_sweep(cuda.sweep(points.to(DEVICE), windows, 1.0, None, True), points, windows, 1.0, None)


@pytest.mark.skipif(INTERPRETED, reason="too slow for the interpreter")
@pytest.mark.parametrize("sizes", [(2, 2100, 1500, 2), (5000, 23, 21, 1), (300, 100, 90, 3)])
@pytest.mark.parametrize("band", [None, 5])
def test_full_sizes(ragged, check_sweep, sizes, band):
    points, windows = ragged(*sizes)
    check_sweep(cuda.sweep(points.to(DEVICE), windows, 1.0, band, True), points, windows, 1.0, band)


@pytest.mark.parametrize(
    ("function", "dtype", "scale"),
    [(soft_dtw, torch.float32, 1e7), (soft_dtw_divergence, torch.float16, 1), (pairwise_divergence, torch.bfloat16, 1)],
)
def test_behind_the_public_functions(monkeypatch, function, dtype, scale):
    x, y = (scale * torch.randn(3, 5, 2)).to(dtype), (scale * torch.randn(3, 4, 2)).to(dtype)
    x[1, 2:] = math.nan

    def run(sweep, device):
        monkeypatch.setattr(backends, "backend_for", lambda device: sweep)
        series = x.to(device, copy=True).requires_grad_(), y.to(device, copy=True).requires_grad_()
        values = function(*series, 0.1, x_lengths=torch.tensor([5, 2, 4], device=device))
        return [part.cpu() for part in (values, *torch.autograd.grad(values.sum(), series))]

    torch.testing.assert_close(
        run(functools.partial(cuda.sweep, launch=TINY_TILES), DEVICE), run(reference.sweep, "cpu")
    )


def test_the_self_check_passes_on_large_tiles():
    assert backends.checked_triton(DEVICE) is cuda.sweep


@pytest.mark.parametrize("fault", ["wrong", "crash"])
def test_a_failed_self_check_warns_and_falls_back(monkeypatch, caplog, fault):
    def faulty(points, windows, gamma, *options):
        if fault == "crash":
            raise RuntimeError("no driver")
        return reference.sweep(points, windows, 1.1 * gamma, *options)

    monkeypatch.setattr(cuda, "sweep", faulty)
    assert backends.checked_triton(DEVICE) is reference.sweep
    assert "failed their self-check" in caplog.text


def test_slopes_are_summed_on_a_device_as_on_the_cpu(ragged):
    points, windows = ragged(9, 8, 6, 2, torch.float64)
    weights, slopes = torch.randn(9, dtype=torch.float64), torch.randn(9, 14, 2, dtype=torch.float64)
    expected, gradient = torch.zeros_like(points), torch.zeros_like(points, device=DEVICE)
    for pair, (x_start, rows, y_start, columns) in enumerate(windows):
        slopes[pair, rows + columns :] = math.nan
        expected[x_start : x_start + rows] += weights[pair] * slopes[pair, :rows]
        expected[y_start : y_start + columns] += weights[pair] * slopes[pair, rows : rows + columns]
    backends.add_slopes_on_device(gradient, windows, weights.to(DEVICE), slopes.to(DEVICE))
    torch.testing.assert_close(gradient.cpu(), expected)
