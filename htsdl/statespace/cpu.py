"""Tensors to and from the CPU kernel, with its adjoint as their gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from htsdl.runtime.lanes import LANES
from htsdl.runtime.threads import over_rows
from htsdl.statespace import cpu_kernel
from htsdl.statespace.filter import Innovations, expanded
from htsdl.statespace.system import State, StateSpace

# Below this many multiplications, starting a thread costs more than it saves.
_WORK_PER_THREAD = 4_000_000


def innovations(model: StateSpace, values: Tensor) -> Innovations:
    """For float64 `values` `[series, time, 1]` and a constant transition, disturbance and drift."""
    count, size = len(values), model.n_states
    start = expanded(model.start, count)
    disturbance = model.disturbance[:, 0]
    out, state = _Filter.apply(
        (values - model.offset)[..., 0],
        model.design[:, :, 0],
        model.noise[..., 0],
        model.transition[:, 0],
        ((disturbance + disturbance.mT) / 2).flatten(1),
        model.drift[:, 0],
        torch.cat([start.mean, start.covariance.flatten(1), start.diffuse.flatten(1), start.unknown[:, None]], 1),
    )
    mean, covariance, diffuse, unknown = state.split([size, size * size, size * size, 1], 1)
    covariance, diffuse = (part.unflatten(1, (size, size)) for part in (covariance, diffuse))
    last = State(mean, (covariance + covariance.mT) / 2, (diffuse + diffuse.mT) / 2, unknown[:, 0].detach())
    return Innovations(out[..., :1], out[..., 1:2], out[..., 2:], last)


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        values, design, noise, transition, disturbance, drift, start = tensors
        inputs = tuple(_to_lanes(part) for part in (values, design, noise, disturbance, drift))
        matrix, state = _sparse(transition), _to_lanes(start)
        ctx.save_for_backward(transition, start)
        ctx.inputs, ctx.matrix, ctx.shapes = inputs, matrix, [part.shape for part in tensors]
        out = np.empty((len(state), values.shape[1], 3, LANES))
        _in_threads(cpu_kernel.forward, inputs, matrix, state, out)
        return _from_lanes(out, len(values)), _from_lanes(state, len(values))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        transition, start = ctx.saved_tensors
        # A single series is packed as a shared one, in every lane; only the first lane's gradient is read back.
        d_out, d_state = (_to_lanes(part) for part in upstream)
        keep_states = ctx.needs_input_grad[1] or ctx.needs_input_grad[3]
        shapes = [tuple(shape[1:]) if i != 1 or keep_states else (1, 1) for i, shape in enumerate(ctx.shapes[:-1])]
        gradients = tuple(np.zeros((len(d_state), *shape, LANES)) for shape in shapes)
        matrices = ctx.matrix, _sparse(transition.mT)
        _in_threads(
            cpu_kernel.backward, ctx.inputs, *matrices, _to_lanes(start), keep_states, d_out, d_state, gradients
        )
        return tuple(
            _from_lanes(gradient, len(start)).sum_to_size(shape) if needed else None
            for gradient, shape, needed in zip((*gradients, d_state), ctx.shapes, ctx.needs_input_grad)
        )


def _to_lanes(tensor: Tensor) -> np.ndarray:
    """A new array `[group, ..., lane]` from `[series, ...]`. The last series fills the spare lanes."""
    array = tensor.detach().numpy()
    if spare := -len(array) % LANES:
        array = np.concatenate([array, np.repeat(array[-1:], spare, 0)])
    return np.moveaxis(array.reshape(len(array) // LANES, LANES, *array.shape[1:]), 1, -1).copy()


def _from_lanes(array: np.ndarray, count: int) -> Tensor:
    return torch.from_numpy(np.moveaxis(array, -1, 1).reshape(len(array) * LANES, *array.shape[1:-1])[:count])


def _sparse(matrices: Tensor) -> cpu_kernel.Sparse:
    pattern, size = (matrices != 0).any(0).numpy(), matrices.shape[1]
    counts = pattern.sum(1)
    widths = np.maximum(counts + counts % 2, 2)
    rows, columns = np.nonzero(np.concatenate([pattern, np.arange(2) < (widths - counts)[:, None]], 1))
    values = torch.nn.functional.pad(matrices.detach(), (0, 2))[:, rows, columns]
    return np.append(0, widths.cumsum()), np.where(columns < size, columns, 0), _to_lanes(values)


def _in_threads(kernel: Callable[..., None], inputs: tuple[np.ndarray, ...], *arguments: Any) -> None:
    groups, work = len(inputs[0]), inputs[0].size * inputs[3].shape[1]
    over_rows(lambda rows: kernel(rows.start, rows.stop, inputs, *arguments), groups, most=work // _WORK_PER_THREAD)
