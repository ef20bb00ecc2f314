"""What the last stage takes and gives: a coherent mean, and the distribution around it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.protocol import Evidence, Reconciliation


class Predictive(Protocol):
    """Any distribution around a forecast."""

    def quantiles(self, probabilities: Sequence[float], /) -> Tensor:
        """`[node, step, quantile]`."""

    def sample(self, count: int, kind: str, /) -> Tensor:
        """Coherent paths `[sample, node, step]`."""


class Prediction(NamedTuple):
    """`mean` is `[node, step]` and adds up."""

    mean: Tensor
    distribution: Predictive


class Intervals(Protocol):
    """A stage that is saved with its model, so that its fields keep the model's quantiles as they were."""

    def predict(
        self,
        hierarchy: Hierarchy,
        reconciliation: Reconciliation,
        base: BaseForecast,
        evidence: Evidence,
        nonnegative: bool,
        seed: int,
    ) -> Prediction:
        """Reconcile `base`, above zero if `nonnegative`, and describe the errors of the result."""
