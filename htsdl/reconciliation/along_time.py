"""Reconciling each series' forecasts at several spans, by any reconciler.

Each series is a hierarchy of its own whose step is a cycle, so all of them are solved in one batch. Reconciling the
finest span across nodes afterwards, and summing it again, makes forecasts add up both ways with no matrix over both.
"""

from __future__ import annotations

import copy
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import BaseForecast, PastForecasts
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.temporal import TemporalHierarchies, span_name
from htsdl.reconciliation.bottom_up import BottomUp
from htsdl.reconciliation.folds import folds
from htsdl.reconciliation.minimum_trace import SampleMinT
from htsdl.reconciliation.protocol import Evidence, Reconciler, Reconciliation, method_of
from htsdl.reconciliation.sampling.samples import point_forecast

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PastCycles:
    """The cycles from whose starts past forecasts are made: up to `most`, and as few as `fewest` to stay in `values`.

    With fewer than `least_errors`, a node's variance is the forecaster's own. The latest `calibration` cycles are
    reconciled for the intervals, in `folds` parts.
    """

    most: int = 56
    fewest: int = 12
    values: int = 2**24
    least_errors: int = 6
    calibration: int = 24
    folds: int = 3


def both_ways(reconciler: Reconciler, hierarchy: Hierarchy, spans: tuple[int, ...]) -> tuple[Reconciler, Reconciler]:
    """Copies of `reconciler` to use along time and across nodes. The first gets the levels named `span_K`."""
    along, across = copy.deepcopy(reconciler), copy.deepcopy(reconciler)
    if (method := method_of(reconciler)).sparse:
        return along, BottomUp()
    names = [span_name(span) for span in spans]
    if (fixed := list(method.fixed)) and (hierarchy.n_upper or not set(fixed) <= set(names)):
        raise HtsdlError(
            f"With temporal, only a span of independent series can be fixed, such as {names[0]}, not {fixed}: a node's "
            "own forecasts at several spans disagree. Leave reconciler.fixed out, or pin values with overrides."
        )
    method_of(along).confine(spans, along_time=True)
    method_of(across).confine(spans, along_time=False)
    return along, across if hierarchy.n_upper or not method.coherent else BottomUp()


@dataclass(frozen=True, eq=False)
class AlongTime:
    """Each span's base forecasts over whole cycles, and `history` `[series, time]` at the finest span.

    Weights come from the errors that the base forecasts made a whole cycle ahead, from the starts of past cycles.
    One-step residuals would not do: a half-hour's look far smaller than a day's because they look less far.
    """

    hierarchies: TemporalHierarchies
    bases: Mapping[int, BaseForecast]
    history: Tensor
    cycles: PastCycles = field(default_factory=PastCycles)

    @cached_property
    def mean(self) -> Tensor:
        """The base forecasts `[node, cycle]`."""
        return self.hierarchies.join({span: base.mean for span, base in self.bases.items()})

    def evidence(self, reconciler: Reconciler) -> Evidence:
        """Columns of the history and the residuals are cycles."""
        known = self._evidence
        blocks = self.hierarchies.hierarchy.n_nodes // len(self.hierarchies.ids)
        if type(reconciler) is SampleMinT and known.residuals is not None and known.residuals.shape[1] <= blocks:
            log.warning(
                "A sample covariance of %d blocks needs more past cycles than that, so the spans are weighed by their "
                "forecast variances. mint_block makes use of fewer cycles.",
                blocks,
            )
            return replace(known, residuals=known.residuals * torch.nan)
        if method_of(reconciler).needs_step_covariance and known.deviation is not None:
            return replace(known, step_covariance=torch.diag_embed(known.deviation.square()))
        return known

    @cached_property
    def _evidence(self) -> Evidence:
        history = self.hierarchies.sums(self.history[:, self.history.shape[1] % self.hierarchies.period :])
        deviation = self.hierarchies.join({span: base.deviation for span, base in self.bases.items()})
        past = self._past(history.shape[1])
        errors = history[:, -1:] * torch.nan if past is None else (past.actuals(history) - past.mean)[..., 0].T
        residuals = errors.where(errors.isfinite().sum(1, keepdim=True) >= self.cycles.least_errors, torch.nan)
        return Evidence(residuals, history, deviation=deviation, past=past)

    def _past(self, n_cycles: int) -> PastForecasts | None:
        """The forecasts from as many of the latest cycles' starts as every span has."""
        period, length, count, by_span = self.hierarchies.period, self.history.shape[1], n_cycles, {}
        for span, base in self.bases.items():
            origins = {origin: k for k, origin in enumerate(base.past.origins)} if base.past else {}
            wanted = [length // span - back * (period // span) for back in range(1, count + 1)]
            count = next((k for k, origin in enumerate(wanted) if origin not in origins), count)
            if base.past is None or not count:
                return None
            by_span[span] = base.past.mean[[origins[origin] for origin in wanted[:count][::-1]]]
        mean = self.hierarchies.join({span: each[-count:] for span, each in by_span.items()})
        return PastForecasts(tuple(range(n_cycles - count, n_cycles)), mean)

    def reconciled(self, reconciliation: Reconciliation, floor: bool, mean: Tensor | None = None) -> dict[int, Tensor]:
        """`[..., series, block]` for each span, from the base forecasts or from `mean` `[..., node, cycle]`."""
        given = self.mean if mean is None else mean
        return self.hierarchies.split(point_forecast(reconciliation, self.hierarchies.hierarchy, given, floor))

    def reconciled_past(self, reconciler: Reconciler, evidence: Evidence, floor: bool) -> dict[int, PastForecasts]:
        """The latest past forecasts of each span, each reconciled by weights that have not seen its errors."""
        if evidence.past is None or evidence.residuals is None:
            return {}
        hierarchy, period, parts = self.hierarchies.hierarchy, self.hierarchies.period, []
        options = self.cycles.calibration, self.cycles.least_errors, self.cycles.folds
        for columns, rest in folds(evidence.residuals, len(evidence.past.origins), *options):
            base = evidence.past.mean[columns]
            reconciliation = reconciler.prepare(hierarchy, replace(evidence, residuals=rest))
            parts.append(
                point_forecast(reconciliation, hierarchy, base.nan_to_num(0.0), floor).where(base.isfinite(), torch.nan)
            )
        mean, length = torch.cat(parts), self.history.shape[1]
        return {
            span: PastForecasts(tuple((length - back * period) // span for back in range(len(mean), 0, -1)), each)
            for span, each in self.hierarchies.split(mean).items()
        }
