"""Additive exponential smoothing in state-space form (Hyndman et al., Forecasting with Exponential Smoothing)."""

import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.statespace.filter import outer
from htsdl.statespace.system import State, StateSpace, block_diagonal, concatenate


def ets(
    variance: Tensor,
    alpha: Tensor,
    beta: Tensor | None = None,
    gamma: Tensor | None = None,
    *,
    damping: Tensor | float = 1.0,
    period: int = 1,
    initial: Tensor | None = None,
) -> StateSpace:
    """y = l + damping b + s + e, after which l gains damping b + alpha e, b is damping b + beta e, and s gains gamma e.

    The one source of error is carried as the last state.

    Args:
        variance: `[series]`, of e.
        alpha: `[series]`.
        beta: `[series]`. None is no trend.
        gamma: `[series]`. None is no season.
        damping: The share of the slope that is left after a step.
        period: Steps in a season.
        initial: `[series, state]`: the level, the slope, and the seasons in the order in which they come. Without it
            they start diffuse, the seasons summing to zero.
    """
    if gamma is not None and period < 2:
        raise HtsdlError(f"A season needs a period of 2 or more, not {period}. Give one, or leave gamma out.")
    phi = torch.as_tensor(damping, dtype=variance.dtype, device=variance.device).reshape(-1, 1)
    one = variance.new_ones(1, 1)
    blocks, design, gains, diffuse = [one[None]], [one], [alpha[:, None]], [one]
    if beta is not None:
        blocks = [variance.new_tensor([[1, 0], [0, 0]]) + phi[..., None] * variance.new_tensor([[0, 1], [0, 1]])]
        design, gains, diffuse = [one, phi], [*gains, beta[:, None]], [one, one]
    if gamma is not None:
        eye = torch.eye(period).to(variance)
        blocks, design = [*blocks, eye.roll(1, 1)], [*design, eye[:1]]
        gains, diffuse = [*gains, gamma[:, None] * eye[-1:]], [*diffuse, eye - 1 / period]
    transition = concatenate([block_diagonal(blocks), concatenate(gains)[..., None]])
    transition = torch.nn.functional.pad(transition, (0, 0, 0, 1))
    size = transition.shape[-1]
    last = torch.eye(size).to(variance)[-1]
    disturbance = variance[:, None, None] * outer(last, last)
    if initial is None:
        unknown = variance.new_tensor([size - 1 - (gamma is not None)])
        start = State(variance.new_zeros(1, size), disturbance, block_diagonal([*diffuse, 0 * one])[None], unknown)
    elif initial.shape[1:] == (size - 1,):
        start = State.of(torch.nn.functional.pad(initial, (0, 1)), disturbance)
    else:
        raise HtsdlError(f"initial has the shape {tuple(initial.shape)}, but this model needs [series, {size - 1}].")
    return StateSpace.of(transition[:, None], disturbance[:, None], concatenate([*design, one])[:, None, None], start)
