"""The CPU back end: sorts pairs into the lanes of the kernel, and shares the groups among threads."""

import threading

import numpy as np
import torch
from torch import Tensor

from htsdl.runtime.lanes import VECTOR_BYTES
from htsdl.runtime.threads import thread_count, together
from htsdl.softdtw.kernels.checkpoints import checkpoint_slots
from htsdl.softdtw.kernels.cpu_kernel import sweep_groups
from htsdl.softdtw.kernels.windows import MEMORY_BUDGET, Indices

_TAPE_BYTES = 640 * 2**10  # A strip's probabilities are read back while they are still in the core's own cache.
_FEWEST_STRIP_ROWS = 12
_VECTORS_PER_THREAD = 25_000  # Less work than this is over before a sleeping thread can help.
_KEPT_BYTES = 4 * 2**20  # Fresh pages cost more than a short sweep, so each thread keeps a workspace of this size.
_thread = threading.local()


def sweep(
    points: Tensor, windows: Indices, gamma: float, band: int | None, differentiate: bool
) -> tuple[Tensor, Tensor]:
    """Return values and slopes as `reference.sweep` does, in the precision of `points`."""
    table = points.numpy()
    channels, lanes = table.shape[1], VECTOR_BYTES // table.itemsize
    rows, columns = windows[:, 1], windows[:, 3]
    most_rows, most_columns = int(rows[rows.argmax()]), int(columns[columns.argmax()])
    order, bounds, width = _group(rows, columns, most_rows, most_columns, band, lanes)
    work = (len(bounds) - 1) * most_rows * (width + 4) * (3 if differentiate else 1)
    threads = thread_count(len(bounds) - 1, work // _VECTORS_PER_THREAD)

    span, height, slots = 0, 0, 1
    vectors = (most_rows + most_columns) * channels + 2 * most_columns
    if differentiate:
        span = most_rows + most_columns
        height = min(most_rows, max(_FEWEST_STRIP_ROWS, _TAPE_BYTES // (3 * width * VECTOR_BYTES)))
        slots = checkpoint_slots(-(-most_rows // height), MEMORY_BUDGET // (2 * width * VECTOR_BYTES * threads))
        vectors = 2 * vectors + (3 * height + 2 * slots) * width
    values, slopes = np.empty(len(windows)), np.empty((len(windows), span, channels), table.dtype)
    shared = (table, windows, order, bounds, np.zeros(1, np.int64), gamma, -1 if band is None else band)

    def work_through_groups() -> None:
        workspace, ledger = _workspace(vectors * VECTOR_BYTES).view(table.dtype), np.empty(5 * lanes + slots, np.int64)
        sweep_groups(*shared, width, height, slots, workspace, ledger, values, slopes)

    together(work_through_groups, threads)
    return torch.from_numpy(values), torch.from_numpy(slopes)


def _group(
    rows: Indices, columns: Indices, most_rows: int, most_columns: int, band: int | None, lanes: int
) -> tuple[Indices, Indices, int]:
    """Return an order that puts like sizes together, largest first, the groups' bounds in it, and the widest row."""
    bounds = np.arange(0, len(rows) + lanes, lanes)
    bounds[-1] = len(rows)
    if band is None:
        return (-(rows >> 3) * (most_columns + 1) - columns).argsort(), bounds, most_columns
    excess = columns - rows
    if not np.count_nonzero(excess):
        return (-rows).argsort(), bounds, min(most_columns, 2 * band + 1)
    # The lanes of a group share one band, whose shape depends on the difference of the lengths.
    order = (excess * (most_rows + 1) - rows).argsort()
    excess = excess[order]
    position_in_run = np.arange(len(rows)) - excess.searchsorted(excess)
    bounds = np.append(np.flatnonzero(position_in_run % lanes == 0), len(rows))
    return order, bounds, min(most_columns, 2 * band + 1 + int(np.abs(excess).max()))


def _workspace(size: int) -> np.ndarray:
    """Return at least `size` bytes for this thread, aligned to a vector."""
    if size <= _KEPT_BYTES and hasattr(_thread, "workspace"):
        return _thread.workspace
    memory = np.empty(max(size, _KEPT_BYTES) + VECTOR_BYTES, np.uint8)
    aligned = memory[-memory.ctypes.data % VECTOR_BYTES :][: max(size, _KEPT_BYTES)]
    if size <= _KEPT_BYTES:
        _thread.workspace = aligned
    return aligned
