"""Scenarios: a forecast moved to meet a table of overrides."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from htsdl.data.calendar import show_date
from htsdl.data.nodes import NodeTable, read_nodes
from htsdl.data.notes import few
from htsdl.data.panel import Panel
from htsdl.data.parsing.table import fold
from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.closures import all_closed, close, closed_above, under
from htsdl.intervals.sampled import LEAST_SAMPLES, Sampled
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.parts import check_type
from htsdl.reconciliation.kalman.held import floor_holding
from htsdl.reconciliation.kalman.pins import Pins, Scenario
from htsdl.reconciliation.kalman.reconciler import Kalman
from htsdl.reconciliation.sampling.censoring import floored_to

_DEVIATIONS = ("sd", "std", "deviation")
_ONE_DEVIATION = (0.158655, 0.841345)


def read_overrides(source: Any, panel: Panel, horizon: int) -> Pins:
    """From a path or a data frame of keys (or `unique_id`), a date, a value, and optionally its `sd`."""
    if isinstance(source, Pins):
        return source
    hierarchy = panel.hierarchy
    table = read_nodes(source, hierarchy, complete=False)
    value, deviation = _columns(table)
    dates = [show_date(date) for date in panel.calendar.dates(panel.length, horizon)]
    node, column = np.nonzero(~np.isnan(value) | ~np.isnan(deviation))
    if not len(node):
        raise HtsdlError(f"{table.name} holds no override. Give each row a value.")
    step = panel.calendar.columns(table.dates[column]) - panel.length
    value, deviation = value[node, column], np.nan_to_num(deviation[node, column], posinf=np.inf)

    def refuse(wrong: np.ndarray, fault: str, remedy: str) -> None:
        if wrong.any():
            rows = [f"{hierarchy.ids[n]} on {show_date(table.dates[c])}" for n, c in zip(node[wrong], column[wrong])]
            named = "; ".join(rows[:5]) + (f" and {len(rows) - 5:,} more" if len(rows) > 5 else "")
            raise HtsdlError(f"{table.name} has overrides {fault}: {named}. {remedy}")

    refuse((step < 0) | (step >= horizon), "outside the horizon", f"Use dates from {dates[0]} to {dates[-1]}.")
    refuse(~np.isfinite(value), "without a finite value", "Give one, or drop the row.")
    refuse(~np.isfinite(deviation) | (deviation < 0), "whose sd is negative or infinite", "Leave it empty if firm.")
    return Pins(node, step, value, deviation, dates)


def scenario(forecast: Forecast, pins: Pins, reconciler: Any, smooth: bool | None, floor: bool, seed: int) -> Forecast:
    """`forecast` corrected by `pins`, with a column `moved` and a distribution that respects them.

    A Kalman `reconciler` lends its node types. Under any other, the pins act on the bottom series' own errors.
    """
    hierarchy = forecast.hierarchy
    rule = reconciler if isinstance(reconciler, Kalman) else Kalman(default="bottom_up")
    check_type("smooth", smooth, "bool | None")
    rule = rule if smooth is None else replace(rule, smooth=smooth)
    spread = np.zeros(len(pins.node))
    if pins.deviation.any():
        low, high = forecast.quantiles(_ONE_DEVIATION)[pins.node, pins.step].cpu().numpy().T
        spread = (high - low) / 2
    floor, firm = floor or rule.nonnegative, pins.where(pins.deviation == 0)
    covariance, closed = _still_closed(forecast, pins)
    moved = Scenario(hierarchy, forecast.mean, covariance, pins, spread, rule, floor)
    mean = moved.mean
    if closed is not None:
        mean, unmet = close(hierarchy, mean, closed, (firm.node, firm.step), floor)
        if unmet.any():
            clash = firm.describe(hierarchy, np.flatnonzero(firm.step == int(unmet.nonzero()[0])))
            raise HtsdlError(
                f"The overrides {clash} can hold only if something that is closed opens. Override that series too."
            )

    def draw(count: int, kind: str) -> torch.Tensor:
        paths = forecast.sample(max(count, LEAST_SAMPLES) if floor else count, kind)
        before, paths = paths.mean(0), moved.sample(paths, seed)
        if floor:
            _undo_lift(hierarchy, paths, mean, (paths.mean(0) - before).abs() > 1e-9 * before.abs(), firm)
        paths = paths[:count]
        return paths if closed is None else close(hierarchy, paths, closed, (firm.node, firm.step), floor)[0]

    columns = forecast.columns | {"moved": _change(hierarchy, forecast.mean, mean)}
    return replace(forecast, mean=mean, distribution=Sampled(draw, mean.numel()), columns=columns)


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


def _still_closed(forecast: Forecast, pins: Pins) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The covariance across steps by which pins are shared out, and the cells that stay closed and take no share.

    A pin on a closed cell opens all that lies under it, with errors of the size that they have when open.
    """
    hierarchy, base = forecast.hierarchy, forecast.base
    if (closed := all_closed(hierarchy, base.closed)) is None:
        return base.step_covariance(), None
    pinned = torch.zeros_like(closed)
    pinned[pins.node[pins.value != 0], pins.step[pins.value != 0]] = True
    still = closed_above(hierarchy, closed[hierarchy.n_upper :] & ~under(hierarchy, pinned & closed))
    deviation = torch.where(closed, base.deviation.amax(1, keepdim=True), base.deviation)
    return replace(base, deviation=deviation).step_covariance() * ~(still[:, None] | still[..., None]), still


def _change(hierarchy: Hierarchy, before: torch.Tensor, after: torch.Tensor) -> torch.Tensor:
    """What is only rounding counts as no change."""
    size = hierarchy.aggregate(before[hierarchy.n_upper :].abs())
    return torch.where((after - before).abs() > 1e-12 * size, after - before, 0.0)


def _columns(table: NodeTable) -> tuple[np.ndarray, np.ndarray]:
    """The values and their standard deviations `[node, date]`. Rows copied from a forecast table serve as they are."""
    deviations = [name for name in table.values if fold(name) in _DEVIATIONS]
    values = [name for name in table.values if name not in deviations and not re.fullmatch(r"moved|q0\.\d+", name)]
    if len(values) != 1 or len(deviations) > 1:
        raise HtsdlError(
            f"{table.name} has the columns of numbers {few(list(table.values))}. Overrides take one column of values, "
            "and may have their standard deviations in a column called sd."
        )
    value = table.values[values[0]].numpy()
    return value, table.values[deviations[0]].numpy() if deviations else np.full_like(value, np.nan)
