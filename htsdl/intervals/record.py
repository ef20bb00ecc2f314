"""What the reconciled forecasts from earlier origins got wrong."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from htsdl.forecasting.protocol import PastForecasts
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.closures import all_closed, reconciled
from htsdl.reconciliation.linalg.projection import Projection
from htsdl.reconciliation.protocol import Reconciliation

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

    def windows(self, seen: Tensor) -> Tensor:
        """`[node]`: how many windows that do not overlap the `seen` `[origin, node, step]` errors amount to."""
        horizon, origins, first = seen.shape[2], self.base.origins, self.base.origins[0]
        dates = seen.new_zeros(seen.shape[1], origins[-1] - first + horizon)
        for origin, each in zip(origins, seen):
            dates[:, origin - first : origin - first + horizon] |= each
        return dates.sum(1).to(self.forecast) / horizon
