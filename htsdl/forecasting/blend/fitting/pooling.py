"""Empirical Bayes: how far to believe an estimate for the panel, for a group of series, and for one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from htsdl.forecasting.blend.family import group_sums

_NONE = 1e12
"""The variance of an estimate for which there is no evidence."""


class Group(NamedTuple):
    """`labels` `[series]`, and the correlation between the errors of two series that share one."""

    labels: Tensor
    correlation: Tensor


class Estimate(NamedTuple):
    """A `value` and the variance of its `noise`, each `[series, term]`."""

    value: Tensor
    noise: Tensor

    @classmethod
    def of(cls, value: Tensor, precision: Tensor) -> "Estimate":
        return cls(value, 1 / precision.clamp(min=1 / _NONE))


class Pooled(NamedTuple):
    """`shared` is what a series takes from its panel and groups. It adds a share `kept` of its `own` departure."""

    shared: Tensor
    own: Tensor
    kept: Tensor


@dataclass(frozen=True)
class Pooling:
    """An effect is the sum of the panel's, of those of the series' groups, and of its own.

    Each is shrunk toward zero by `signal / (signal + noise)`. The signal is the variance by which estimates of its
    kind differ beyond their noise. An estimate that stands out by more than `alone` standard errors is a signal by
    itself. Series that err together are less evidence than their number.

    The noise is checked against how two halves of the history disagree: on the term itself, and `borrowed` times as
    much on all its like. A term that only one half has seen is `unconfirmed` times as noisy.
    """

    alone: float = 3.0
    borrowed: float = 3.0
    unconfirmed: float = 2.0

    def __call__(self, estimate: Estimate, disagreement: Estimate, groups: Sequence[Group]) -> Pooled:
        """The first of `groups` is the whole panel. The terms have effects of about the same size."""
        rest, placebo = estimate.value, disagreement.value
        shared, weights = torch.zeros_like(rest), self._weights(estimate)
        for group in groups:
            found = _mean(Estimate(rest, estimate.noise), weights, group)
            check = _mean(Estimate(placebo, disagreement.noise), weights * estimate.noise / disagreement.noise, group)
            kept = self._kept(found, check, across=len(found.value) > 1)
            shared = shared + (found.value * kept)[group.labels]
            rest, placebo = rest - found.value[group.labels], placebo - check.value[group.labels]
        own, check = Estimate(rest, estimate.noise), Estimate(placebo, disagreement.noise)
        return Pooled(shared, rest, self._kept(own, check, across=bool(groups)))

    def _weights(self, estimate: Estimate) -> Tensor:
        """A series counts by its precision, up to that of the panel's spread, and hardly if it is a case apart."""
        weights = 1 / estimate.noise
        for _ in range(3):
            apart = estimate.value - (estimate.value * weights).sum(0) / weights.sum(0)
            total = estimate.noise + _signal(apart, estimate.noise, 0)
            weights = 1 / torch.maximum(total, apart.square() / self.alone**2)
        return weights

    def _kept(self, found: Estimate, check: Estimate, across: bool) -> Tensor:
        """With `across`, the rows are each other's like; otherwise each stands alone."""
        squares, dims = check.value.square() / check.noise, (0, 1) if across else (1,)
        confirmed = ((check.noise < 1e4 * found.noise) & (found.noise < 1e-3 * _NONE)).to(squares)
        usual = ((squares.clamp(max=100) * confirmed).sum(dims, keepdim=True) + 2) / (confirmed.sum(dims, True) + 2)
        scale = (self.borrowed * usual.clamp(min=0.25) + squares) / (self.borrowed + 1)
        noise = found.noise * scale.where(confirmed > 0, self.unconfirmed * usual.clamp(min=1))
        signal = _signal(found.value, noise, dims)
        if across:
            signal = (signal + _signal(found.value, noise, 0)) / 2
        # A rise brings noise of its own, or one stray sale of a slow mover would be a certain effect.
        noise = noise * (1 + found.value.clamp(min=0) / 2)
        signal = torch.maximum(signal, found.value.square() - self.alone**2 * noise)
        return signal / (signal + noise)


def _mean(estimate: Estimate, weights: Tensor, group: Group) -> Estimate:
    shocks = weights * estimate.noise.sqrt()
    sums = group_sums(torch.stack([weights, weights * estimate.value, shocks, shocks.square()], 1), group.labels)
    total, weighted, together, apart = sums.unbind(1)
    return Estimate(weighted / total, torch.lerp(apart, together.square(), group.correlation) / total.square())


def _signal(estimate: Tensor, noise: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The variance of the true values along `dim`, less half its standard error, with far estimates capped."""
    squares, total = estimate.square(), noise
    for done in range(3):
        weights = total.reciprocal().square()
        mass = weights.sum(dim, keepdim=True)
        capped = torch.minimum(squares, 12 * total) if done else squares
        signal = ((weights * (capped - noise)).sum(dim, keepdim=True) / mass).clamp(min=0)
        total = noise + signal
    return (signal - (0.5 / mass).sqrt()).clamp(min=0)
