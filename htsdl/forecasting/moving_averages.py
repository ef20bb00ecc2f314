"""Weighted moving averages along the last axis. A weight of zero marks a hole."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

TINY = 1e-12
_BLOCK = 32


def centred_sum(values: Tensor, width: int) -> Tensor:
    """Sums over `width` columns centred on each column; near an end, over the nearest whole window."""
    width = min(width, values.shape[-1])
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
