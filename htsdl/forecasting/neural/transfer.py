"""A network that was trained on cluster means, put to work on each member's own history."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from htsdl.forecasting.protocol import BaseForecast, SeriesBatch

# An even mix counts as this many held-out forecasts.
_PRIOR = 30


@dataclass(frozen=True)
class Transferable(BaseForecast):
    """A forecast of cluster means whose model can go on to `members`, or gives None where it declines."""

    members: Callable[[SeriesBatch], BaseForecast | None] | None = None


def with_transfer(
    own: BaseForecast, forecast: BaseForecast, members: SeriesBatch, shares: dict[str, float], learn: bool
) -> BaseForecast:
    """The members' `own` forecasts, mixed with those of the model behind `forecast` if it offers any.

    With `learn`, each level's share of the latter goes into `shares`: the one with the least held-out absolute error.
    """
    if not isinstance(forecast, Transferable) or not forecast.members or not (other := forecast.members(members)):
        return own
    origins = sorted(set(own.past.origins) & set(other.past.origins)) if own.past and other.past else []
    own, other = own.validated_on(origins), other.validated_on(origins)
    share = torch.empty_like(own.mean[:, :1])
    for level in members.level.unique().tolist():
        rows = members.level == level
        if learn and own.past and other.past:
            actual, grid = own.past.actuals(members.values[rows]), torch.linspace(0, 1, 11).to(share)
            unit = (own.deviation + other.deviation)[rows]
            errors = (actual - own.past.mean[:, rows].lerp(other.past.mean[:, rows], grid[:, None, None, None])) / unit
            count = int(errors[0].isfinite().sum()) / actual.shape[2]
            best = float(grid[errors.nan_to_num(0.0, 0.0, 0.0).abs().sum((1, 2, 3)).argmin()])
            shares[str(level)] = (count * best + _PRIOR * 0.5) / (count + _PRIOR)
        share[rows] = shares.get(str(level), 0.5)
    length = min(own.residuals.shape[1], other.residuals.shape[1])
    first, second = (each.residuals[:, each.residuals.shape[1] - length :] for each in (own, other))
    past = own.past and other.past and replace(own.past, mean=own.past.mean.lerp(other.past.mean, share))
    mean = own.mean.lerp(other.mean, share)
    mean = mean if own.closed is None else mean.masked_fill(own.closed, 0.0)
    if told := own.account:
        told = replace(told, parts=told.parts | {"network": (mean - own.mean)[-len(told.size) :].detach()})
    return replace(own, mean=mean, residuals=first.lerp(second, share), past=past, account=told)
