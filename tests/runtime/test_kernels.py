"""The small kernels against the PyTorch code that they stand in for, which runs where a gradient is wanted."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from htsdl.data.estimates import carry
from htsdl.forecasting.moving_averages import centred_sum, decayed_sum
from htsdl.forecasting.naive import carry_forward
from htsdl.metrics.point import naive_errors
from htsdl.runtime.kernels import blank, compiled


def check(function, values):
    expected = function(values.clone().requires_grad_())
    assert expected.requires_grad
    torch.testing.assert_close(function(values), expected, rtol=1e-10, atol=1e-10, equal_nan=True)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 80), st.integers(1, 30), st.floats(0, 1))
def test_kernels_match_their_references(length, width, share):
    rng = np.random.default_rng(length)
    values = torch.tensor(rng.normal(size=(2, 3, length + 2)))[..., 2:]
    check(partial(centred_sum, width=width), values)
    check(partial(decayed_sum, rate=share), values)
    holed = values.flatten(0, 1).masked_fill(torch.tensor(rng.random((6, length)) < share), torch.nan)
    holed[0], holed[1], holed[2, : length // 2] = torch.nan, 0.1 + 1e-16 * values[0, 0], torch.nan
    check(carry, holed)
    check(partial(carry_forward, lag=width), holed)
    check(partial(naive_errors, season=width, origins=[length + 3, length // 2, 0, length // 2]), holed)


def test_kernels_stand_in_only_without_gradients():
    values = torch.ones(2, dtype=torch.float64, requires_grad=True)
    assert compiled(values.detach(), None) and not compiled(values) and not compiled(values.detach().float())
    with torch.no_grad():
        assert compiled(values)
    assert all(blank(3, size).data_ptr() % 64 == 0 for size in range(1, 9))


@pytest.mark.skipif(not os.path.exists("/sys/kernel/mm/transparent_hugepage"), reason="needs huge pages")
@pytest.mark.parametrize(("given", "expected"), [({}, "1"), ({"THP_MEM_ALLOC_ENABLE": "0"}, "0")])
def test_the_command_asks_for_huge_pages_unless_told_not_to(given, expected):
    code = "import os; from htsdl.cli.main import main; main(); print(os.environ['THP_MEM_ALLOC_ENABLE'])"
    inherited = {name: value for name, value in os.environ.items() if name != "THP_MEM_ALLOC_ENABLE"}
    printed = subprocess.check_output([sys.executable, "-c", code, "--version"], env=inherited | given, text=True)
    assert printed.split()[-1] == expected
