"""Builds values, divergences and their gradients from cross terms and self terms.

    D(x, y) = sdtw(x, y) - (sdtw(x, x) + sdtw(y, y)) / 2

The terms are combined in float64, since a divergence can be far smaller than they are. These functions are the bodies
of the operators: they take `[series, time, channel]` in one precision, and know nothing of autograd.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from htsdl.softdtw.arguments import Layout, lay_out
from htsdl.softdtw.backends import add_at, add_window_gradients, window_values, zero_gradient
from htsdl.softdtw.kernels.windows import MEMORY_BUDGET, Indices, SelfTerms, cross_windows

_BYTES_PER_PAIR = 128  # A row of windows, its place in the order, its value and the indices of its self terms.


def paired(
    x: Tensor,
    y: Tensor,
    x_lengths: Tensor | None,
    y_lengths: Tensor | None,
    gamma: float,
    band: int | None,
    divergence: bool,
    differentiate: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each pair's value or divergence, and its gradients for `x` and `y`, which are empty unless asked for."""
    points, *series = lay_out(x, y, x_lengths, y_lengths, gamma)
    x_ends, x_counts, y_ends, y_counts = series
    windows = cross_windows(x_ends, x_counts, y_ends, y_counts, divergence and band is not None)
    if divergence:
        windows = np.concatenate([windows, windows[:, [0, 1, 0, 1]], windows[:, [2, 3, 2, 3]]])
    if differentiate:
        gradient = zero_gradient(points)
        weights = gradient.new_full((len(windows),), -0.5)
        weights[: x.shape[0]] = 1
        values = add_window_gradients(gradient, points, windows, weights, gamma, band)
        x_gradient, y_gradient = _split(gradient, x, y)
    else:
        values = window_values(points, windows, gamma, band)
        x_gradient, y_gradient = x.new_empty(0), y.new_empty(0)
    if divergence:
        cross, x_self, y_self = values.view(3, x.shape[0]).unbind()
        values = cross.sub(x_self + y_self, alpha=0.5)
    return values.to(x.dtype), x_gradient, y_gradient


def pairwise(
    x: Tensor, y: Tensor, x_lengths: Tensor | None, y_lengths: Tensor | None, gamma: float, band: int | None
) -> Tensor:
    """Return the divergences `[x series, y series]`."""
    layout = lay_out(x, y, x_lengths, y_lengths, gamma)
    result = x.new_empty(x.shape[0], y.shape[0])
    if not result.numel():
        return result
    plan = PairwisePlan(layout, band)
    self_values = None
    for chunk, windows, x_terms, y_terms in plan.chunks():
        if self_values is None:
            # The self terms ride with the first chunk, to fill its lanes and save a call.
            values = window_values(layout.points, np.concatenate([windows, plan.self_windows]), gamma, band)
            values, self_values = values[: len(windows)], values[len(windows) :]
        else:
            values = window_values(layout.points, windows, gamma, band)
        both = self_values.index_select(0, x_terms) + self_values.index_select(0, y_terms)
        result[chunk] = values.sub(both, alpha=0.5).view(-1, y.shape[0])
    return result


def pairwise_backward(
    weights: Tensor,
    x: Tensor,
    y: Tensor,
    x_lengths: Tensor | None,
    y_lengths: Tensor | None,
    gamma: float,
    band: int | None,
) -> tuple[Tensor, Tensor]:
    """Return the gradients of `sum(weights * pairwise(x, y))`. Pairs of weight zero cost nothing."""
    layout = lay_out(x, y, x_lengths, y_lengths, gamma)
    gradient = zero_gradient(layout.points)
    if not weights.numel():
        return _split(gradient, x, y)

    def add(windows: Indices, factors: Tensor) -> None:
        used = torch.nonzero(factors)[:, 0]
        add_window_gradients(gradient, layout.points, windows[used.cpu().numpy()], factors[used], gamma, band)

    plan = PairwisePlan(layout, band)
    self_weights = gradient.new_zeros(len(plan.self_windows))
    for chunk, windows, x_terms, y_terms in plan.chunks():
        cross_weights = weights[chunk].detach().double().flatten()
        add(windows, cross_weights)
        add_at(self_weights, x_terms, cross_weights)
        add_at(self_weights, y_terms, cross_weights)
    add(plan.self_windows, -0.5 * self_weights)
    return _split(gradient, x, y)


class PairwisePlan:
    """The distinct self terms of both sets, and the cross terms in chunks of whole rows."""

    def __init__(self, layout: Layout, band: int | None) -> None:
        self._layout, self._crop = layout, band is not None
        self._x_terms = SelfTerms(layout.x_ends, layout.x_lengths, layout.y_lengths, self._crop)
        self._y_terms = SelfTerms(layout.y_ends, layout.y_lengths, layout.x_lengths, self._crop)
        self.self_windows = np.concatenate([self._x_terms.windows, self._y_terms.windows])

    def chunks(self) -> Iterator[tuple[slice, Indices, Tensor, Tensor]]:
        """Yield rows of the result, their cross windows, and where each one's two self terms are in `self_windows`."""
        points, x_ends, x_lengths, y_ends, y_lengths = self._layout
        size = max(1, MEMORY_BUDGET // (_BYTES_PER_PAIR * len(y_ends)))
        for first in range(0, len(x_ends), size):
            chunk = slice(first, first + size)
            windows = cross_windows(x_ends[chunk, None], x_lengths[chunk, None], y_ends, y_lengths, self._crop)
            x_terms = self._x_terms.locate(series=chunk).ravel()
            y_terms = self._y_terms.locate(partners=chunk).T.ravel() + len(self._x_terms.windows)
            yield (
                chunk,
                windows,
                torch.from_numpy(x_terms).to(points.device),
                torch.from_numpy(y_terms).to(points.device),
            )


def _split(gradient: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    boundary = x.shape[0] * x.shape[1]
    x_part, y_part = gradient[:boundary].view(x.shape), gradient[boundary:].view(y.shape)
    return x_part.to(x.dtype, copy=True), y_part.to(y.dtype, copy=True)
