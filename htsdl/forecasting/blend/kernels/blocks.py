"""Steps that the kernels share, on a block of series with one in each lane. Arrays are `[..., lane]`."""

from typing import Any

import numpy as np
from numba import njit

from htsdl.runtime.kernels import INNER
from htsdl.runtime.lanes import LANES, exponent_of, get, mantissa_of, multiply_add, put, where_above, zero

_TILE = 24


def block_count(rows: int) -> int:
    return -(-rows // LANES)


@njit(**INNER)
def vectors(count: int) -> np.ndarray:
    return np.empty((count, LANES))


@njit(**INNER, forceinline=True)
def logarithm(value: Any) -> Any:
    """Of a positive vector, to ten places, and exactly zero at one."""
    scaled = value * 2**0.5
    ratio = (mantissa_of(scaled) - 2**0.5) / (mantissa_of(scaled) + 2**0.5)
    series = zero()
    for power in range(11, 0, -2):
        series = multiply_add(series, ratio * ratio, 2 / power)
    return multiply_add(series, ratio, exponent_of(scaled) * np.log(2.0))


@njit(**INNER, forceinline=True)
def if_known(value: Any, then: Any, otherwise: Any) -> Any:
    """`otherwise` in the lanes where `value` is NaN."""
    return where_above(value, -np.inf, then, otherwise)


@njit(**INNER)
def pack(rows: np.ndarray, block: int, out: np.ndarray) -> None:
    """Fill `out` with the first columns of a block of `rows`. Spare lanes repeat the last row."""
    for column in range(len(out)):
        for lane in range(LANES):
            out[column, lane] = rows[np.uintp(min(block * LANES + lane, len(rows) - 1)), column]


@njit(**INNER)
def unpack(packed: np.ndarray, block: int, rows: np.ndarray) -> None:
    """The reverse of `pack`, into `rows` that are whole blocks."""
    for column in range(rows.shape[1]):
        for lane in range(LANES):
            rows[np.uintp(block * LANES + lane), column] = packed[column, lane]


@njit(**INNER)
def mix(memberships: np.ndarray, block: int, table: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to the block's rows of `memberships @ table`."""
    shares = vectors(len(table))
    pack(memberships, block, shares)
    for column in range(len(out)):
        put(out, column, zero())
    for group in range(len(table)):
        used = False
        for lane in range(LANES):
            used |= shares[group, lane] != 0
        if used:
            share = get(shares, group)
            for column in range(len(out)):
                put(out, column, multiply_add(share, table[group, column], get(out, column)))


@njit(**INNER)
def first_used(packed: np.ndarray) -> int:
    """The first vector that is not all zeros. Dates before it add nothing to a sum, and many series start late."""
    for column in range(len(packed)):
        for lane in range(LANES):
            if packed[column, lane] != 0:
                return column
    return len(packed)


@njit(**INNER)
def normal_equations(columns: np.ndarray, weights: np.ndarray, length: int, size: int, out: np.ndarray) -> None:
    """Set `out` `[size * (size + 1)]` to the weighted products of `size` regressors with themselves and the target.

    `columns` holds these for each of `length` dates, the target last, and two spare vectors. Products are taken two
    by three over a tile of dates, so that the sums stay in registers and the tile in the first cache.
    """
    width, stride = size + 1, size + 3
    sums = vectors(width * stride)
    for k in range(len(sums)):
        put(sums, k, zero())
    for first in range(first_used(weights), length, _TILE):
        for i in range(0, size, 2):
            for j in range(i, width, 3):
                upper, lower = i * stride + j, (i + 1) * stride + j
                a0, a1, a2 = get(sums, upper), get(sums, upper + 1), get(sums, upper + 2)
                b0, b1, b2 = get(sums, lower), get(sums, lower + 1), get(sums, lower + 2)
                for t in range(first, min(first + _TILE, length)):
                    weight, at = get(weights, t), t * width
                    a, b = weight * get(columns, at + i), weight * get(columns, at + i + 1)
                    x, y, z = get(columns, at + j), get(columns, at + j + 1), get(columns, at + j + 2)
                    a0, a1, a2 = multiply_add(a, x, a0), multiply_add(a, y, a1), multiply_add(a, z, a2)
                    b0, b1, b2 = multiply_add(b, x, b0), multiply_add(b, y, b1), multiply_add(b, z, b2)
                put(sums, upper, a0)
                put(sums, upper + 1, a1)
                put(sums, upper + 2, a2)
                put(sums, lower, b0)
                put(sums, lower + 1, b1)
                put(sums, lower + 2, b2)
    for i in range(size):
        for j in range(width):
            put(out, i * width + j, get(sums, min(i, j) * stride + max(i, j)))
