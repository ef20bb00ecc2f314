"""The default adapter: each member is forecast from its own history, with its cluster as the prior."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from htsdl.adapting.cluster_means import ClusterMeans
from htsdl.forecasting.blend.forecaster import Groups, blend
from htsdl.forecasting.neural.transfer import with_transfer
from htsdl.forecasting.protocol import BaseForecast, PastForecasts

DEFAULT_TRUST = 0.5
DEFAULT_WEIGHT = 0.3
"""How much the default trust counts against what the validation windows say, which are few and overlap."""


@dataclass
class Finetune:
    """Two steps from a cluster to a member.

    First the member runs the `Blend` model, whose seasonal profile, smoothing weights and autoregression are shrunk
    toward its cluster's. Then it moves by `trust` times the gap between the forecaster's forecast of the cluster mean
    and the average of the members' own forecasts. The trust of each level is learned on the validation origins.
    A network also forecasts the members itself, and that is mixed in between the two steps.
    """

    barycenters: bool = False
    priors_: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False)
    trust_: dict[str, float] = field(default_factory=dict, init=False, repr=False)
    shares_: dict[str, float] = field(default_factory=dict, init=False, repr=False)

    def fit(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        self.priors_, self.trust_, self.shares_ = {}, {}, {}
        return self._adapt(means, forecast, learn=True)

    def adapt(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        return self._adapt(means, forecast, learn=False)

    def _adapt(self, means: ClusterMeans, forecast: BaseForecast, learn: bool) -> BaseForecast:
        if all(link.memberships is None for link in means.links):
            return forecast
        members = means.nodes.select(means.clustered)
        own = blend(members, forecast.mean.shape[1], _groups(means), self.priors_, learn)
        own = with_transfer(own, forecast, members, self.shares_, learn)
        own, forecast = _aligned(own, forecast)
        parts, start = [], 0
        for level, link in enumerate(means.links):
            if link.memberships is None:
                parts.append(forecast.select(link.rows))
                continue
            parts.append(own.select(slice(start, start + len(link.memberships))))
            start += len(link.memberships)
            follower = _Follower(parts[-1], forecast.select(link.rows), link.memberships, means.scale[link.nodes, None])
            if learn:
                self.trust_[str(level)] = follower.trust(means.nodes.values[link.nodes])
            follower.move(self.trust_.get(str(level), DEFAULT_TRUST))
        return own if len(own.mean) == len(means.scale) else BaseForecast.concatenate(parts)


@dataclass(frozen=True)
class _Follower:
    """One level's members with their `own` forecasts, and the forecasts `given` for their clusters."""

    own: BaseForecast
    given: BaseForecast
    memberships: Tensor
    scale: Tensor

    def trust(self, values: Tensor) -> float:
        """The least-squares share of the gaps in the past errors, both in deviations, drawn toward the default."""
        if self.own.past is None or self.given.past is None:
            return DEFAULT_TRUST
        unit, energy, explained = self.own.deviation + 1e-3 * self.scale, 0.0, 0.0
        for origin, own, given in zip(self.own.past.origins, self.own.past.mean, self.given.past.mean):
            errors = ((PastForecasts((origin,), own[None]).actuals(values)[0] - own) / unit).clamp(-6, 6).detach()
            gaps = (self._gap(own, given) / unit).where(errors.isfinite(), 0.0).detach()
            energy, explained = energy + float(gaps.square().sum()), explained + float((errors * gaps).nansum())
        fitted = min(max(explained / energy, -0.5), 1.5) if energy > 1e-12 else DEFAULT_TRUST
        return min(max(DEFAULT_WEIGHT * DEFAULT_TRUST + (1 - DEFAULT_WEIGHT) * fitted, 0.0), 1.0)

    def move(self, trust: float) -> None:
        """Shift the members' forecasts in place: a copy of the past ones would be the largest thing in memory."""
        self.own.mean.add_(trust * self._gap(self.own.mean, self.given.mean))
        if self.own.past is not None and self.given.past is not None:
            for k, given in enumerate(self.given.past.mean):
                self.own.past.mean[k] += trust * self._gap(self.own.past.mean[k], given)

    def _gap(self, own: Tensor, given: Tensor) -> Tensor:
        """`[node, step]`: how far each node's clusters were forecast above their members' average, at its size."""
        scaled = own.nan_to_num(0.0) / self.scale
        sizes = self.memberships.T @ own.isfinite().to(own.dtype)
        gap = (given - (self.memberships.T @ scaled) / sizes.clamp(min=1e-9)).nan_to_num(0.0)
        # A member that has faded, is out of season or never varies has no share in its cluster's news.
        gap = (self.memberships @ gap) * self.scale * scaled.abs().clamp(max=1)
        return gap.clamp(-2 * self.own.deviation, 2 * self.own.deviation)


def _groups(means: ClusterMeans) -> Groups:
    blocks = [link.memberships for link in means.links if link.memberships is not None]

    def memberships(rows: Tensor) -> Tensor:
        columns, start = [], 0
        for block in blocks:
            inside = (rows >= start) & (rows < start + len(block))
            columns.append(block[(rows - start).clamp(0, len(block) - 1)] * inside[:, None])
            start += len(block)
        return torch.cat(columns, 1)

    guides = means.series.select(means.series.is_mean)
    return Groups(memberships, guides.level, guides)


def _aligned(own: BaseForecast, given: BaseForecast) -> tuple[BaseForecast, BaseForecast]:
    """Both forecasts on the validation origins that they share."""
    shared = sorted(set(own.past.origins) & set(given.past.origins)) if own.past and given.past else []
    return own.validated_on(shared), given.validated_on(shared)
