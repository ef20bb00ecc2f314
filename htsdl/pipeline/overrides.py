"""Scenarios: a forecast moved to meet a table of overrides.

- The column `moved` is the scenario's mean less the model's own. A pin at a node's present value moves nothing.
- An override carries on into later dates as far as the series' dynamics imply. With `smooth=true` it bends earlier
    dates too. Under `reconciler=kalman`, `smooth` defaults to the reconciler's own setting.
- Under `reconciler=kalman` its node types apply, and a pin outranks a `top_down` node. Under any other
    reconciler, a change is shared among the bottom series by their own error covariances. With `reconciler=none`, a
    scenario starts from the sums of the bottom forecasts.
- Where the history has no negative value, the scenario has none, and firm pins still hold exactly. A negative pin lifts
    that floor for the series under it, at its date.
- Bounds and sums act after the pins, and give the nearest forecast by the bottom series' covariances across steps. A
    bound that the mean meets does not move it.
- Each path is corrected too, so a firm value has no spread and no quantile passes a bound. Cut paths average below a
    `max`, even where the mean sits on it. Quantiles come from 100 to 2,000 paths.
- Unknown nodes, dates outside the horizon, and rows that cannot all hold are errors that name the rows.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.closures import all_closed, close, closed_above, under
from htsdl.intervals.sampled import LEAST_SAMPLES, Sampled
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.parts import check_type
from htsdl.pipeline.scenarios.bounding import as_bounds, bounded, marked, uncertainties
from htsdl.pipeline.scenarios.reading import Overrides, read_overrides
from htsdl.reconciliation.bounds.rows import Bounds
from htsdl.reconciliation.kalman.held import floor_holding
from htsdl.reconciliation.kalman.pins import Pins, Scenario
from htsdl.reconciliation.kalman.reconciler import Kalman
from htsdl.reconciliation.sampling.censoring import floored_to

__all__ = ["read_overrides", "scenario"]

Draw = Callable[[int, str], torch.Tensor]


def scenario(
    forecast: Forecast, overrides: Overrides, reconciler: Any, smooth: bool | None, floor: bool, seed: int
) -> Forecast:
    """`forecast` corrected by `overrides`, with a column `moved` and a distribution that respects them.

    The pins act first, and then the bounds and the targets over time, which keep them. A Kalman `reconciler` lends its
    node types. Under any other, overrides act on the bottom series' own errors.
    """
    hierarchy, pins, mean = forecast.hierarchy, overrides.pins, forecast.mean
    rule = reconciler if isinstance(reconciler, Kalman) else Kalman(default="bottom_up")
    check_type("smooth", smooth, "bool | None")
    rule = rule if smooth is None else replace(rule, smooth=smooth)
    floor, rows = floor or rule.nonnegative, as_bounds(hierarchy, overrides)
    uncertainty, (covariance, closed) = (
        uncertainties(forecast, rows),
        _still_closed(forecast, pins, overrides.bounds),
    )
    pinned: Draw = forecast.sample
    if len(pins.node):
        moved = Scenario(hierarchy, mean, covariance, pins, uncertainty[: len(pins.node)], rule, floor)
        mean, pinned = _pinned(forecast, moved, pins.where(pins.deviation == 0), closed, floor, seed)
    within = None
    if len(overrides.bounds):
        within = bounded(hierarchy, mean, covariance, closed, rows, uncertainty, rule, floor)
        mean = within.mean

    def draw(count: int, kind: str) -> torch.Tensor:
        paths = pinned(max(count, LEAST_SAMPLES) if floor else count, kind)
        return (paths if within is None else within.sample(paths, seed))[:count]

    columns = forecast.columns | {"moved": _change(hierarchy, forecast.mean, mean)}
    return replace(forecast, mean=mean, distribution=Sampled(draw, mean.numel()), columns=columns)


def _pinned(
    forecast: Forecast, moved: Scenario, firm: Pins, closed: torch.Tensor | None, floor: bool, seed: int
) -> tuple[torch.Tensor, Draw]:
    """The mean and the paths that the pins give, with what is closed kept at zero."""
    hierarchy, mean = forecast.hierarchy, moved.mean
    if closed is not None:
        mean, unmet = close(hierarchy, mean, closed, (firm.node, firm.step), floor)
        if unmet.any():
            clash = firm.describe(hierarchy, np.flatnonzero(firm.step == int(unmet.nonzero()[0])))
            raise HtsdlError(
                f"The overrides {clash} can hold only if something that is closed opens. Override that series too."
            )

    def draw(count: int, kind: str) -> torch.Tensor:
        paths = forecast.sample(count, kind)
        before, paths = paths.mean(0), moved.sample(paths, seed)
        if floor:
            _undo_lift(hierarchy, paths, mean, (paths.mean(0) - before).abs() > 1e-9 * before.abs(), firm)
        return paths if closed is None else close(hierarchy, paths, closed, (firm.node, firm.step), floor)[0]

    return mean, draw


def _undo_lift(
    hierarchy: Hierarchy, paths: torch.Tensor, mean: torch.Tensor, changed: torch.Tensor, firm: Pins
) -> None:
    """Bring `paths` back to their `mean`, in place, where a correction met the floor, and keep the `firm` pins.

    Pins push each path up or down. A slow mover is at zero on most, so only the pushes up would stay.
    """
    rows = slice(hierarchy.n_upper, None)
    for step in changed.any(0).nonzero()[:, 0].tolist():
        bottom, centre, pins = paths[:, rows, step, None].clone(), mean[rows, step, None], firm.where(firm.step == step)
        near = changed[rows, step, None] & (bottom == 0).any(0)
        if not near.any() or (bottom < 0).any():
            continue
        held, targets = (pins.node, 0 * pins.step), paths[:, pins.node, step]
        for _ in range(2):
            bottom, unmet = floored_to(bottom, centre, near), list[int]()
            if len(pins.node):
                bottom, unmet = floor_holding(hierarchy, bottom, centre + 1e-9 * centre.max() + 1e-100, held, targets)
        if not unmet:
            paths[..., step] = hierarchy.aggregate(bottom)[..., 0]
            paths[:, pins.node, step] = targets


def _still_closed(forecast: Forecast, pins: Pins, bounds: Bounds) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The covariance across steps by which pins are shared out, and the cells that stay closed and take no share.

    A pin on a closed cell opens all that lies under it, with errors of the size that they have when open. So does a
    bound that rules out zero for a sum of closed cells alone.
    """
    hierarchy, base = forecast.hierarchy, forecast.base
    if (closed := all_closed(hierarchy, base.closed)) is None:
        return base.step_covariance(), None
    all_shut = (closed.cpu().numpy()[bounds.node] | ~bounds.covers(closed.shape[1])).all(1)
    pinned = marked(bounds.where(all_shut & ((bounds.low > 0) | (bounds.high < 0))), closed)
    pinned[pins.node[pins.value != 0], pins.step[pins.value != 0]] = True
    still = closed_above(hierarchy, closed[hierarchy.n_upper :] & ~under(hierarchy, pinned & closed))
    deviation = torch.where(closed, base.deviation.amax(1, keepdim=True), base.deviation)
    return replace(base, deviation=deviation).step_covariance() * ~(still[:, None] | still[..., None]), still


def _change(hierarchy: Hierarchy, before: torch.Tensor, after: torch.Tensor) -> torch.Tensor:
    """What is only rounding counts as no change."""
    size = hierarchy.aggregate(before[hierarchy.n_upper :].abs())
    return torch.where((after - before).abs() > 1e-12 * size, after - before, 0.0)
