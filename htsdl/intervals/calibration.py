"""How wide each node's errors are at each step, from those at earlier origins."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast
from htsdl.intervals.record import Record

NORMAL_SIZE = 0.7978845608028654
"""The mean absolute value of a standard normal."""


class Calibration(NamedTuple):
    """The `scale` (mean absolute error) of the forecast's errors, and the `deviation` of counts: `[node, step]`.

    `past_scale` is the scale at the earlier origins, and `errors` are theirs in its units, NaN where they tell nothing.
    Both are `[origin, node, step]`. `evidence` `[level]` counts each level's independent windows, and `widening`
    `[node, 1]` is what `scale` has gained for their being few.
    """

    scale: Tensor
    deviation: Tensor
    past_scale: Tensor
    errors: Tensor
    evidence: Tensor
    widening: Tensor


@dataclass(frozen=True)
class Widths:
    """scale = unit * a power of the step for the level * a factor for the node * widening.

    The unit follows the forecaster's deviation, and the forecast's size to the `size_power`. That size includes
    `noise_share` of a deviation, and stays within `size_range` times the usual. Where the forecaster says what its
    deviations were at the earlier origins, they make up `given_share` of the unit's logarithm.

    Errors count up to `cap` units, or median errors if those are larger, and weigh as their date's size to the
    `busy_power`, or a series' many quiet dates would narrow the interval around its peaks. A level's factor is drawn
    toward that of all levels by `level_prior` windows, that toward the unit by `unit_prior`, and a node's toward its
    level's by `node_prior`. Nodes share their shocks, so n of them count as n ** `independence`. With k independent
    windows the widening is `widening + few_windows / (k + 1)`.
    """

    noise_share: float = 0.5
    size_power: float = 0.7
    size_range: float = 10.0
    given_share: float = 0.45
    cap: float = 3.0
    busy_power: float = 1.0
    level_prior: float = 4.0
    unit_prior: float = 0.5
    node_prior: float = 2.0
    independence: float = 0.5
    widening: float = 1.0
    few_windows: float = 0.5

    def calibrate(self, base: BaseForecast, mean: Tensor, level: Tensor, record: Record) -> Calibration:
        """For the reconciled forecast `mean` `[node, step]` of nodes in each `level` `[node]`."""
        unit, past_unit = self._units(base, mean, record)
        errors, windows = record.errors(past_unit)
        judged = _by_level((windows > 0).to(mean), level).clamp(min=1)
        evidence = _by_level(windows, level) * judged ** (self.independence - 1)

        # The limit grows with the typical error, so that a forecaster may be too sure of itself by any amount.
        limit = self.cap * _medians(errors, level).clamp(min=1)[level]
        (total, count, squares), (sold, expected) = record.sums(errors, past_unit, limit, self.cap, self.busy_power)
        factor = self._level_factors(_by_level(total, level), _by_level(count, level), evidence)[level]
        share, number = (windows / (windows + self.node_prior))[:, None], count.sum(1, keepdim=True).clamp(min=1)
        factor = factor * (1 + share * ((total / factor).sum(1, keepdim=True) / number - 1))

        # A rare sale is many deviations large, and is most of its series' variance.
        squares = (squares / factor.square()).sum(1, keepdim=True)
        typical = ((_by_level(squares, level) + NORMAL_SIZE**-2) / (_by_level(number, level) + 1))[level]
        widening = (self.widening + self.few_windows / (evidence + 1))[level, None]
        scale = unit * factor * widening
        # A count's squared errors grow with how much it happened to sell, which says nothing about its next errors.
        variance = scale.square() * typical.lerp(squares / number, share)
        luck = share * mean * (sold / expected - 1).nan_to_num(0.0, 0.0, 0.0)
        deviation = (variance - luck).maximum(variance.minimum(mean.abs())).sqrt()
        return Calibration(scale, deviation, past_unit.mul_(factor), errors.div_(factor), evidence, widening)

    def _units(self, base: BaseForecast, mean: Tensor, record: Record) -> tuple[Tensor, Tensor]:
        """What errors are measured in, now `[node, step]` and at the earlier origins.

        Today's deviation at a step reflects today's dates, such as a peak among them, which fell on other steps then.
        So only its size and its steady growth are carried back.
        """
        deviation = base.deviation.detach()
        is_open = torch.ones_like(deviation) if base.closed is None else (~base.closed).to(deviation)
        if base.impulse is None:
            lowest = deviation.where(is_open > 0, deviation.amax(1, keepdim=True)).flip(1).cummin(1).values.flip(1)
            growth = (lowest / lowest[:, :1]).nan_to_num(1.0, 1.0)
        else:
            growth = base.impulse.detach().square().cumsum(1).sqrt()
            growth = growth.where(growth > 0, 1.0)

        def average(values: Tensor) -> Tensor:
            return (values * is_open).sum(1, keepdim=True) / is_open.sum(1, keepdim=True).clamp(min=1)

        noise = self.noise_share * average(deviation / growth) + 1e-300
        usual = average(mean.abs()) + noise

        def log_ratio(forecast: Tensor) -> Tensor:
            return forecast.abs().add_(noise).div_(usual).clamp_(1 / self.size_range, self.size_range).log_()

        sized = log_ratio(mean).mul_(self.size_power).exp_().mul_(growth)
        first = average(deviation) / average(sized).clamp(min=1e-300)
        if record.base.deviation is None or self.given_share == 0:
            return first * sized, log_ratio(record.forecast).mul_(self.size_power).exp_().mul_(first * growth)
        share, given = self.given_share, record.base.deviation.detach()
        # Two logarithms and an exponential take a third of the time of two powers.
        past_unit = given.log().mul_(share).add_(log_ratio(record.forecast), alpha=self.size_power * (1 - share)).exp_()
        return (first * sized) ** (1 - share) * deviation**share, past_unit.mul_((first * growth) ** (1 - share))

    def _level_factors(self, totals: Tensor, counts: Tensor, evidence: Tensor) -> Tensor:
        """`[level, step]`: mean absolute errors as a power of the step, drawn toward those of all levels."""
        weights = evidence[:, None] * counts / counts.sum(1, keepdim=True).clamp(min=1)
        sizes = ((totals + NORMAL_SIZE) / (counts + 1) / NORMAL_SIZE).log()
        steps = torch.arange(1, totals.shape[1] + 1).to(totals).log()
        design = torch.stack([torch.ones_like(steps), steps - steps.mean()], 1)
        gram, moment = (design.T * weights[:, None]) @ design, (weights * sizes) @ design
        identity = torch.eye(2).to(totals)
        overall = torch.linalg.solve(gram.sum(0) + self.unit_prior * identity, moment.sum(0))
        each = torch.linalg.solve(gram + self.level_prior * identity, moment + self.level_prior * overall)
        return NORMAL_SIZE * (each @ design.T).exp()


def _by_level(values: Tensor, level: Tensor) -> Tensor:
    return values.new_zeros(int(level.max()) + 1, *values.shape[1:]).index_add_(0, level, values)


def _medians(errors: Tensor, level: Tensor) -> Tensor:
    """`[level]`, of the sizes of `errors` `[origin, node, step]`; zero where all are NaN."""
    numbers, levels, medians = errors.numpy(force=True), level.numpy(force=True), []
    for each in range(levels.max() + 1):
        own = numbers.compress(levels == each, 1).ravel()
        np.fmin(np.abs(own, out=own), np.inf, out=own)
        if (middle := (np.count_nonzero(own < np.inf) - 1) // 2) >= 0:
            own.partition(middle)
        medians.append(own[middle] if middle >= 0 else 0.0)
    return errors.new_tensor(medians)
