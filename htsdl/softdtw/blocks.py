"""Several matrices of divergences from one sweep, so that a GPU is asked once and not once for each."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.runtime.placement import accelerated, accelerator_for
from htsdl.softdtw.arguments import Layout, lay_out
from htsdl.softdtw.backends import add_at, add_window_gradients, window_values, zero_gradient
from htsdl.softdtw.terms import PairwisePlan


class Block(NamedTuple):
    """`x` `[n, time]` holds series in their first `lengths` columns, and `y` `[k, time]` whole ones."""

    x: Tensor
    lengths: Tensor
    y: Tensor


def pairwise_blocks(blocks: Sequence[Block], gamma: float, band: int | None) -> list[Tensor]:
    """Return the `pairwise_divergence` `[n, k]` of each block, differentiably and in float64."""
    xs, lengths, ys = zip(*blocks)
    x, y = _stacked(xs), _stacked(ys)
    y_lengths = torch.cat([torch.full((len(each),), each.shape[1]) for each in ys])
    shapes = [(len(block.x), len(block.y)) for block in blocks]
    dtype = torch.promote_types(x.dtype, y.dtype)
    flat = _Blocks.apply(x.to(dtype), y.to(dtype), torch.cat(lengths), y_lengths, shapes, gamma, band)
    return [part.view(shape) for part, shape in zip(flat.split([n * k for n, k in shapes]), shapes)]


def _stacked(parts: Sequence[Tensor]) -> Tensor:
    width = max(part.shape[1] for part in parts)
    return torch.cat([pad(part, (0, width - part.shape[1])) for part in parts])[..., None]


class _Blocks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, *options: Any) -> Tensor:
        x_lengths, y_lengths, shapes, gamma, band = options
        points, x_ends, x_counts, y_ends, y_counts = lay_out(x, y, x_lengths, y_lengths, gamma)
        rows, columns = ([slice(*each) for each in pairwise(accumulate(sizes, initial=0))] for sizes in zip(*shapes))
        crosses, selves, terms, offset = [], [], [], 0
        for row, column in zip(rows, columns):
            plan = PairwisePlan(Layout(points, x_ends[row], x_counts[row], y_ends[column], y_counts[column]), band)
            for _, windows, *own in plan.chunks():
                crosses.append(windows)
                terms.append(torch.stack(own) + offset)
            selves.append(plan.self_windows)
            offset += len(plan.self_windows)
        ctx.points, ctx.windows, ctx.terms = points, np.concatenate(crosses + selves), torch.cat(terms, 1)
        # Autograd may run the backward pass in another thread, which has no accelerator set.
        ctx.options, ctx.device, ctx.shapes = (gamma, band), accelerator_for(points), (x.shape, y.shape)
        cross, own_values = window_values(points, ctx.windows, gamma, band).split([ctx.terms.shape[1], offset])
        return cross - own_values[ctx.terms].sum(0) / 2

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        cross, gradient = gradients[0], zero_gradient(ctx.points)
        own = add_at(cross.new_zeros(len(ctx.windows) - len(cross)), ctx.terms.flatten(), cross.repeat(2))
        weights = torch.cat([cross, -own / 2])
        used = weights.nonzero()[:, 0]
        with accelerated(ctx.device):
            add_window_gradients(gradient, ctx.points, ctx.windows[used.cpu().numpy()], weights[used], *ctx.options)
        parts = gradient.split([shape.numel() for shape in ctx.shapes])
        return *(part.view(shape) for part, shape in zip(parts, ctx.shapes)), *(None,) * 5
