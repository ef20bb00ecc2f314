"""The default adapter: each member is forecast from its own history, with its cluster as the prior."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from htsdl.adapting.cluster_means import ClusterMeans, Link
from htsdl.forecasting.blend.forecaster import Blend
from htsdl.forecasting.neural.transfer import with_transfer
from htsdl.forecasting.protocol import BaseForecast, Forecaster, PastForecasts
from htsdl.runtime.settings import Runtime


@dataclass
class Finetune:
    """Two steps from a cluster to a member.

    First `model`, by default a `Blend`, forecasts every node, and is told their clusters.
    Each node then moves by a share of the gap between
    the forecaster's forecast of its cluster's mean and the average of the members' own forecasts. A level's share is
    the one that would have done best on the validation origins, times `earned`; a forecaster that does not help there
    gets none. A network also forecasts the members itself, and that is mixed in between the two steps.

    No node moves by more than `furthest` deviations. The validation forecasts are left as `model` made them, since the
    clusters and the shares have seen their dates.
    """

    barycenters: bool = False
    model: Forecaster | None = None
    earned: float = 0.7
    furthest: float = 2.0
    trust_: dict[str, float] = field(default_factory=dict, init=False, repr=False)
    shares_: dict[str, float] = field(default_factory=dict, init=False, repr=False)

    def fit(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        self.trust_, self.shares_ = {}, {}
        return self._adapt(means, forecast, learn=True)

    def adapt(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        return self._adapt(means, forecast, learn=False)

    def _adapt(self, means: ClusterMeans, forecast: BaseForecast, learn: bool) -> BaseForecast:
        if means.series is means.nodes:
            return forecast
        nodes, horizon = (
            means.nodes.clustered_by(tuple(k.memberships for k in means.links)),
            forecast.mean.shape[1],
        )
        self.model = self.model or Blend()
        own = self.model.fit(nodes, horizon, Runtime()) if learn else self.model.predict(nodes, horizon)
        own, moves = with_transfer(own, forecast, nodes, self.shares_, learn), []
        for level, link in enumerate(means.links):
            follower = _Follower(link, means.scale[link.nodes, None], self.furthest)
            if learn:
                self.trust_[str(level)] = self.earned * follower.best_share(own, forecast, nodes.values)
            moves.append(self.trust_[str(level)] * follower.gap(own.mean, own.deviation, forecast.mean))
        return replace(own, mean=own.mean + torch.cat(moves))


@dataclass(frozen=True)
class _Follower:
    """One level's nodes, which were divided by `scale` to make their clusters' means."""

    link: Link
    scale: Tensor
    furthest: float

    def best_share(self, own: BaseForecast, given: BaseForecast, values: Tensor) -> float:
        """The least-squares share of the gaps in the past errors, both in deviations, less its standard error."""
        if own.past is None or given.past is None:
            return 0.0
        rows, found = self.link.nodes, []
        unit = own.deviation[rows] + 1e-3 * self.scale
        for origin in sorted(set(own.past.origins) & set(given.past.origins)):
            mine, theirs = (past.mean[past.origins.index(origin)].detach() for past in (own.past, given.past))
            actual = PastForecasts((origin,), mine[None, rows]).actuals(values[rows])[0]
            errors = ((actual - mine[rows]) / unit).clamp(-6, 6)
            gaps = (self.gap(mine, own.deviation, theirs) / unit).where(errors.isfinite(), 0.0)
            found.append(torch.stack([(errors * gaps).nansum(), gaps.square().sum()]).detach())
        if not found:
            return 0.0
        explained, energy = torch.stack(found).T
        share = explained.sum() / (energy.sum() + 1e-12)
        error = (explained - share * energy).norm() / (energy.sum() + 1e-12)
        return float((share - error).clamp(0, 1))

    def gap(self, own: Tensor, deviation: Tensor, given: Tensor) -> Tensor:
        """`[node, step]`: how far each node's clusters were forecast above their members' average, at its size."""
        own, given, limit = own[self.link.nodes], given[self.link.rows], self.furthest * deviation[self.link.nodes]
        memberships = self.link.memberships
        if memberships is None:
            return ((given - own).nan_to_num(0.0) * (own != 0)).clamp(-limit, limit)
        scaled = own.nan_to_num(0.0) / self.scale
        sizes = memberships.T @ own.isfinite().to(own.dtype)
        gap = (given - (memberships.T @ scaled) / sizes.clamp(min=1e-9)).nan_to_num(0.0)
        # A member that has faded, is out of season or never varies has no share in its cluster's news.
        return ((memberships @ gap) * self.scale * scaled.abs().clamp(max=1)).clamp(-limit, limit)
