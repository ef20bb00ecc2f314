"""What every member takes and gives."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from htsdl.forecasting.blend.priors import Priors


@dataclass(frozen=True)
class Adjusted:
    """Series of the order of one, without effects or seasons. The first three are `[series, time]` and finite.

    `exposure` is what was divided out, and zero where nothing was observed. `change` is the typical size of a step up
    to each date. Forecasts are wanted from `origins`. Weights may be learned only from the columns before `cutoff`,
    and a forecast may use only those before its origin.
    """

    values: Tensor
    exposure: Tensor
    change: Tensor
    lumpiness: Tensor
    cutoff: int
    origins: Tensor
    horizon: int


class Proposal(NamedTuple):
    """`paths` `[origin, series, step]`. One-step `fitted` values and the `impulse` may be left to other members."""

    paths: Tensor
    fitted: Tensor | None = None
    impulse: Tensor | None = None


class Member(Protocol):
    @property
    def share(self) -> float:
        """Its weight in the forecast, relative to the other members'."""

    def forecast(self, series: Adjusted, priors: Priors | None) -> Proposal:
        """Without `priors`, every series stands alone."""
