"""From a panel's rows to the series that are compared: cropped, scaled and without holes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from htsdl.clustering.solvers.series import Series
from htsdl.data.estimates import interpolate

SCALINGS = ("robust", "standard", "mean", "none")
_CHUNK_CELLS = 1 << 21
# Scaled values are rounded to this grid, so that the same data in other units gives the very same bits.
_GRID = 2.0**14


@dataclass(frozen=True)
class Clipping:
    """Spikes are cut off `reach` times the central range beyond it. That range leaves one in `tail` out at each end."""

    tail: int = 10
    reach: float = 1.5


def windows(values: Tensor, width: int, scaling: str, clipping: Clipping | None = None) -> Series:
    """The latest `width` columns of `values` `[node, time]`, each row from its first observation there.

    `robust` clips spikes and standardises, `standard` only standardises, `mean` divides by the mean absolute value
    and subtracts one, and `none` keeps the units. A row with no observation is flat at zero.
    """
    values = values[:, -width:] if values.shape[1] else values.new_full((len(values), 1), torch.nan)
    parts = [
        _prepare(part, scaling, clipping or Clipping())
        for part in values.split(max(1, _CHUNK_CELLS // values.shape[1]))
    ]
    series = Series(torch.cat([part.values for part in parts]), torch.cat([part.lengths for part in parts]))
    return series.narrowed() if scaling == "none" else series


def fill_holes(values: Tensor) -> Tensor:
    """`values` `[series, time]` with each NaN between observations interpolated, and the others set to the mean."""
    observed = ~values.isnan()
    seen = observed.cumsum(1)
    inside = observed | ((seen > 0) & (seen < seen[:, -1:]))
    return torch.where(inside, interpolate(values), values.nanmean(1, keepdim=True).nan_to_num())


def _prepare(values: Tensor, scaling: str, clipping: Clipping) -> Series:
    values = _scale(values, scaling, clipping)
    width = values.shape[1]
    missing = values.isnan()
    lengths = torch.full((len(values),), width, device=values.device)
    if missing.any():
        rows = missing.any(1).nonzero()[:, 0]
        first = (~missing[rows]).byte().argmax(1)
        columns = (torch.arange(width, device=values.device) + first[:, None]).clamp(max=width - 1)
        # Most such rows only start late, and have no holes to fill.
        if len(holed := rows[missing[rows].sum(1) > first]):
            values = values.index_put((holed,), fill_holes(values[holed]))
        values = values.index_put((rows,), values[rows].gather(1, columns))
        lengths[rows] = width - first
    return Series(values if scaling == "none" else ((values * _GRID).round() / _GRID).float(), lengths)


def _scale(values: Tensor, scaling: str, clipping: Clipping) -> Tensor:
    if scaling == "none":
        return values
    if scaling == "robust":
        values = _clip_spikes(values, clipping)
    size = values.abs().nanmean(1, keepdim=True)
    values = values / torch.where(size > 0, size, 1.0)
    centred = values - values.nanmean(1, keepdim=True)
    if scaling == "mean":
        return centred
    spread = centred.square().nanmean(1, keepdim=True).sqrt()
    return centred / torch.where(spread > 1e-9, spread, torch.inf)


def _clip_spikes(values: Tensor, clipping: Clipping) -> Tensor:
    """A row whose central range is nil is left alone."""
    last = ((~values.isnan()).sum(1, keepdim=True) - 1).clamp(min=0)
    # NumPy sorts with the vector unit.
    plain = values.is_cpu and not values.requires_grad
    ordered = torch.from_numpy(np.sort(values.numpy())) if plain else values.sort(1).values
    low, high = ordered.gather(1, last // clipping.tail), ordered.gather(1, last - last // clipping.tail)
    reach = torch.where(high - low > 1e-9 * high.abs(), clipping.reach * (high - low), torch.inf)
    return values.clamp(low - reach, high + reach)
