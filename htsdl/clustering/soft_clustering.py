"""The multilevel objective as a layer, whose barycenters are parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from htsdl.clustering.levelwise import Levelwise, Nodes
from htsdl.clustering.multilevel import Multilevel
from htsdl.clustering.solvers.measures import measures
from htsdl.clustering.solvers.membership import memberships
from htsdl.clustering.solvers.series import Divergence, Series
from htsdl.clustering.solvers.transport import entropic_wasserstein


class SoftLevel(NamedTuple):
    """One level's result, in float64.

    `memberships` `[node, cluster]` are Eq. 7, for mixing forecasts. `cost` `[node]` is the distance to the nearest
    centre, whose mean is the level's term of Eq. 6. Where centres are measures, `spread` `[node]` is the divergence
    of a node's own series from its cluster's barycenter, which line 13 of Algorithm 1 lowers; elsewhere it is zero.
    `shares` `[node, cluster]` is what each node adds to its parent's measure.
    """

    memberships: Tensor
    cost: Tensor
    spread: Tensor
    shares: Tensor


class SoftClusters(nn.Module):
    """One level's clusters: `barycenters` `[cluster, time]` and, above the bottom, `atoms` `[cluster, atom, time]`.

    `blur` is the weight of the entropy in the transport, in units of the divergence. A parent's measure counts its
    children by Eq. 7 at `measure_fuzziness`: nearer one is nearer the hard counts of Eq. 4, with rougher gradients.
    """

    def __init__(
        self,
        barycenters: Tensor,
        atoms: Tensor | None = None,
        gamma: float = 1.0,
        band: int | None = None,
        fuzziness: float = 1.5,
        measure_fuzziness: float = 1.25,
        blur: float = 1.0,
    ) -> None:
        super().__init__()
        self.barycenters = nn.Parameter(barycenters.detach().clone())
        self.atoms = None if atoms is None else nn.Parameter(atoms.detach().clone())
        self.divergence = Divergence(gamma, band)
        self.fuzziness, self.measure_fuzziness, self.blur = fuzziness, measure_fuzziness, blur

    def forward(
        self, series: Series | Tensor, masses: Tensor | None = None, support: Tensor | None = None
    ) -> SoftLevel:
        """For `series` `[node, time]` and, above the bottom, their `masses` `[node, source]` on `support`."""
        series = Series.whole(series) if isinstance(series, Tensor) else series
        values = series.values.to(torch.promote_types(series.values.dtype, torch.float32))
        with torch.autocast(values.device.type, enabled=False):
            distances = divergences = self.divergence.pairwise(Series(values, series.lengths), self.barycenters)
            spread = divergences.new_zeros(len(series))
            if self.atoms is not None and masses is not None and support is not None:
                distances = entropic_wasserstein(masses, self.divergence.to_atoms(support, self.atoms), self.blur)
                spread = divergences.gather(1, distances.argmin(1, keepdim=True))[:, 0]
            shares = memberships(distances, self.measure_fuzziness)
            return SoftLevel(memberships(divergences, self.fuzziness), distances.min(1).values, spread, shares)


class SoftClustering(nn.Module):
    """The `SoftClusters` of every clustered level, by the level's index.

    Eq. 6 of Han et al., Efficient Forecasting of Large Scale Hierarchical Time Series via Multilevel Clustering, with
    soft memberships and entropic transport, so that it has gradients for the barycenters, the atoms and the series.

        layer = SoftClustering.of(clusterer)            # any fitted clusterer, as a start
        nodes = clusterer.nodes(panel.until(origin))    # scaled windows, from before the origin only
        levels = layer(nodes)                           # {level: SoftLevel}
        loss = layer.objective(nodes, levels)
        layer.write_to(clusterer)                       # after training
    """

    def __init__(self, levels: dict[int, SoftClusters]) -> None:
        super().__init__()
        self.levels = nn.ModuleDict({str(level): clusters for level, clusters in levels.items()})

    @classmethod
    def of(cls, clusterer: Levelwise, blur: float = 0.05, measure_fuzziness: float = 1.25) -> SoftClustering:
        """Start from a fitted clusterer. Here `blur` is a share of each level's mean ground cost."""
        levels = {}
        for level, means in enumerate(clusterer.barycenters_):
            if means is None:
                continue
            atoms, unit = clusterer.centres_[level] if isinstance(clusterer, Multilevel) else None, 1.0
            if atoms is not None and (child := clusterer.children_[level]) is not None:
                unit = float(clusterer.divergence.to_atoms(clusterer.barycenters_[child], atoms).mean()) or 1.0
            options = clusterer.gamma, clusterer.band_, clusterer.fuzziness, measure_fuzziness, blur * unit
            levels[level] = SoftClusters(means, atoms, *options)
        return cls(levels)

    def at(self, level: int) -> SoftClusters:
        clusters = self.levels[str(level)]
        if not isinstance(clusters, SoftClusters):
            raise TypeError(f"Level {level} holds a {type(clusters).__name__}, not SoftClusters.")
        return clusters

    def forward(self, levels: Sequence[Nodes], hold_measures: bool = False) -> dict[int, SoftLevel]:
        """`levels` come finest first. With `hold_measures`, no gradient passes through the children's shares."""
        results: dict[int, SoftLevel] = {}
        for nodes in levels:
            masses = support = None
            if (child := nodes.child) is not None:
                shares = results[child.level].shares * child.observed[:, None]
                shares = shares.detach() if hold_measures else shares
                masses, below = measures(shares, nodes.parents, len(nodes.series)), self.at(child.level)
                # Eq. 6 would draw an upper level's barycenters together, as it has no term that holds them in place.
                support = below.barycenters if below.atoms is None else below.barycenters.detach()
            results[nodes.level] = self.at(nodes.level)(nodes.series, masses, support)
        return results

    @staticmethod
    def objective(levels: Sequence[Nodes], results: dict[int, SoftLevel], spread: bool = True) -> Tensor:
        """Eq. 6 over the nodes that have data; with `spread`, plus the term that trains the upper barycenters."""
        total = torch.zeros((), dtype=torch.float64)
        for nodes in levels:
            terms = results[nodes.level].cost + spread * results[nodes.level].spread
            total = total + (terms * nodes.observed).sum() / nodes.observed.sum().clamp(min=1)
        return total

    def write_to(self, clusterer: Levelwise) -> None:
        """Make the clusterer that this layer started from assign by the trained barycenters and atoms."""
        for level in map(int, self.levels):
            clusters = self.at(level)
            clusterer.barycenters_[level] = clusters.barycenters.detach().clone()
            if clusters.atoms is not None:
                clusterer.centres_[level] = clusters.atoms.detach().clone()
