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


@dataclass(frozen=True)
class Pooling:
    """An effect is the sum of the panel's, of those of the series' groups, and of its own.

    Each is shrunk toward zero by `signal / (signal + noise)`. The signal is the variance by which estimates of its
    kind differ beyond their noise. An estimate that stands out by more than `alone` standard errors is a signal by
    itself; for the panel's, `shared` are enough. Series that err together are less evidence than their number.
    """

    shared: float = 1.6
    alone: float = 3.0

    def prior(self, estimate: Tensor, precision: Tensor, groups: Sequence[Group], alike: bool) -> tuple[Tensor, Tensor]:
        """The mean and the variance `[series, term]` that each series' own estimate is shrunk toward.

        The first of `groups` is the whole panel. Terms that are `alike` have effects of about the same size.
        """
        noise = 1 / precision.clamp(min=1 / _NONE)
        if not groups:
            return torch.zeros_like(estimate), (estimate.square() - self.shared**2 * noise).clamp(min=0)
        centre = (estimate * precision).sum(0) / precision.sum(0).clamp(min=1 / _NONE)
        weights = 1 / (noise + _signal(estimate - centre, noise, 0))
        mean, known = torch.zeros_like(estimate), torch.stack([weights, weights * noise.sqrt()], 1)
        for labels, correlation in groups:
            total, shocks = group_sums(known, labels).unbind(1)
            found = group_sums(weights * (estimate - mean), labels) / total
            error = 1 / total + correlation * (shocks / total).square() * (len(estimate) > len(total))
            if len(total) > 1:
                signal = torch.maximum(_signal(found, error, 0), found.square() - self.alone**2 * error)
            else:
                signal = (found.square() - self.shared**2 * error).clamp(min=0)
                if alike:
                    signal = torch.maximum(_signal(found, error, 1), found.square() - self.alone**2 * error)
            mean = mean + (found * signal / (signal + error))[labels]
        rest = estimate - mean
        return mean, torch.maximum(_signal(rest, noise, 0), rest.square() - self.alone**2 * noise)


def _signal(estimate: Tensor, noise: Tensor, dim: int) -> Tensor:
    """The variance of the true values along `dim`, less half its standard error, with far estimates capped."""
    squares, signal = estimate.square(), torch.zeros_like(noise.narrow(dim, 0, 1))
    for done in range(3):
        total = noise + signal
        weights = total.pow(-2)
        mass = weights.sum(dim, keepdim=True)
        capped = torch.minimum(squares, 12 * total) if done else squares
        signal = ((weights * (capped - noise)).sum(dim, keepdim=True) / mass).clamp(min=0)
    return (signal - (0.5 / mass).sqrt()).clamp(min=0)
