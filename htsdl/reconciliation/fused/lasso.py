"""The sparse fused adaptive lasso, batched over series and warm-started along its penalties."""

import logging

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from htsdl.runtime.threads import over_rows

log = logging.getLogger(__name__)

_ROUNDING = 1e-12
_PROBLEMS_A_THREAD = 64


def fused_lasso(hessian: Tensor, target: Tensor, lasso: Tensor, fusion: Tensor) -> Tensor:
    """The minimisers `[series, case, penalty, position]` of

        (x - t)' A (x - t) + lasso sum |x[j]| / |t[j]| + fusion sum |x[j + 1] - x[j]| / |t[j + 1] - t[j]|

    for `A = hessian` `[series or 1, position, position]`, `t = target` `[series, case, position]`, and penalties
    `[series, penalty]`. Each penalty starts from the solution of the one before, so large ones should come first.
    Zeros and ties in the result are exact. Where a denominator is zero, its numerator is held at zero unless its
    penalty is zero too. The search runs on the host, and gradients flow to `target`.
    """
    from htsdl.reconciliation.fused.lasso_cpu import solve_paths

    target = _without_rounding(target)
    arrays = [np.ascontiguousarray(x.numpy(force=True), np.float64) for x in (hessian, target, lasso, fusion)]
    out = np.empty((*target.shape[:2], lasso.shape[1], target.shape[2]))

    def solve(rows: slice) -> int:
        own = arrays[0][rows] if len(hessian) > 1 else arrays[0]
        return int(solve_paths(own, *(array[rows] for array in arrays[1:]), out[rows]))

    failures = sum(over_rows(solve, len(out), most=out[..., 0].size // _PROBLEMS_A_THREAD, pieces=4))
    if failures:
        log.warning(
            "The sparse fused lasso stopped short of the optimum in %d of %d problems.", failures, out[..., 0].size
        )
    solution = torch.from_numpy(out).to(target.device)
    if target.requires_grad and torch.is_grad_enabled():
        again = _on_face(hessian, target, lasso, fusion, solution)
        return solution + (again - again.detach())
    return solution


def _without_rounding(target: Tensor) -> Tensor:
    """What rounding leaves of a zero would get a weight too large to cancel accurately, in place of an infinite one."""
    return target.where(target.abs() > _ROUNDING * target.abs().amax(-1, keepdim=True), 0.0)


def _on_face(hessian: Tensor, target: Tensor, lasso: Tensor, fusion: Tensor, solution: Tensor) -> Tensor:
    """The solution again, in closed form given its zeros, ties and signs, which small changes leave as they are."""
    target, hessian = target[:, :, None], hessian[:, None, None]
    lasso, fusion = lasso[:, None, :, None], fusion[:, None, :, None]

    def force(penalty: Tensor, values: Tensor, scale: Tensor) -> Tensor:
        return penalty.where(values != 0, 0.0) * values.sign() / 2 / scale.abs().where(scale != 0, 1.0)

    jumps = force(fusion, solution.diff(), target.diff())
    pull = hessian @ target[..., None] - (force(lasso, solution, target) - pad(jumps, (1, 1)).diff())[..., None]
    run = pad(((solution.diff() != 0) | (fusion == 0)).cumsum(-1), (1, 0))
    basis = one_hot(run, solution.shape[-1]).to(solution) * ((solution != 0) | (lasso == 0))[..., None]
    reduced = basis.mT @ hessian @ basis + torch.diag_embed((basis.sum(-2) == 0).to(solution))
    return (basis @ torch.linalg.solve(reduced, basis.mT @ pull))[..., 0]
