"""Newton steps on all regressors at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.blend.effects.protocol import Regressors
from htsdl.forecasting.blend.fitting.ridges import Equations, Ridges
from htsdl.forecasting.blend.fitting.state import State
from htsdl.forecasting.blend.fitting.sums import add_moments, partial_out
from htsdl.forecasting.blend.history import row_blocks, threads_for
from htsdl.forecasting.moving_averages import centred_sum
from htsdl.runtime.kernels import launch
from htsdl.runtime.threads import Result, side_by_side

_KEPT_CELLS = 2**25


class Joint:
    """`sizes` `[term]` are the coefficients' prior deviations, and the variance grows with the mean to the `power`.

    What the level and the season can mimic is first taken out of the columns, or the rounds would crawl. They are
    then made orthonormal over the panel, in order, so that each coefficient can be pooled by itself and a column
    that repeats earlier ones drops out.
    """

    def __init__(self, state: State, terms: list[Regressors], sizes: Tensor, power: float, ridges: Ridges) -> None:
        self.state, self.terms, self.sizes, self.power, self.ridges = state, terms, sizes, power, ridges
        (count, length), self.width = state.values.shape, len(sizes)
        self.coefficients = torch.zeros(count, self.width, dtype=torch.float64)
        self._blocks = row_blocks(count, self.width * length // 4)
        self._order, self._middle = (
            np.argsort(state.half, kind="stable").astype(np.uint32),
            int((state.half == 0).sum()),
        )
        self._raw: list[Tensor] = []
        self._kept: dict[int, Tensor] = {}
        self._seasonal = 0.0
        if count * self.width * length <= _KEPT_CELLS:
            self._raw = list(self._each(self._columns))

    def split(self) -> dict[str, Tensor]:
        parts = self.coefficients.split([len(each.names) for each in self.terms], 1)
        return {each.key: each.limited(part) for each, part in zip(self.terms, parts)}

    def update(self, seasonal: float) -> float:
        """The season can mimic a column only as far as it is itself believed, which is a share `seasonal`.

        Returns the mean change in the logarithm of a date's factor.
        """
        state, noise = self.state, self.state.dispersion * self.state.overlap
        grams, gradients, by_date, shared = self._sums(seasonal, noise)
        basis, kept = _orthonormal(grams.sum((0, 1)) / (len(state.half) / noise).sum())
        if not kept:
            return 0.0
        sums = gradients + (grams * self.coefficients[:, None]).sum(3)
        equations = Equations((grams @ basis).mT @ basis, sums @ basis)
        scaled, by_date = basis / self.sizes[:, None], basis.T @ by_date
        prior, columns = scaled.T @ scaled, basis.T @ shared[:-1]
        fitted = torch.linalg.solve(equations.gram.sum((0, 1)) + prior, gradients.sum((0, 1)) @ basis) @ columns
        freedom = max(1 - len(kept) / columns.shape[1], 0.1)
        by_chance = _chance_scores(columns, shared[-1] - fitted) / (freedom * len(state.values) ** 2)
        # Effects that vary show in how the panel's score scatters over stretches of time.
        stretches = centred_sum(by_date - by_date.mean(1, keepdim=True), width := max(state.width // 4, 1))
        scatter = torch.stack([by_chance, (stretches.square().sum(1) / width).maximum(by_chance)])
        inflation = scatter / equations.gram.sum((0, 1)).diagonal().clamp(min=1e-9)
        kin = [each.cpu() for each in state.history.family.kin] if state.pooled else None
        driver = torch.tensor([k for k, each in enumerate(self.terms) for _ in each.names])[kept]
        solution = self.ridges.solve(equations, prior, inflation.clamp(min=1), driver, kin)
        step = solution @ basis.T - self.coefficients

        def advance(block: int) -> float:
            rows = self._blocks[block]
            change = (step[rows, None].float() @ self._columns(block))[:, 0]
            # Far from the optimum, a Newton step under a log link overshoots.
            damping = 1.5 / (size := change.abs()).amax(1, keepdim=True).clamp(min=1.5)
            self.coefficients[rows] += step[rows] * damping
            torch.from_numpy(state.factor[rows]).mul_(change.mul_(damping).exp_())
            return float(size.sum())

        return sum(self._each(advance)) / state.values.size

    def _sums(self, seasonal: float, noise: np.ndarray) -> tuple[Tensor, ...]:
        """`[half, series, term, term]`, the gradients `[half, series, term]`, and the panel's `[term, time]`.

        Last come the panel's sums of the columns and of the errors, `[term + 1, time]`.
        """
        state, width, order = self.state, self.width, self._order
        sums = torch.empty(2, len(state.values), width + 1, width + 1, dtype=torch.float64)
        if abs(seasonal - self._seasonal) >= 0.1 or not self._kept:
            self._seasonal, self._kept = seasonal, {}

        def summed(block: int) -> np.ndarray:
            rows, columns, by_date = self._blocks[block], self._partialled(block), np.zeros((2 * width + 1, len(order)))
            weights = torch.from_numpy(state.factor[rows]).clamp(min=0.3).log_().mul_(1 - self.power).exp_()
            given = (
                state.values[rows],
                state.factor[rows],
                state.level[rows],
                weights.numpy(),
                state.weights,
                noise[rows],
            )
            add_moments(columns.numpy(), *given, order, self._middle, rows.start, sums.numpy(), by_date)
            return by_date

        by_date = torch.from_numpy(reduce(np.add, self._each(summed))[:, order.argsort()])
        return sums[..., :-1, :-1], sums[..., :-1, -1], *by_date.tensor_split([width])

    def _each(self, function: Callable[[int], Result]) -> Iterator[Result]:
        count = len(self._blocks)
        return side_by_side(function, range(count), threads_for(count, self.state.history.values))

    def _columns(self, block: int) -> Tensor:
        """`[row, term, time]`."""
        return self._raw[block] if self._raw else self._built(self._blocks[block])

    def _built(self, rows: slice) -> Tensor:
        length = len(self._order)
        block = torch.empty(rows.stop - rows.start, self.width, length, dtype=torch.float32)
        for each, first in zip(self.terms, accumulate((len(each.names) for each in self.terms), initial=0)):
            if each.fill is not None:
                each.fill(rows, first, block)
                continue
            for k, column in enumerate(each.columns(rows), first):
                block[:, k] = column[:, :length]
        return block

    def _partialled(self, block: int) -> Tensor:
        """As `_columns`, with the dates of the first half first."""
        if block in self._kept:
            return self._kept[block]
        state, columns, clock = self.state, self._columns(block), self.state.history.clock
        out, share = torch.empty_like(columns), 1 - (1 - self._seasonal) ** 0.5
        given = state.factor[self._blocks[block]], clock.slot, clock.n_slots, state.width, share, self._order
        launch(partial_out, len(columns), columns.numel() // 4, columns, *given, out)
        if self._raw:
            self._kept[block] = out
        return out


def _chance_scores(columns: Tensor, errors: Tensor) -> Tensor:
    """`[term]`: the mean square of the product of `columns` `[term, time]` with the `errors`, shifted at random.

    That is what a useless term would score, however its errors are shared or last, and however few its dates.
    """
    spectrum = torch.fft.fft(errors).abs().square()
    spectrum = torch.stack([spectrum.roll(k) for k in range(-2, 3)]).mean(0)
    return torch.fft.fft(columns).abs().square() @ spectrum / len(errors) ** 2


def _orthonormal(gram: Tensor) -> tuple[Tensor, list[int]]:
    """By Gram and Schmidt: `[term, kept]` with `basis' gram basis = I`, and the terms that were kept."""
    matrix = gram.numpy().copy()
    own, rows, kept = matrix.diagonal().copy(), [], []
    for k in range(len(matrix)):
        if matrix[k, k] > max(2e-3 * own[k], 1e-10):
            rows.append(matrix[k] / matrix[k, k] ** 0.5)
            matrix -= rows[-1][:, None] * rows[-1]
            kept.append(k)
    basis = gram.new_zeros(len(gram), len(kept))
    if kept:
        basis[kept] = torch.linalg.inv(gram.new_tensor(np.array(rows))[:, kept])
    return basis, kept
