"""Registers soft-DTW with `torch.library`, so that autograd, autocast and `torch.compile` treat it as built in.

`torch.library.custom_op` would be shorter, but its first call imports the compiler, which takes seconds.
"""

from typing import Any

import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.softdtw import terms

_ARGUMENTS = "Tensor x, Tensor y, Tensor? x_lengths, Tensor? y_lengths, float gamma, int? band"
_library = torch.library.Library("htsdl", "FRAGMENT")


def _register(body: Any, schema: str, shapes: Any, backward: Any, save: Any = None) -> Any:
    name = body.__name__
    _library.define(name + schema, tags=(torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe))
    _library.impl(name, body, "CompositeExplicitAutograd")
    torch.library.register_fake(f"htsdl::{name}", shapes, lib=_library)
    torch.library.register_autograd(f"htsdl::{name}", backward, setup_context=save, lib=_library)
    return getattr(torch.ops.htsdl, name).default


def _refuse_second_derivative(*_: Any) -> None:
    raise HtsdlError("Soft-DTW has no second derivative here. Detach its gradient before differentiating again.")


def _paired_shapes(x: Tensor, y: Tensor, *options: Any) -> tuple[Tensor, Tensor, Tensor]:
    differentiate = options[-1]
    x_shape, y_shape = (x.shape, y.shape) if differentiate else ((0,), (0,))
    return x.new_empty(x.shape[0]), x.new_empty(x_shape), y.new_empty(y_shape)


class _FirstDerivative(torch.autograd.Function):
    """Ties a stored gradient to the series, so that differentiating it fails rather than gives zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> None:
        _refuse_second_derivative()


def _save_paired(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    *ctx.options, ctx.differentiated = inputs[4:]
    ctx.save_for_backward(*inputs[:4], *output[1:])
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)


def _paired_backward(ctx: Any, weights: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
    if weights is None:
        return (None,) * 8
    x, y, x_lengths, y_lengths, *gradients = ctx.saved_tensors
    if not ctx.differentiated:
        gradients = paired(x, y, x_lengths, y_lengths, *ctx.options, True)[1:]
    if torch.is_grad_enabled():
        gradients = [_FirstDerivative.apply(gradient, x, y) for gradient in gradients]
    return *(weights[:, None, None] * gradient for gradient in gradients), *(None,) * 6


def _save_pairwise(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.options = inputs[4:]
    ctx.save_for_backward(*inputs[:4])


# A pair's gradients are no larger than its series, so `paired` can take them in the sweep that gives the value.
# Those of `pairwise` would be one for each pair, so they wait for the weights and are summed as they come.
paired = _register(
    terms.paired,
    f"({_ARGUMENTS}, bool divergence, bool differentiate) -> (Tensor, Tensor, Tensor)",
    _paired_shapes,
    _paired_backward,
    _save_paired,
)
pairwise_backward = _register(
    terms.pairwise_backward,
    f"(Tensor weights, {_ARGUMENTS}) -> (Tensor, Tensor)",
    lambda weights, x, y, *options: (x.new_empty(x.shape), y.new_empty(y.shape)),
    _refuse_second_derivative,
)
pairwise = _register(
    terms.pairwise,
    f"({_ARGUMENTS}) -> Tensor",
    lambda x, y, *options: x.new_empty(x.shape[0], y.shape[0]),
    lambda ctx, weights: (*pairwise_backward(weights, *ctx.saved_tensors, *ctx.options), *(None,) * 4),
    _save_pairwise,
)
