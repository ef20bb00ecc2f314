"""Steps that the kernels share, on a block of series with one in each lane. Arrays are `[..., lane]`."""

from typing import Any

import numpy as np
from numba import njit

from htsdl.runtime.kernels import INNER
from htsdl.runtime.lanes import (
    LANES,
    address,
    exponent_of,
    get,
    larger,
    mantissa_of,
    multiply_add,
    pack_block,
    put,
    unpack_block,
    where_above,
    zero,
)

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
def _row_starts(rows: np.ndarray, block: int, first: int) -> np.ndarray:
    starts = np.empty(LANES, np.intp)
    for lane in range(LANES):
        starts[lane] = min(block * LANES + lane, len(rows) - 1) * rows.shape[1] + first
    return starts


@njit(**INNER)
def pack(rows: np.ndarray, block: int, out: np.ndarray, first: int = 0) -> None:
    """Fill `out` from a block of contiguous float64 `rows`, from their column `first`. Spare lanes repeat the last."""
    pack_from(rows, _row_starts(rows, block, first), out)


@njit(**INNER)
def pack_from(rows: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    """As `pack`, with each lane from its own place among the `starts` of the flattened `rows`."""
    flat, whole = rows.reshape(-1), len(out) // LANES * LANES
    for column in range(0, whole, LANES):
        pack_block(address(out), address(flat), address(starts), column)
    for lane in range(len(starts)):
        for column in range(whole, len(out)):
            out[column, lane] = flat[np.uintp(starts[lane] + column)]


@njit(**INNER)
def unpack(packed: np.ndarray, block: int, rows: np.ndarray) -> None:
    """The reverse of `pack`. Spare lanes must hold what the last row's does, unless `rows` are whole blocks."""
    starts, flat, whole = _row_starts(rows, block, 0), rows.reshape(-1), rows.shape[1] // LANES * LANES
    for column in range(0, whole, LANES):
        unpack_block(address(packed), address(flat), address(starts), column)
    for lane in range(len(starts)):
        for column in range(whole, rows.shape[1]):
            flat[np.uintp(starts[lane] + column)] = packed[column, lane]


@njit(**INNER)
def clear(packed: np.ndarray) -> None:
    for k in range(len(packed)):
        put(packed, k, zero())


@njit(**INNER)
def mix(memberships: np.ndarray, block: int, table: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to the block's rows of `memberships @ table`, four columns at a time."""
    shares, groups, count = vectors(len(table)), np.empty(len(table), np.uintp), 0
    pack(memberships, block, shares)
    for group in range(len(table)):
        if first_used(shares[group : group + 1]) == 0:
            put(shares, count, get(shares, group))
            groups[count], count = group, count + 1
    last = len(out) - 1
    for i in range(0, len(out), 4):
        j, k, m = np.uintp(min(i + 1, last)), np.uintp(min(i + 2, last)), np.uintp(min(i + 3, last))
        a, b, c, d = zero(), zero(), zero(), zero()
        for place in range(count):
            share, group = get(shares, place), groups[place]
            a, b = multiply_add(share, table[group, np.uintp(i)], a), multiply_add(share, table[group, j], b)
            c, d = multiply_add(share, table[group, k], c), multiply_add(share, table[group, m], d)
        put(out, i, a)
        put(out, j, b)
        put(out, k, c)
        put(out, m, d)


@njit(**INNER)
def eliminate(system: np.ndarray, found: np.ndarray) -> None:
    """Set `found` to the solution of `system` `[size * (size + 1)]`, whose last column is the right side.

    The matrix is positive definite, so its upper triangle is enough and no pivot is sought. Where rounding has left
    under a billionth of a diagonal entry, that much stands in.
    """
    size, width = len(found), len(found) + 1
    for i in range(size):
        put(found, i, get(system, i * width + i) * 1e-9)
    for i in range(size):
        inverse = 1.0 / larger(get(system, i * width + i), get(found, i))
        put(found, i, inverse)
        for j in range(i + 1, size):
            factor = get(system, i * width + j) * inverse
            for k in range(j, width):
                put(system, j * width + k, get(system, j * width + k) - factor * get(system, i * width + k))
    for i in range(size - 1, -1, -1):
        rest = get(system, i * width + size)
        for j in range(i + 1, size):
            rest -= get(system, i * width + j) * get(found, j)
        put(found, i, rest * get(found, i))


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

    `columns` holds these for each of `length` dates, the target last, and a spare vector. Products are taken two by
    two over a tile of dates, so that the sums stay in AVX2's registers and the tile in the first cache.
    """
    width, stride = size + 1, size + 2
    sums, weighted = vectors(width * stride), vectors(2 * _TILE)
    clear(sums)
    for first in range(first_used(weights), length, _TILE):
        count = min(_TILE, length - first)
        for i in range(0, size, 2):
            for t in range(count):
                weight, at = get(weights, first + t), (first + t) * width + i
                put(weighted, 2 * t, weight * get(columns, at))
                put(weighted, 2 * t + 1, weight * get(columns, at + 1))
            for j in range(i, width, 2):
                upper, lower, at = i * stride + j, (i + 1) * stride + j, first * width + j
                a0, a1, b0, b1 = get(sums, upper), get(sums, upper + 1), get(sums, lower), get(sums, lower + 1)
                for t in range(count):
                    a, b = get(weighted, 2 * t), get(weighted, 2 * t + 1)
                    x, y = get(columns, at + t * width), get(columns, at + t * width + 1)
                    a0, a1 = multiply_add(a, x, a0), multiply_add(a, y, a1)
                    b0, b1 = multiply_add(b, x, b0), multiply_add(b, y, b1)
                put(sums, upper, a0)
                put(sums, upper + 1, a1)
                put(sums, lower, b0)
                put(sums, lower + 1, b1)
    for i in range(size):
        for j in range(width):
            put(out, i * width + j, get(sums, min(i, j) * stride + max(i, j)))
