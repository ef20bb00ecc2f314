"""What is known to be exactly zero, such as a day on which a shop is shut, stays so through reconciliation."""

import numpy as np
import torch
from torch import Tensor

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.sparse import SparseMap
from htsdl.reconciliation.bottom_up import Identity
from htsdl.reconciliation.kalman.held import floor_holding
from htsdl.reconciliation.kalman.reconciler import KalmanMap
from htsdl.reconciliation.linalg.nonnegative import NonNegative
from htsdl.reconciliation.linalg.projection import Projection
from htsdl.reconciliation.protocol import Reconciliation, never_negative
from htsdl.reconciliation.sampling.samples import point_forecast

Cells = tuple[np.ndarray, np.ndarray]
"""Nodes, and a step for each."""


def all_closed(hierarchy: Hierarchy, closed: Tensor | None) -> Tensor | None:
    """`[node, step]`: the marked cells, all that lie under one, and all that have nothing open under them.

    None where nothing is closed.
    """
    if closed is None or not closed.any():
        return None
    return closed_above(hierarchy, under(hierarchy, closed))


def under(hierarchy: Hierarchy, marked: Tensor) -> Tensor:
    """`[bottom, step]`: the cells that are, or are summed into, one of the `marked` `[node, step]`."""
    return SparseMap(abs(hierarchy.summing_matrix).T)(marked.float()) > 0


def closed_above(hierarchy: Hierarchy, bottom: Tensor) -> Tensor:
    """`[node, step]`: the cells that sum only the closed cells `bottom` `[bottom, step]`."""
    return SparseMap(abs(hierarchy.summing_matrix))((~bottom).float()) == 0


def reconciled(
    reconciliation: Reconciliation, hierarchy: Hierarchy, base: Tensor, closed: Tensor | None, nonnegative: bool
) -> Tensor:
    """The coherent forecast `[node, step]`, zero where `all_closed` says. Fixed nodes stay, if they have room."""
    if closed is None:
        return point_forecast(reconciliation, hierarchy, base, nonnegative)
    mean = point_forecast(reconciliation, hierarchy, base.masked_fill(closed, 0.0), nonnegative)
    if isinstance(reconciliation, Identity):
        return mean.masked_fill(closed, 0.0)
    floor = nonnegative or never_negative(reconciliation)
    return close(hierarchy, mean, closed, _fixed(reconciliation, base.shape[1]), floor)[0]


def close(hierarchy: Hierarchy, values: Tensor, closed: Tensor, held: Cells, floor: bool) -> tuple[Tensor, Tensor]:
    """Coherent `values` `[..., node, step]` with the `closed` cells at zero, and their parents summed again.

    The open series under a `held` cell make up for its closed ones, in proportion to their sizes. Also returns
    `[step]`: where they could not.
    """
    shut = closed[hierarchy.n_upper :]
    bottom = values[..., hierarchy.n_upper :, :].masked_fill(shut, 0.0)
    kept = (~closed[held] & shut.any(0)[held[1]]).cpu().numpy()
    node, step = held[0][kept], held[1][kept]
    unmet = torch.zeros_like(shut[0])
    if len(node):
        size = bottom.detach().abs().reshape(-1, *shut.shape).mean(0)
        weight = (size + 1e-9 * size.max() + 1e-100) * ~shut
        targets, unbounded = values[..., node, step], (bottom < 0).reshape(-1, *shut.shape).any(0) | (not floor)
        moved = floor_holding(hierarchy, bottom, weight, (node, step), targets, unbounded)[0]
        room = hierarchy.aggregate(moved.abs())[..., node, step]
        met = (hierarchy.aggregate(moved)[..., node, step] - targets).abs() <= 1e-9 * room
        unmet[step[~met.reshape(-1, len(node)).all(0).cpu().numpy()]] = True
        bottom = torch.where(unmet, bottom, moved)
    result = hierarchy.aggregate(bottom)
    # The sums differ from the held values by rounding alone.
    node, step = (part[(~closed[held] & ~unmet[held[1]]).cpu().numpy()] for part in held)
    result[..., node, step] = values[..., node, step]
    return result, unmet


def _fixed(reconciliation: Reconciliation, horizon: int) -> Cells:
    if isinstance(reconciliation, KalmanMap):
        given = reconciliation.system.constraints
        return given.node[~given.own], given.step[~given.own]
    linear = reconciliation.projection if isinstance(reconciliation, NonNegative) else reconciliation
    nodes = linear.fixed if isinstance(linear, Projection) else np.arange(0)
    return np.repeat(nodes, horizon), np.tile(np.arange(horizon), len(nodes))
