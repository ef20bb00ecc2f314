"""Stand-ins for unobserved values, from the series' own observed ones."""

import numpy as np
import torch
from torch import Tensor


def estimate(values: Tensor, season: int = 1) -> Tensor:
    """`[series, time]` with each NaN replaced; zero for a series with no value at all.

    The series' mean seasonal profile is taken out, the rest is interpolated linearly and held flat past either end,
    and the profile is put back. An estimate stays within the range of the observed values.
    """
    observed = values.isfinite()
    profile = _profile(values, season)
    guess = interpolate(values - profile) + profile
    low = values.masked_fill(~observed, torch.inf).amin(1, keepdim=True)
    high = values.masked_fill(~observed, -torch.inf).amax(1, keepdim=True)
    return torch.where(observed, values, guess.clamp(low, high).nan_to_num(0.0))


def interpolate(values: Tensor) -> Tensor:
    """`[series, time]` with straight lines through the holes, held flat past either end. An empty series stays NaN."""
    before, after = _neighbours(values.isfinite())
    time = torch.arange(values.shape[1], device=values.device)
    weight = (time - before).to(values.dtype) / (after - before).clamp(min=1)
    return torch.lerp(values.gather(1, before), values.gather(1, after), weight)


def carry(values: Tensor) -> Tensor:
    """`[series, time]` with each NaN replaced by the last value before it, or else the first one after it."""
    if values.is_cpu and not values.requires_grad and values.numel():
        return _carried(values)
    return values.gather(1, _neighbours(values.isfinite())[0])


def _carried(values: Tensor) -> Tensor:
    """Most holes come before a series' first value, so only the rows with later ones are searched."""
    numbers = values.numpy()
    observed, length = np.isfinite(numbers), numbers.shape[1]
    first = observed.argmax(1)[:, None]
    out = np.where(observed, numbers, np.take_along_axis(numbers, first, 1))
    holed = np.flatnonzero(np.count_nonzero(observed, axis=1) < length - first[:, 0])
    for rows in np.array_split(holed, len(holed) * length // 2**18 + 1):
        latest = np.maximum.accumulate(observed[rows] * np.arange(length), axis=1)
        out[rows] = np.take_along_axis(out[rows], latest, 1)
    return torch.from_numpy(out)


def _neighbours(observed: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest observed column on each side. Where one side has none, the other's stands in."""
    length = observed.shape[1]
    time = torch.arange(length, device=observed.device)
    before = torch.where(observed, time, -1).cummax(1).values
    after = torch.where(observed, time, length).flip(1).cummin(1).values.flip(1)
    before = torch.where(before < 0, after, before).clamp(max=length - 1)
    return before, torch.where(after == length, before, after)


def _profile(values: Tensor, season: int) -> Tensor:
    """Each phase's mean departure from its own cycle's mean, where two cycles or more show it."""
    length = values.shape[1]
    if season < 2 or length < 2 * season:
        return torch.zeros_like(values)
    cycles = torch.nn.functional.pad(values, (0, -length % season), value=torch.nan).unflatten(1, (-1, season))
    mostly_seen = cycles.isfinite().sum(2, keepdim=True) * 2 > season
    departures = (cycles - cycles.nanmean(2, keepdim=True)).masked_fill(~mostly_seen, torch.nan)
    profile = departures.nanmean(1).masked_fill(departures.isfinite().sum(1) < 2, 0.0)
    return profile.repeat(1, cycles.shape[1])[:, :length]
