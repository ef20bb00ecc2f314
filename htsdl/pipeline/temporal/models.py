"""A pipeline for each span of a temporal hierarchy, and the reconciliation that joins them."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import torch
from torch import Tensor

from htsdl.clustering.protocol import Clusterer
from htsdl.data.panel import Panel
from htsdl.data.spans import at_span, covering
from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import BaseForecast
from htsdl.forecasting.validation import Validation
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.temporal import TemporalHierarchies, block_sums
from htsdl.intervals.protocol import Intervals, Predictive
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.temporal.forecast import SpanDistribution, TemporalForecast, first_steps
from htsdl.progress import track
from htsdl.reconciliation.along_time import AlongTime, PastCycles, both_ways
from htsdl.reconciliation.bottom_up import Identity
from htsdl.reconciliation.protocol import Evidence, Reconciler, Reconciliation, method_of
from htsdl.reconciliation.sampling.samples import point_forecast
from htsdl.runtime.settings import Runtime, Trainer

log = logging.getLogger(__name__)

LEAST_HISTORY = 2
"""Whole cycles."""


class SpanModel(Protocol):
    """What is needed of the pipeline of one span."""

    horizon: int
    clusterer: Clusterer
    trainer: Trainer
    validation_: Validation
    intervals_: Intervals

    def fit(self, panel: Panel) -> SpanModel: ...

    def predict(self, panel: Panel | None = None) -> Forecast: ...


@dataclass(eq=False)
class SpanModels:
    """`models` give the base forecasts of `spans`. They are reconciled `along` time, and then `across` nodes."""

    spans: tuple[int, ...]
    horizon: int
    models: list[SpanModel]
    along: Reconciler
    across: Reconciler
    cycles: PastCycles = field(default_factory=PastCycles)
    _bases: dict[int, Forecast] | None = field(default=None, init=False)

    @classmethod
    def of(
        cls,
        panel: Panel,
        spans: tuple[int, ...],
        horizon: int,
        reconciler: Reconciler,
        model: Callable[[int, int, int], SpanModel],
    ) -> SpanModels:
        """Unfitted, from `model(span, position from the finest, horizon)`. What cannot work on `panel` is refused."""
        if len(spans) == 1:
            log.warning(
                "temporal=1 has no coarser span than the data's own, so nothing is reconciled along time. "
                "Leave temporal out, or name a span of several steps, such as temporal=2."
            )
        _check_history(panel, spans)
        whole = -(-horizon // spans[0]) * spans[0]
        models = [model(span, spans[::-1].index(span), whole // span) for span in spans]
        along, across = both_ways(reconciler, panel.hierarchy, spans)
        method_of(across).check(panel.hierarchy, whole)
        return cls(spans, horizon, models, along, across)

    def fit(self, panel: Panel, runtime: Runtime) -> TemporalForecast:
        if self.horizon != (whole := self.models[-1].horizon):
            log.warning(
                "A horizon of %d ends inside a cycle of %d, so %d steps are forecast and then cut. "
                "Blocks that reach past the horizon are left out.",
                self.horizon,
                self.spans[0],
                whole,
            )
        self._bases = self.base_forecasts(panel, runtime, learn=True)
        return self._reconcile(panel, self._bases, runtime, learn=True)

    def predict(self, panel: Panel, runtime: Runtime) -> TemporalForecast:
        _check_history(panel, self.spans)
        return self._reconcile(panel, self.base_forecasts(panel, runtime), runtime, learn=False)

    def reconciled(self, reconciler: Reconciler, panel: Panel, runtime: Runtime) -> TemporalForecast:
        """The base forecasts of the fitted `panel` under another reconciler."""
        self._bases = self._bases or self.base_forecasts(panel, runtime)
        along, across = both_ways(reconciler, panel.hierarchy, self.spans)
        return replace(self, along=along, across=across)._reconcile(panel, self._bases, runtime, learn=True)

    def base_forecasts(self, panel: Panel, runtime: Runtime, learn: bool = False) -> dict[int, Forecast]:
        """Each span's unreconciled forecast over whole cycles, with past forecasts from the starts of past cycles."""
        period, whole, forecasts = self.spans[0], self.models[-1].horizon, {}
        panel.check_covariates(panel.length + self.horizon)
        panel, cycles = covering(panel, panel.length + whole), panel.length // period
        affordable = max(self.cycles.values // (panel.hierarchy.n_nodes * whole), self.cycles.fewest)
        count = min(self.cycles.most, affordable, cycles - max(-(-cycles // 3), LEAST_HISTORY))
        for span, model in track(list(zip(self.spans, self.models)), "Spans"):
            model.trainer, summed = runtime.trainer, at_span(panel, span)
            model.validation_ = Validation(count, stride=period // span)
            forecasts[span] = model.fit(summed).predict() if learn else model.predict(summed)
        return forecasts

    def _reconcile(self, panel: Panel, bases: dict[int, Forecast], runtime: Runtime, learn: bool) -> TemporalForecast:
        def prepared(reconciler: Reconciler, nodes: Hierarchy, evidence: Evidence) -> Reconciliation:
            return reconciler.fit(nodes, evidence, runtime) if learn else reconciler.prepare(nodes, evidence)

        hierarchy, floor, sparse = panel.hierarchy, panel.nonnegative, method_of(self.along).sparse
        rows = slice(hierarchy.n_upper if sparse else 0, None)
        hierarchies = TemporalHierarchies(self.spans, hierarchy.ids[rows])
        by_span = {span: each.base.select(rows) for span, each in bases.items()}
        time = AlongTime(hierarchies, by_span, panel.values[rows], self.cycles)
        by_cycle = time.evidence(self.along)
        along = prepared(self.along, hierarchies.hierarchy, by_cycle)
        means, pasts = time.reconciled(along, floor), time.reconciled_past(self.along, by_cycle, floor)
        if sparse:
            means = {1: hierarchy.aggregate(means[1])}
            pasts = {span: replace(past, mean=_summed_past(panel, past.mean)) for span, past in pasts.items()}

        base = replace(bases[1].base, mean=means[1], past=pasts.get(1))
        evidence = Evidence.of(base, panel.values, self.across)
        across = prepared(self.across, hierarchy, evidence)
        intervals = self.models[-1].intervals_
        means[1], finest = intervals.predict(hierarchy, across, base, evidence, floor, runtime.seed)
        if method_of(self.across).coherent:
            means = {span: block_sums(means[1], span) for span in self.spans}
            if base.past is not None:
                known = base.past.mean.isfinite()
                past = point_forecast(across, hierarchy, base.past.mean.nan_to_num(0.0), floor).where(known, torch.nan)
                pasts = {span: replace(each, mean=block_sums(past, span)) for span, each in pasts.items()}

        dates, forecasts = panel.calendar.dates(panel.length, self.horizon), {}
        for span in self.spans:
            if count := self.horizon // span:
                given = bases[span].base
                reconciled = replace(given, mean=means[span], past=pasts.get(span))
                own = finest if span == 1 else _around(reconciled, intervals, panel, span, runtime.seed)
                parts = means[span][:, :count], first_steps(given, count), bases[span].clustering
                forecasts[span] = dates[::span][:count], *parts, SpanDistribution(own, finest, span, count)
        coarser = {span: Forecast(hierarchy, *parts) for span, parts in forecasts.items() if span > 1}
        return TemporalForecast(hierarchy, *forecasts[1], coarser=coarser, sparse=sparse, panel=panel)


def _summed_past(panel: Panel, bottom: Tensor) -> Tensor:
    """A series that had not started adds nothing."""
    started = panel.hierarchy.aggregate(bottom.isfinite().to(bottom)) > 0
    return panel.hierarchy.aggregate(bottom.nan_to_num(0.0)).where(started, torch.nan)


def _around(reconciled: BaseForecast, intervals: Intervals, panel: Panel, span: int, seed: int) -> Predictive:
    """The distribution around one span's reconciled forecast, calibrated on its reconciled past."""
    evidence = Evidence(reconciled.residuals, block_sums(panel.values[:, panel.length % span :], span))
    return intervals.predict(panel.hierarchy, Identity(), reconciled, evidence, panel.nonnegative, seed).distribution


def _check_history(panel: Panel, spans: tuple[int, ...]) -> None:
    longest = max(panel.length // LEAST_HISTORY, 1)
    if spans[0] <= longest:
        return
    period = next(span for span in spans if span <= longest)
    fitting = [span for span in spans[::-1] if period % span == 0] if period > 1 else [1, longest]
    remedy = f", or use spans of up to {longest:,}, such as temporal={fitting}" if longest > 1 else ""
    raise HtsdlError(
        f"The history has {panel.length:,} steps, but a span of {spans[0]:,} needs {LEAST_HISTORY} whole blocks, or "
        f"{LEAST_HISTORY * spans[0]:,} steps. Give more history{remedy}."
    )
