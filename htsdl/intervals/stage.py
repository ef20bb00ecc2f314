"""The stage that ends every pipeline."""

from dataclasses import dataclass, replace

from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.closures import all_closed, reconciled
from htsdl.intervals.distribution import Distribution, ErrorModel
from htsdl.intervals.protocol import Prediction
from htsdl.intervals.sampled import filter_distribution
from htsdl.reconciliation.kalman.reconciler import KalmanMap
from htsdl.reconciliation.protocol import Evidence, Reconciliation


@dataclass(frozen=True)
class Calibrated(ErrorModel):
    """Widths from the errors at the validation origins, or from the Kalman filter where that was asked for."""

    def predict(
        self,
        hierarchy: Hierarchy,
        reconciliation: Reconciliation,
        base: BaseForecast,
        evidence: Evidence,
        nonnegative: bool,
        seed: int,
    ) -> Prediction:
        base = replace(base, closed=all_closed(hierarchy, base.closed))
        mean = reconciled(reconciliation, hierarchy, base.mean, base.closed, nonnegative)
        if isinstance(reconciliation, KalmanMap) and reconciliation.own_intervals:
            return Prediction(mean, filter_distribution(reconciliation, mean, base.closed, nonnegative, seed))
        return Prediction(mean, Distribution(self, hierarchy, reconciliation, base, evidence, mean, nonnegative, seed))
