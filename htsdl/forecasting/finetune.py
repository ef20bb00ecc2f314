"""The default adapter: each member is forecast from its own history, with its cluster as the prior."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from htsdl.forecasting.blend import Groups, blend
from htsdl.forecasting.cluster_means import ClusterMeans
from htsdl.forecasting.protocol import BaseForecast, PastForecasts
from htsdl.forecasting.transfer import with_transfer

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
            given = forecast.select(link.rows)
            if link.memberships is None:
                parts.append(given)
                continue
            mine, start = own.select(slice(start, start + len(link.memberships))), start + len(link.memberships)
            scale, past = means.scale[link.nodes, None], None
            gap = _gap(mine.mean, given.mean, link.memberships, scale)
            if mine.past is not None and given.past is not None:
                gaps = _gap(mine.past.mean, given.past.mean, link.memberships, scale)
                if learn:
                    errors = mine.past.actuals(means.nodes.values[link.nodes]) - mine.past.mean
                    self.trust_[str(level)] = _trust(errors, gaps, mine.deviation + 1e-3 * scale)
            trust = self.trust_.get(str(level), DEFAULT_TRUST)
            if mine.past is not None and given.past is not None:
                past = PastForecasts(mine.past.origins, mine.past.mean + trust * gaps)
            parts.append(BaseForecast(mine.mean + trust * gap, mine.deviation, mine.residuals, past, mine.impulse))
        return BaseForecast.concatenate(parts)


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


def _gap(own: Tensor, given: Tensor, memberships: Tensor, scale: Tensor) -> Tensor:
    """`[..., node, step]`: how far each node's clusters were forecast above their members' average, at its size."""
    scaled = own / scale
    sizes = memberships.T @ scaled.isfinite().to(scaled.dtype)
    gap = (given - (memberships.T @ scaled.nan_to_num(0.0)) / sizes.clamp(min=1e-9)).nan_to_num(0.0)
    # A member that has faded away, or is out of season, has no share in its cluster's news.
    return (memberships @ gap) * scale * scaled.abs().clamp(max=1)


def _trust(errors: Tensor, gaps: Tensor, deviation: Tensor) -> float:
    """The least-squares share of the gaps in the errors, both in deviations, drawn toward the default."""
    errors, gaps = (errors / deviation).clamp(-6, 6), (gaps / deviation).clamp(-6, 6)
    both = errors.isfinite() & gaps.isfinite()
    energy = float(gaps[both].square().sum())
    if energy <= 1e-12:
        return DEFAULT_TRUST
    fitted = min(max(float((errors * gaps)[both].sum()) / energy, -0.5), 1.5)
    return min(max(DEFAULT_WEIGHT * DEFAULT_TRUST + (1 - DEFAULT_WEIGHT) * fitted, 0.0), 1.0)
