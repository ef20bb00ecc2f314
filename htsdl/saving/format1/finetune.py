"""The default adapter of format 1: each member is forecast from its own history, with its cluster as the prior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from htsdl.adapting import finetune as current
from htsdl.adapting.cluster_means import ClusterMeans
from htsdl.forecasting.neural.transfer import Transferable
from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch
from htsdl.saving.format1.blend.forecaster import Groups, blend
from htsdl.saving.retired import Retired

DEFAULT_TRUST = 0.5


@dataclass
class Finetune(Retired):
    """Two steps from a cluster to a member.

    First the member runs the `Blend` model, whose seasonal profile, smoothing weights and autoregression are shrunk
    toward its cluster's. Then it moves by `trust` times the gap between the forecaster's forecast of the cluster mean
    and the average of the members' own forecasts.
    A network also forecasts the members itself, and that is mixed in between the two steps.
    """

    barycenters: bool
    priors_: dict[str, Tensor]
    trust_: dict[str, float]
    shares_: dict[str, float]

    def successor(self) -> current.Finetune:
        return current.Finetune(barycenters=self.barycenters)

    def adapt(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        if all(link.memberships is None for link in means.links):
            return forecast
        members = means.nodes.select(means.clustered)
        own = blend(members, forecast.mean.shape[1], _groups(means), self.priors_)
        own = _with_transfer(own, forecast, members, self.shares_)
        own, forecast = _aligned(own, forecast)
        parts, start = [], 0
        for level, link in enumerate(means.links):
            if link.memberships is None:
                parts.append(forecast.select(link.rows))
                continue
            parts.append(own.select(slice(start, start + len(link.memberships))))
            start += len(link.memberships)
            follower = _Follower(parts[-1], forecast.select(link.rows), link.memberships, means.scale[link.nodes, None])
            follower.move(self.trust_.get(str(level), DEFAULT_TRUST))
        return own if len(own.mean) == len(means.scale) else BaseForecast.concatenate(parts)


@dataclass(frozen=True)
class _Follower:
    """One level's members with their `own` forecasts, and the forecasts `given` for their clusters."""

    own: BaseForecast
    given: BaseForecast
    memberships: Tensor
    scale: Tensor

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


def _with_transfer(
    own: BaseForecast, forecast: BaseForecast, members: SeriesBatch, shares: dict[str, float]
) -> BaseForecast:
    """The members' `own` forecasts, mixed with those of the model behind `forecast` if it offers any."""
    if not isinstance(forecast, Transferable) or not forecast.members or not (other := forecast.members(members)):
        return own
    origins = sorted(set(own.past.origins) & set(other.past.origins)) if own.past and other.past else []
    own, other = own.validated_on(origins), other.validated_on(origins)
    share = torch.empty_like(own.mean[:, :1])
    for level in members.level.unique().tolist():
        share[members.level == level] = shares.get(str(level), 0.5)
    length = min(own.residuals.shape[1], other.residuals.shape[1])
    first, second = (each.residuals[:, each.residuals.shape[1] - length :] for each in (own, other))
    past = own.past and other.past and PastForecasts(own.past.origins, own.past.mean.lerp(other.past.mean, share))
    mean, deviation = own.mean.lerp(other.mean, share), own.deviation.lerp(other.deviation, share)
    return BaseForecast(mean, deviation, first.lerp(second, share), past, own.impulse)
