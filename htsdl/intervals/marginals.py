"""The distribution of each node at each step. Its mean is the forecast."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from htsdl.intervals.counts import count_quantiles
from htsdl.intervals.shapes import NOISINESS, Shape


@dataclass(frozen=True)
class Marginals:
    """`mean + scale * shape`, or for the nodes in `counts` `[node]` whole numbers with that `variance`.

    The rest are `[node, step]`.
    """

    mean: Tensor
    scale: Tensor
    variance: Tensor
    counts: Tensor
    shape: Shape
    nonnegative: bool

    def select(self, rows: slice) -> "Marginals":
        return replace(self, **{name: getattr(self, name)[rows] for name in ("mean", "scale", "variance", "counts")})

    def quantiles(self, probabilities: np.ndarray) -> Tensor:
        """`[node, step, quantile]`."""
        order = np.argsort(probabilities)
        result = self._values(slice(None), self.shape.at(probabilities[order]), probabilities[order], None)
        return result if (np.diff(order) > 0).all() else result[..., np.argsort(order)]

    def strata(self, step: int, standard: np.ndarray, random: np.random.Generator) -> Tensor:
        """`[node, sample]`: ascending values, one from each of the slices whose means are `standard`."""
        count = standard.shape[1]
        offset = random.random(int(self.counts.sum())) / count
        return self._values(slice(step, step + 1), standard, np.arange(count) / count, offset)[:, 0]

    def _values(
        self, steps: slice, standard: np.ndarray, probabilities: np.ndarray, offset: np.ndarray | None
    ) -> Tensor:
        means, counts = self.mean[:, steps], self.counts
        if not counts.any():
            return self._continuous(means, self.scale[:, steps], standard)
        result = means.new_empty(*means.shape, len(probabilities))
        result[~counts] = self._continuous(means[~counts], self.scale[~counts, steps], standard)
        mean, variance = (each[counts, steps].cpu().numpy().ravel() for each in (self.mean, self.variance))
        whole = count_quantiles(mean, variance, probabilities, np.zeros_like(mean) if offset is None else offset)
        result[counts] = torch.from_numpy(whole).to(result).view(int(counts.sum()), *result.shape[1:])
        return result

    def _continuous(self, mean: Tensor, scale: Tensor, standard: np.ndarray) -> Tensor:
        table, knots = mean.new_tensor(standard), mean.new_tensor(NOISINESS)
        if self.nonnegative:
            scale = scale.minimum(knots[-1] * mean.abs())
        ratio = (scale / mean.abs()).nan_to_num(1.0).clamp(knots[0], knots[-1])
        above = torch.bucketize(ratio.contiguous(), knots).clamp(1, len(knots) - 1)
        # Zero lies at minus the inverse of the ratio, so weights that are linear in that inverse keep it in place.
        weight = (1 / knots[above - 1] - 1 / ratio) / (1 / knots[above - 1] - 1 / knots[above])
        values = table[above - 1].lerp_(table[above], weight[..., None]).mul_(scale[..., None]).add_(mean[..., None])
        return values.masked_fill_(values < 1e-9 * mean.abs()[..., None], 0.0) if self.nonnegative else values
