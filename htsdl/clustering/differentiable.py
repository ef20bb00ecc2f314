"""Clustering all levels at once, by gradient descent on mini-batches."""

from copy import copy
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from htsdl.clustering.levelwise import Levelwise, Nodes
from htsdl.clustering.multilevel import Multilevel
from htsdl.clustering.soft_clustering import SoftClustering, SoftLevel
from htsdl.clustering.solvers.lloyd import Partition, Space, refine, seed_centres
from htsdl.clustering.solvers.series import Series
from htsdl.data.panel import Panel
from htsdl.options import check_count, check_number
from htsdl.runtime.settings import Runtime
from htsdl.training.train import Schedule, train

_VALIDATION_EXAMPLES = 512


@dataclass
class Differentiable(Multilevel):
    """Train a `SoftClustering` under Lightning, from seeds, and then merge and remove clusters.

    The other options are those of `Multilevel`.

    Args:
        steps: Steps of training; `trainer.max_steps` if fewer.
        batch_size: Nodes of each level in a step.
        learning_rate: Relative to the series' spread.
        warm_iter: Iterations of k-means before training.
        max_children: The most children that a node's measure counts in a batch.
        blur: The weight of the entropy in the transport, as a share of each level's mean ground cost.
        measure_fuzziness: The fuzziness by which a parent's measure counts its children. Nearer one is nearer hard
            counts, with rougher gradients.
    """

    steps: int = 200
    batch_size: int = 128
    learning_rate: float = 0.2
    warm_iter: int = 0
    max_children: int = 32
    blur: float = 0.05
    measure_fuzziness: float = 1.01

    history_: list[tuple[int, float]] = field(init=False, default_factory=list, repr=False)
    _trained: bool = field(init=False, default=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("steps", 1), ("batch_size", 1), ("warm_iter", 0), ("max_children", 1)):
            check_count(f"clusterer.{name}", getattr(self, name), least)
        for name, bound in (("learning_rate", 0), ("blur", 0), ("measure_fuzziness", 1)):
            check_number(f"clusterer.{name}", getattr(self, name), bound)

    def start(self, panel: Panel, runtime: Runtime) -> None:
        """Seed the barycenters, and leave their training to the caller."""
        self._trained = False
        self._lay_out(panel)
        super()._fit(self.nodes(panel), runtime)

    def objective(self, fitted: Levelwise) -> "Objective":
        """The network that trains the barycenters of `fitted` by these options."""
        return Objective(SoftClustering.of(fitted, self.blur, self.measure_fuzziness))

    def examples(self, fitted: Levelwise, levels: list[Nodes], seed: int) -> tuple["NodeBatches", "NodeBatches"]:
        """Those to train on, and the few of them to validate on."""
        rng = np.random.default_rng(seed % 2**64)
        examples = NodeBatches(levels, [fitted._sample(nodes, rng) for nodes in levels], self.max_children, rng)
        return examples, examples.first(_VALIDATION_EXAMPLES)

    def schedule(self, fitted: Levelwise) -> Schedule:
        finest = next(each for each in reversed(fitted.barycenters_) if each is not None)
        spread = float(finest.std(correction=0)) or 1.0
        rate, clip = self.learning_rate * spread, 100 * spread
        return Schedule(self.batch_size, rate, 0.0, self.steps, 20, clip=clip, average=0.9, time_share=0.5)

    def _fit(self, levels: list[Nodes], runtime: Runtime) -> None:
        self._trained = False
        super()._fit(levels, runtime)
        if not levels:
            return
        network, examples = self.objective(self), self.examples(self, levels, runtime.seed)
        module = "ClusteringModule", {"clusterer": self}
        self.history_ = train(network, *examples, runtime, self.schedule(self), "clustering", *module).validation
        network.layer.write_to(self)
        self._trained = True
        super()._fit(levels, runtime)

    def _partition(self, space: Space, rng: np.random.Generator, level: int) -> Partition:
        if not self._trained:
            return refine(space, seed_centres(space, self._count(space), rng), self.warm_iter, self.tol)
        trained = self.barycenters_[level] if self.centres_[level] is None else self.centres_[level]
        return self._pruned(space, refine(space, trained, 0, self.tol))

    def _keep(self, nodes: Nodes, rows: Tensor, labels: Tensor, partition: Partition) -> None:
        if self._trained and len(partition.centres) == len(self.barycenters_[nodes.level]):
            # The atoms of the level above were trained on these very barycenters.
            self.objective_[nodes.level] = partition.objective
        else:
            super()._keep(nodes, rows, labels, partition)


