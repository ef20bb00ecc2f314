import subprocess
import sys

import pytest
import torch
from torch.autograd import forward_ad

from htsdl.errors import HtsdlError
from htsdl.softdtw import operators
from htsdl.softdtw.functional import pairwise_divergence, soft_dtw, soft_dtw_divergence

every_function = pytest.mark.parametrize("function", [soft_dtw, soft_dtw_divergence, pairwise_divergence])


def arguments(requires_grad=True):
    x, y = (torch.randn(3, time, 2, requires_grad=requires_grad) for time in (7, 5))
    return x, y, torch.tensor([7, 2, 4]), None, 0.5, 2


def test_opcheck():
    torch.library.opcheck(operators.paired, (*arguments(), True, True))
    torch.library.opcheck(operators.paired, (*arguments(), False, False))
    torch.library.opcheck(operators.pairwise, arguments())
    torch.library.opcheck(operators.pairwise_backward, (torch.randn(3, 3), *arguments(False)))


def test_compiles_as_one_graph_for_changing_shapes():
    def loss(x, y, lengths, gamma):
        functions = soft_dtw, soft_dtw_divergence, pairwise_divergence
        return sum(function(x.sin(), y, gamma, x_lengths=lengths, band=2).square().sum() for function in functions)

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for pairs, time, gamma in (3, 7, 0.5), (4, 9, 2.0):
        x, y = torch.randn(pairs, time, requires_grad=True), torch.randn(pairs, 5, requires_grad=True)
        lengths = torch.randint(1, time + 1, (pairs,))
        results = [function(x, y, lengths, gamma) for function in (loss, compiled)]
        torch.testing.assert_close(*[(result, torch.autograd.grad(result, (x, y))) for result in results])


@every_function
def test_autocast_accumulates_in_float32(function):
    layer, x, y = torch.nn.Linear(4, 30), torch.randn(3, 4), torch.randn(3, 30)
    with torch.autocast("cpu", torch.bfloat16):
        prediction = layer(x)
        values = function(prediction, y)
    assert (prediction.dtype, values.dtype) == (torch.bfloat16, torch.float32)
    assert torch.equal(values, function(prediction.float(), y))
    values.sum().backward()
    assert layer.weight.grad.isfinite().all() and layer.weight.grad.any()


@every_function
def test_a_second_derivative_is_refused_rather_than_wrong(function):
    x, y = arguments()[:2]
    (gradient,) = torch.autograd.grad(function(x, y).sum(), x, create_graph=True)
    with pytest.raises(HtsdlError, match="no second derivative"):
        gradient.square().sum().backward()


def test_forward_mode_is_refused_rather_than_zero():
    x, y = arguments(False)[:2]
    with forward_ad.dual_level(), pytest.raises(HtsdlError, match="x carries a forward-mode tangent"):
        soft_dtw(forward_ad.make_dual(x, x), y)


def test_the_eager_path_loads_no_compiler():
    program = """
import sys, torch
from htsdl.softdtw.barycenter import barycenters
from htsdl.softdtw.functional import pairwise_divergence, soft_dtw
x = torch.randn(2, 5, requires_grad=True)
(soft_dtw(x, x).sum() + pairwise_divergence(x, x).sum()).backward()
barycenters(x, [0, 0], x[:1])
sys.exit(" ".join({"torch._dynamo", "triton"} & set(sys.modules)) or None)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
