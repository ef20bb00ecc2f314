import multiprocessing
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from htsdl.softdtw.functional import pairwise_divergence, soft_dtw
from htsdl.softdtw.kernels import cpu


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    sizes=st.tuples(st.integers(1, 40), st.integers(1, 45), st.integers(1, 45), st.integers(1, 3)),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    gamma=st.sampled_from([0.1, 1.0, 100.0]),
    band=st.sampled_from([None, 0, 1, 5, 100]),
    equal=st.booleans(),
)
def test_matches_the_reference(ragged, check_sweep, sizes, dtype, gamma, band, equal):
    points, windows = ragged(*sizes, dtype, equal=equal)
    result = cpu.sweep(points, windows, gamma, band, True)
    check_sweep(result, points, windows, gamma, band)
    assert torch.equal(cpu.sweep(points, windows, gamma, band, False)[0], result[0])


@pytest.mark.parametrize("band", [None, 0, 3])
@pytest.mark.parametrize(("height", "budget"), [(1, 0), (5, 0), (3, 2**30)])
def test_checkpointing_changes_nothing(monkeypatch, ragged, band, height, budget):
    points, windows = ragged(20, 70, 50, 2, equal=band == 0)
    whole = cpu.sweep(points, windows, 1.0, band, True)
    for name, value in {"_TAPE_BYTES": 0, "_FEWEST_STRIP_ROWS": height, "MEMORY_BUDGET": budget}.items():
        monkeypatch.setattr(cpu, name, value)
    strips = cpu.sweep(points, windows, 1.0, band, True)
    inside = torch.as_tensor(np.arange(whole[1].shape[1]) < (windows[:, 1] + windows[:, 3])[:, None])
    assert torch.equal(strips[0], whole[0])
    assert torch.equal(strips[1][inside], whole[1][inside])


@pytest.mark.parametrize("band", [None, 4])
def test_a_pair_does_not_depend_on_its_batch(band):
    x, y = torch.randn(40, 60), torch.randn(40, 50)
    x[::7] *= 1e6
    x_lengths, y_lengths = torch.randint(1, 61, (40,)), torch.randint(1, 51, (40,))

    def run(rows):
        part = x[rows].clone().requires_grad_()
        values = soft_dtw(part, y[rows], x_lengths=x_lengths[rows], y_lengths=y_lengths[rows], band=band)
        return torch.column_stack([values, torch.autograd.grad(values.sum(), part)[0]])

    assert torch.equal(run(slice(None)), torch.cat([run([row]) for row in range(40)]))


def test_the_thread_count_changes_nothing(threads):
    x, y = torch.randn(60, 70, requires_grad=True), torch.randn(7, 70, requires_grad=True)
    lengths, weights = torch.randint(30, 71, (60,)), torch.randn(60, 7)
    results = []
    for count in (1, 2, 3):
        threads(count)
        values = pairwise_divergence(x, y, x_lengths=lengths)
        results.append([values, *torch.autograd.grad(values, (x, y), weights)])
    assert all(torch.equal(a, b) for other in results[1:] for a, b in zip(results[0], other))


def test_calls_may_overlap(threads):
    threads(2)
    batches = torch.randn(6, 64, 120)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda x: soft_dtw(x, x.flip(1)), batches))
    assert all(torch.equal(result, soft_dtw(x, x.flip(1))) for result, x in zip(results, batches))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_works_in_a_worker_forked_after_threads_have_run(threads):
    threads(2)
    x, y = torch.randn(64, 120), torch.randn(64, 120)
    expected = soft_dtw(x, y)
    worker = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(int(not torch.equal(soft_dtw(x, y), expected))), daemon=True
    )
    worker.start()
    worker.join(60)
    assert worker.exitcode == 0


def test_leaves_subnormal_arithmetic_as_it_was():
    soft_dtw(torch.randn(2, 5), torch.randn(2, 5))
    assert np.float32(1e-37) * np.float32(1e-3) > 0


def test_a_long_pair_needs_no_cost_matrix():
    x = torch.randn(1, 3000, requires_grad=True)
    soft_dtw(x[:, :2], x[:, :2])
    tracemalloc.start()
    soft_dtw(x, torch.randn(1, 3000)).backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert x.grad.isfinite().all()
    assert peak < 1.25 * cpu.MEMORY_BUDGET


def test_a_band_makes_the_work_linear():
    # The full matrix would have 6e10 cells. With no room to warp, the value is the squared distance.
    x, y = torch.randn(2, 1, 250_000, dtype=torch.float64)
    x.requires_grad_()
    value = soft_dtw(x, y, band=0)
    torch.testing.assert_close(value, (x - y).square().sum(1))
    torch.testing.assert_close(torch.autograd.grad(value, x)[0], 2 * (x - y))


PORTABLE = """
import numba, numpy as np
from htsdl.runtime import lanes as v

@numba.njit
def apply(array):
    p = v.address(array)
    a, b = v.load(p, 0), v.load(p, 1)
    v.store(p, 2, v.shifted(a, b))
    v.store(p, 3, v.mantissa_of(a))
    v.store(p, 4, v.exponent_of(a))
    v.store(p, 5, v.exp2_fraction(v.fraction_of(a)))
    v.store(p, 6, v.flushed(v.shifted(a, b)))

for dtype, tolerance in (np.float32, 3e-7), (np.float64, 1e-15):
    memory = np.zeros(8 * 64, np.uint8)
    array = memory[-memory.ctypes.data % 64 :][: 7 * 64].view(dtype).reshape(7, -1)
    a, b = array[:2]
    a[:], b[:] = np.geomspace(1e-2, 1e3, len(a)), -np.arange(len(b))
    b[-1] = -np.inf
    apply(array)
    mantissa, exponent = np.frexp(a)
    expected = [a * 2**b, 2 * mantissa, exponent - 1, 2 ** (a - np.rint(a)), a * 2**b]
    np.testing.assert_allclose(array[2:], expected, rtol=tolerance, atol=1e-18)
    assert array[6, -1] == 0
"""


def test_lanes_on_a_processor_without_avx512():
    subprocess.run([sys.executable, "-c", PORTABLE], env={**os.environ, "NUMBA_CPU_NAME": "generic"}, check=True)
