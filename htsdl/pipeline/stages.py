"""One pass through the stages, from a panel to its forecast."""

from __future__ import annotations

from dataclasses import dataclass

from htsdl.adapting.defaults import to_forecast
from htsdl.adapting.protocol import Adapter
from htsdl.clustering.protocol import Clusterer, Clustering
from htsdl.data.panel import Panel
from htsdl.forecasting.protocol import BaseForecast, Forecaster
from htsdl.forecasting.validation import Validation
from htsdl.intervals.protocol import Intervals
from htsdl.pipeline.forecast import Forecast
from htsdl.reconciliation.protocol import Evidence, Reconciler
from htsdl.runtime.settings import Runtime


@dataclass(frozen=True)
class Stages:
    """A pipeline without its data. With `learn`, each step fits its stages in place."""

    horizon: int
    clusterer: Clusterer
    forecaster: Forecaster
    adapter: Adapter
    reconciler: Reconciler
    validation: Validation
    intervals: Intervals
    runtime: Runtime

    def base(self, panel: Panel, clustering: Clustering, learn: bool) -> BaseForecast:
        means = to_forecast(panel, clustering, self.horizon, self.forecaster, self.adapter, self.validation)
        if learn:
            return self.adapter.fit(means, self.forecaster.fit(means.series, self.horizon, self.runtime))
        return self.adapter.adapt(means, self.forecaster.predict(means.series, self.horizon))

    def forecast(self, panel: Panel, clustering: Clustering, base: BaseForecast, learn: bool) -> Forecast:
        hierarchy, reconciler = panel.hierarchy, self.reconciler
        evidence = Evidence.of(base, panel.values, reconciler)
        reconciliation = (
            reconciler.fit(hierarchy, evidence, self.runtime) if learn else reconciler.prepare(hierarchy, evidence)
        )
        mean, distribution = self.intervals.predict(
            hierarchy, reconciliation, base, evidence, panel.nonnegative, self.runtime.seed
        )
        dates = panel.calendar.dates(panel.length, self.horizon)
        return Forecast(hierarchy, dates, mean, base, clustering, distribution, panel=panel)
