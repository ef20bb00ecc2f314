"""A forecast brought within its bounds and to its targets over time, once the pins have moved it."""

import numpy as np
import torch
from torch import Tensor

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.closures import under
from htsdl.intervals.sums import Sums
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.scenarios.reading import Overrides, describe
from htsdl.reconciliation.bounds.bounded import Bounded
from htsdl.reconciliation.bounds.rows import Bounds
from htsdl.reconciliation.kalman.reconciler import TOP_DOWN, Kalman

_ONE_DEVIATION = (0.158655, 0.841345)


def as_bounds(hierarchy: Hierarchy, overrides: Overrides) -> Bounds:
    """All rows, the pins first. An uncertain pin has been weighed already, and keeps its node where that left it."""
    pins = overrides.pins
    value = np.where(pins.deviation == 0, pins.value, np.nan)
    text = [
        f"{describe(hierarchy.ids[node], each, each)} on {pins.dates[step]}"
        for node, step, each in zip(pins.node, pins.step, pins.value)
    ]
    return (
        Bounds(pins.node, pins.step, pins.step, value, value, pins.deviation, np.array(text, object)) + overrides.bounds
    )


def uncertainties(forecast: Forecast, rows: Bounds) -> np.ndarray:
    """`[row]`: the forecast's standard deviation of each uncertain row's sum, and zero for the others."""
    result, soft = np.zeros(len(rows)), rows.deviation > 0
    if soft.any():
        weights, period = np.unique(rows.covers(len(forecast.dates))[soft], axis=0, return_inverse=True)
        sums = Sums(
            forecast.distribution, weights.T.astype(float), forecast.mean.new_zeros(len(forecast.mean), len(weights))
        )
        result[soft] = sums.quantiles(_ONE_DEVIATION)[rows.node[soft], period.ravel()].diff()[:, 0].cpu().numpy() / 2
    return result


def bounded(
    hierarchy: Hierarchy,
    mean: Tensor,
    covariance: Tensor,
    closed: Tensor | None,
    rows: Bounds,
    uncertainty: np.ndarray,
    rule: Kalman,
    floor: bool,
) -> Bounded:
    """`rule`'s top-down nodes stay where they can. A negative pin lifts the floor beneath it."""
    n_upper, horizon = hierarchy.n_upper, mean.shape[1]
    node, step = np.nonzero(rule.node_types(hierarchy, horizon) == TOP_DOWN)
    present, zeros = np.full(len(node), np.nan), np.zeros(len(node))
    kept = Bounds(node, step, step, present, present, zeros, np.full(len(node), "", object))
    negative = marked(rows.where((rows.high < 0) & (rows.first == rows.last) & (rows.low == rows.high)), mean)
    floored = (~under(hierarchy, negative) & floor).cpu().numpy()
    shut = np.zeros_like(floored) if closed is None else closed[n_upper:].cpu().numpy()
    parts = covariance[n_upper:], rows + kept, np.append(uncertainty, zeros), floored, shut
    return Bounded(hierarchy, mean, *parts, rule.smooth)


def marked(rows: Bounds, like: Tensor) -> Tensor:
    """`[node, step]`: the cells that the rows sum."""
    cells = torch.zeros_like(like, dtype=torch.bool)
    row, step = np.nonzero(rows.covers(like.shape[1]))
    cells[rows.node[row], step] = True
    return cells
