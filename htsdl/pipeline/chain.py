"""The four stages as one network."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from htsdl.adapting.cluster_means import ClusterMeans, cluster_means
from htsdl.adapting.member_network import MemberNetwork, guides, member_windows
from htsdl.clustering.levelwise import Levelwise
from htsdl.clustering.protocol import LevelClusters
from htsdl.clustering.soft_clustering import SoftClustering
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.neural.forecaster import NeuralForecaster
from htsdl.forecasting.neural.windows import Layout, WindowCutter, Windows
from htsdl.reconciliation.layer import ReconciliationLayer
from htsdl.reconciliation.linalg.covariance import floored, standardise
from htsdl.runtime.placement import moved

_SHOCKS = 12


@dataclass(frozen=True, eq=False)
class Origins:
    """Examples of a chain: the whole of `panel`, as it was known before each of `columns`. They stay on the CPU."""

    panel: Panel
    columns: Tensor

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, positions: Tensor) -> Origins:
        return Origins(self.panel, self.columns[positions])

    def to(self, *_: object, **__: object) -> Origins:
        """How Lightning would move a batch. The chain moves what its networks need."""
        return self


class Coherent(NamedTuple):
    """One origin's forecasts `[node, step]` before and after reconciliation, and its clustering `objective`.

    `actual` `[node, step]` is NaN where unknown, and `spread` `[node]` is how much each node has varied.
    """

    mean: Tensor
    deviation: Tensor
    base_mean: Tensor
    base_deviation: Tensor
    objective: Tensor
    actual: Tensor
    spread: Tensor


class _Source:
    """What a chain derives from a panel once. A copy of the chain, such as its moving average, shares it."""

    def __init__(self, panel: Panel, layout: Layout) -> None:
        self.panel = panel
        self.reconciliation = ReconciliationLayer(panel.hierarchy, learn=False)
        # A window holds nothing from after its origin, so the members' can all be cut from the whole panel.
        unclustered = (None,) * len(panel.hierarchy.levels)
        self.members = member_windows(cluster_means(panel, unclustered, layout.horizon), layout)

    def __deepcopy__(self, memo: dict[int, object]) -> _Source:
        return self


class Chain(nn.Module):
    """Memberships, cluster means, the network, the adapter and the reconciliation layer.

    An example is the whole hierarchy at one origin, built from the columns before it. The loss is

        score(coherent forecasts) + base_weight CRPS(base forecasts) + clustering_weight log(1 + objective),

    where the score is the CRPS of a normal, or the squared error. Scores are pooled within each level, divided by how
    much its series vary, and averaged over the levels. Validation uses the first term alone.

    The soft-DTW sweeps and the two networks run where the weights are. The data, the float64 arithmetic between them
    and the sparse solve stay on the CPU, with the results. Plain columns in place of `Origins` are those of `panel`.
    """

    def __init__(
        self,
        panel: Panel | None,
        clusterer: Levelwise | None,
        forecaster: NeuralForecaster,
        members: Layout,
        hidden_size: int,
        score: str,
        base_weight: float,
        clustering_weight: float,
    ) -> None:
        super().__init__()
        self.clusterer, self.forecaster, self.layout, self.horizon = clusterer, forecaster, members, members.horizon
        self.score, self.base_weight, self.clustering_weight = score, base_weight, clustering_weight
        self.clusters = SoftClustering({}) if clusterer is None else SoftClustering.of(clusterer)
        self.network = forecaster.network(forecaster.weights_).train()
        self.adapter = MemberNetwork(members, hidden_size)
        self.level_weights = nn.Parameter(torch.zeros(members.n_levels))
        self._source = None if panel is None else _Source(panel.to("cpu"), members)

    @property
    def source(self) -> _Source:
        if self._source is None:
            raise HtsdlError("This chain has no panel yet. Give it the batches of a PanelDataModule.")
        return self._source

    @property
    def panel(self) -> Panel:
        return self.source.panel

    @property
    def members(self) -> WindowCutter:
        return self.source.members

    def forward(self, origins: Origins | Tensor | Sequence[int]) -> list[Coherent]:
        columns, device = self._columns(origins), self.level_weights.device
        means, objectives = self._cluster([self.panel.until(origin) for origin in columns])
        windows = [self.forecaster.cutter(each.series, self.horizon).at(origin) for each, origin in zip(means, columns)]
        moments = self.network.forecast(Windows.join(windows).to(device), self.horizon, 1)
        direct = torch.stack(moments).cpu().chunk(len(columns), 1)

        members, context = [self.members.at(origin) for origin in columns], self.adapter.context
        guide = [guides(each, mean[:1], [origin], context)[0] for each, mean, origin in zip(means, direct, columns)]
        moments = self.adapter(Windows.join(members).to(device), torch.cat(guide).to(device))
        both, weights = moved([torch.stack(moments), self.level_weights.double()], torch.device("cpu"))
        adapted, results = both.chunk(len(columns), 1), []

        for k, origin in enumerate(columns):
            mean, deviation = torch.where(means[k].clustered[:, None], adapted[k], means[k].spread(direct[k]))
            coherent = self._reconcile(origin, mean, deviation, weights)
            results.append(Coherent(*coherent, mean, deviation, objectives[k], members[k].actual, members[k].spread))
        return results

    def loss(self, origins: Origins | Tensor) -> dict[str, Tensor]:
        terms = []
        for result in self(origins):
            actual = result.actual.nan_to_num(0.0)
            known = ~result.actual.isnan() & (result.spread > 0)[:, None]
            unit = result.spread[:, None] * known
            if self.score == "crps":
                score = self._pooled(normal_crps(actual, result.mean, result.deviation) * known, unit)
            else:
                score = self._pooled((actual - result.mean).square() * known, unit.square())
            base = self._pooled(normal_crps(actual, result.base_mean, result.base_deviation) * known, unit)
            terms.append(torch.stack([score, base, result.objective]))
        score, base, objective = torch.stack(terms).T
        extra = self.base_weight * base + self.clustering_weight * objective.log1p()
        return {"loss": score + self.training * extra, self.score: score, "base_crps": base, "clustering": objective}

    def _columns(self, origins: Origins | Tensor | Sequence[int]) -> list[int]:
        if isinstance(origins, Origins):
            if self._source is None or self._source.panel is not origins.panel:
                if (found := len(origins.panel.hierarchy.levels)) != self.layout.n_levels:
                    raise HtsdlError(
                        f"The network was made for {self.layout.n_levels} levels, but this panel has {found}. "
                        "Read it with the same structure."
                    )
                self._source = _Source(origins.panel, self.layout)
            origins = origins.columns
        return origins.tolist() if isinstance(origins, Tensor) else list(origins)

    def _cluster(self, histories: list[Panel]) -> tuple[list[ClusterMeans], list[Tensor]]:
        nodes = [[] if self.clusterer is None else self.clusterer.nodes(history) for history in histories]
        means, objectives = [], []
        for history, own, levels in zip(histories, nodes, self.clusters.together(nodes)):
            clustering: list[LevelClusters | None] = [None] * len(self.level_weights)
            for level, soft in levels.items():
                barycenters = self.clusters.at(level).barycenters
                clustering[level] = LevelClusters(soft.memberships.argmax(1), soft.memberships, barycenters)
            means.append(cluster_means(history, tuple(clustering), self.horizon))
            objectives.append(self.clusters.objective(own, levels))
        return means, objectives

    def _reconcile(self, origin: int, mean: Tensor, deviation: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The coherent mean, and the deviation of errors that are correlated as the latest changes were."""
        hierarchy, recent = self.panel.hierarchy, self.panel.values[:, max(origin - _SHOCKS - 1, 0) : origin]
        shocks = standardise(recent.diff(dim=1))[0]
        errors = deviation * torch.where(shocks.any(1), shocks.T, shocks.shape[1] ** -0.5)[..., None]
        log_variance = floored(deviation[:, 0].detach().nan_to_num(1.0, 1.0).square(), hierarchy).log()
        weights = weights[self.members.level].nan_to_num(0.0).clamp(-20, 20)
        reconciled = self.source.reconciliation(torch.cat([mean[None], errors]), log_variance + weights)
        return reconciled[0], reconciled[1:].square().sum(0).clamp(min=1e-300).sqrt()

    def _pooled(self, errors: Tensor, units: Tensor) -> Tensor:
        zeros = errors.new_zeros(len(self.level_weights))
        error, unit = (zeros.index_add(0, self.members.level, each.sum(1)) for each in (errors, units))
        return (error / torch.where(unit > 0, unit, 1.0)).sum() / (unit > 0).sum().clamp(min=1)


def normal_crps(actual: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
    """`s (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi))` with `z = (actual - mean) / s`; the absolute error at s = 0.

    Gneiting and Raftery, Strictly proper scoring rules, prediction, and estimation.
    """
    error = actual - mean
    z = error / torch.maximum(deviation, 1e-9 * error.detach().abs() + 1e-100)
    density = (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
    return error * torch.erf(z / math.sqrt(2)) + deviation * (2 * density - 1 / math.sqrt(math.pi))
