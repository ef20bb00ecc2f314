"""L-BFGS on many independent problems in step, one a row, with a single evaluation of them all per trial.

Nocedal and Wright, "Numerical Optimization".
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any
History = list[tuple[Array, Array, Array]]

_HISTORY = 6
_TOLERANCE = 1e-6


def minimise_rows(
    objective: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    inverse_curvature: Tensor,
    steps: int,
    enough: float = 0.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the best point found for each row of `start`, its objective, and whether the row has settled.

    `objective` gives float64 values `[row]` and gradients for points in the precision of `start`, so each value is
    that of the very point returned. `inverse_curvature` estimates the diagonal of each inverse Hessian. After its
    first trial, a row also settles once a step promises less than the share `enough` of its objective.
    """
    # The arrays are small, so the cost is that of the calls, and NumPy's are several times cheaper.
    arrays = _array_library(start)
    point, diagonal = arrays.asarray(start.detach().clone()), arrays.asarray(inverse_curvature)

    def evaluate(trial: Array) -> tuple[Array, Array]:
        values, gradient = objective(torch.as_tensor(trial))
        return arrays.asarray(values)[:, None], arrays.asarray(gradient)

    def ratio(numerator: Array, denominator: Array, otherwise: Array) -> Array:
        usable = (numerator > 0) & (denominator > 1e-300)
        return arrays.where(usable, numerator / arrays.where(usable, denominator, 1.0), otherwise)

    values, gradient = evaluate(point)
    scale, reach, settled = arrays.ones_like(values), arrays.ones_like(values), _dot(gradient, gradient) == 0
    history: History = []
    for _ in range(steps):
        step = reach * _direction(gradient, history, scale * diagonal)
        tolerance = max(_TOLERANCE, enough) if history else _TOLERANCE
        settled = settled | ~(abs(_dot(gradient, step)) > tolerance * abs(values))
        if settled.all():
            break
        trial = arrays.asarray(arrays.where(settled, point, point + step), dtype=point.dtype)
        trial_values, trial_gradient = evaluate(trial)
        better = trial_values < values

        # A rejected trial still measures the curvature along its step.
        moved, change = arrays.asarray(trial - point, dtype=values.dtype), trial_gradient - gradient
        curvature = _dot(moved, change)
        history = [*history[1 - _HISTORY :], (moved, change, ratio(1.0, curvature, 0.0))]
        scale = ratio(curvature, _dot(change, change * diagonal), scale)
        reach = arrays.where(better, arrays.where(curvature > 0, 1.0, 2 * reach), 0.5 * reach)
        point, gradient = arrays.where(better, trial, point), arrays.where(better, trial_gradient, gradient)
        values = arrays.where(better, trial_values, values)
    return torch.as_tensor(point), torch.as_tensor(values[:, 0]).contiguous(), torch.as_tensor(settled[:, 0])


def _array_library(tensor: Tensor) -> Any:
    return np if tensor.is_cpu else torch


def _direction(gradient: Array, history: History, diagonal: Array) -> Array:
    """Return the quasi-Newton step, by the two-loop recursion."""
    direction, shares = -gradient, []
    for moved, change, inverse in reversed(history):
        shares.append(inverse * _dot(moved, direction))
        direction -= shares[-1] * change
    direction *= diagonal
    for moved, change, inverse in history:
        direction += (shares.pop() - inverse * _dot(change, direction)) * moved
    return direction


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(1, keepdims=True)
