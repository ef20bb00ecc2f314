"""The distribution around a coherent forecast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.protocol import Evidence, Reconciliation


@dataclass(frozen=True, eq=False)
class Distribution:
    hierarchy: Hierarchy
    reconciliation: Reconciliation
    base: BaseForecast
    evidence: Evidence
    mean: Tensor
    nonnegative: bool
    seed: int

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        normal = torch.special.ndtri(self.mean.new_tensor(levels))
        quantiles = self.mean[..., None] + self.base.deviation[..., None] * normal
        return quantiles.clamp(min=0) if self.nonnegative else quantiles

    def sample(self, count: int, kind: str) -> Tensor:
        raise NotImplementedError
