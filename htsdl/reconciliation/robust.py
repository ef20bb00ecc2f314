"""The default reconciler: MinT that keeps at most half of the residuals' correlations."""

from dataclasses import dataclass, field

import torch

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.linalg import covariance as estimators
from htsdl.reconciliation.linalg.covariance import Covariance
from htsdl.reconciliation.linalg.tempered import TemperedProjection
from htsdl.reconciliation.minimum_trace import VarianceWLS
from htsdl.reconciliation.protocol import Evidence


@dataclass
class RobustMinT(VarianceWLS):
    """Shrunk MinT with four guards, since one-step residuals are only a proxy for errors over the horizon.

    The intensity is at least one half. A node with few residuals has its correlations shrunk further, in proportion.
    Variances are the forecaster's own where it gives them, as those follow recent errors and are never near zero by
    chance for a young series. An implausibly large gap is closed without the correlations.

    Args:
        window: The latest residuals to use. None is all.
    """

    window: int | None = 200
    least_intensity_: float = field(default=0.5, init=False, repr=False)
    least_correlated_: int = field(default=estimators.LEAST_CORRELATED, init=False, repr=False)
    plausible_deviations_: float = field(default=4.0, init=False, repr=False)

    def _projection(self, hierarchy: Hierarchy, covariance: Covariance) -> TemperedProjection:
        return TemperedProjection(hierarchy, covariance, hierarchy.node_indices(self.fixed), self.plausible_deviations_)

    def covariance(self, hierarchy: Hierarchy, evidence: Evidence) -> Covariance:
        if evidence.covariance is not None:
            return estimators.given(evidence.covariance, hierarchy)
        unit, variance, observed = estimators.standardise(self.residuals(evidence))
        if evidence.deviation is not None:
            variance = evidence.deviation[:, 0].detach().double().square()
        variance = estimators.completed(variance, hierarchy)
        estimators.drop_chance_correlations(unit, variance, observed, hierarchy, self.least_correlated_)
        owner, count = torch.from_numpy(hierarchy.owner), estimators.counts(observed).double()
        intensity = estimators.shrinkage_intensity(unit, observed, hierarchy.owner)[owner]
        intensity = intensity.clamp(min=self.least_intensity_)
        shared = (
            (1 - intensity)
            * (unit.norm(dim=1) > 0)
            * count
            / estimators.largest_by_owner(count, hierarchy).clamp(min=1)
        )
        if not shared.any():
            return Covariance(variance)
        return Covariance((1 - shared) * variance, unit.mul_((shared * variance).sqrt()[:, None]))
