"""Series under the soft-DTW divergence, as points for k-means."""

import torch
from torch import Tensor

from htsdl.clustering.solvers.series import Divergence, Series
from htsdl.runtime.shards import Shards
from htsdl.softdtw.barycenter import barycenters


class SeriesSpace:
    """Centres are soft-DTW barycenters of `length` points, and each centring takes up to `steps` steps of descent.

    It ends sooner once a step promises less than the share `enough` of the objective.
    """

    def __init__(
        self,
        series: Series,
        divergence: Divergence,
        length: int,
        steps: int,
        shards: Shards | None = None,
        enough: float = 0.0,
    ) -> None:
        self.series, self.divergence, self.length, self.steps = series, divergence, length, steps
        self.shards, self.enough = shards or Shards(), enough
        self.weights = torch.ones(len(series), dtype=torch.float64, device=series.values.device)

    @property
    def dimension(self) -> int:
        # Warping smooths noise, which then splits as if it had about a quarter of its dimensions.
        return max(1, self.length // (1 if self.divergence.band == 0 else 4)) * self.series.values[0, 0].numel()

    def centres_at(self, points: Tensor) -> Tensor:
        return self.divergence.resize(self.series[points], self.length)

    def distances(self, centres: Tensor) -> Tensor:
        mine = self.series[self.shards.rows(len(self.series))]
        local = self.divergence.pairwise(mine, centres) if len(mine) else self.weights.new_zeros(0, len(centres))
        return self.shards.gather(local, len(self.series))

    def recentre(self, centres: Tensor, labels: Tensor) -> Tensor:
        rows = self.shards.rows(len(self.series))
        return barycenters(
            self.series.values[rows],
            labels[rows],
            centres,
            self.divergence.gamma,
            lengths=self.series.lengths[rows],
            band=self.divergence.band,
            steps=self.steps,
            enough=self.enough,
            reduce=self.shards.sum if self.shards.size > 1 else None,
        ).means

    def between(self, centres: Tensor) -> Tensor:
        return self.divergence.among(Series.whole(centres))

    def means(self, labels: Tensor, count: int) -> Tensor:
        """The barycenters of `count` given clusters, by descent from their pointwise averages."""
        rows = self.shards.rows(len(self.series))
        members = self.divergence.resize(self.series[rows], self.length)
        sums = self.weights.new_zeros(count, *members.shape[1:]).index_add_(0, labels[rows], members.double())
        sizes = labels.bincount(minlength=count).clamp(min=1).reshape(-1, *[1] * (sums.ndim - 1))
        return self.recentre((self.shards.sum(sums) / sizes).to(members.dtype), labels)
