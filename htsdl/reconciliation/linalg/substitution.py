"""Forward and back substitution for many right-hand sides at once, which SuperLU takes one by one."""

import numpy as np
from numba import njit


@njit(cache=True, fastmath={"contract"})
def substitute(starts: np.ndarray, rows: np.ndarray, lower: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    """Overwrite `x` `[row, column]` with `(L diag(pivots) L')^-1 x`, for a unit lower-triangular `L` in CSC form."""
    size, width = x.shape
    for j in range(size):
        known = x[j]
        for k in range(starts[j], starts[j + 1]):
            if rows[k] > j:
                target, weight = x[rows[k]], lower[k]
                for column in range(width):
                    target[column] -= weight * known[column]
    for j in range(size - 1, -1, -1):
        target = x[j]
        target /= pivots[j]
        for k in range(starts[j], starts[j + 1]):
            if rows[k] > j:
                known, weight = x[rows[k]], lower[k]
                for column in range(width):
                    target[column] -= weight * known[column]
