"""Runs windows on the back end of their device, within the memory budget and in enough precision."""

import functools
import logging
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from htsdl.runtime.placement import accelerator_for
from htsdl.softdtw.kernels import cpu, reference
from htsdl.softdtw.kernels.cpu_kernel import add_slopes
from htsdl.softdtw.kernels.windows import MEMORY_BUDGET, Indices, band_reach

Sweep = Callable[[Tensor, Indices, float, int | None, bool], tuple[Tensor, Tensor]]

# The kernels hold -value / gamma as a binary exponent, and float32 counts whole numbers exactly only up to 2 ** 24.
_LARGEST_FLOAT32_RATIO = 2**23 * math.log(2)
# The CPU sweeps this many cells in about the time that a few launches take.
_FEW_CELLS = 2**17


def window_values(points: Tensor, windows: Indices, gamma: float, band: int | None) -> Tensor:
    """Return the soft-DTW of each pair of windows, `[pair]` in float64."""
    if not len(windows):
        return points.new_zeros(0, dtype=torch.float64)
    return _sweep(points, windows, gamma, band, False)[0]


def add_window_gradients(
    gradient: Tensor, points: Tensor, windows: Indices, weights: Tensor, gamma: float, band: int | None
) -> Tensor:
    """Add the gradient of `sum(weights * values)` to `gradient` `[point, channel]`, and return the values.

    `gradient` and `weights` are float64. The sum runs in a fixed order, so it is the same on any number of threads.
    """
    span = int(windows[:, 1].max(initial=1) + windows[:, 3].max(initial=1))
    size = max(64, MEMORY_BUDGET // (32 * span * points.shape[1]))
    parts = []
    for first in range(0, len(windows), size):
        chunk = slice(first, first + size)
        values, slopes = _sweep(points, windows[chunk], gamma, band, True)
        parts.append(values)
        if points.is_cpu:
            add_slopes(gradient.numpy(), windows[chunk], np.ascontiguousarray(weights.numpy()[chunk]), slopes.numpy())
        else:
            add_slopes_on_device(gradient, windows[chunk], weights[chunk], slopes)
    return parts[0] if len(parts) == 1 else torch.cat([gradient.new_zeros(0), *parts])


def zero_gradient(points: Tensor) -> Tensor:
    """Return float64 zeros shaped like `points`, on the CPU without waking torch's threads."""
    return torch.from_numpy(np.zeros(points.shape)) if points.is_cpu else torch.zeros_like(points, dtype=torch.float64)


def add_slopes_on_device(gradient: Tensor, windows: Indices, weights: Tensor, slopes: Tensor) -> None:
    """Do what `add_slopes` does, with tensor operations."""
    x_start, rows, y_start, columns = torch.as_tensor(windows, device=slopes.device).T[..., None]
    time = torch.arange(slopes.shape[1], device=slopes.device)
    inside = time < rows + columns
    target = torch.where(time < rows, x_start + time, y_start + time - rows)
    add_at(gradient, target[inside], (slopes * weights[:, None, None])[inside])


def add_at(totals: Tensor, index: Tensor, terms: Tensor) -> Tensor:
    """Add `terms` to the rows `index` of `totals` in place, by whichever operation is repeatable on their device."""
    return totals.index_add_(0, index, terms) if totals.is_cpu else totals.index_put_((index,), terms, accumulate=True)


def _sweep(
    points: Tensor, windows: Indices, gamma: float, band: int | None, differentiate: bool
) -> tuple[Tensor, Tensor]:
    """Sweep in the precision of `points`, then again in float64 those pairs for which that was too coarse."""
    sweep = backend_for(points.device)
    if (device := _device_for(points, windows, band)) == points.device:
        values, slopes = sweep(points, windows, gamma, band, differentiate)
    else:
        values, slopes = backend_for(device)(points.to(device), windows, gamma, band, differentiate)
        values, slopes = values.cpu(), slopes.cpu() if differentiate else points.new_empty(slopes.shape)
    if points.dtype == torch.float32 and not values.max().item() < _LARGEST_FLOAT32_RATIO * gamma:
        coarse = torch.nonzero(~(values < _LARGEST_FLOAT32_RATIO * gamma))[:, 0]
        again = np.ascontiguousarray(windows[coarse.cpu().numpy()])
        values[coarse], fine_slopes = sweep(points.double(), again, gamma, band, differentiate)
        slopes[coarse, : fine_slopes.shape[1]] = fine_slopes.float()
    return values, slopes


def _device_for(points: Tensor, windows: Indices, band: int | None) -> torch.device:
    """Return the accelerator, unless the sweep is tiny or in float64, at which most GPUs are slow."""
    device = accelerator_for(points)
    if device == points.device or points.dtype != torch.float32:
        return points.device
    below, above = band_reach(windows, band)
    return (
        device if (windows[:, 1] * np.minimum(windows[:, 3], below + above + 1)).sum() > _FEW_CELLS else points.device
    )


@functools.cache
def backend_for(device: torch.device) -> Sweep:
    """Return the fastest back end that works on `device`."""
    if device.type == "cpu":
        return cpu.sweep
    return checked_triton(device) if device.type == "cuda" else reference.sweep


def checked_triton(device: torch.device) -> Sweep:
    """Return the Triton back end if it agrees with the reference on a tiny problem, or else warn and return that."""
    try:
        from htsdl.softdtw.kernels import cuda

        # Ragged, and more than one tile each way, so that the edges between launches are tried too.
        points = torch.arange(80.0, dtype=torch.float32).square().sin()[:, None]
        windows = np.array([[0, 35, 35, 40], [3, 2, 50, 7]], np.int64)
        expected_values, expected_slopes = reference.sweep(points, windows, 0.5, None, True)
        for launch in (cuda.SMALL_TILES, cuda.LARGE_TILES):
            values, slopes = (each.cpu() for each in cuda.sweep(points.to(device), windows, 0.5, None, True, launch))
            torch.testing.assert_close(values, expected_values, rtol=1e-4, atol=1e-4)
            for pair, span in enumerate(windows[:, 1] + windows[:, 3]):
                torch.testing.assert_close(slopes[pair, :span], expected_slopes[pair, :span], rtol=1e-3, atol=1e-3)
    except Exception as error:  # A missing Triton, compiler or driver each fails in a way of its own.
        logging.getLogger(__name__).warning(
            "The soft-DTW kernels failed their self-check on %s, so the slow reference is used there. "
            "Check that triton is installed and matches torch. (%s: %s)",
            device,
            type(error).__name__,
            error,
        )
        return reference.sweep
    return cuda.sweep
