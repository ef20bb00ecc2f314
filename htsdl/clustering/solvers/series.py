"""Series of unequal lengths, and the divergence that compares them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from htsdl.softdtw.functional import pairwise_divergence


@dataclass(frozen=True)
class Series:
    """`values` `[series, time]` or `[series, time, channel]` hold each series in their first `lengths` columns."""

    values: Tensor
    lengths: Tensor

    @classmethod
    def whole(cls, values: Tensor) -> Series:
        return cls(values, torch.full((len(values),), values.shape[1], device=values.device))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Tensor | slice) -> Series:
        return Series(self.values[rows], self.lengths[rows])

    def narrowed(self) -> Series:
        """In float32, which is three times as fast, unless that would blur how the series vary."""
        values = self.values.double()
        peak, variation = values.abs().max(), (values.amax(1) - values.amin(1)).median()
        return Series(values.float() if 1e-12 < peak < min(1e12, 100 * float(variation)) else values, self.lengths)

    def at(self, positions: Tensor) -> Tensor:
        """The values at fractional `positions` `[series, time]`, interpolated, and held level past either end."""
        last = self.lengths[:, None] - 1
        positions = positions.clamp(min=0).minimum(last)
        before = positions.long()
        share = (positions - before).to(self.values.dtype).reshape(*before.shape, *[1] * (self.values.ndim - 2))
        rows = torch.arange(len(self), device=before.device)[:, None]
        return self.values[rows, before].lerp(self.values[rows, (before + 1).minimum(last)], share)


@dataclass(frozen=True)
class Divergence:
    """The soft-DTW divergence at one setting. With a `band`, series are aligned at their last points."""

    gamma: float = 1.0
    band: int | None = None

    def pairwise(self, series: Series, means: Tensor) -> Tensor:
        """`[series, mean]` in float64, clamped at zero, just below which the divergence can dip."""
        means = means.to(series.values)
        divergences = pairwise_divergence(series.values, means, self.gamma, x_lengths=series.lengths, band=self.band)
        return divergences.double().clamp(min=0)

    def among(self, series: Series) -> Tensor:
        """`[series, series]`, likewise."""
        values, lengths = series.values, series.lengths
        divergences = pairwise_divergence(
            values, values, self.gamma, x_lengths=lengths, y_lengths=lengths, band=self.band
        )
        return divergences.double().clamp(min=0)

    def to_atoms(self, support: Tensor, centres: Tensor) -> Tensor:
        """`[cluster, source, atom]`, from `support` `[source, time]` to `centres` `[cluster, atom, time]`."""
        cost = self.pairwise(Series.whole(support), centres.flatten(0, 1))
        return cost.unflatten(1, centres.shape[:2]).transpose(0, 1).contiguous()

    def resize(self, series: Series, length: int) -> Tensor:
        """Each series as a mean of `length` points: stretched or, with a band, extended back in time."""
        steps = torch.arange(length, device=series.values.device, dtype=torch.float64)
        if self.band is None:
            return series.at(steps * (series.lengths[:, None] - 1) / max(length - 1, 1))
        return series.at(steps + (series.lengths[:, None] - length))
