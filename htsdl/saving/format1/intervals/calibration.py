"""Predictive distributions from the errors that the reconciled forecasts made at earlier origins.

An error is modelled as `scale * z`. The scale is the forecaster's own deviation, times a power of the forecast's
size, a factor for the level and step, and a factor for the node. The distribution of `z` is read from the errors of
all nodes that are about as noisy, so it is skewed for sparse demand and long-tailed for spiky series. These errors
were made jointly and went through the reconciler, so no assumption about their correlation is needed.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast

SIZE_POWER = 0.7
NODE_PRIOR = 2.0
"""How many horizons of errors a level's factor counts for against a node's own."""
WIDENING = 1.03
"""The weights behind past forecasts were chosen knowing the outcome, so real errors run a little larger."""
SHAPE_PRIOR = 300
"""How many errors the default shape counts for."""
_CAP = 6.0
_NOISE_KNOTS = (-4.0, -2.5, -1.5, -0.75, 0.0, 0.75, 1.5, 3.0)
"""Logarithms of scale over forecast, at each of which a shape is kept."""
_SHAPE_ERRORS = 400_000


@dataclass(frozen=True)
class Calibration:
    """`mean` and `scale` are `[node, step]`. `errors` holds sorted values of `z` for each knot of noisiness."""

    mean: Tensor
    scale: Tensor
    errors: tuple[Tensor, ...]

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        """`[node, step, quantile]`."""
        probabilities = self.mean.new_tensor(levels)
        table = torch.stack([_shape(errors, probabilities) for errors in self.errors])
        position = _noisiness(self.mean, self.scale)
        below = position.floor().clamp(max=len(table) - 2).long()
        shape = table[below].lerp_(table[below + 1], (position - below)[..., None])
        return shape.mul_(self.scale[..., None]).add_(self.mean[..., None])

    @property
    def deviation(self) -> Tensor:
        """That of a normal with the same mean absolute error."""
        return 1.25 * self.scale


def calibrate(base: BaseForecast, mean: Tensor, level: Tensor, past: Iterable[tuple[Tensor, Tensor]]) -> Calibration:
    """From each earlier origin's reconciled forecasts and actuals, `[node, step]` with NaN where there are none."""
    deviation, earlier = base.deviation.clamp(min=1e-150), base.mean[None] if base.past is None else base.past.mean
    latest = torch.stack([forecast.abs().mean(1) for forecast in earlier[len(earlier) // 2 :]]).nanmean(0)
    usual = torch.where(latest.isnan(), mean.abs().mean(1), latest)[:, None] + 0.5 * deviation[:, :1]
    sized = partial(_sized, deviation, usual)

    total, count = torch.zeros_like(mean), torch.zeros_like(mean)
    rows, kept = slice(None, None, 1 + earlier.numel() // _SHAPE_ERRORS), []
    for forecast, actual in past:
        size = sized(forecast)
        error = (actual - forecast) / size
        # Errors of a series that is constant or dead are all but zero, and say nothing about its neighbours'.
        seen = (deviation > 1e-7 * usual) & (forecast.abs() / size + error.abs() > 1e-3)
        total += torch.where(seen, error.abs().clamp(max=_CAP), 0.0)
        count += seen
        kept.append(torch.stack([forecast[rows], size[rows], error[rows].where(seen[rows], torch.nan)]))
    factor = _level_factors(total, count, level)[level]
    horizons = count.sum(1, keepdim=True) / count.shape[1] * min(1.0, 4 / len(kept))
    own = (total / factor).sum(1, keepdim=True) / count.sum(1, keepdim=True).clamp(min=1)
    factor = factor * (horizons * own + NODE_PRIOR) / (horizons + NODE_PRIOR)

    forecasts, sizes, errors = torch.stack(kept, 1)
    known = errors.isfinite()
    standard, noisiness = (errors / factor[rows])[known], _noisiness(forecasts, sizes * factor[rows])[known]
    shapes = tuple(standard[(noisiness - knot).abs() < 0.75].sort().values for knot in range(len(_NOISE_KNOTS)))
    return Calibration(mean, WIDENING * sized(mean) * factor, shapes)


def _sized(deviation: Tensor, usual: Tensor, forecast: Tensor) -> Tensor:
    return deviation * ((forecast.abs() + 0.5 * deviation[:, :1]) / usual).clamp(0.1, 10) ** SIZE_POWER


def _level_factors(total: Tensor, count: Tensor, level: Tensor) -> Tensor:
    """`[level, step]`: mean absolute errors as a power of the step, each level's drawn toward that of all levels."""
    horizon = total.shape[1]
    totals, counts = (
        part.new_zeros(int(level.max()) + 1, horizon).index_add(0, level, part) for part in (total, count)
    )
    # Nodes of one level err together, so the evidence grows only as the root of their number.
    weights = (counts / 3).sqrt() / horizon
    sizes = ((totals + 0.8) / (counts + 1)).log()
    steps = torch.arange(1, horizon + 1, dtype=total.dtype, device=total.device).log()
    design = torch.stack([torch.ones_like(steps), steps - steps.mean()], 1)
    gram, moment = (design.T * weights[:, None]) @ design, (weights * sizes) @ design
    identity = torch.eye(2, dtype=total.dtype, device=total.device)
    overall = torch.linalg.solve(gram.sum(0) + 0.2 * identity, moment.sum(0) + 0.2 * total.new_tensor([-0.1, 0.0]))
    return (torch.linalg.solve(gram + identity, moment + overall) @ design.T).exp()


def _noisiness(forecast: Tensor, scale: Tensor) -> Tensor:
    """Where the ratio of scale to forecast lies among the knots, as a fractional index."""
    knots = forecast.new_tensor(_NOISE_KNOTS)
    ratio = (scale / forecast.abs()).log().nan_to_num(0.0).clamp(knots[0], knots[-1])
    above = torch.bucketize(ratio.contiguous(), knots).clamp(1, len(knots) - 1)
    return above - (knots[above] - ratio) / (knots[above] - knots[above - 1])


def _shape(errors: Tensor, probabilities: Tensor) -> Tensor:
    """Quantiles of sorted `errors`, drawn toward a logistic of unit mean size where the errors are few."""
    logistic = torch.logit(probabilities) / 1.386
    if len(errors) < 2:
        return logistic

    def empirical(at: Tensor) -> Tensor:
        position = (at * (len(errors) + 1) - 1).clamp(0, len(errors) - 1)
        return torch.lerp(errors[position.floor().long()], errors[position.ceil().long()], position.frac())

    # A run of errors on one side is mostly shared by all nodes and need not last, so their mean is taken out.
    centred = empirical(probabilities) - errors.clamp(-_CAP, _CAP).mean()
    weight = len(errors) / (len(errors) + SHAPE_PRIOR)
    return torch.lerp(logistic, centred, weight)
