"""The default adapter: each member is forecast from its own history, with its cluster as the prior."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from htsdl.adapting.cluster_means import ClusterMeans, Link
from htsdl.forecasting.blend.forecaster import Blend
from htsdl.forecasting.neural.transfer import GATE, with_transfer
from htsdl.forecasting.protocol import BaseForecast, Forecaster
from htsdl.runtime.settings import Runtime


@dataclass
class Finetune:
    """Two steps from a cluster to a member.

    First `model` forecasts every node, and is told their clusters. Each node then moves by a share of the gap between
    the forecaster's forecast of its cluster's mean and the average of the members' own forecasts. A level's share is
    what a `Gate` grants it on the validation origins, times `earned`; a forecaster that does not help there
    gets none. A network also forecasts the members itself, and that is mixed in between the two steps.

    No node moves by more than `furthest` deviations. The second step leaves the validation forecasts alone, since the
    clusters and the shares have seen their dates.

    Args:
        barycenters: Forecast the barycenters themselves, as Han et al. do, in place of the members' date-aligned means.
        model: Forecasts every node from its own history. None is a `Blend`.
        earned: The factor on a level's best share.
        furthest: The largest move, in deviations of the node's forecast.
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
        nodes, horizon = means.members, forecast.mean.shape[1]
        self.model = self.model or Blend()
        own = self.model.fit(nodes, horizon, Runtime()) if learn else self.model.predict(nodes, horizon)
        own = with_transfer(own, forecast, nodes, self.shares_, learn)
        followers = [_Follower(link, means.scale[link.nodes, None], self.furthest) for link in means.links]

        def gap(mine: Tensor, theirs: Tensor) -> Tensor:
            return torch.cat([follower.gap(mine, own.deviation, theirs) for follower in followers])

        if learn:
            origins = sorted(set(own.past.origins) & set(forecast.past.origins)) if own.past and forecast.past else []
            pasts = [past.mean.detach() for each in (own, forecast) if (past := each.validated_on(origins).past)]
            gaps = torch.stack([gap(*each) for each in zip(*pasts)]) if origins else own.mean[None][:0]
            shares = self.earned * GATE.past_shares(own, origins, gaps, nodes)
            self.trust_ = {str(level): share for level, share in enumerate(shares.tolist())}
        trust = own.mean.new_tensor([self.trust_[str(level)] for level in range(len(followers))])
        move = trust[nodes.level, None] * gap(own.mean, forecast.mean)
        return replace(own, mean=own.mean + (move if own.closed is None else move.masked_fill(own.closed, 0.0)))


@dataclass(frozen=True)
class _Follower:
    """One level's nodes, which were divided by `scale` to make their clusters' means."""

    link: Link
    scale: Tensor
    furthest: float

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
