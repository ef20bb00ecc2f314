"""Each mean, split into its causes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.data.panel import Panel
from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.pipeline.node_columns import node_table

BASELINE, RECONCILIATION = "baseline", "reconciliation"
_TAKEN = ("level", "unique_id", "ds", "mean", "actual", BASELINE, "season", "holidays", "network", RECONCILIATION)


@dataclass(frozen=True)
class Explanation:
    """`mean` is `[node, step]`. `base` and the `causes` within it are `[bottom, step]`, or None where absent."""

    hierarchy: Hierarchy
    mean: Tensor
    base: Tensor
    causes: dict[str, Tensor | None]

    @classmethod
    def of(cls, hierarchy: Hierarchy, mean: Tensor, base: BaseForecast, panel: Panel | None) -> Explanation:
        """A covariate whose name is taken gets the prefix `covariate_`."""
        given = (base.account.parts, base.account.covariates) if base.account else ({}, {})
        # What a forecaster cannot attribute stays in the baseline.
        parts, covariates = ({name: part.nan_to_num(0.0, 0.0, 0.0) for name, part in each.items()} for each in given)
        names = dict.fromkeys([*(panel.covariates if panel else ()), *covariates])
        causes = {name: parts.get(name) for name in ("season", "holidays")}
        for name in names:
            column = name
            while column in (*_TAKEN, *causes) or (column != name and column in names):
                column = f"covariate_{column}"
            causes[column] = covariates.get(name)
        return cls(hierarchy, mean.detach(), base.mean[hierarchy.n_upper :], causes | {"network": parts.get("network")})

    def parts(self) -> Iterator[tuple[str, Tensor]]:
        """Each part's name and its values `[node, step]`, one at a time, since all of them can be large."""

        def summed(bottom: Tensor) -> Tensor:
            return self.hierarchy.aggregate(bottom.detach().to(self.mean))

        yield BASELINE, summed(self.base - sum(cause for cause in self.causes.values() if cause is not None))
        for name, cause in self.causes.items():
            yield name, torch.zeros_like(self.mean) if cause is None else summed(cause)
        yield RECONCILIATION, self.mean - summed(self.base)

    def to_frame(self, dates: pd.Index) -> pd.DataFrame:
        node, step = np.divmod(np.arange(self.mean.numel()), len(dates))
        # Adding zero makes a copy, and turns a negative zero into a plain one.
        numbers = {name: part.numpy(force=True).ravel() + 0.0 for name, part in [("mean", self.mean), *self.parts()]}
        return node_table(self.hierarchy, node, {"ds": dates[step], **numbers})
