"""Optimal transport from many measures on shared points to a few measures of equal atoms.

`masses` is `[measure, source]`, with rows that sum to one, and `cost` is `[centre, source, atom]`, both float64.
The solver `exact`, which `auto` means too, runs on the CPU. `sinkhorn` is POT's batched log-domain solver, which stays
on the tensors' device and comes within a few percent.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from htsdl.clustering.solvers.transport_cpu import solve_pairs

SOLVERS = ("auto", "exact", "sinkhorn")
_CHUNK_CELLS = 1 << 23


@dataclass(frozen=True)
class Sinkhorn:
    """`blur` is the entropy's weight, as a share of the mean cost.

    The count of `iterations` is fixed, so that no pair's value depends on which others share its batch.
    """

    blur: float = 0.02
    iterations: int = 200


Solver = str | Sinkhorn


def settled(solver: Solver) -> Solver:
    """`exact` or a `Sinkhorn`, whichever `solver` means."""
    if isinstance(solver, Sinkhorn):
        return solver
    return Sinkhorn() if solver == "sinkhorn" else "exact"


def wasserstein(masses: Tensor, cost: Tensor, solver: Solver = "auto") -> Tensor:
    """`[measure, centre]`: min over plans P of <P, cost>, where P's rows sum to the masses and its columns equally."""
    count = len(masses) * len(cost)
    pairs = torch.arange(count, device=cost.device).split(max(1, _CHUNK_CELLS // cost[0].numel()))
    values = [_solve(masses, cost, each // len(cost), each % len(cost), solver, False)[0] for each in pairs]
    return torch.cat(values).reshape(len(masses), len(cost))


def transport_plans(masses: Tensor, cost: Tensor, labels: Tensor, solver: Solver = "auto") -> Tensor:
    """`[measure, source, atom]`: the best plan from each measure to the centre that `labels` names."""
    rows = torch.arange(len(masses), device=cost.device).split(max(1, _CHUNK_CELLS // cost[0].numel()))
    return torch.cat([_solve(masses, cost, each, labels[each], solver, True)[1] for each in rows])


def entropic_wasserstein(masses: Tensor, cost: Tensor, blur: float, iterations: int = 50) -> Tensor:
    """`[measure, centre]`: min over plans P of <P, cost> + blur * KL(P, independence), differentiable in both.

    Sinkhorn's iterations find the atoms' potentials g outside autograd. The value is the semi-dual
    mean(g) - blur * sum_s masses[s] * log mean_j exp((g[j] - cost[s, j]) / blur), whose gradients at the optimum are
    the exact ones (Peyre and Cuturi, Computational Optimal Transport, section 5.3).
    """
    with torch.no_grad():
        # All measures share each centre's kernel, so an iteration is two matrix products. Shifting costs by row and
        # column, and capping them, keeps it from underflowing.
        reduced = cost - cost.amin(2, keepdim=True)
        shift = reduced.amin(1, keepdim=True)
        kernel = ((shift - reduced) / blur).clamp(min=-200).exp()
        scaling = cost.new_ones(len(cost), len(masses), cost.shape[2])
        for _ in range(iterations):
            scaling = ((masses / (scaling @ kernel.mT)) @ kernel).reciprocal()
            scaling = scaling / scaling.amax(2, keepdim=True)
        potentials = (blur * scaling.clamp(min=1e-300).log() + shift).transpose(0, 1)
    soft_least = -blur * (((potentials[:, :, None] - cost) / blur).logsumexp(3) - math.log(cost.shape[2]))
    return (soft_least * masses[:, None]).sum(2) + potentials.mean(2)


def _solve(
    masses: Tensor, cost: Tensor, rows: Tensor, centres: Tensor, solver: Solver, with_plans: bool
) -> tuple[Tensor, Tensor]:
    if not isinstance(solver := settled(solver), Sinkhorn):
        plans = np.zeros((len(rows) if with_plans else 0, *cost.shape[1:]))
        mass, price, row, centre = (each.cpu().contiguous().numpy() for each in (masses, cost, rows, centres))
        values = solve_pairs(mass, price, row, centre, plans)
        return torch.from_numpy(values).to(cost.device), torch.from_numpy(plans).to(cost.device)
    import ot

    relative = cost / cost.mean((1, 2), keepdim=True).clamp(min=1e-300)
    options = {
        "reg": solver.blur,
        "max_iter": solver.iterations,
        "tol": 0.0,
        "method": "log_sinkhorn",
        "grad": "detach",
    }
    plan = ot.solve_batch(relative[centres], a=masses[rows], **options).plan
    return (plan * cost[centres]).sum((1, 2)), plan
