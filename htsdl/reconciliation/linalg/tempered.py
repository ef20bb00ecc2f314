"""A projection that does not let one wild disagreement move every correlated forecast."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.linalg.covariance import Covariance
from htsdl.reconciliation.linalg.projection import Projection


class TemperedProjection(Projection):
    """The part of each node's adjustment beyond `plausible` of its deviations is settled by the variances alone.

    A forecast that misses its children's sum by hundreds of deviations shows a wrong variance and not a common shock,
    yet a correlation would move other nodes by hundreds of theirs. Without such a node this is the plain projection,
    through which errors are always propagated.
    """

    def __init__(
        self, hierarchy: Hierarchy, covariance: Covariance, fixed: Sequence[int] | np.ndarray, plausible: float
    ) -> None:
        super().__init__(hierarchy, covariance, fixed)
        self._uncorrelated = Projection(hierarchy, Covariance(self.variance), fixed)
        self._reach = plausible * self.variance.sqrt()[:, None]

    def bottom(self, base: Tensor) -> Tensor:
        adjustment = self.hierarchy.aggregate(self._uncorrelated.bottom(base)) - base
        return super().bottom(base + (adjustment - adjustment.clamp(-self._reach, self._reach)))
