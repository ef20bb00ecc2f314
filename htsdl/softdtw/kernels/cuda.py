"""The CUDA back end: launches the Triton kernels wave by wave, within the memory budget.

The value needs only the edges of one wave, which are linear in length. The gradient takes the waves in strips: it
recomputes a strip from the edges at its start, with a tape, and walks back through it. Pairs are chunked to fit the
budget, and a pair too long for it keeps fewer checkpoints and recomputes more.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from htsdl.softdtw.kernels.checkpoints import checkpoint_slots, checkpoint_stride
from htsdl.softdtw.kernels.cuda_kernels import add_tile_slopes, advance_wave, retreat_wave
from htsdl.softdtw.kernels.windows import MEMORY_BUDGET, Indices, band_reach


class Launch(NamedTuple):
    """The side of a tile, the tiles of one program in the sweeps and in the slopes' kernel, and its warps."""

    tile: int
    items: int
    slope_items: int
    warps: int


# A tile's rows are one warp or part of one, so that neighbours talk by shuffles. Small tiles waste fewer threads on
# short series and narrow bands; large ones need fewer launches.
SMALL_TILES = Launch(tile=8, items=16, slope_items=16, warps=4)
LARGE_TILES = Launch(tile=32, items=4, slope_items=1, warps=4)


