"""Memberships for series that are too short to show their whole shape."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from htsdl.clustering.solvers.series import Divergence
from htsdl.clustering.solvers.window import Clipping, windows


@dataclass(frozen=True)
class Youth:
    """A series of n points joins cluster k in proportion to

        prior[k] (D[k] + floor n) ** -min(evidence (n - 2), most).

    D compares it with the barycenters on its own dates, both scaled on those dates alone. That scaling uses up two
    points, so a series of two follows the prior. The prior is its siblings' memberships.
    """

    evidence: float = 0.4
    floor: float = 0.01
    rounds: int = 20

    def log_likelihood(
        self, values: Tensor, means: Tensor, divergence: Divergence, scaling: str, clipping: Clipping, most: float
    ) -> Tensor:
        """`[series, cluster]`, for `values` `[series, time]` and `means` `[cluster, time]` that end together."""
        series = windows(values, means.shape[1], scaling, clipping)
        found = values.new_zeros(len(values), len(means))
        # Under `mean`, a barycenter is a ratio less one.
        means = means.to(values) + (scaling == "mean")
        for length in series.lengths.unique().tolist():
            rows = (series.lengths == length).nonzero()[:, 0]
            divergences = divergence.pairwise(series[rows], windows(means, length, scaling, clipping).values)
            points = (~values[rows, -length:].isnan()).sum(1, keepdim=True).double()
            found[rows] = -(self.evidence * (points - 2)).clamp(0, most) * (divergences + self.floor * length).log()
        return found

    def prior(self, settled: Tensor, families: Sequence[Tensor], rows: Tensor) -> Tensor:
        """`[row, cluster]`: a mixture of the mean memberships in each of a node's families, and in its whole level.

        `settled` `[node, cluster]` holds the older nodes' memberships, and zeros for the others. Each of `families`
        `[node]` gives the ancestors on one level, or -1. The mixture's weights are those that best predict each older
        node from its siblings, by EM, so a key counts as far as it tells shapes apart.
        """
        usual, older = settled.sum(0) / settled.sum(), settled.any(1)
        guesses, fits = [usual.expand(len(rows), -1)], [settled[older] @ usual]
        for family in families:
            totals = settled.new_zeros(int(family.max()) + 2, len(usual)).index_add_(0, family + 1, settled)
            siblings = (totals[family + 1] - settled) * (family >= 0)[:, None] + usual
            siblings = siblings / siblings.sum(1, keepdim=True)
            guesses.append(siblings[rows])
            fits.append((siblings * settled).sum(1)[older])
        fit, weights = torch.stack(fits), settled.new_ones(len(fits), 1)
        for _ in range(self.rounds):
            weights = (weights * fit / (weights * fit).sum(0)).mean(1, keepdim=True)
        return (weights[..., None] * torch.stack(guesses)).sum(0)
