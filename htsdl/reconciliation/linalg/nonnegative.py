"""The nearest coherent forecasts with no negative bottom series."""

import logging
import time
from dataclasses import dataclass

import torch
from torch import Tensor

from htsdl.reconciliation.linalg.conjugate_gradients import conjugate_gradients
from htsdl.reconciliation.linalg.covariance import largest_by_owner
from htsdl.reconciliation.linalg.projection import Projection, by_columns

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Convergence:
    """`violation` is the largest breach of the optimality conditions, relative to the largest bottom forecast."""

    converged: bool = True
    iterations: int = 0
    violation: float = 0.0


class NonNegative:
    """`min (S b - y)' W^-1 (S b - y)` subject to `b >= 0`, and to the projection's fixed nodes.

    With `b0` the free optimum and `V = (S' W^-1 S)^-1`, the answer is `b0 + V m` for the multipliers `m >= 0` that
    minimise `m' V m / 2 + b0' m`. A projected Newton method finds them for all steps and samples at once. Its conjugate
    gradients apply `V` through the projection's one factorisation, so a change of active set costs nothing. Feasible
    columns are skipped. `convergence` reports on the latest call, which ends after `max_seconds` at the latest with
    forecasts that are coherent and non-negative all the same. Gradients are those of the optimum's active set.
    Bertsekas, Projected Newton methods for optimization problems with simple constraints.
    """

    nonnegative = True

    def __init__(
        self, projection: Projection, tolerance: float = 1e-10, max_iterations: int = 200, max_seconds: float = 300.0
    ) -> None:
        self.projection, self.hierarchy = projection, projection.hierarchy
        self.tolerance, self.max_iterations, self.max_seconds = tolerance, max_iterations, max_seconds
        self.convergence = Convergence()
        self._scale = projection.variance[self.hierarchy.n_upper :, None].sqrt()

    def __call__(self, base: Tensor) -> Tensor:
        reconciled = self.solve(base)
        if len(self.projection.fixed):
            self.projection(base.detach())
            self.projection.check_fixed(base, reconciled, "leave no room for non-negative ones")
        if not self.convergence.converged:
            log.warning(
                "Non-negative reconciliation stopped after %d iterations, %.1e short of the optimum in relative terms. "
                "The forecasts still add up and none is negative.",
                self.convergence.iterations,
                self.convergence.violation,
            )
        return reconciled

    def solve(self, base: Tensor) -> Tensor:
        """The optimum for `[..., node, step]`, without the checks of a call."""
        self.convergence, self._deadline = Convergence(), time.monotonic() + self.max_seconds
        return by_columns(self._reconcile, base.to(self.projection.device)).to(base.device)

    def propagate(self, errors: Tensor, base: Tensor) -> Tensor:
        return self.projection.propagate(errors, base)

    def _reconcile(self, base: Tensor) -> Tensor:
        bottom = self.projection.bottom(base)
        infeasible = (bottom < 0).any(0).nonzero()[:, 0]
        if len(infeasible):
            bottom = bottom.index_copy(1, infeasible, _Bounded.apply(bottom[:, infeasible], self))
        return self.hierarchy.aggregate(bottom)

    def _respond(self, push: Tensor) -> Tensor:
        """`V` in units of each series' own deviation, where its eigenvalues are at most about one."""
        return self.projection.respond(push / self._scale).div_(self._scale)

    def _optimum(self, free: Tensor) -> Tensor:
        weight = self._scale / largest_by_owner(free.abs(), self.hierarchy, self.hierarchy.n_upper).clamp(min=1e-300)
        result, columns = torch.empty_like(free), torch.arange(free.shape[1], device=free.device)
        value, multiplier = free / self._scale, torch.zeros_like(free)
        stuck, worst = torch.zeros_like(columns, dtype=torch.bool), 0.0
        for iteration in range(self.max_iterations + 1):
            violation = (torch.minimum(multiplier, value).abs_() * weight).amax(0)
            out_of_time = iteration == self.max_iterations or time.monotonic() > self._deadline
            done = (violation <= self.tolerance) | stuck | out_of_time
            if done.any():
                worst = max(worst, float(violation[done].max()))
                result[:, columns] = torch.where(multiplier > value, 0.0, value * self._scale).clamp_(min=0)
                columns, value, multiplier, weight = (each[..., ~done] for each in (columns, value, multiplier, weight))
            if done.all():
                break
            # Fixed nodes make V singular. The damping fades, so that convergence stays fast.
            fading = max(1e-2 * 0.5**iteration, 1e-8) if len(self.projection.fixed) else 0.0
            stuck = self._newton_step(value, multiplier, fading * violation[~done].clamp(max=1.0))
        before = self.convergence
        self.convergence = Convergence(
            before.converged and worst <= self.tolerance,
            max(before.iterations, iteration),
            max(before.violation, worst),
        )
        return result

    def _newton_step(self, value: Tensor, multiplier: Tensor, damping: Tensor) -> Tensor:
        """Improve `multiplier` and the forecasts `value` that follow, in place. Say which columns are stuck."""
        active = (multiplier > value).double()
        direction = conjugate_gradients(
            lambda x: self._respond(x).mul_(active).addcmul_(x, damping), -value * active, 0.03, 50, self._deadline
        )
        direction -= multiplier * (1 - active)
        for _ in range(30):
            step = torch.maximum(direction, -multiplier)
            change = self._respond(step)
            slope = (value * step).sum(0)
            accepted = (slope + 0.5 * (step * change).sum(0) <= 1e-4 * slope) & (slope <= 0)
            if accepted.all():
                break
            direction *= torch.where(accepted, 1.0, 0.3)
        multiplier += step * accepted
        value += change * accepted
        # Pushing harder and moving nothing is the proof that the fixed nodes allow no non-negative forecast.
        pushing = (step >= -1e-6 * step.amax(0)).all(0) & (change.norm(dim=0) < 1e-8 * step.norm(dim=0)) & (damping > 0)
        return pushing | ~accepted | (slope == 0)

    def _pull_back(self, gradient: Tensor, active: Tensor) -> Tensor:
        """The transpose of `b = b0 - V[:, A] V[A, A]^-1 b0[A]`, for the series `A` that are held at zero."""
        right = self._respond(gradient * self._scale) * active
        held = conjugate_gradients(lambda x: self._respond(x) * active, right, 1e-11, 1000)
        return gradient - held / self._scale


class _Bounded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, free: Tensor, solver: NonNegative) -> Tensor:
        optimum = solver._optimum(free.detach())
        ctx.solver, ctx.active = solver, optimum == 0  # type: ignore[attr-defined]
        return optimum

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: torch.autograd.function.FunctionCtx, *gradients: Tensor) -> tuple[Tensor, None]:
        return ctx.solver._pull_back(gradients[0], ctx.active), None  # type: ignore[attr-defined]
