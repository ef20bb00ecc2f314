"""Each series on its way to the members and back: its size, its bounds, its typical change and its errors."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.blend.kernels import rows as kernel
from htsdl.forecasting.moving_averages import decayed_mean
from htsdl.runtime.kernels import compiled


def scaled(values: Tensor, effect: Tensor, cutoff: int) -> tuple[Tensor, Tensor, Tensor]:
    """The size `[series, 1]`, the values over it with zeros in their holes, and their weights.

    The size is the mean before the cutoff, or else that of the first value, or else one.
    """
    if compiled(values, effect):
        return kernel.scaled(values, effect, cutoff)
    weight = effect[:, : values.shape[1]].clamp(max=1) * values.isfinite()
    values = values.nan_to_num(0.0, 0.0, 0.0)
    sizes, known = values.abs() * weight, weight[:, :cutoff].sum(1, keepdim=True)
    size = sizes[:, :cutoff].sum(1, keepdim=True) / known.clamp(min=1e-9)
    size = size.where(size > 0, sizes.gather(1, (sizes > 0).byte().argmax(1, keepdim=True)))
    size = size.where(size > 0, 1.0)
    return size, values / size, weight


def group_terms(values: Tensor, weight: Tensor, cutoff: int, season: int) -> Tensor:
    """`[2, series, time]`: what each series adds to its groups' sums of values and of weights.

    It counts over its latest root mean square; under the plain mean, one sale of a rare item would be a spike that
    dominates its cluster. It counts from its second season on, when its size is known apart from its season.
    """
    recent = slice(max(cutoff - season * -(-max(2 * season, 12) // season), 0), cutoff)
    if compiled(values, weight):
        return kernel.group_terms(values, weight, recent, season)
    squares, known = (values.square() * weight)[:, :cutoff], weight[:, :cutoff]
    latest, overall = (squares[:, each].sum(1) / known[:, each].sum(1).clamp(min=1e-9) for each in (recent, ...))
    scale = torch.maximum(latest, overall / 16).clamp(min=1e-12).sqrt()[:, None]
    count = (known > 0).sum(1, keepdim=True, dtype=values.dtype)
    weight = weight * (overall > 0)[:, None] * (count / season).clamp(max=1) ** 2
    return torch.stack([values * weight / scale, weight])


def adjusted(values: Tensor, weight: Tensor, factors: Tensor, cutoff: int) -> tuple[Tensor, ...]:
    """The values without their seasons, their exposure, typical change and largest size, each `[series, time]`.

    Then each series' lumpiness, its count of values before the cutoff, and its first column, each `[series, 1]`.
    """
    if compiled(values, weight, factors):
        return kernel.adjusted(values, weight, factors, cutoff)
    known, largest, seen = factors[:, : values.shape[1]], _largest(values.abs() * weight, cutoff), weight > 0
    # A series that has seen only its low season may well sell more than it has.
    peak = (known * weight)[:, :cutoff].amax(1, keepdim=True)
    largest = largest / peak.where(peak > 0, 1.0).clamp(0.02, 1)
    # A stray sale out of season, divided by a factor near zero, must not pass for a huge level.
    values, exposure = (values / known).clamp(-2 * largest, 2 * largest), known * weight
    change, lumpiness = _typical_change(values, exposure.clamp(max=1), cutoff)
    count, first = (each.sum(1, keepdim=True, dtype=values.dtype) for each in (seen[:, :cutoff], seen.cumsum(1) == 0))
    return values, exposure, change, largest, lumpiness, count, first


def restored(
    values: Tensor, weight: Tensor, effect: Tensor, factors: Tensor, fitted: Tensor, bound: Tensor, first: Tensor
) -> tuple[Tensor, Tensor]:
    """The `fitted` values with their seasons, and their errors with the effects too. NaN up to the `first` column."""
    if compiled(values, weight, effect, factors, fitted, bound):
        return kernel.restored(values, weight, effect, factors, fitted, bound, first)
    length = values.shape[1]
    waiting = torch.arange(length, device=values.device) <= first
    fitted = (fitted * factors[:, :length]).clamp(-bound, bound).masked_fill(waiting, torch.nan)
    return fitted, ((values - fitted) * effect[:, :length]).where(weight > 0, torch.nan)


def _largest(sizes: Tensor, cutoff: int) -> Tensor:
    """`[series, time]`: the largest before the cutoff, and from there on the largest so far."""
    before = sizes[:, :cutoff].amax(1, keepdim=True)
    return torch.cat([before.expand(-1, cutoff), sizes[:, cutoff:].cummax(1).values.maximum(before)], 1)


def _typical_change(values: Tensor, weight: Tensor, cutoff: int) -> tuple[Tensor, Tensor]:
    """The recent mean size of a step `[series, time]`, which is positive, and how lumpy each series is.

    Errors are clipped in these units. A slow mover's sales are its mean, not spikes, so its zeros enlarge its unit.
    """
    steps = pad(values.diff().abs() * torch.minimum(weight[:, 1:], weight[:, :-1]), (1, 0))
    seen = (weight > 0).to(values.dtype)
    count = seen[:, :cutoff].sum(1, keepdim=True)
    overall = steps[:, :cutoff].sum(1, keepdim=True) / count.clamp(min=1)
    zeros = ((values[:, :cutoff] == 0) * seen[:, :cutoff]).sum(1, keepdim=True) / (count + 1)
    recent = decayed_mean(steps, seen, 0.05)
    change = torch.lerp(recent, overall.expand_as(recent), zeros**2) + 0.15 * overall + 1e-6
    return change / (1 - zeros) ** 2, 2 * zeros
