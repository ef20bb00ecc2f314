"""Weighted moving averages along the last axis. A weight of zero marks a hole."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn.functional import pad

from htsdl.runtime.kernels import INNER, KERNEL, blank, compiled, launch
from htsdl.runtime.lanes import flush_subnormals

TINY = 1e-12
_BLOCK = 32


def centred_sum(values: Tensor, width: int) -> Tensor:
    """Sums over `width` columns centred on each column; near an end, over the nearest whole window."""
    width = min(width, values.shape[-1])
    if compiled(values) and values.numel():
        return _by_row(_centred_sums, values, width)
    running = pad(values.cumsum(-1), (1, 0))
    sums = running[..., width:] - running[..., :-width]
    first, last = sums[..., :1], sums[..., -1:]
    if width % 2 == 0:
        sums = (sums[..., 1:] + sums[..., :-1]) / 2
    edge = (*values.shape[:-1], width // 2)
    return torch.cat([first.expand(edge), sums, last.expand(edge)], -1)


def centred_mean(weighted: Tensor, weights: Tensor, width: int) -> Tensor:
    """The centred mean of values that are already multiplied by their `weights`."""
    return centred_sum(weighted, width) / centred_sum(weights, width).clamp(min=1e-6)


def decayed_sum(values: Tensor, rate: float) -> Tensor:
    """`s[t] = (1 - rate) * s[t - 1] + values[t]`, by blocks, so that the cost is linear and there is no loop."""
    if compiled(values) and values.numel():
        return _by_row(_decayed_sums, values, 1.0 - rate)
    return _kept_sum(values, 1 - rate)


def _kept_sum(values: Tensor, kept: float) -> Tensor:
    length = values.shape[-1]
    size = min(_BLOCK, length)
    position = torch.arange(size, device=values.device, dtype=values.dtype)
    lag = position - position[:, None]
    sums = pad(values, (0, -length % size)).unflatten(-1, (-1, size)) @ (kept ** lag.clamp(min=0) * (lag >= 0))
    if length > size:
        carried = _kept_sum(sums[..., :-1, -1], kept**size)
        sums = torch.addcmul(sums, pad(carried, (1, 0))[..., None], kept ** (position + 1))
    return sums.flatten(-2)[..., :length]


def decayed_mean(weighted: Tensor, weights: Tensor, rate: float) -> Tensor:
    """The exponentially weighted mean up to each column, of values that are already multiplied by their `weights`."""
    return decayed_sum(weighted, rate) / (decayed_sum(weights, rate) + 1e-100)


def typical_change(values: Tensor, trust: Tensor) -> Tensor:
    """The recent mean size of a step, up to each column. Always positive; `values` are of the order of one."""
    steps = pad(values.diff().abs() * torch.minimum(trust[:, 1:], trust[:, :-1]), (1, 0))
    seen = (trust > 0).to(values.dtype)
    overall = steps.sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp(min=1)
    return decayed_mean(steps, seen, 0.05) + 0.15 * overall + 1e-6


def recency(like: Tensor, memory: float) -> Tensor:
    """`[time]`: weights that are one at the last column and fall by a factor of e every `memory` columns."""
    return torch.exp(torch.arange(1 - like.shape[-1], 1, device=like.device, dtype=like.dtype) / memory)


def forgetting(like: Tensor, memory: float, memories: float) -> Tensor:
    """`recency` over only the latest columns, which span so many `memories`."""
    return recency(like[..., -math.ceil(min(memory * memories, like.shape[-1])) :], memory)


def _by_row(kernel: Callable[..., None], values: Tensor, setting: float) -> Tensor:
    rows = values.reshape(-1, values.shape[-1])
    out = blank(*rows.shape)
    launch(kernel, len(rows), rows.numel() // 16, rows, setting, out)
    return out.view(values.shape)


@njit(**KERNEL)
def _centred_sums(start: int, stop: int, values: np.ndarray, width: int, out: np.ndarray) -> None:
    running = np.empty(values.shape[1] + 1)
    for i in range(start, stop):
        centred_row(values[i], width, running, out[i])


@njit(**INNER)
def centred_row(values: np.ndarray, width: int, running: np.ndarray, out: np.ndarray) -> None:
    """One row's `centred_sum`, within a kernel. `running` `[time + 1]` is scratch."""
    length, half, even = len(out), width // 2, 1 - width % 2
    total = running[0] = 0.0
    for t in range(length):
        total += values[t]
        running[t + 1] = total
    for t in range(half):
        out[t], out[length - 1 - t] = running[width], total - running[length - width]
    # An even width takes the mean of two windows, and an odd one the same window twice.
    high, next_low, next_high, middle = running[width:], running[even:], running[width + even :], out[half:]
    for t in range(length - 2 * half):
        middle[t] = ((high[t] - running[t]) + (next_high[t] - next_low[t])) / 2


@njit(**KERNEL)
def _decayed_sums(start: int, stop: int, values: np.ndarray, kept: float, out: np.ndarray) -> None:
    flushing = flush_subnormals(True)
    for i in range(start, stop):
        total = 0.0
        for t in range(values.shape[1]):
            out[i, t] = total = kept * total + values[i, t]
    flush_subnormals(flushing)
