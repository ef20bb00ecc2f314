"""Maximum likelihood for many models at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from htsdl.statespace.filter import outer
from htsdl.statespace.inference import innovations
from htsdl.statespace.system import StateSpace

_LONGEST_STEP = 2.0


class Estimate(NamedTuple):
    """`parameters` `[series, parameter]`, with the `log_likelihood` there and whether the search `converged`."""

    parameters: Tensor
    log_likelihood: Tensor
    converged: Tensor


def maximise_likelihood(
    build: Callable[[Tensor, Tensor], StateSpace],
    initial: Tensor,
    values: Tensor,
    *,
    concentrated: bool = False,
    steps: int = 100,
    tolerance: float = 1e-6,
) -> Estimate:
    """Fit each series of `values` by its own BFGS search, all in one batch.

    Args:
        build: `build(parameters, rows)` gives the models of the series `rows` from their unconstrained `parameters`.
        initial: `[series, parameter]`, whose scales should be near one.
        values: `[series, time, observed]`, NaN where missing.
        concentrated: Solve for a common factor on all variances instead of searching; `Innovations.scale` gives it.
        steps: The most evaluations.
        tolerance: A series leaves the batch once its log-likelihood gains, and promises, less than this.

    Returns:
        The `parameters`, and for each series the `log_likelihood` there and whether the search `converged`.
    """

    def evaluate(parameters: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            parameters, rows = parameters.clone().requires_grad_(), rows.clone()
            value = innovations(build(parameters, rows), values.detach()[rows]).log_likelihood(concentrated)
            gradient = torch.autograd.grad(value.sum(), parameters)[0] if parameters.shape[1] else parameters.detach()
        sound = value.isfinite() & gradient.isfinite().all(1)
        return torch.where(sound, value.detach(), -torch.inf), torch.where(sound[:, None], gradient, 0.0)

    best = initial.detach().clone()
    rows = torch.arange(len(best), device=best.device)
    value, gradient = evaluate(best, rows)
    inverse = torch.eye(best.shape[1]).to(best) / gradient.norm(dim=1).clamp(min=1)[:, None, None]
    length, fresh = torch.ones_like(value), torch.ones_like(value, dtype=torch.bool)
    converged = value.isfinite() & (gradient == 0).all(1)
    rows = rows[value.isfinite() & ~converged]
    for _ in range(steps):
        if not len(rows):
            break
        direction = (inverse[rows] @ gradient[rows, :, None])[..., 0]
        move = direction * (length[rows] / (direction.abs().amax(1) / _LONGEST_STEP).clamp(min=1))[:, None]
        new_value, new_gradient = evaluate(best[rows] + move, rows)
        gain, slope = new_value - value[rows], (move * gradient[rows]).sum(1)
        taken = gain >= 1e-4 * slope
        # A step that fails is cut back to the top of the parabola through what is known.
        length[rows] = torch.where(taken, 1.0, length[rows] * (slope / (2 * (slope - gain))).clamp(0.1, 0.5))
        moved = rows[taken]
        inverse[moved] = _updated(inverse[moved], move[taken], gradient[moved] - new_gradient[taken], fresh[moved])
        best[moved] += move[taken]
        value[moved], gradient[moved], fresh[moved] = new_value[taken], new_gradient[taken], False
        promise = (inverse[rows] * outer(gradient[rows], gradient[rows])).sum((1, 2))
        settled = (promise < tolerance) & (gradient[rows].abs().amax(1) < 3 * tolerance**0.5)
        converged[rows] = torch.where(taken, (gain < tolerance) & settled, slope < 1e-3 * tolerance)
        rows = rows[~converged[rows]]
    return Estimate(best, value, converged)


def _updated(inverse: Tensor, s: Tensor, y: Tensor, fresh: Tensor) -> Tensor:
    """The BFGS update of the inverse Hessian (Nocedal and Wright, Numerical Optimization, Eq. 6.17 and 6.20)."""
    eye = torch.eye(s.shape[1]).to(s)
    curvature = (s * y).sum(1)[:, None, None]
    concave = curvature > 1e-10 * (s.norm(dim=1) * y.norm(dim=1))[:, None, None]
    start = torch.where(fresh[:, None, None], eye * curvature / y.square().sum(1)[:, None, None], inverse)
    left = eye - outer(s, y) / curvature
    return torch.where(concave, left @ start @ left.mT + outer(s, s) / curvature, 2 * inverse)
