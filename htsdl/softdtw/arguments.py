"""Checks the arguments of the soft-DTW functions, and lays their series out for the back ends."""

import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from htsdl.errors import HtsdlError
from htsdl.softdtw.kernels.windows import Indices

Series = Tensor | np.ndarray
Lengths = Tensor | np.ndarray | Sequence[int] | None


class Layout(NamedTuple):
    """Two sets of series as one table `[point, channel]`, with each series' length and the point just past its end."""

    points: Tensor
    x_ends: Indices
    x_lengths: Indices
    y_ends: Indices
    y_lengths: Indices


def checked_options(gamma: float, band: int | None) -> tuple[float, int | None]:
    """Return `gamma` and `band` as plain numbers."""
    if isinstance(gamma, bool) or not isinstance(gamma, numbers.Real) or not 0 < gamma < math.inf:
        raise HtsdlError(f"gamma must be a positive, finite number, got {gamma!r}. Use 1e-3 to come close to hard DTW.")
    if band is None:
        return float(gamma), None
    if isinstance(band, bool) or not isinstance(band, numbers.Integral) or band < 0:
        raise HtsdlError(f"band must be a whole number of steps, 0 or more, got {band!r}. Use None for no band.")
    return float(gamma), min(int(band), 2**30)


def checked_series(x: Series, y: Series, y_name: str = "y") -> tuple[Tensor, Tensor]:
    """Return both sets as `[series, time, channel]`, in float64 if either is, and otherwise in float32."""
    x, y = _with_channels(x, "x"), _with_channels(y, y_name)
    if x.device != y.device:
        raise HtsdlError(f"x is on the device {x.device} but {y_name} is on {y.device}. Move them to the same device.")
    if x.shape[2] != y.shape[2]:
        raise HtsdlError(
            f"x has {x.shape[2]} channels but {y_name} has {y.shape[2]}. Give both the same channels, on the last axis."
        )
    dtype = torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
    return (x, y) if x.dtype == y.dtype == dtype else (x.to(dtype), y.to(dtype))


def checked_integers(values: Lengths, count: int, name: str) -> Tensor | None:
    """Return one whole number for each of `count` series as a tensor."""
    if values is None:
        return None
    tensor = as_tensor(values, name)
    if tensor.shape != (count,) or (count and (tensor.is_floating_point() or tensor.dtype == torch.bool)):
        raise HtsdlError(
            f"{name} must hold one integer for each of the {count} series, "
            f"got the shape {list(tensor.shape)} of {tensor.dtype}."
        )
    return tensor


def as_tensor(values: object, name: str) -> Tensor:
    """Return real numbers as a tensor."""
    if not isinstance(values, Tensor):
        try:
            # Torch takes neither read-only arrays nor reversed views as they are.
            values = torch.as_tensor(values.copy() if isinstance(values, np.ndarray) else values)
        except (TypeError, ValueError, RuntimeError) as error:
            raise HtsdlError(
                f"{name} must be a tensor or an array of numbers, got {type(values).__name__} ({error}). "
                "Pad unequal series at the end and give their lengths."
            ) from None
    if values.is_complex():
        raise HtsdlError(f"{name} must be real, got {values.dtype}. Give the two parts as channels.")
    return values


def lay_out(
    x: Tensor,
    y: Tensor,
    x_lengths: Tensor | None,
    y_lengths: Tensor | None,
    gamma: float,
    names: tuple[str, str, str] = ("y", "x_lengths", "y_lengths"),
) -> Layout:
    """Check what depends on the values, and join the sets; `names` are the caller's for the three other tensors."""
    (n, x_time, channels), (k, y_time, _) = x.shape, y.shape
    x_counts, y_counts = _lengths(x, x_lengths, names[1]), _lengths(y, y_lengths, names[2])
    peak = math.nan
    if x.is_cpu and n and k:
        # NumPy is quicker on small arrays, and leaves torch's threads asleep, which would spin against the kernel's.
        table = np.concatenate([x.numpy(force=True).reshape(-1, channels), y.numpy(force=True).reshape(-1, channels)])
        points, peak = torch.from_numpy(np.ascontiguousarray(table)), max(float(table.max()), -float(table.min()), 1.0)
    else:
        points = torch.cat([x.detach().flatten(0, 1), y.detach().flatten(0, 1)]).contiguous()
    if not peak < 1e9:
        peak = max(_peak(x, x_counts, "x", names[1]), _peak(y, y_counts, names[0], names[2]), 1.0)
    worst_exponent = 8 * peak * peak * channels * (x_time + y_time) / min(gamma, 1.0)
    if worst_exponent > 1e300:
        raise HtsdlError(
            f"The cost of x against {names[0]} overflows, with values up to {peak:g} and gamma={gamma:g}. "
            "Scale the series down or raise gamma."
        )
    if worst_exponent > 1e37 or gamma > 1e30:
        points = points.double()
    x_ends = np.arange(0, n * x_time, x_time) + x_counts
    y_ends = np.arange(n * x_time, n * x_time + k * y_time, y_time) + y_counts
    return Layout(points, x_ends, x_counts, y_ends, y_counts)


def _with_channels(series: Series, name: str) -> Tensor:
    series = as_tensor(series, name)
    if series.ndim not in (2, 3):
        raise HtsdlError(
            f"{name} must be [series, time] or [series, time, channel], got the shape {list(series.shape)}. "
            f"For a single series use {name}[None]."
        )
    if 0 in series.shape[1:]:
        raise HtsdlError(f"{name} has zero length or no channel: its shape is {list(series.shape)}. Give it a point.")
    if unpack_dual(series).tangent is not None:
        raise HtsdlError(f"{name} carries a forward-mode tangent, which soft-DTW would drop. Use backward() instead.")
    return series.unsqueeze(2) if series.ndim == 2 else series


def _lengths(series: Tensor, lengths: Tensor | None, name: str) -> Indices:
    count, time, _ = series.shape
    if lengths is None or not count:
        return np.full(count, time, np.int64)
    counts = lengths.cpu().numpy().astype(np.int64)
    if counts.min() < 1 or counts.max() > time:
        wrong = np.flatnonzero((counts < 1) | (counts > time))[0]
        raise HtsdlError(
            f"{name} must lie between 1 and {time}, the size of the time axis, got {counts[wrong]} for series {wrong}. "
            "Correct it, or leave an empty series out."
        )
    return counts


def _peak(series: Tensor, lengths: Indices, name: str, lengths_name: str) -> float:
    """Return the largest magnitude inside the series, which must be finite. Padding may be anything."""
    if not len(series):
        return 0.0
    series = series.detach()
    if series.is_cpu:
        peak = float(np.abs(series.numpy()).max(2)[np.arange(series.shape[1]) < lengths[:, None]].max())
        if math.isfinite(peak):
            return peak
    inside = torch.arange(series.shape[1], device=series.device) < torch.as_tensor(lengths).to(series.device)[:, None]
    magnitudes = series.where(inside[..., None], 0).abs()
    peak = magnitudes.max().item()
    if not math.isfinite(peak):
        row, time, channel = torch.nonzero(~magnitudes.isfinite())[0].tolist()
        raise HtsdlError(
            f"{name} holds {'NaN' if series[row, time, channel].isnan() else 'an infinity'} in series {row} at time "
            f"{time}. Fill holes inside a series; if this is padding at the end, give {lengths_name}."
        )
    return peak
