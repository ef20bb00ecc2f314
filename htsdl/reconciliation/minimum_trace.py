"""Optimal combination: the reconcilers that differ only in the covariance which they assume."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.options import check_count, check_share
from htsdl.reconciliation.linalg import covariance as estimators
from htsdl.reconciliation.linalg.covariance import Covariance
from htsdl.reconciliation.linalg.nonnegative import NonNegative
from htsdl.reconciliation.linalg.projection import Projection
from htsdl.reconciliation.protocol import Evidence, Reconciliation, Unlearned
from htsdl.runtime.threads import one_thread_if_small


@dataclass
class MinimumTrace(Unlearned):
    """`S (S' W^-1 S)^-1 S' W^-1 y`, for the `W` that a subclass estimates.

    Args:
        nonnegative: Keep every bottom series at zero or above.
        fixed: Nodes that keep their base forecasts: positions, ids or names of levels. Contradictory ones are an error.
    """

    nonnegative: bool = False
    fixed: Sequence[int | str] = ()

    def covariance(self, hierarchy: Hierarchy, evidence: Evidence) -> Covariance:
        raise NotImplementedError

    def prepare(self, hierarchy: Hierarchy, evidence: Evidence) -> Reconciliation:
        with one_thread_if_small(hierarchy.n_nodes**2):
            projection = self._projection(hierarchy, self.covariance(hierarchy, evidence))
        return NonNegative(projection) if self.nonnegative else projection

    def _projection(self, hierarchy: Hierarchy, covariance: Covariance) -> Projection:
        return Projection(hierarchy, covariance, hierarchy.node_indices(self.fixed))


@dataclass
class OLS(MinimumTrace):
    """`W = I`. Hyndman, Ahmed, Athanasopoulos and Shang, Optimal combination forecasts for hierarchical time series."""

    def covariance(self, hierarchy: Hierarchy, evidence: Evidence) -> Covariance:
        return Covariance(torch.ones(hierarchy.n_nodes, dtype=torch.float64, device=evidence.device))


@dataclass
class StructuralWLS(MinimumTrace):
    """`W = diag(S 1)`: each node's variance is its number of bottom series."""

    def covariance(self, hierarchy: Hierarchy, evidence: Evidence) -> Covariance:
        return Covariance(estimators.structural(hierarchy).to(evidence.device))


@dataclass
class VarianceWLS(MinimumTrace):
    """`W` is the diagonal of mean squares of the latest `window` residuals, or that of a covariance that is given.

    Args:
        window: The latest residuals to use. None is all.
    """

    window: int | None = 2000

    def __post_init__(self) -> None:
        check_count("reconciler.window", self.window, 1, None)

    def covariance(self, hierarchy: Hierarchy, evidence: Evidence) -> Covariance:
        if evidence.covariance is not None:
            variance = evidence.covariance.detach().double().diagonal()
            return Covariance(estimators.floored(variance, hierarchy))
        return estimators.variances(self.residuals(evidence), hierarchy, evidence.deviation)

    def residuals(self, evidence: Evidence) -> Tensor:
        if evidence.residuals is None:
            raise HtsdlError(
                "This method weighs nodes by their past errors, and no residuals were given. "
                "Pass residuals (actual minus fitted, for every node), or use ols or wls_struct."
            )
        return evidence.residuals[:, -(self.window or 0) :]


@dataclass
class SampleMinT(VarianceWLS):
    """`W` is the residuals' sample covariance. Where that is singular, the result is the limit of ever less shrinkage.

    Args:
        centre: Subtract each node's mean residual first, as hierarchicalforecast does and R's hts does not.
    """

    centre: bool = True
    least_correlated_: int = field(default=estimators.LEAST_CORRELATED, init=False, repr=False)

    def covariance(self, hierarchy: Hierarchy, evidence: Evidence) -> Covariance:
        return self._shrunk(hierarchy, evidence, 0.0)

    def _shrunk(self, hierarchy: Hierarchy, evidence: Evidence, intensity: float | None) -> Covariance:
        if evidence.covariance is not None:
            return estimators.given(evidence.covariance, hierarchy)
        return estimators.shrunk(
            self.residuals(evidence), hierarchy, evidence.deviation, self.centre, intensity, self.least_correlated_
        )


@dataclass
class ShrunkMinT(SampleMinT):
    """`W` is the sample covariance shrunk toward its diagonal.

    Args:
        intensity: From 0 (the sample covariance) to 1 (its diagonal). None estimates it.
    """

    intensity: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.intensity is not None:
            check_share("reconciler.intensity", self.intensity)

    def covariance(self, hierarchy: Hierarchy, evidence: Evidence) -> Covariance:
        return self._shrunk(hierarchy, evidence, self.intensity)
