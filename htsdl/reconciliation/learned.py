"""Weights trained to make the reconciled validation forecasts accurate."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.options import check_count, check_number
from htsdl.reconciliation.layer import ReconciliationLayer
from htsdl.reconciliation.linalg.covariance import Covariance, completed
from htsdl.reconciliation.minimum_trace import VarianceWLS
from htsdl.reconciliation.protocol import Evidence, Reconciliation
from htsdl.reconciliation.robust import RobustMinT
from htsdl.runtime.settings import Runtime

_TRAINING_VALUES = 2**22
_LEAST_COLUMNS = 16


@dataclass
class Learned(VarianceWLS):
    """`wls_var`, with each variance multiplied by a factor for its level and one for its node.

    L-BFGS through the reconciliation layer minimises the reconciled validation errors, each node's root mean square
    relative to its base forecasts', averaged within and then over levels. The errors are those of the forecasts from
    earlier origins, or the residuals where there are none. A node that `fit` did not see takes its level's factor
    alone.

    Args:
        steps: The most steps of L-BFGS.
        level_penalty: How firmly the logarithm of a level's factor is pulled toward zero.
        node_penalty: The same for a node's.
    """

    steps: int = 30
    level_penalty: float = 0.003
    node_penalty: float = 0.1
    levels_: dict[str, float] = field(default_factory=dict, init=False)
    ids_: np.ndarray | None = field(default=None, init=False)
    nodes_: np.ndarray | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("reconciler.steps", self.steps, 0)
        for name in ("level_penalty", "node_penalty"):
            check_number(f"reconciler.{name}", getattr(self, name), 0, inclusive=True)

    def fit(self, hierarchy: Hierarchy, evidence: Evidence, runtime: Runtime) -> Reconciliation:
        start = super().covariance(hierarchy, evidence).diagonal
        with torch.inference_mode(False), torch.enable_grad():
            levels, nodes = self._train(hierarchy, start, self._validation_errors(evidence))
        self.adopt(hierarchy, levels, nodes)
        return self.prepare(hierarchy, evidence)

    def adopt(self, hierarchy: Hierarchy, levels: Tensor, nodes: Tensor) -> None:
        """Keep the logarithms of factors, `[level]` and `[node]`, wherever they were trained."""
        self.levels_ = dict(zip((level.name for level in hierarchy.levels), levels.tolist()))
        self.ids_, self.nodes_ = hierarchy.ids, nodes.detach().double().cpu().numpy()

    def prepare(self, hierarchy: Hierarchy, evidence: Evidence) -> Reconciliation:
        if not self.levels_:
            return replace(self).fit(hierarchy, evidence, Runtime())
        return super().prepare(hierarchy, evidence)

    def covariance(self, hierarchy: Hierarchy, evidence: Evidence) -> Covariance:
        start = super().covariance(hierarchy, evidence)
        shift = np.array([self.levels_.get(level.name, 0.0) for level in hierarchy.levels])[hierarchy.level_of]
        if self.nodes_ is not None:
            shift += np.append(self.nodes_, 0.0)[pd.Index(self.ids_).get_indexer(hierarchy.ids)]
        factor = start.diagonal.new_tensor(shift).exp()
        return Covariance(
            start.diagonal * factor, None if start.factor is None else start.factor * factor.sqrt()[:, None]
        )

    def _validation_errors(self, evidence: Evidence) -> Tensor:
        """`[node, column]`, the latest last."""
        if evidence.past is not None and evidence.history is not None:
            errors = (evidence.past.actuals(evidence.history) - evidence.past.mean).transpose(0, 1).flatten(1)
        else:
            errors = self.residuals(evidence)
        errors = errors[:, errors.isfinite().any(0)].detach().double()
        return errors[:, -max(_LEAST_COLUMNS, _TRAINING_VALUES // len(errors)) :]

    def _train(self, hierarchy: Hierarchy, start: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithms of the factors, `[level]` and `[node]`."""
        level = torch.from_numpy(hierarchy.level_of).to(start.device)
        levels, nodes = start.new_zeros(len(hierarchy.levels)), torch.zeros_like(start)
        if not errors.shape[1] or not hierarchy.n_upper or not self.steps:
            return levels, nodes
        observed = errors.isfinite()
        # The residuals' variance steadies the scale of a node whose few validation errors happen to be tiny.
        scale = (completed(errors.square().nanmean(1), hierarchy) + start).sqrt()[:, None]
        relative = observed / scale / observed.sum(1, keepdim=True).clamp(min=1).sqrt()
        share = 1 / (level.bincount()[level] * len(levels)).double()
        layer = ReconciliationLayer(hierarchy, start, learn=False)
        errors = errors.nan_to_num(0.0, 0.0, 0.0)
        optimiser = torch.optim.LBFGS(
            [levels.requires_grad_(), nodes.requires_grad_()], max_iter=self.steps, line_search_fn="strong_wolfe"
        )
        # In these units every node's penalty has the same curvature, whatever the size of its level.
        unit = (share * len(levels)).rsqrt()

        def objective() -> Tensor:
            optimiser.zero_grad()
            # A projection leaves the coherent actual values alone, so it maps base errors to reconciled errors.
            reconciled = layer(errors, layer.log_variance + (levels[level] + nodes * unit).clamp(-20, 20))
            loss = share @ ((reconciled * relative).square().sum(1) + 1e-6).sqrt()
            loss = loss + self.level_penalty * levels.square().mean() + self.node_penalty * share @ (nodes * unit) ** 2
            loss.backward()
            return loss.detach()

        optimiser.step(objective)
        return levels.detach(), (nodes * unit).detach()


@dataclass
class LearnedMinT(Learned, RobustMinT):
    """The factors applied to the default reconciler's covariance, as end-to-end training hands them over."""

    window: int | None = RobustMinT.window
