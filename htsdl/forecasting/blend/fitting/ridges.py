"""Pooling of regressors: one solution for the panel, and departures from it for each group and each series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor

from htsdl.forecasting.blend.family import group_sums
from htsdl.runtime.kernels import KERNEL, launch


class Equations(NamedTuple):
    """Normal equations for two halves of the history, in units of the noise: `gram x = sums`.

    They are `[half, series, term, term]` and `[half, series, term]`.
    """

    gram: Tensor
    sums: Tensor

    def less(self, solution: Tensor) -> "Equations":
        return Equations(self.gram, self.sums - (self.gram @ solution[..., None])[..., 0])

    def grouped(self, labels: Tensor) -> "Equations":
        return Equations(*(group_sums(part.movedim(0, 1), labels).movedim(1, 0) for part in self))


@dataclass(frozen=True)
class Ridges:
    """The panel keeps a coefficient as far as it exceeds `shared` standard errors.

    A driver's first term and its others need the two `doubtful` counts instead, unless one of them clearly exceeds the
    second. So a useless driver gains nothing from having many terms.

    Groups, and then series, depart from it as far as their departures in one half of the history show again in the
    other. That variance is scaled by whichever of `scales` best forecasts each half from the other. A departure of
    `alone` standard errors in both halves needs no support from other series.
    """

    shared: float = 1.5
    doubtful: tuple[float, float] = (2.0, 3.0)
    alone: float = 4.0
    scales: tuple[float, ...] = (0.0, 0.03, 0.15, 0.7)

    def solve(
        self, equations: Equations, prior: Tensor, inflation: Tensor, driver: Tensor, kin: Sequence[Tensor] | None
    ) -> Tensor:
        """`[series, term]`. `prior` `[term, term]` is a precision. Without `kin`, every series stands alone.

        `inflation` `[2, term]` is how much noisier the panel's estimate is than if all errors were independent: were
        the term useless, and as it is. The terms of one `driver` `[term]` are adjacent.
        """
        if kin is None:
            gram, sums = (part.sum(0) for part in equations)
            return self._significant(gram, sums, prior, torch.ones_like(inflation), driver)[0]
        count, (gram, sums) = equations.sums.shape[1], (part.sum(1, keepdim=True) for part in equations)
        shared, clear = self._significant(gram.sum(0), sums.sum(0), prior, inflation, driver)
        # What the panel has not kept of a doubtful driver was chance, and must not come back as every group's own.
        solution, rest = shared.expand(count, -1), equations.less(_solve(gram + prior, sums).lerp(shared, clear))
        for labels in kin:
            own = self._departures(rest.grouped(labels), prior)[labels]
            solution, rest = solution + own, rest.less(own)
        return solution + self._departures(rest, prior) if count > 1 else solution

    def _significant(
        self, gram: Tensor, sums: Tensor, prior: Tensor, inflation: Tensor, driver: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The coefficients, and from 0 to 1 how clear it is that their driver does anything."""
        chance, noise = inflation[:, None] / gram.diagonal(dim1=1, dim2=2).clamp(min=1e-9)
        squares = _solve(gram + prior, sums).square()
        best = ((squares / chance)[:, None] * (driver[:, None] == driver)).amax(2).sqrt()
        clear = (best - self.doubtful[1]).clamp(0, 1)
        strict = torch.where(driver.diff(prepend=driver[:1] - 1) > 0, *self.doubtful).to(clear)
        signal = (squares - (strict + clear * (self.shared - strict)).square() * noise).clamp(min=1e-14)
        return _solve(gram + prior + (inflation[1] / signal).diag_embed(), sums), clear

    def _departures(self, equations: Equations, prior: Tensor) -> Tensor:
        gram, sums = equations
        precision = gram.diagonal(dim1=2, dim2=3).clamp(min=1e-9)
        ratios, noise = sums / precision, (1 / precision).sum(0) / 2
        products, weights = ratios.prod(0), noise.pow(-2)
        for _ in range(3):
            signal = (weights * products).sum(0) / weights.sum(0)
            error = (weights * (products - signal)).square().sum(0).sqrt() / weights.sum(0)
            weights = (noise + signal.clamp(min=0)).pow(-2)
        clear = (products > 0) & ((sums.square() / precision).amin(0) > self.alone**2)
        signal = torch.maximum((signal - error / 2).clamp(min=1e-14), ratios.square().amin(0) * clear)

        def solution(gram: Tensor, sums: Tensor, scale: float) -> Tensor:
            return _solve(gram + prior + (1 / (scale * signal)).diag_embed(), sums)

        gains = {}
        for scale in [each for each in self.scales if each > 0] if (signal > 1e-14).any() else ():
            other = solution(gram, sums, scale).flip(0)
            gains[scale] = float((other * (2 * sums - (gram @ other[..., None])[..., 0])).sum())
        if max(gains.values(), default=0.0) <= 0:
            return torch.zeros_like(sums[0])
        return solution(gram.sum(0), sums.sum(0), max(gains, key=gains.__getitem__))


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """For symmetric, positive definite matrices `[..., term, term]`."""
    size, out = vector.shape[-1], vector.contiguous().clone()
    launch(_substitute, out.numel() // size, matrix.numel() // 4, matrix.reshape(-1, size, size), out.view(-1, size))
    return out


@njit(**KERNEL, fastmath={"reassoc", "contract"})
def _substitute(start: int, stop: int, matrices: np.ndarray, vectors: np.ndarray) -> None:
    """By Cholesky's method, in place of `vectors`."""
    size = vectors.shape[1]
    lower = np.empty((size, size))
    for i in range(start, stop):
        vector = vectors[i]
        for row in range(size):
            rest = vector[row]
            for column in range(row + 1):
                total = matrices[i, row, column]
                for k in range(column):
                    total -= lower[row, k] * lower[column, k]
                if column < row:
                    lower[row, column] = total * lower[column, column]
                    rest -= lower[row, column] * vector[column]
                else:
                    lower[row, row] = 1 / np.sqrt(max(total, 1e-9 * matrices[i, row, row]))
            vector[row] = rest * lower[row, row]
        for row in range(size - 1, -1, -1):
            vector[row] *= lower[row, row]
            for k in range(row):
                vector[k] -= lower[row, k] * vector[row]
