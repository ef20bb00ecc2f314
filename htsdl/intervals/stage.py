"""The stage that ends every pipeline."""

from dataclasses import dataclass

from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.distribution import Distribution
from htsdl.intervals.protocol import Prediction
from htsdl.intervals.sampled import filter_distribution
from htsdl.reconciliation.kalman.reconciler import KalmanMap
from htsdl.reconciliation.protocol import Evidence, Reconciliation
from htsdl.reconciliation.sampling.samples import point_forecast


@dataclass(frozen=True)
class Calibrated:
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
        mean = point_forecast(reconciliation, hierarchy, base.mean, nonnegative)
        if isinstance(reconciliation, KalmanMap) and reconciliation.own_intervals:
            return Prediction(mean, filter_distribution(reconciliation, mean, nonnegative, seed))
        return Prediction(mean, Distribution(hierarchy, reconciliation, base, evidence, mean, nonnegative, seed))
