"""The four stages as one network."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from htsdl.adapting.cluster_means import ClusterMeans, cluster_means
from htsdl.adapting.member_network import MemberNetwork, guides, member_windows
from htsdl.clustering.levelwise import Levelwise
from htsdl.clustering.protocol import LevelClusters
from htsdl.clustering.soft_clustering import SoftClustering
from htsdl.data.panel import Panel
from htsdl.forecasting.neural.forecaster import NeuralForecaster
from htsdl.forecasting.neural.windows import Layout, Windows
from htsdl.reconciliation.layer import ReconciliationLayer
from htsdl.reconciliation.linalg.covariance import floored, standardise

_SHOCKS = 12


class Coherent(NamedTuple):
    """One origin's forecasts `[node, step]` before and after reconciliation, and its clustering `objective`."""

    mean: Tensor
    deviation: Tensor
    base_mean: Tensor
    base_deviation: Tensor
    objective: Tensor


class Chain(nn.Module):
    """Memberships, cluster means, the network, the adapter and the reconciliation layer, for the origins of a panel.

    An example is the whole hierarchy at one origin, built from the columns before it. The loss is

        score(coherent forecasts) + base_weight CRPS(base forecasts) + clustering_weight log(1 + objective),

    where the score is the CRPS of a normal, or the squared error. Scores are pooled within each level, divided by how
    much its series vary, and averaged over the levels. Validation uses the first term alone.
    """

    def __init__(
        self,
        panel: Panel,
        clusterer: Levelwise | None,
        forecaster: NeuralForecaster,
        members: Layout,
        hidden_size: int,
        score: str,
        base_weight: float,
        clustering_weight: float,
    ) -> None:
        super().__init__()
        self.panel, self.clusterer, self.forecaster, self.horizon = panel, clusterer, forecaster, members.horizon
        self.score, self.base_weight, self.clustering_weight = score, base_weight, clustering_weight
        self.clusters = SoftClustering({}) if clusterer is None else SoftClustering.of(clusterer)
        self.network = forecaster.network(forecaster.weights_)
        self.adapter = MemberNetwork(members, hidden_size)
        self.reconciliation = ReconciliationLayer(panel.hierarchy, learn=False)
        self.level_weights = nn.Parameter(torch.zeros(len(panel.hierarchy.levels)))
        # A window holds nothing from after its origin, so the members' can all be cut from the whole panel.
        self.members = member_windows(cluster_means(panel, (None,) * len(self.level_weights), self.horizon), members)

    def forward(self, origins: list[int]) -> list[Coherent]:
        means, objectives = zip(*(self._cluster(self.panel.until(origin)) for origin in origins))
        windows = [self.forecaster.cutter(each.series, self.horizon).at(origin) for each, origin in zip(means, origins)]
        moments = self.network.forecast(Windows.join(windows), self.horizon, 1)
        results = []
        for origin, each, objective, *direct in zip(
            origins, means, objectives, *(m.chunk(len(origins)) for m in moments)
        ):
            mean, deviation = self._adapt(each, origin, *direct)
            results.append(Coherent(*self._reconcile(origin, mean, deviation), mean, deviation, objective))
        return results

    def loss(self, origins: Tensor) -> dict[str, Tensor]:
        terms = []
        for origin, result in zip(origins.tolist(), self(origins.tolist())):
            windows = self.members.at(origin)
            actual = windows.actual.nan_to_num(0.0)
            known = ~windows.actual.isnan() & (windows.spread > 0)[:, None]
            unit = windows.spread[:, None] * known
            if self.score == "crps":
                score = self._pooled(normal_crps(actual, result.mean, result.deviation) * known, unit)
            else:
                score = self._pooled((actual - result.mean).square() * known, unit.square())
            base = self._pooled(normal_crps(actual, result.base_mean, result.base_deviation) * known, unit)
            terms.append(torch.stack([score, base, result.objective.to(score.device)]))
        score, base, objective = torch.stack(terms).T
        extra = self.base_weight * base + self.clustering_weight * objective.log1p()
        return {"loss": score + self.training * extra, self.score: score, "base_crps": base, "clustering": objective}

    def _cluster(self, history: Panel) -> tuple[ClusterMeans, Tensor]:
        nodes = [] if self.clusterer is None else self.clusterer.nodes(history)
        levels = self.clusters(nodes)
        clustering: list[LevelClusters | None] = [None] * len(self.level_weights)
        for level, soft in levels.items():
            barycenters = self.clusters.at(level).barycenters
            clustering[level] = LevelClusters(soft.memberships.argmax(1), soft.memberships, barycenters)
        return cluster_means(history, tuple(clustering), self.horizon), self.clusters.objective(nodes, levels)

    def _adapt(self, means: ClusterMeans, origin: int, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        own = self.adapter(self.members.at(origin), guides(means, mean[None], [origin], self.adapter.context)[0])
        clustered = means.clustered[:, None]
        return torch.where(clustered, own[0], means.spread(mean)), torch.where(
            clustered, own[1], means.spread(deviation)
        )

    def _reconcile(self, origin: int, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """The coherent mean, and the deviation of errors that are correlated as the latest changes were."""
        hierarchy, recent = self.panel.hierarchy, self.panel.values[:, max(origin - _SHOCKS - 1, 0) : origin]
        shocks = standardise(recent.diff(dim=1))[0]
        errors = deviation * torch.where(shocks.any(1), shocks.T, shocks.shape[1] ** -0.5)[..., None]
        log_variance = floored(deviation[:, 0].detach().nan_to_num(1.0, 1.0).square(), hierarchy).log()
        weights = self.level_weights[self.members.level].nan_to_num(0.0).clamp(-20, 20)
        reconciled = self.reconciliation(torch.cat([mean[None], errors]), log_variance + weights)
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
