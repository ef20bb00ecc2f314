"""Taking the effects and events out of a block of series. Arrays are `[row, time]` or `[row, 1]`."""

from typing import NamedTuple

import torch
from torch import Tensor

from htsdl.data.estimates import carry
from htsdl.forecasting.blend.kernels import restating as kernel
from htsdl.forecasting.moving_averages import centred_sum
from htsdl.runtime.kernels import blank, compiled, launch


class Life(NamedTuple):
    """The dates on which each series was `silent`, its `start` and `end`, and the `date` and `ratio` of its shift."""

    silent: Tensor
    start: Tensor
    end: Tensor
    date: Tensor
    ratio: Tensor


class Levels(NamedTuple):
    """Each series' `level` in today's terms, and the `share` of it that it had: none before its start or after its end.

    `effect` is zero where it was silent, and `factor` has its shift and its end too. All run on over the horizon.
    """

    level: Tensor
    share: Tensor
    effect: Tensor
    factor: Tensor


def lifted(raw: Tensor, lift: Tensor, silent: Tensor, end: Tensor) -> Tensor:
    """With the `lift` added, and NaN where a series was `silent` or had ended."""
    if compiled(raw, lift):
        launch(kernel.lifted, len(raw), raw.numel() // 32, raw, lift, silent, end, out := blank(*raw.shape))
        return out
    void = silent[:, : raw.shape[1]] | (torch.arange(raw.shape[1], device=raw.device) >= end)
    return (raw + lift).masked_fill_(void, torch.nan)


def exposed(values: Tensor, season: Tensor, effect: Tensor) -> tuple[Tensor, Tensor]:
    """The values and what the factors expect of them, both zero where a value is NaN."""
    if compiled(values, season, effect):
        launch(
            kernel.exposed, len(values), values.numel() // 32, values, season, effect, out := blank(2, *values.shape)
        )
        return out[0], out[1]
    return values.nan_to_num(0.0), (season * effect)[:, : values.shape[1]].masked_fill(values.isnan(), 0.0)


def levels(values: Tensor, exposure: Tensor, effect: Tensor, life: Life, width: int) -> Levels:
    """A level is a mean over `width` steps, carried over closures and the horizon."""
    length, total = values.shape[1], effect.shape[1]
    if compiled(values, exposure, effect):
        given = values, exposure, effect, *life, min(width, length)
        launch(kernel.levels, len(values), values.numel() // 8, *given, out := blank(4, *effect.shape))
        return Levels(*out)
    column = torch.arange(total, device=values.device)
    share = (column < life.end).to(effect.dtype)
    share = torch.where(column < life.date[:, None], share / life.ratio[:, None], share)
    known = centred_sum(exposure * share[:, :length], width)
    level = (centred_sum(values, width) / known.clamp(min=0.1)).clamp(min=0)
    level = carry(level.masked_fill(known < 0.1, torch.nan)).nan_to_num(0.0)
    level, effect = (
        torch.cat([level, level[:, -1:].expand(-1, total - length)], 1),
        effect.masked_fill(life.silent, 0.0),
    )
    return Levels(level, share.masked_fill(column < life.start, 0.0), effect, effect * share)


def divide(ordinary: Tensor, nodes: Tensor, factor: Tensor, shut: Tensor) -> None:
    """Divide `ordinary` by the `factor`, in place. It becomes NaN where that is zero, or `nodes` are NaN or `shut`."""
    if compiled(ordinary, nodes, factor) and ordinary.is_contiguous():
        launch(kernel.divide, len(nodes), nodes.numel() // 32, ordinary, nodes, factor, shut)
        return
    known = factor.masked_fill(shut, 0.0)[:, : nodes.shape[1]]
    void = (known <= 1e-9) | nodes.isnan()
    ordinary[:] = (ordinary.masked_fill(void, 0.0) / known.masked_fill(void, 1.0)).masked_fill(void, torch.nan)
