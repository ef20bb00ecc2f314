"""Every node's series on one calendar."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from htsdl.data.calendar import Calendar
from htsdl.hierarchy.hierarchy import Hierarchy


@dataclass(frozen=True)
class Covariate:
    """A driver known in advance, `[bottom, time]`. It may run past the target's end, over the horizon.

    `rule` says how a parent gets its value from its bottom series: sum, mean, max or min.
    """

    values: Tensor
    rule: str = "mean"


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """The bottom series of a hierarchy, from which every node's series follows.

    `bottom` is float64 `[bottom, time]`, NaN before a series starts and wherever it is unobserved. `start` is each
    series' first column; it is `time` or more for a series that has yet to start. A parent sums an estimate in place
    of an unobserved child, and is itself unobserved once estimates exceed `max_estimated` of its size.
    `metadata` holds columns that describe each bottom series, and `notes` what reading inferred or left out.
    """

    hierarchy: Hierarchy
    calendar: Calendar
    bottom: Tensor
    start: Tensor
    target: str = "y"
    covariates: dict[str, Covariate] = field(default_factory=dict)
    metadata: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    max_estimated: float = 0.5

    @classmethod
    def from_bottom(cls, hierarchy: Hierarchy, calendar: Calendar, bottom: Tensor) -> Panel:
        """A panel whose series each start at their first value that is not NaN."""
        return cls(hierarchy, calendar, bottom.double(), (bottom.isfinite().cumsum(1) == 0).sum(1))

    @property
    def length(self) -> int:
        return self.bottom.shape[1]

    @property
    def dates(self) -> pd.Index:
        return self.calendar.dates(0, self.length)

    @cached_property
    def values(self) -> Tensor:
        """`[node, time]`, NaN before a node starts and wherever it is unobserved."""
        observed = self.bottom.isfinite()
        started = torch.arange(self.length, device=self.bottom.device) >= self.start[:, None]
        values = self.hierarchy.aggregate(self.bottom.nan_to_num(0.0))
        values[self.hierarchy.aggregate(observed.double()) == 0] = torch.nan
        if (started & ~observed).any():
            raise NotImplementedError
        values[self.hierarchy.n_upper :] = self.bottom
        return values

    @cached_property
    def nonnegative(self) -> bool:
        """Whether no value was ever below zero."""
        return not bool((self.bottom < 0).any())

    def covariate_values(self, length: int) -> Tensor | None:
        """`[node, length, covariate]`, each summed by its own rule, or None where there are no covariates."""
        if not self.covariates:
            return None
        raise NotImplementedError

    def until(self, origin: int) -> Panel:
        """What was known before column `origin`. Covariates stay whole, since they are known in advance."""
        return replace(self, bottom=self.bottom[:, :origin])

    def to(self, device: torch.device | str) -> Panel:
        if torch.device(device) == self.bottom.device:
            return self
        covariates = {name: replace(each, values=each.values.to(device)) for name, each in self.covariates.items()}
        return replace(self, bottom=self.bottom.to(device), start=self.start.to(device), covariates=covariates)