def sweep(
    points: Tensor,
    windows: Indices,
    gamma: float,
    band: int | None,
    differentiate: bool,
    launch: Launch | None = None,
    budget: int = 2 * MEMORY_BUDGET,
) -> tuple[Tensor, Tensor]:
    """Return values and slopes as `reference.sweep` does, in the precision of `points`."""
    table = np.column_stack([windows, *band_reach(windows, band)])
    launch = launch or _launch_for(table)
    whole = _Waves(table, launch.tile)
    wave_bytes = whole.widest * launch.tile * points.element_size()
    # For the gradient, leave a pair room for strips of about the square root of the waves, and their checkpoints.
    pair_bytes = wave_bytes * (4 * launch.tile * (math.isqrt(whole.count) + 1) if differentiate else 12)
    size = max(1, budget // pair_bytes)

    span = whole.rows + whole.columns if differentiate else 0
    totals = points.new_empty(len(table), dtype=torch.float64)
    slopes = points.new_zeros(len(table), span, points.shape[1])
    rate = points.new_full((1,), -1 / (gamma * math.log(2)))
    with torch.cuda.device(points.device) if points.is_cuda else contextlib.nullcontext():
        for first in range(0, len(table), size):
            part = slice(first, first + size)
            chunk = _Chunk(points, table[part], rate, totals[part], launch)
            if differentiate:
                chunk.differentiate(slopes[part], budget)
            else:
                chunk.advance(None, range(chunk.waves.count), None)
    return totals * (-gamma * math.log(2)), slopes


def _launch_for(table: Indices) -> Launch:
    _, rows, _, columns, below, above = table.max(0)
    narrow = min(rows, columns, below + above + 1) <= 24
    # A launch must have enough to do to be worth its cost, which favours large tiles when the pairs are few.
    return SMALL_TILES if narrow and len(table) >= max(rows, columns) else LARGE_TILES


class _Waves:
    """Which tiles each wave holds, for the longest lengths and the widest band among some pairs."""

    def __init__(self, table: Indices, tile: int) -> None:
        _, self.rows, _, self.columns, below, above = table.max(0).tolist()
        tile_rows, tile_columns = -(-self.rows // tile), -(-self.columns // tile)
        self.count = tile_rows + tile_columns - 1
        self.steps = min(self.rows, tile) + min(self.columns, tile) - 1
        # One tile beyond the band is kept on each side, to hand on the corner between two diagonal neighbours.
        wave = np.arange(self.count)
        first = np.maximum(np.maximum(wave - tile_columns + 1, 0), (wave - above // tile) // 2)
        last = np.minimum(np.minimum(wave, tile_rows - 1), (wave + below // tile + 1) // 2)
        self._tiles = list(zip(first.tolist(), (last - first + 1).tolist()))
        self.widest = max(count for _, count in self._tiles)

    def tiles(self, wave: int) -> tuple[int, int]:
        """Return the first tile row of a wave and the number of its tiles, which is zero beyond either end."""
        return self._tiles[wave] if 0 <= wave < self.count else (0, 0)


class _Chunk:
    """The launches for pairs that are swept together. Every launch writes to new buffers."""

    def __init__(self, points: Tensor, table: Indices, rate: Tensor, totals: Tensor, launch: Launch) -> None:
        self.waves = _Waves(table, launch.tile)
        self._points, self._rate, self._totals, self._launch = points, rate, totals, launch
        self._table, self._pairs = torch.as_tensor(table, device=points.device), len(table)

    def advance(self, edges: Tensor | None, waves: range, tapes: list[Tensor] | None) -> Tensor | None:
        """Return the edges after `waves`, given those before. With `tapes`, append one for each wave."""
        tile, per_program, _, warps = self._launch
        for wave in waves:
            first, count = self.waves.tiles(wave)
            items = self._pairs * count
            before, edges = edges, self._buffer(items, 6 * tile)
            if tapes is not None:
                tapes.append(self._buffer(items, 3 * tile * tile))
            advance_wave[(-(-items // per_program),)](
                *(self._points, self._table, self._rate, self._rate if before is None else before, edges, self._totals),
                self._rate if tapes is None else tapes[-1],
                *(items, wave, first, count, *self.waves.tiles(wave - 1), self.waves.steps, self._points.shape[1]),
                RECORD=tapes is not None,
                ITEMS=per_program,
                TILE=tile,
                num_warps=warps,
            )
        return edges

    def differentiate(self, slopes: Tensor, budget: int) -> None:
        """Fill the totals and add the gradient to `slopes`, with half of `budget` for tapes and half for edges."""
        tile, count = self._launch.tile, self.waves.count
        wave_bytes = self._pairs * self.waves.widest * tile * self._points.element_size()
        height = max(1, budget // (2 * 3 * tile * wave_bytes))
        strips = -(-count // height)
        slots = checkpoint_slots(strips, budget // (2 * 6 * wave_bytes))
        stack: list[tuple[int, Tensor | None]] = [(0, None)]
        flows = self._rate
        for wanted in reversed(range(strips)):
            while (strip := stack[-1][0]) < wanted:
                reached = strip + checkpoint_stride(wanted - strip, slots - len(stack))
                stack.append((reached, self.advance(stack[-1][1], range(strip * height, reached * height), None)))
            waves = range(wanted * height, min(count, (wanted + 1) * height))
            tapes: list[Tensor] = []
            self.advance(stack.pop()[1], waves, tapes)
            for wave in reversed(waves):
                flows = self._retreat(wave, tapes.pop(), flows, slopes)

    def _retreat(self, wave: int, tape: Tensor, flows_in: Tensor, slopes: Tensor) -> Tensor:
        tile, per_program, slopes_per_program, warps = self._launch
        first, count = self.waves.tiles(wave)
        items = self._pairs * count
        flows, alignments = self._buffer(items, 3 * tile), self._buffer(items, tile * tile)
        retreat_wave[(-(-items // per_program),)](
            *(self._table, tape, flows_in, flows, alignments),
            *(items, wave, first, count, *self.waves.tiles(wave + 1), self.waves.steps),
            ITEMS=per_program,
            TILE=tile,
            num_warps=warps,
        )
        add_tile_slopes[(-(-items // slopes_per_program),)](
            *(self._points, self._table, alignments, slopes),
            *(items, wave, first, count, slopes.shape[1], slopes.shape[2]),
            ITEMS=slopes_per_program,
            TILE=tile,
            num_warps=warps,
        )
        return flows

    def _buffer(self, items: int, size: int) -> Tensor:
        return self._points.new_empty(items, size)
