"""Calling a Numba kernel on tensors, in place of a differentiable reference.

A kernel takes `start` and `stop`, then arrays and numbers, and fills its results in place for that range of rows.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from htsdl.runtime.threads import over_rows

KERNEL: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
"""Numba's options for a kernel."""
INNER: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
"""And for a function that only kernels call."""

_CELLS_PER_THREAD = 8192


def compiled(*tensors: Tensor | None) -> bool:
    """Whether kernels can stand in: all is float64 on the CPU, and no gradient is wanted."""
    tracked = torch.is_grad_enabled()
    return all(
        each is None
        or (each.device.type == "cpu" and each.dtype == torch.float64 and not (tracked and each.requires_grad))
        for each in tensors
    )


def launch(kernel: Callable[..., None], count: int, cells: int, *arguments: Tensor | np.ndarray | float) -> None:
    """Share `count` rows between threads, if their `cells` in all are worth it. Results must be contiguous."""
    given = [each.detach().contiguous().numpy() if isinstance(each, Tensor) else each for each in arguments]
    over_rows(lambda rows: kernel(rows.start, rows.stop, *given), count, cells // _CELLS_PER_THREAD, pieces=2)


def blank(*shape: int) -> Tensor:
    """Unset float64 that starts on a cache line. NumPy asks for huge pages, which are far cheaper to touch first."""
    size = math.prod(shape)
    memory = np.empty(size + 8)
    return torch.from_numpy(memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(shape))
