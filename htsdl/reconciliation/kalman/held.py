"""Nodes that are held at given values: which of them repeat others, and keeping them when the bottom is floored."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import torch
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.sparse import SparseMap
from htsdl.reconciliation.linalg.conjugate_gradients import conjugate_gradients

_TOLERANCE = 1e-11


def implied(hierarchy: Hierarchy, nodes: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each position in `nodes` whose sum follows from earlier ones, with their positions and coefficients."""
    rows = hierarchy.summing_matrix[nodes]
    gram = (rows @ rows.T).tocsr()
    component = connected_components(gram, directed=False)[1]
    order, sizes = np.argsort(component, kind="stable"), np.bincount(component)
    for stop, size in zip(np.cumsum(sizes)[sizes > 1], sizes[sizes > 1]):
        members = order[stop - size : stop]
        dense, factor = gram[members][:, members].toarray(), np.zeros((size, size))
        kept: list[int] = []
        for k in range(size):
            known = factor[k, : len(kept)]
            if (pivot := dense[k, k] - known @ known) > 1e-9 * dense[k, k]:
                factor[k:, len(kept)] = (dense[k:, k] - factor[k:, : len(kept)] @ known) / np.sqrt(pivot)
                kept.append(k)
            else:
                coefficients = solve_triangular(factor[kept, : len(kept)], known, trans="T", lower=True)
                used = np.abs(coefficients) > 1e-7
                yield int(members[k]), members[kept][used], coefficients[used]


def floor_holding(
    hierarchy: Hierarchy,
    bottom: Tensor,
    variance: Tensor,
    held: tuple[np.ndarray, np.ndarray],
    targets: Tensor,
    unbounded: Tensor | None = None,
) -> tuple[Tensor, list[int]]:
    """The nearest `bottom` `[..., bottom, step]` at or above zero whose `held` (node, step) cells equal `targets`.

    Distance is weighted by `variance` `[bottom, step]`, step by step. The cells in `unbounded` may stay negative.
    Also returns the steps at which the targets could not be met. Gradients treat the multipliers as constants.
    """
    lower = torch.zeros_like(variance) if unbounded is None else torch.where(unbounded, -torch.inf, 0.0).to(variance)
    flat, wanted = bottom.reshape(-1, *variance.shape), targets.detach().reshape(bottom.shape[:-2].numel(), -1)
    pushes, unmet = torch.zeros_like(flat), []
    for step in np.unique(held[1]).tolist():
        chosen = held[1] == step
        rows = hierarchy.summing_matrix[held[0][chosen]]
        members = np.unique(rows.indices)
        start, weight, least = flat.detach()[:, members, step].T, variance.detach()[members, step], lower[members, step]
        push, met = _push(SparseMap(rows[:, members]), start, weight[:, None], least[:, None], wanted[:, chosen].T)
        pushes[:, members, step] = push.T
        unmet += [] if met else [step]
    return torch.maximum(flat + pushes, lower).view_as(bottom), unmet


def _push(sums: SparseMap, start: Tensor, weight: Tensor, lower: Tensor, targets: Tensor) -> tuple[Tensor, bool]:
    """The weight * S' m for which S max(start + weight * S' m, lower) = targets, by Newton's method on the dual."""
    size = torch.maximum(SparseMap(abs(sums.matrix))(start.abs()), targets.abs()).clamp(min=1e-300)
    push, squares = torch.zeros_like(start), SparseMap(sums.matrix.power(2))

    def shortfall(push: Tensor, columns: Tensor) -> Tensor:
        return targets[:, columns] - sums(torch.maximum(start[:, columns] + push, lower))

    columns = torch.arange(start.shape[1], device=start.device)
    for _ in range(40):
        gap = shortfall(push[:, columns], columns)
        open_ = ((gap / size[:, columns]).abs() > _TOLERANCE).any(0)
        columns, gap = columns[open_], gap[:, open_]
        if not len(columns):
            return push, True
        now = push[:, columns]
        free = weight * (start[:, columns] + now >= lower).double().clamp(min=1e-12)
        unit = squares(free).rsqrt()

        def curvature(x: Tensor, unit: Tensor = unit, free: Tensor = free) -> Tensor:
            return unit * sums(free * sums.transpose(unit * x))

        direction = unit * conjugate_gradients(curvature, unit * gap, 1e-8, 3 * len(gap) + 5)
        move = weight * sums.transpose(direction)
        for _ in range(25):
            after = shortfall(now + move, columns)
            closer = (after / size[:, columns]).norm(dim=0) < 0.9 * (gap / size[:, columns]).norm(dim=0)
            if (taken := closer | ((after * direction).sum(0) >= 0)).all():
                break
            move = move * torch.where(taken, 1.0, 0.25)
        push[:, columns] = now + move * taken
    return push, False


def without_room(rows: sp.spmatrix, targets: np.ndarray, unbounded: np.ndarray) -> np.ndarray:
    """The rows whose `targets` no non-negative bottom series can meet together: those that price the shortfall."""
    from scipy.optimize import linprog

    count, slack = len(targets), sp.identity(len(targets))
    lower = np.concatenate([np.where(unbounded, -np.inf, 0.0), np.zeros(2 * count)])
    result = linprog(
        np.concatenate([np.zeros(len(unbounded)), np.ones(2 * count)]),
        A_eq=sp.hstack([rows, slack, -slack]),
        b_eq=targets / max(np.abs(targets).max(), 1e-300),
        bounds=np.stack([lower, np.full_like(lower, np.inf)], 1),
    )
    priced = np.flatnonzero(np.abs(result.eqlin.marginals) > 1e-9) if result.success else np.arange(0)
    return priced if len(priced) else np.arange(count)