class NodeBatches:
    """Example i holds one of the `samples` of every level, with the nodes below on which its measure rests.

    A batch is a dict of tensors by level, so that Lightning can move it. Smaller levels repeat, with weights that make
    the mean over all examples the mean over each level.
    """

    def __init__(self, levels: list[Nodes], samples: list[Tensor], max_children: int, rng: np.random.Generator) -> None:
        count = self.count = max(len(rows) for rows in samples)
        self.levels: dict[int, dict[str, Tensor]] = {}
        for nodes, rows in zip(levels, samples):
            laps = torch.arange(count, device=rows.device) % len(rows)
            self.levels[nodes.level] = {
                "values": nodes.series.values,
                "lengths": nodes.series.lengths,
                "rows": rows[torch.from_numpy(rng.permutation(len(rows)))][laps],
                "weights": count / len(rows) / laps.bincount()[laps].double(),
            }
            if nodes.child is not None:
                children = _some_children(nodes, nodes.child, max_children, rng)
                self.levels[nodes.level] |= {"child": torch.tensor(nodes.child.level), "children": children}

    @staticmethod
    def whole(levels: list[Nodes]) -> dict[int, dict[str, Tensor]]:
        """One batch that holds every node in its order, to assign and not to train on."""
        return {nodes.level: {"values": nodes.series.values, "lengths": nodes.series.lengths} for nodes in levels}

    def first(self, count: int) -> "NodeBatches":
        fewer = copy(self)
        fewer.count = min(count, self.count)
        return fewer

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, positions: Tensor) -> dict[int, dict[str, Tensor]]:
        needed = {level: [each["rows"][positions]] for level, each in self.levels.items()}
        batch, kept = {}, {}
        for level, each in reversed(self.levels.items()):
            kept[level], places = torch.cat(needed[level]).unique(return_inverse=True)
            batch[level] = {name: each[name][kept[level]] for name in ("values", "lengths")}
            batch[level] |= {"examples": places[: len(positions)], "weights": each["weights"][positions]}
            if "child" in each:
                children = each["children"][kept[level]]
                needed[int(each["child"])].append(children[children >= 0])
        for level, each in self.levels.items():
            if "child" in each:
                children, below = each["children"][kept[level]], kept[int(each["child"])]
                parents = torch.full_like(below, -1)
                parents[torch.searchsorted(below, children[children >= 0])] = (children >= 0).nonzero()[:, 0]
                batch[level] |= {"child": each["child"], "parents": parents}
        return dict(reversed(batch.items()))


def _some_children(nodes: Nodes, child: Nodes, limit: int, rng: np.random.Generator) -> Tensor:
    """`[node, limit or fewer]`: a random choice of each node's children that have data, padded with -1."""
    rows = (child.observed & (nodes.parents >= 0)).nonzero()[:, 0]
    rows = rows[torch.from_numpy(rng.permutation(len(rows)))]
    parents, order = nodes.parents[rows].sort(stable=True)
    place = torch.arange(len(rows), device=rows.device) - torch.searchsorted(parents, parents)
    taken = place < limit
    children = rows.new_full((len(nodes.series), len(place[taken].unique())), -1)
    return children.index_put_((parents[taken], place[taken]), rows[order][taken])


class Objective(nn.Module):
    """Eq. 6 on the batches of `NodeBatches`."""

    def __init__(self, layer: SoftClustering) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, batch: dict[int, dict[str, Tensor]]) -> dict[int, SoftLevel]:
        levels: dict[int, Nodes] = {}
        for level, each in batch.items():
            nodes = levels[level] = Nodes(level, Series(each["values"], each["lengths"]), each["lengths"] > 0)
            if "child" in each:
                nodes.child, nodes.parents = levels[int(each["child"])], each["parents"]
        # Nearly hard shares have rare, huge gradients, and the hard objective that they stand for has none.
        return self.layer(list(levels.values()), hold_measures=True)

    def loss(self, batch: dict[int, dict[str, Tensor]]) -> dict[str, Tensor]:
        results = self(batch)
        costs, spreads = (
            torch.stack([getattr(results[k], name)[each["examples"]] * each["weights"] for k, each in batch.items()])
            for name in ("cost", "spread")
        )
        by_level = {f"objective_level_{level}": cost for level, cost in zip(batch, costs)}
        return {"loss": (costs + spreads).sum(0), "objective": costs.sum(0), **by_level}
