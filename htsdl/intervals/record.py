"""What the reconciled forecasts from earlier origins got wrong."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from numba import njit
from torch import Tensor

from htsdl.forecasting.protocol import PastForecasts
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.closures import all_closed, reconciled
from htsdl.reconciliation.linalg.projection import Projection
from htsdl.reconciliation.protocol import Reconciliation
from htsdl.runtime.kernels import KERNEL, blank, launch

_CHUNK_CELLS = 2**18


@dataclass(frozen=True)
class Record:
    """`forecast` is `base` reconciled, and `actual` is NaN where unknown, unforecast or closed: `[origin, node, step]`.

    These errors were made jointly and went through the reconciler, so no assumption about their correlation is needed.
    """

    base: PastForecasts
    forecast: Tensor
    actual: Tensor

    @classmethod
    def of(
        cls,
        hierarchy: Hierarchy,
        reconciliation: Reconciliation,
        past: PastForecasts,
        history: Tensor,
        nonnegative: bool,
    ) -> Record:
        forecast, actual = torch.empty_like(past.mean), past.actuals(history)
        # Where each step is reconciled by itself, several origins go side by side.
        stepwise = isinstance(reconciliation, Projection) and not len(reconciliation.fixed)
        size, horizon = max(_CHUNK_CELLS // past.mean[0].numel(), 1) if stepwise else 1, past.mean.shape[2]
        for some in (slice(k, k + size) for k in range(0, len(past.mean), size)):
            base = torch.cat(past.mean[some].unbind(), 1)
            closed = None if past.closed is None else all_closed(hierarchy, torch.cat(past.closed[some].unbind(), 1))
            mean = reconciled(reconciliation, hierarchy, base.nan_to_num(0.0), closed, nonnegative)
            unknown = base.isnan() if closed is None else base.isnan() | closed
            forecast[some] = mean.unflatten(1, (-1, horizon)).movedim(1, 0)
            actual[some].masked_fill_(unknown.unflatten(1, (-1, horizon)).movedim(1, 0), torch.nan)
        return cls(past, forecast.detach(), actual.detach())

    def errors(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The errors in `unit` `[origin, node, step]`, and how many windows `[node]` that do not overlap they make.

        They are NaN where unknown. So are those of a series that is constant or dead, which are all but zero and say
        nothing about its neighbours'.
        """
        errors, windows = blank(*unit.shape), blank(unit.shape[1])
        given = (each.double().cpu() for each in (self.actual, self.forecast, unit))
        launch(_errors, len(windows), unit.numel() // 16, *given, np.array(self.base.origins), errors, windows)
        return errors.to(unit), windows.to(unit)

    def sums(self, errors: Tensor, unit: Tensor, limit: Tensor, cap: float, power: float) -> tuple[Tensor, Tensor]:
        """Over the origins, `[3, node, step]`: the weighted sizes of the `errors`, the weights, and the squares.

        A size is cut off at its node's `limit`, and at `cap` times that for its square. A date weighs as its forecast
        plus its `unit` to the `power`, and a node's weights average to one. Then the sums `[2, node, 1]` of the actuals
        and the forecasts.
        """
        by_step, by_node = blank(3, *errors.shape[1:]), blank(2, len(limit), 1)
        given = (each.double().cpu() for each in (self.actual, self.forecast, unit, errors, limit))
        launch(_sums, len(limit), unit.numel() // 16, *given, float(cap), float(power), by_step, by_node)
        return by_step.to(unit), by_node.to(unit)


@njit(**KERNEL)
def _errors(
    start: int,
    stop: int,
    actual: np.ndarray,
    forecast: np.ndarray,
    units: np.ndarray,
    origins: np.ndarray,
    errors: np.ndarray,
    windows: np.ndarray,
) -> None:
    horizon, first = actual.shape[2], origins.min()
    dates = np.empty(origins.max() - first + horizon, np.bool_)
    for i in range(start, stop):
        dates[:] = False
        for k in range(len(origins)):
            for step in range(horizon):
                unit, size = units[k, i, step], abs(forecast[k, i, step])
                error = (actual[k, i, step] - forecast[k, i, step]) / unit
                seen = (unit > 1e-7 * size) & (size + abs(error) * unit > 1e-3 * unit) & (abs(error) < np.inf)
                errors[k, i, step] = error if seen else np.nan
                dates[np.uintp(origins[k] - first + step)] |= seen
        windows[i] = np.count_nonzero(dates) / horizon


@njit(**KERNEL)
def _sums(
    start: int,
    stop: int,
    actual: np.ndarray,
    forecast: np.ndarray,
    units: np.ndarray,
    errors: np.ndarray,
    limits: np.ndarray,
    cap: float,
    power: float,
    by_step: np.ndarray,
    by_node: np.ndarray,
) -> None:
    origins, _, horizon = errors.shape
    for i in range(start, stop):
        count, mass, sold, expected = 0, 0.0, 0.0, 0.0
        for step in range(horizon):
            sizes, weights, squares = 0.0, 0.0, 0.0
            for k in range(origins):
                size, weight = abs(errors[k, i, step]), abs(forecast[k, i, step]) + units[k, i, step]
                if size == size:
                    weight = weight if power == 1 else weight**power
                    sizes, weights = sizes + weight * min(size, limits[i]), weights + weight
                    squares += weight * min(size, cap * limits[i]) ** 2
                    count, sold, expected = count + 1, sold + actual[k, i, step], expected + forecast[k, i, step]
            by_step[0, i, step], by_step[1, i, step], by_step[2, i, step], mass = (
                sizes,
                weights,
                squares,
                mass + weights,
            )
        for k in range(3):
            for step in range(horizon):
                by_step[k, i, step] *= count / max(mass, 1e-300)
        by_node[0, i, 0], by_node[1, i, 0] = sold, expected
