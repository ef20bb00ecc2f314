"""What DeepAR and LSTNet share as networks: the output distribution and its loss."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from gluonts.torch.distributions import StudentTOutput
from gluonts.torch.distributions.negative_binomial import NegativeBinomial
from torch import Tensor

from htsdl.forecasting.neural.windows import Windows

NORMAL_DECILE = 1.2815515655446004
# Errors count toward the mean up to this many scales, so that a rare spike does not lift every forecast.
_SPIKE = 8.0
LOG_REACH = 15


@dataclass(frozen=True)
class Output:
    """Each step's distribution: Student's t, or a negative binomial where the window holds counts.

    `freedom`, `location`, `scale` and `skew` are `[..., window, step]`, in standardised units. A t settles near the
    mode of skewed data, and modes do not add up, so the mean is learned to lie `skew` scales above the location.
    """

    freedom: Tensor
    location: Tensor
    scale: Tensor
    skew: Tensor
    windows: Windows

    @classmethod
    def of(cls, raw: Tensor, windows: Windows) -> Output:
        """From a network's unbounded `[..., window, step, 4]`."""
        raw = raw.float()
        freedom, location, scale = StudentTOutput.domain_map(raw[..., :1] + 3, raw[..., 1:2], raw[..., 2:3])
        return cls(freedom, location, scale + windows.layout.outputs.least_scale, raw[..., 3], windows)

    def loss(self) -> Tensor:
        """`[window]`: the negative log-likelihood of the standardised actual values, averaged over the steps."""
        windows = self.windows
        known = ~windows.actual.isnan() & (windows.spread > 0)[:, None]
        actual, unit = windows.actual.nan_to_num(0.0, torch.inf, -torch.inf), windows.unit[:, None]
        target = ((actual - windows.centre[:, None]) * known / unit).float()
        student = StudentTOutput.distr_cls(self.freedom, self.location, self.scale, validate_args=False)
        error = ((target - self.location) / self.scale).detach().clamp(-_SPIKE, _SPIKE)
        loss = -student.log_prob(target) + 0.05 * (error - self.skew).square()
        if windows.is_count.any():
            counts = -self._counts().log_prob(actual * windows.is_count[:, None]) - unit.clamp(min=1).log()
            loss = torch.where(windows.is_count[:, None], counts.float(), loss)
        return (loss * known).mean(1)

    def moments(self, skew: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """The mean and deviation in the data's units and in float64, with that share of the `skew`.

        A t's variance has no bound as its tails grow, so its deviation is that of the normal with the same deciles.
        """
        windows, z = self.windows, NORMAL_DECILE
        spread = windows.spread[:, None]
        stretch = 1 + (z**2 + 1) / (4 * self.freedom) + (5 * z**4 + 16 * z**2 + 3) / (96 * self.freedom**2)
        mean = windows.centre[:, None] + spread * (self.location + self.scale * self.skew * skew)
        deviation = spread * self.scale * stretch
        if windows.is_count.any():
            counts, is_count = self._counts(), windows.is_count[:, None] & (spread > 0)
            mean, deviation = torch.where(is_count, counts.mean, mean), torch.where(is_count, counts.stddev, deviation)
        return mean, deviation

    def _counts(self) -> NegativeBinomial:
        """In float64, since at a mean of millions the log-gamma terms cancel to nothing in float32.

        A unit of `location` moves the mean by about one `spread`, whether that is a thousandth of it or all of it.
        """
        typical, relative = count_units(self.windows, self.location.shape[-1])
        log_mean = typical.log() + (relative * self.location).clamp(-LOG_REACH, LOG_REACH)
        total_count = (relative * self.scale) ** -2
        return NegativeBinomial(total_count, logits=log_mean - total_count.log(), validate_args=False)

    def draw(self, mean: Tensor, deviation: Tensor, noise: Tensor) -> Tensor:
        """Values to feed back: counts are sampled, and the rest lie `noise` deviations from their means."""
        values = mean + deviation * noise
        if len(noise) > 1 and self.windows.is_count.any():
            counts = self._counts()
            counts = NegativeBinomial(counts.total_count.expand_as(values), logits=counts.logits, validate_args=False)
            values = torch.where(self.windows.is_count[:, None], counts.sample(), values)
        return values


def count_units(windows: Windows, steps: int) -> tuple[Tensor, Tensor]:
    """`[window, step]`: a count's mean at a location of zero, and what a unit of location adds to its logarithm."""
    least = windows.layout.outputs.count_floor * windows.size
    typical = torch.where(windows.is_count, torch.maximum(windows.centre, least), 1.0)[:, None]
    typical = typical + windows.peak[:, :steps]
    return typical, (windows.unit[:, None] / typical).clamp(max=1)


class Network(torch.nn.Module):
    """`forward` gives the distribution of each step, knowing the actual values before that step if it can use them.

    `skew_share` is how far forecasts move from the location toward the learned mean. `widening` `[step]` is the
    logarithm of a factor on their deviations, which only end-to-end training moves from zero.
    """

    skew_share: Tensor

    def __init__(self, horizon: int) -> None:
        super().__init__()
        self.widening = torch.nn.Parameter(torch.zeros(horizon))
        self.register_buffer("skew_share", torch.ones(()))

    def forward(self, windows: Windows) -> Output:
        raise NotImplementedError

    def loss(self, windows: Windows) -> Tensor:
        return self(windows).loss()

    def forecast(self, windows: Windows, steps: int, paths: int) -> tuple[Tensor, Tensor]:
        """The mean and deviation `[window, step]` from the past alone, differentiably, over `paths` sample paths.

        A single path feeds back the mean.
        """
        mean, deviation = self._unroll(windows, steps, paths)
        mean = windows.centre[:, None].lerp(mean, windows.share[:, None])
        return mean, deviation * self.widening[:steps].exp()

    def _unroll(self, windows: Windows, steps: int, paths: int) -> tuple[Tensor, Tensor]:
        mean, deviation = self(windows).moments(self.skew_share)
        return mean[:, :steps], deviation[:, :steps]
