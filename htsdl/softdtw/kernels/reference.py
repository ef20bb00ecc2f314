"""Soft-DTW as it is written down, in float64 on any device: the yardstick of the fast kernels, and their fallback.

    R[i, j] = |x[i] - y[j]|^2 - gamma * log(sum of exp(-R / gamma) over the cells above, left and diagonal)

Cuturi and Blondel, "Soft-DTW: a Differentiable Loss Function for Time-Series".
"""

import numpy as np
import torch
from torch import Tensor

from htsdl.softdtw.kernels.windows import MEMORY_BUDGET, Indices, band_reach


def sweep(
    points: Tensor, windows: Indices, gamma: float, band: int | None, differentiate: bool
) -> tuple[Tensor, Tensor]:
    """Return the values `[pair]` in float64 and, if asked, the slopes `[pair, time, channel]`.

    A pair's slopes are the gradient for its first window, followed at once by that for its second; whatever lies
    beyond is undefined. Every back end has this signature.
    """
    span = int((windows[:, 1] + windows[:, 3]).max()) if differentiate else 0
    values = points.new_empty(len(windows), dtype=torch.float64)
    slopes = points.new_zeros(len(windows), span, points.shape[1])
    cells = int(windows[:, 1].max() + 1) * int(windows[:, 3].max() + 1)
    size = max(1, MEMORY_BUDGET // (16 * cells))
    for first in range(0, len(windows), size):
        chunk = slice(first, first + size)
        values[chunk] = _sweep_chunk(points, windows[chunk], gamma, band, slopes[chunk])
    return values, slopes


def _sweep_chunk(points: Tensor, windows: Indices, gamma: float, band: int | None, slopes: Tensor) -> Tensor:
    device = points.device
    x_start, rows, y_start, columns = torch.as_tensor(windows, device=device).T
    below, above = torch.as_tensor(np.stack(band_reach(windows, band)), device=device)[..., None]
    x, y = _gather(points, x_start, rows), _gather(points, y_start, columns)
    n, m, pair = x.shape[1], y.shape[1], torch.arange(len(windows), device=device)

    def anti_diagonal(total: int) -> tuple[Tensor, Tensor]:
        i = torch.arange(max(1, total - m), min(n, total - 1) + 1, device=device)
        return i, total - i

    def arrivals(i: Tensor, j: Tensor) -> Tensor:
        return torch.stack([table[:, i - 1, j], table[:, i, j - 1], table[:, i - 1, j - 1]]) / -gamma

    table = x.new_full((len(windows), n + 1, m + 1), torch.inf)
    table[:, 0, 0] = 0
    for total in range(2, n + m + 1):
        i, j = anti_diagonal(total)
        cell = (x[:, i - 1] - y[:, j - 1]).square().sum(-1) - gamma * arrivals(i, j).logsumexp(0)
        table[:, i, j] = cell.where((i - j <= below) & (j - i <= above), torch.inf)

    if slopes.shape[1]:
        alignment, x_slope, y_slope = torch.zeros_like(table), torch.zeros_like(x), torch.zeros_like(y)
        alignment[pair, rows, columns] = 1
        for total in range(n + m, 1, -1):
            i, j = anti_diagonal(total)
            up, left, diagonal = alignment[:, i, j] * arrivals(i, j).softmax(0).nan_to_num(0.0)
            alignment[:, i - 1, j] += up
            alignment[:, i, j - 1] += left
            alignment[:, i - 1, j - 1] += diagonal
            pull = 2 * alignment[:, i, j, None] * (x[:, i - 1] - y[:, j - 1])
            x_slope[:, i - 1] += pull
            y_slope[:, j - 1] -= pull
        time = torch.arange(slopes.shape[1], device=device)
        source = torch.where(time < rows[:, None], time, time - rows[:, None] + n).clamp(max=n + m - 1)
        slopes.copy_(torch.cat([x_slope, y_slope], 1)[pair[:, None], source])
    return table[pair, rows, columns]


def _gather(points: Tensor, starts: Tensor, lengths: Tensor) -> Tensor:
    """Return `[pair, time, channel]`, each window padded with its last point."""
    time = torch.arange(int(lengths.max()), device=points.device)
    return points[starts[:, None] + torch.minimum(time, lengths[:, None] - 1)].double()
