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
from htsdl.runtime.placement import accelerated, moved
from htsdl.softdtw.blocks import Block, pairwise_blocks


class SoftLevel(NamedTuple):
    """One level's result, in float64.

    Attributes:
        memberships: `[node, cluster]`, for mixing forecasts.
        cost: `[node]`: the distance to the nearest centre, whose mean is the level's term of the objective.
        spread: `[node]`: where centres are measures, the divergence of a node's own series from its cluster's
            barycenter. Elsewhere it is zero.
        shares: `[node, cluster]`: what each node adds to its parent's measure.
    """

    memberships: Tensor
    cost: Tensor
    spread: Tensor
    shares: Tensor


class SoftClusters(nn.Module):
    """One level's clusters, as parameters.

    Args:
        barycenters: `[cluster, time]`.
        atoms: Above the bottom, the centres' supports `[cluster, atom, time]`.
        gamma: The smoothing, above 0, in the squared units of the series. Small values approach DTW.
        band: How many steps a path may warp; the work shrinks in proportion. 0 allows none, and None any.
        fuzziness: Memberships are in proportion to `divergence ^ (-2 / (fuzziness - 1))`.
        measure_fuzziness: The fuzziness by which a parent's measure counts its children. Nearer one is nearer hard
            counts, with rougher gradients.
        blur: The weight of the entropy in the transport, in units of the divergence.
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
        self.barycenters = _parameter(barycenters)
        self.atoms = None if atoms is None else _parameter(atoms)
        self.divergence = Divergence(gamma, band)
        self.fuzziness, self.measure_fuzziness, self.blur = fuzziness, measure_fuzziness, blur

    def forward(
        self, series: Series | Tensor, masses: Tensor | None = None, support: Tensor | None = None
    ) -> SoftLevel:
        """The memberships and costs of one level's nodes.

        Args:
            series: `[node, time]`.
            masses: Above the bottom, each node's measure `[node, source]`.
            support: `[source, time]`: the series on which those masses lie.
        """
        series = Series.whole(series) if isinstance(series, Tensor) else series
        values = series.values.to(torch.promote_types(series.values.dtype, torch.float32))
        with torch.autocast(values.device.type, enabled=False):
            divergences = self.divergence.pairwise(Series(values, series.lengths), self.barycenters)
            if self.atoms is None or masses is None or support is None:
                return self.soften(divergences)
            return self.soften(divergences, masses, self.divergence.to_atoms(support, self.atoms))

    def soften(self, divergences: Tensor, masses: Tensor | None = None, ground: Tensor | None = None) -> SoftLevel:
        """From `divergences` `[node, cluster]` and, above the bottom, the `ground` cost `[cluster, source, atom]`."""
        distances, spread = divergences, divergences.new_zeros(len(divergences))
        if masses is not None and ground is not None:
            distances = entropic_wasserstein(masses, ground, self.blur)
            spread = divergences.gather(1, distances.argmin(1, keepdim=True))[:, 0]
        shares = memberships(distances, self.measure_fuzziness)
        return SoftLevel(memberships(divergences, self.fuzziness), distances.min(1).values, spread, shares)


class SoftClustering(nn.Module):
    """The `SoftClusters` of every clustered level, by the level's index.

    Its objective is Eq. 6 of Han et al., Efficient Forecasting of Large Scale Hierarchical Time Series via
    Multilevel Clustering: the sum over levels of the nodes' mean distance to their nearest centre. Memberships are
    soft and transport is entropic, so it has gradients for the barycenters, the atoms and the series.

        layer = SoftClustering.of(clusterer)            # any fitted clusterer, as a start
        nodes = clusterer.nodes(panel.until(origin))    # scaled windows, from before the origin only
        levels = layer(nodes)                           # {level: SoftLevel}
        loss = layer.objective(nodes, levels)
        layer.write_to(clusterer)                       # after training

    Args:
        levels: Each level's clusters.
    """

    def __init__(self, levels: dict[int, SoftClusters]) -> None:
        super().__init__()
        self.levels = nn.ModuleDict({str(level): clusters for level, clusters in levels.items()})

    @classmethod
    def of(cls, clusterer: Levelwise, blur: float = 0.05, measure_fuzziness: float = 1.25) -> SoftClustering:
        """Start from a fitted clusterer.

        Args:
            clusterer: A fitted `Levelwise`, or any of its subclasses.
            blur: The weight of the entropy in the transport, as a share of each level's mean ground cost.
            measure_fuzziness: The fuzziness by which a parent's measure counts its children. Nearer one is nearer hard
                counts, with rougher gradients.
        """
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
        """Each level's `SoftLevel`, by its index.

        Args:
            levels: What the clusterer's `nodes` gives, finest first.
            hold_measures: Whether to stop gradients at the children's shares.
        """
        results: dict[int, SoftLevel] = {}
        for nodes in levels:
            masses = support = None
            if (child := nodes.child) is not None:
                masses, below = _masses(nodes, child, results), self.at(child.level)
                masses = masses.detach() if hold_measures else masses
                # Eq. 6 would draw an upper level's barycenters together, as it has no term that holds them in place.
                support = below.barycenters if below.atoms is None else below.barycenters.detach()
            results[nodes.level] = self.at(nodes.level)(nodes.series, masses, support)
        return results

    def together(self, origins: Sequence[Sequence[Nodes]]) -> list[dict[int, SoftLevel]]:
        """`forward` for the levels at each of several origins, with one soft-DTW sweep for them all.

        The rest is float64 and runs where the series are, which need not be where the barycenters are.
        """
        if not origins[0]:
            return [{} for _ in origins]
        names, weights = zip(*self.levels.named_parameters())
        local, blocks = dict(zip(names, moved(weights, origins[0][0].observed.device))), {}
        for index, levels in enumerate(origins):
            for nodes in levels:
                level, child = nodes.level, nodes.child
                blocks[level, index] = Block(nodes.series.values, nodes.series.lengths, local[f"{level}.barycenters"])
                if child is not None and f"{level}.atoms" in local:
                    support = local[f"{child.level}.barycenters"]
                    whole = Series.whole(support.detach() if f"{child.level}.atoms" in local else support)
                    blocks[level, -1] = Block(whole.values, whole.lengths, local[f"{level}.atoms"].flatten(0, 1))
        divergence = self.at(origins[0][0].level).divergence
        with torch.autocast("cpu", enabled=False), accelerated(weights[0].device):
            swept = pairwise_blocks(list(blocks.values()), divergence.gamma, divergence.band)
        found = {key: each.clamp(min=0) for key, each in zip(blocks, swept)}
        results: list[dict[int, SoftLevel]] = [{} for _ in origins]
        for index, (levels, result) in enumerate(zip(origins, results)):
            for nodes in levels:
                masses, ground = None, found.get((nodes.level, -1))
                if ground is not None and nodes.child is not None:
                    masses = _masses(nodes, nodes.child, result)
                    ground = ground.unflatten(1, local[f"{nodes.level}.atoms"].shape[:2]).transpose(0, 1)
                result[nodes.level] = self.at(nodes.level).soften(found[nodes.level, index], masses, ground)
        return results

    @staticmethod
    def objective(levels: Sequence[Nodes], results: dict[int, SoftLevel], spread: bool = True) -> Tensor:
        """The sum over levels of the mean `cost` of the nodes that have data.

        Args:
            levels: What the clusterer's `nodes` gives, finest first.
            results: What the layer gave for them.
            spread: Whether to add the term that trains the upper barycenters.
        """
        total = torch.zeros((), dtype=torch.float64)
        for nodes in levels:
            terms = results[nodes.level].cost + spread * results[nodes.level].spread
            total = total + (terms * nodes.observed).sum() / nodes.observed.sum().clamp(min=1)
        return total

    def write_to(self, clusterer: Levelwise, device: torch.device | None = None) -> None:
        """Make the clusterer that this layer started from assign by the trained barycenters and atoms.

        Args:
            clusterer: A fitted `Levelwise`, or any of its subclasses.
            device: Where to put them.
        """
        for level in map(int, self.levels):
            clusters = self.at(level)
            clusterer.barycenters_[level] = clusters.barycenters.detach().to(device, copy=True)
            if clusters.atoms is not None:
                clusterer.centres_[level] = clusters.atoms.detach().to(device, copy=True)


def _parameter(values: Tensor) -> nn.Parameter:
    # DDP warns of a slice's strides, which a plain clone would keep.
    return nn.Parameter(values.detach().clone(memory_format=torch.contiguous_format))


def _masses(nodes: Nodes, child: Nodes, results: dict[int, SoftLevel]) -> Tensor:
    return measures(results[child.level].shares * child.observed[:, None], nodes.parents, len(nodes.series))
