"""Soft-DTW and its divergence, differentiable in both series, on the device of the tensors.

Series are `[series, time]` or `[series, time, channel]`, left-aligned. Whatever lies past a series' length is padding
and gets a zero gradient; NaN inside a series is an error. Results are float64 if either input is, and otherwise
float32, for half-precision inputs too.
"""

from typing import Any

import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.softdtw import operators
from htsdl.softdtw.arguments import Lengths, Series, checked_integers, checked_options, checked_series


def soft_dtw(
    x: Series,
    y: Series,
    gamma: float = 1.0,
    *,
    x_lengths: Lengths = None,
    y_lengths: Lengths = None,
    band: int | None = None,
) -> Tensor:
    """Return the soft-DTW `[pair]` of each series of `x` with the same row of `y`.

        sdtw(x, y) = -gamma * log(sum over warping paths of exp(-sum over the path of |x[i] - y[j]|^2 / gamma))

    It can be negative, and is not least at `x = y`; `soft_dtw_divergence` mends both. With `band`, paths keep to
    `|i - j| <= band`, widened on one side by the difference of the lengths.

    Cuturi and Blondel, "Soft-DTW: a Differentiable Loss Function for Time-Series".

    Args:
        x: A tensor or an array, `[series, time]` or `[series, time, channel]`.
        y: The same, of any length.
        gamma: The smoothing, above 0, in the squared units of the series. Small values approach DTW.
        x_lengths: `[series]`: each row's own length. What follows is padding, and gets a zero gradient.
        y_lengths: The same for `y`.
        band: How many steps a path may warp; the work shrinks in proportion. 0 allows none, and None any.
    """
    return _paired(_checked(x, y, x_lengths, y_lengths, gamma, band), divergence=False)


def soft_dtw_divergence(
    x: Series,
    y: Series,
    gamma: float = 1.0,
    *,
    x_lengths: Lengths = None,
    y_lengths: Lengths = None,
    band: int | None = None,
) -> Tensor:
    """Return the divergence `[pair]` of each series of `x` from the same row of `y`.

        D(x, y) = sdtw(x, y) - (sdtw(x, x) + sdtw(y, y)) / 2

    It is zero for equal series, and is not clamped: it can dip just below zero. With `band`, each pair is first
    cropped to the last points that both have, since a widened band would give the cross term more paths than the
    self terms.

    Blondel, Mensch and Vert, "Differentiable Divergences Between Time Series".

    Args:
        x: A tensor or an array, `[series, time]` or `[series, time, channel]`.
        y: The same, of any length.
        gamma: The smoothing, above 0, in the squared units of the series. Small values approach DTW.
        x_lengths: `[series]`: each row's own length. What follows is padding, and gets a zero gradient.
        y_lengths: The same for `y`.
        band: How many steps a path may warp; the work shrinks in proportion. 0 allows none, and None any.
    """
    return _paired(_checked(x, y, x_lengths, y_lengths, gamma, band), divergence=True)


def pairwise_divergence(
    x: Series,
    y: Series,
    gamma: float = 1.0,
    *,
    x_lengths: Lengths = None,
    y_lengths: Lengths = None,
    band: int | None = None,
) -> Tensor:
    """Return `soft_dtw_divergence` `[n, k]` for each of the n series of `x` with each of the k series of `y`.

    Each self term is computed once, and the pairs are taken in chunks, so memory beyond the result stays bounded.

    Args:
        x: A tensor or an array, `[series, time]` or `[series, time, channel]`.
        y: The same, of any length.
        gamma: The smoothing, above 0, in the squared units of the series. Small values approach DTW.
        x_lengths: `[series]`: each row's own length. What follows is padding, and gets a zero gradient.
        y_lengths: The same for `y`.
        band: How many steps a path may warp; the work shrinks in proportion. 0 allows none, and None any.
    """
    return operators.pairwise(*_checked(x, y, x_lengths, y_lengths, gamma, band))


def _checked(
    x: Series, y: Series, x_lengths: Lengths, y_lengths: Lengths, gamma: float, band: int | None
) -> tuple[Any, ...]:
    x, y = checked_series(x, y)
    lengths = checked_integers(x_lengths, x.shape[0], "x_lengths"), checked_integers(y_lengths, y.shape[0], "y_lengths")
    return x, y, *lengths, *checked_options(gamma, band)


def _paired(arguments: tuple[Any, ...], divergence: bool) -> Tensor:
    x, y = arguments[:2]
    if x.shape[0] != y.shape[0]:
        raise HtsdlError(
            f"x holds {x.shape[0]} series but y holds {y.shape[0]}. Give one row of each for every pair, "
            "or use pairwise_divergence to compare all with all."
        )
    differentiate = torch.is_grad_enabled() and (x.requires_grad or y.requires_grad)
    return operators.paired(*arguments, divergence, differentiate)[0]
