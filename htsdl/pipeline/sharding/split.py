"""Which owners share a shard, and how the shards' rows go back into place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.data.panel import Panel
from htsdl.hierarchy.hierarchy import Hierarchy

MOST_CELLS = 2**21
"""Nodes times dates in a shard. It is as many as the default forecaster learns its priors from."""
LEAST_SERIES, LEAST_OWNERS = 2000, 32
"""What a shard keeps, however long its series, to have enough to pool."""


def shard_count(panel: Panel) -> int:
    """A power of two, which most numbers of ranks divide. It depends on the data alone."""
    hierarchy, count = panel.hierarchy, 1
    most = min(hierarchy.n_bottom // LEAST_SERIES, (int(hierarchy.owner.max()) + 1) // LEAST_OWNERS)
    while hierarchy.n_nodes * panel.length > count * MOST_CELLS and 2 * count <= most:
        count *= 2
    return count


def owners_of(hierarchy: Hierarchy) -> np.ndarray:
    """`[owner]`: their names."""
    return np.asarray(hierarchy.nodes[hierarchy.per].unique().astype(str), dtype=object)


def deal(sizes: np.ndarray, count: int) -> np.ndarray:
    """`[owner]`: shards, dealt to and fro from the largest owner down, so that each is a like sample of them all."""
    lap, place = np.divmod(np.argsort(-sizes, kind="stable").argsort(), count)
    return np.where(lap % 2, count - 1 - place, place)


@dataclass(frozen=True, eq=False)
class Split:
    """The ascending `nodes` of each shard that has any."""

    hierarchy: Hierarchy
    nodes: dict[int, np.ndarray]

    @classmethod
    def of(cls, hierarchy: Hierarchy, known: np.ndarray, shards: np.ndarray) -> Split:
        """The `known` owners keep their `shards`, and the others are dealt to those."""
        shard = np.append(shards, -1)[pd.Index(known).get_indexer(owners_of(hierarchy))]
        shard[shard < 0] = deal(np.bincount(hierarchy.owner)[shard < 0], int(shards.max()) + 1)
        shard = shard[hierarchy.owner]
        nodes = np.split(np.argsort(shard, kind="stable"), np.bincount(shard).cumsum()[:-1])
        return cls(hierarchy, {k: own for k, own in enumerate(nodes) if len(own)})

    def places(self, rows: slice = slice(None)) -> list[np.ndarray]:
        """Each shard's nodes among `rows`, such as a level's, counted from the first of those."""
        first, stop, _ = rows.indices(self.hierarchy.n_nodes)
        return [own[slice(*own.searchsorted([first, stop]))] - first for own in self.nodes.values()]

    def joined(
        self, parts: Sequence[Tensor | None], rows: slice = slice(None), axis: int = 0, absent: float = 0.0
    ) -> Tensor:
        """All `rows` along `axis`, from each shard's own. A part that is None is `absent`, but not all may be."""
        first = next(part for part in parts if part is not None)
        count = len(range(self.hierarchy.n_nodes)[rows])
        whole = first.new_full((*first.shape[:axis], count, *first.shape[axis + 1 :]), absent)
        for place, part in zip(self.places(rows), parts, strict=True):
            if part is not None:
                whole.index_copy_(axis, torch.from_numpy(place), part)
        return whole

    def joined_if_any(self, parts: Sequence[Tensor | None], axis: int = 0) -> Tensor | None:
        return self.joined(parts, axis=axis) if any(part is not None for part in parts) else None
