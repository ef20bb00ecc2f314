"""The reconciliation that the networks learn and are judged through."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from htsdl.data.panel import Panel
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.closures import all_closed, reconciled
from htsdl.reconciliation.protocol import Evidence, Reconciler, Reconciliation


@dataclass(frozen=True, eq=False)
class Coherence:
    """`reconciler` as it would have stood at one origin. Rows without a `hierarchy` are left as they are.

    A network that corrected the base forecasts would learn again what reconciliation does anyway, and a small bias in
    many bottom series would cost it nothing, although it adds up.
    """

    reconciler: Reconciler
    hierarchy: Hierarchy | None
    evidence: Evidence
    nonnegative: bool

    @classmethod
    def of(cls, reconciler: Reconciler, panel: Panel | None, residuals: Tensor, deviation: Tensor) -> Coherence:
        if panel is None or not panel.hierarchy.n_upper:
            return cls(reconciler, None, Evidence(), False)
        return cls(reconciler, panel.hierarchy, Evidence(residuals, deviation=deviation), panel.nonnegative)

    def forecast(self, mean: Tensor, closed: Tensor) -> Tensor:
        """`mean` `[node, step]` reconciled, with its NaN kept."""
        if (hierarchy := self.hierarchy) is None:
            return mean
        coherent = reconciled(
            self._map, hierarchy, mean.nan_to_num(0.0), all_closed(hierarchy, closed), self.nonnegative
        )
        return coherent.where(mean.isfinite(), mean)

    def moves(self, moves: Tensor) -> Tensor:
        """What reconciliation makes of `moves` `[node, step]` of the base forecasts."""
        return moves if self.hierarchy is None else self._map(moves)

    def __getstate__(self) -> dict[str, object]:
        # Another rank factorises for itself.
        return {name: value for name, value in vars(self).items() if name != "_map"}

    @cached_property
    def _map(self) -> Reconciliation:
        return self.reconciler.prepare(self.hierarchy, self.evidence)  # type: ignore[arg-type]
