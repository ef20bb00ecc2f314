"""The nearest values whose sums lie between bounds, for many starting points at once."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from htsdl.reconciliation.kalman.system import linked_rows
from htsdl.reconciliation.linalg.factorisation import Factorisation

_TOLERANCE, _ACCEPTED = 1e-12, 1e-9
_ITERATIONS = 200
_DAMPING = (1e-15, 1e-8, 1e6)


class Solution(NamedTuple):
    """`values` is `[cell, sample]`, and `met` `[sample]` says where the bounds hold."""

    values: np.ndarray
    met: np.ndarray


class Nearest:
    """`min (x - start)' W^-1 (x - start) + sum(miss^2 / noise)`, where `low <= A x + miss <= high` and `x >= floor`.

    `rows` is A `[row, cell]` and `covariance` W `[cell, cell]`. A row with no `noise` `[row]` has no miss. `floor`
    `[cell]` is zero or minus infinity, and needs a diagonal W.

    The answer is `max(start + W A' m, floor)`. The multipliers m come from Newton's method on the dual, in which none
    crosses zero within a step. Rows may repeat each other, so steps are damped as by Levenberg and Marquardt.
    """

    def __init__(
        self, rows: sp.spmatrix, covariance: sp.spmatrix, noise: np.ndarray, floor: np.ndarray | None = None
    ) -> None:
        self.rows, self.covariance, self.noise = sp.csr_matrix(rows), sp.csr_matrix(covariance), noise[:, None]
        self.floor = None if floor is None else floor[:, None]
        self._response = (self.covariance @ self.rows.T).tocsr()
        self._gram = (self.rows @ self._response).tocoo()
        self._unit = self._gram.diagonal()[:, None] + self.noise

    def __call__(self, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> Solution:
        """For `start` `[cell, sample]`, and bounds `[row, sample]`."""
        size = abs(self.rows) @ np.abs(start) + 1e-3 * np.sqrt(self._unit) + 1e-300
        unfloored, multiplier = start.copy(), np.zeros_like(size)
        damping, worst = np.full(start.shape[1], _DAMPING[1]), np.zeros(start.shape[1])
        left = np.arange(start.shape[1])
        for iteration in range(_ITERATIONS + 1):
            m, lo, hi = multiplier[:, left], low[:, left], high[:, left]
            sums = self.rows @ self._floored(unfloored[:, left]) + self.noise * m
            slope = sums - np.where(m > 0, lo, np.where(m < 0, hi, sums.clip(lo, hi)))
            worst[left] = (np.abs(slope) / (size[:, left] + np.abs(sums))).max(0, initial=0)
            going = (worst[left] > _TOLERANCE) & (damping[left] < _DAMPING[2])
            if iteration == _ITERATIONS or not going.any():
                break
            left, m, slope = left[going], m[:, going], slope[:, going]
            # The side of zero that each multiplier keeps to. That of an equality may cross.
            side = np.where(m != 0, np.sign(m), -np.sign(slope)) * (lo < hi)[:, going]
            active = ((m != 0) | (slope != 0) | (lo == hi)[:, going]) & (self._unit > 0)
            before = unfloored[:, left]
            step = self._step(before, m, slope, side, active, damping[left])
            moved = self._response @ step
            gain = -(slope * step).sum(0)
            taken = (gain > 0) & (self._bend(before, moved, step) <= 0.9 * gain)
            multiplier[:, left] += step * taken
            unfloored[:, left] += moved * taken
            damping[left] = (damping[left] * np.where(taken, 0.1, 30.0)).clip(min=_DAMPING[0])
        return Solution(self._floored(unfloored), worst <= _ACCEPTED)

    def _floored(self, values: np.ndarray) -> np.ndarray:
        return values if self.floor is None else np.maximum(values, self.floor)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, sp.spmatrix]:
        cells = np.arange(self.rows.shape[1])
        return linked_rows(self.rows.tocsc(), cells, cells)

    def _step(
        self,
        at: np.ndarray,
        m: np.ndarray,
        slope: np.ndarray,
        side: np.ndarray,
        active: np.ndarray,
        damping: np.ndarray,
    ) -> np.ndarray:
        """`[row, sample]`. The samples' systems are the blocks of one sparse matrix."""
        if self.floor is None:
            first, second, products = self._gram.row, self._gram.col, self._gram.data[:, None]
        else:
            first, second, weights = self._pairs
            products = weights @ (self.covariance.diagonal()[:, None] * (at >= self.floor))
        pair, sample = np.nonzero(active[first] & active[second])
        place, count = np.cumsum(active).reshape(active.shape) - 1, int(active.sum())
        entries = np.broadcast_to(products, (len(first), len(damping)))[pair, sample]
        matrix = sp.csr_matrix((entries, (place[first[pair], sample], place[second[pair], sample])), (count, count))
        matrix = (matrix + sp.diags((self.noise + damping * self._unit)[active])).tocsr()
        now, sign, change, free = m[active], side[active], np.zeros(count), np.ones(count, dtype=bool)
        for _ in range(4):
            if not free.any():
                break
            right = torch.from_numpy(-(slope[active] + matrix @ (change * ~free))[free, None])
            change[free] = Factorisation(matrix[free][:, free], right.device, 1e-15).solve(right)[:, 0].numpy()
            # A multiplier that would cross zero stops there, and the others make up for it.
            if not (crossed := (now + change) * sign < 0).any():
                break
            change[crossed], free = -now[crossed], free & ~crossed
        step = np.zeros_like(m)
        step[active] = change
        return step

    def _bend(self, before: np.ndarray, moved: np.ndarray, step: np.ndarray) -> np.ndarray:
        """`[sample]`: how far the dual ends above its tangent. Its own values would lose that to rounding."""
        noisy = (self.noise * step**2).sum(0) / 2
        if self.floor is None:
            return noisy + (step * (self.rows @ moved)).sum(0) / 2
        old, lift = self._floored(before), self._floored(before + moved) - (before + moved)
        change = moved + lift - (old - before)
        variance = self.covariance.diagonal()[:, None]
        return noisy + ((change**2 / 2 + old * lift) / np.where(variance > 0, variance, np.inf)).sum(0)
