"""A network that was trained on cluster means, put to work on each member's own history."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from htsdl.forecasting.gate import Gate
from htsdl.forecasting.protocol import BaseForecast, SeriesBatch

GATE = Gate(doubt=1.5, pooled=0.0)
"""For forecasters that do not start from the default, whose mistakes are larger."""


@dataclass(frozen=True)
class Transferable(BaseForecast):
    """A forecast of cluster means whose model can go on to `members`, or gives None where it declines."""

    members: Callable[[SeriesBatch], BaseForecast | None] | None = None


def with_transfer(
    own: BaseForecast, forecast: BaseForecast, members: SeriesBatch, shares: dict[str, float], learn: bool
) -> BaseForecast:
    """The members' `own` forecasts, mixed with those of the model behind `forecast` if it offers any."""
    if not isinstance(forecast, Transferable) or not forecast.members or not (other := forecast.members(members)):
        return own
    return with_network(own, other, members, shares, learn)


def with_network(
    own: BaseForecast, other: BaseForecast, nodes: SeriesBatch, shares: dict[str, float], learn: bool
) -> BaseForecast:
    """The `own` forecasts, moved toward a network's by each level's share. What is closed stays so.

    With `learn`, the `shares` are set to what the network has earned from the origins that it never trained on.
    """
    origins = sorted(set(own.past.origins) & set(other.past.origins)) if own.past and other.past else []
    mine, theirs = (each.validated_on(origins).past for each in (own, other))
    gaps = own.mean[None][:0] if mine is None or theirs is None else theirs.mean - mine.mean
    if mine is not None and mine.closed is not None:
        gaps = gaps.masked_fill(mine.closed, 0.0)
    if learn:
        shares |= {str(k): share for k, share in enumerate(GATE.past_shares(own, origins, gaps, nodes).tolist())}
    share = own.mean.new_tensor([shares.get(str(k), 0.0) for k in range(int(nodes.level.max()) + 1)])[nodes.level, None]
    mean, past = own.mean.lerp(other.mean, share), own.past
    mean = mean if own.closed is None else mean.masked_fill(own.closed, 0.0)
    if past is not None and origins:
        places = torch.tensor([past.origins.index(origin) for origin in origins], device=mean.device)
        past = replace(past, mean=past.mean.index_add(0, places, share * gaps.nan_to_num(0.0)))
    if told := own.account:
        part = told.parts.get("network", 0.0) + (mean - own.mean)[-len(told.size) :].detach()
        told = replace(told, parts=told.parts | {"network": part})
    return replace(own, mean=mean, past=past, account=told)
