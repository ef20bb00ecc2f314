"""Pooling of regressors: one solution for the panel, and departures from it for each group and each series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor

from htsdl.forecasting.blend.family import group_sums
from htsdl.forecasting.blend.kernels.blocks import block_count, eliminate, pack, unpack, vectors
from htsdl.runtime.kernels import INNER, KERNEL, blank, launch
from htsdl.runtime.lanes import LANES, get, multiply_add, put, zero


class Equations(NamedTuple):
    """Normal equations for two halves of the history, in units of the noise: `gram x = sums`.

    They are `[half, series, term, term]` and `[half, series, term]`.
    """

    gram: Tensor
    sums: Tensor

    def less(self, solution: Tensor) -> "Equations":
        return Equations(self.gram, self.sums - (self.gram * solution[..., None, :]).sum(-1))

    def grouped(self, labels: Tensor) -> "Equations":
        return Equations(*(torch.stack([group_sums(half, labels) for half in part]) for part in self))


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
        solution, rest = (
            shared.expand(count, -1),
            equations.less(_solve(gram, prior, sums.new_zeros(()), sums).lerp(shared, clear)),
        )
        for labels in kin:
            own = self._departures(rest.grouped(labels), prior)[labels]
            solution, rest = solution + own, rest.less(own)
        return solution + self._departures(rest, prior) if count > 1 else solution

    def _significant(
        self, gram: Tensor, sums: Tensor, prior: Tensor, inflation: Tensor, driver: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The coefficients, and from 0 to 1 how clear it is that their driver does anything."""
        chance, noise = inflation[:, None] / gram.diagonal(dim1=1, dim2=2).clamp(min=1e-9)
        squares = _solve(gram, prior, sums.new_zeros(()), sums).square()
        best = ((squares / chance)[:, None] * (driver[:, None] == driver)).amax(2).sqrt()
        clear = (best - self.doubtful[1]).clamp(0, 1)
        strict = torch.where(driver.diff(prepend=driver[:1] - 1) > 0, *self.doubtful).to(clear)
        signal = (squares - (strict + clear * (self.shared - strict)).square() * noise).clamp(min=1e-14)
        return _solve(gram, prior, inflation[1] / signal, sums), clear

    def _departures(self, equations: Equations, prior: Tensor) -> Tensor:
        gram, sums = (part.contiguous() for part in equations)
        signal = torch.from_numpy(_signal(gram.numpy(), sums.numpy(), float(self.alone)))
        scales = np.array([each for each in self.scales if each > 0] if (signal > 1e-14).any() else [], float)
        count, blocks = len(signal), block_count(len(signal))
        gains = blank(blocks * LANES, len(scales))
        if len(scales):
            launch(_gains, blocks, gram.numel() * len(scales) // 4, gram.flatten(2), sums, prior, signal, scales, gains)
        if not (totals := gains[:count].sum(0)).gt(0).any():
            return torch.zeros_like(sums[0])
        return _solve(gram.sum(0), prior, 1 / (scales[int(totals.argmax())] * signal), sums.sum(0))


def _solve(gram: Tensor, prior: Tensor, ridge: Tensor, sums: Tensor) -> Tensor:
    """`[..., term]`, for the matrices `gram` `[..., term, term]` plus the `prior`, plus a `ridge` on the diagonal."""
    count, size = sums[..., 0].numel(), len(prior)
    out, given = blank(block_count(count) * LANES, size), (gram, ridge.expand_as(sums), sums)
    launch(_solutions, block_count(count), gram.numel() // 4, prior, *(each.reshape(count, -1) for each in given), out)
    return out[:count].view(sums.shape)


@njit(**KERNEL)
def _signal(gram: np.ndarray, sums: np.ndarray, alone: float) -> np.ndarray:
    """`[series, term]`: the variance of the departures, from the products of the two halves' estimates."""
    count, size = sums.shape[1:]
    products, noise, weights, found = np.empty(count), np.empty(count), np.empty(count), np.empty((count, size))
    for k in range(size):
        for i in range(count):
            a, b = 1 / max(gram[0, i, k, k], 1e-9), 1 / max(gram[1, i, k, k], 1e-9)
            x, y = sums[0, i, k] * a, sums[1, i, k] * b
            products[i], noise[i] = x * y, (a + b) / 2
            found[i, k] = min(x * x, y * y) if x * y > 0 and min(x * x / a, y * y / b) > alone * alone else 0.0
        signal, mass, squares = 0.0, 0.0, 0.0
        for _ in range(3):
            total, mass, known = 0.0, 0.0, max(signal, 0.0)
            for i in range(count):
                weights[i] = 1 / ((noise[i] + known) * (noise[i] + known))
                total, mass = total + weights[i] * products[i], mass + weights[i]
            signal = total / mass
        for i in range(count):
            squares += (weights[i] * (products[i] - signal)) ** 2
        for i in range(count):
            found[i, k] = max(found[i, k], max(signal - np.sqrt(squares) / mass / 2, 1e-14))
    return found


@njit(**INNER)
def _solve_block(
    gram: np.ndarray, prior: np.ndarray, ridge: np.ndarray, sums: np.ndarray, system: np.ndarray, found: np.ndarray
) -> None:
    size = len(found)
    for i in range(size):
        for j in range(i, size):
            put(system, i * (size + 1) + j, get(gram, i * size + j) + prior[i, j])
        put(system, i * (size + 2), get(system, i * (size + 2)) + get(ridge, i))
        put(system, i * (size + 1) + size, get(sums, i))
    eliminate(system, found)


@njit(**KERNEL)
def _solutions(
    start: int, stop: int, prior: np.ndarray, grams: np.ndarray, ridges: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    size = len(prior)
    gram, system, ridge, right, found = (
        vectors(size**2),
        vectors(size**2 + size),
        vectors(size),
        vectors(size),
        vectors(size),
    )
    for block in range(start, stop):
        pack(grams, block, gram)
        pack(ridges, block, ridge)
        pack(sums, block, right)
        _solve_block(gram, prior, ridge, right, system, found)
        unpack(found, block, out)


@njit(**KERNEL)
def _gains(
    start: int,
    stop: int,
    grams: np.ndarray,
    sums: np.ndarray,
    prior: np.ndarray,
    signals: np.ndarray,
    scales: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each series and scale, how much each half's solution lowers the other half's squared error."""
    size = len(prior)
    gram, right, system = np.empty((2, size**2, LANES)), np.empty((2, size, LANES)), vectors(size**2 + size)
    signal, ridge, found, gains = vectors(size), vectors(size), vectors(size), vectors(len(scales))
    for block in range(start, stop):
        pack(signals, block, signal)
        for half in range(2):
            pack(grams[half], block, gram[half])
            pack(sums[half], block, right[half])
        for k in range(len(scales)):
            gain = zero()
            for i in range(size):
                put(ridge, i, 1.0 / (get(signal, i) * scales[k]))
            for half in range(2):
                _solve_block(gram[half], prior, ridge, right[half], system, found)
                for i in range((1 - half) * size, (2 - half) * size):
                    rest = get(right, i) * 2.0
                    for j in range(size):
                        rest -= get(gram, i * size + j) * get(found, j)
                    gain = multiply_add(get(found, i % size), rest, gain)
            put(gains, k, gain)
        unpack(gains, block, out)
