"""The two reconcilers that combine nothing: summing the bottom forecasts, and leaving all forecasts alone."""

from dataclasses import dataclass

from torch import Tensor

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.protocol import Evidence, Reconciliation, Unlearned


@dataclass(frozen=True)
class Summation:
    hierarchy: Hierarchy
    nonnegative: bool = False

    def __call__(self, base: Tensor) -> Tensor:
        return self.propagate(base.clamp(min=0) if self.nonnegative else base, base)

    def propagate(self, errors: Tensor, base: Tensor) -> Tensor:
        return self.hierarchy.aggregate(errors[..., self.hierarchy.n_upper :, :])


@dataclass(frozen=True)
class Identity:
    nonnegative: bool = False

    def __call__(self, base: Tensor) -> Tensor:
        return base.clamp(min=0) if self.nonnegative else base.clone()

    def propagate(self, errors: Tensor, base: Tensor) -> Tensor:
        return errors


@dataclass
class BottomUp(Unlearned):
    """`S b`: every node is the sum of the bottom forecasts, which `nonnegative` first floors at zero.

    Args:
        nonnegative: Floor the forecasts at zero.
    """

    nonnegative: bool = False

    def prepare(self, hierarchy: Hierarchy, evidence: Evidence) -> Reconciliation:
        return Summation(hierarchy, self.nonnegative)


@dataclass
class Unreconciled(Unlearned):
    """The base forecasts as they are, for comparison. They need not add up.

    Args:
        nonnegative: Floor the forecasts at zero.
    """

    nonnegative: bool = False
    coherent = False

    def prepare(self, hierarchy: Hierarchy, evidence: Evidence) -> Reconciliation:
        return Identity(self.nonnegative)
