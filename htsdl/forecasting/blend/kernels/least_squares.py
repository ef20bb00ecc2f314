"""Normal equations with their prior and ridge added, solved by elimination with a series in each lane."""

import numpy as np
from numba import njit
from torch import Tensor

from htsdl.forecasting.blend.kernels.blocks import block_count, eliminate, mix, pack, unpack, vectors
from htsdl.runtime.kernels import KERNEL, blank, launch
from htsdl.runtime.lanes import LANES, get, larger, multiply_add, put, zero


def solve(
    moments: Tensor, borrowed: Tensor, memberships: Tensor, table: Tensor, ridge: tuple[float, float], default: Tensor
) -> Tensor:
    count, size = moments.shape[:2]
    out = blank(block_count(count) * LANES, size)
    given = moments.flatten(1), borrowed[:, None], memberships, table, float(ridge[0]), float(ridge[1]), default
    launch(_solve, block_count(count), count * size, *given, out)
    return out[:count]


@njit(**KERNEL)
def _solve(
    start: int,
    stop: int,
    moments: np.ndarray,
    borrowed: np.ndarray,
    memberships: np.ndarray,
    table: np.ndarray,
    fixed: float,
    relative: float,
    default: np.ndarray,
    out: np.ndarray,
) -> None:
    size = len(default)
    width, cells = size + 1, size * (size + 1)
    system, prior, found = vectors(cells), vectors(cells + 1), vectors(size)
    for block in range(start, stop):
        pack(moments, block, system)
        pack(borrowed, block, found[:1])
        mix(memberships, block, table, prior)
        share, trace = get(found, 0) / larger(get(prior, cells), 1e-9), zero()
        for k in range(cells):
            put(system, k, multiply_add(share, get(prior, k), get(system, k)))
        for i in range(size):
            trace += get(system, i * width + i)
        ridge = trace * (relative / size) + fixed
        for i in range(size):
            put(system, i * width + i, get(system, i * width + i) + ridge)
            put(system, i * width + size, get(system, i * width + size) + ridge * default[i])
        eliminate(system, found)
        unpack(found, block, out)
