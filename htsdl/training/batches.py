"""Batches that depend on the seed and the step alone, split over ranks.

So any number of processes follows the same gradients, and a resumed run sees what the killed one would have seen.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

# Past this many examples a shuffle costs more than it gives, and batches are drawn with replacement.
_LARGEST_SHUFFLE = 1 << 22


class Examples(Protocol):
    """A tensor, a `TensorDataset`, or anything else that builds a batch from a tensor of positions."""

    def __len__(self) -> int: ...

    def __getitem__(self, positions: Tensor, /) -> Any: ...


class Shard(NamedTuple):
    """One rank's part of a batch. Summed over ranks, `weight` times the summed losses is the mean loss."""

    batch: Any
    weight: float
    size: int = 1


class Batches(torch.utils.data.Dataset[Shard]):
    """Shuffled passes over `examples` without end, or one pass in order if there is no `seed`."""

    def __init__(self, examples: Examples, size: int, rank: int, world_size: int, seed: int | None = None) -> None:
        self.examples, self.size, self.seed = examples, min(size, len(examples)), seed
        self.rank, self.world_size = rank, world_size
        self._orders: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        """The batches in one pass."""
        return -(-len(self.examples) // self.size)

    def __getitem__(self, step: int) -> Shard:
        positions = torch.from_numpy(self._positions(step))
        own = positions[self.rank :: self.world_size].contiguous()
        if not len(own):
            # An idle rank must still join the all-reduce, so it computes an example that counts for nothing.
            return Shard(self.examples[positions[:1]], 0.0)
        return Shard(self.examples[own], 1 / (len(self.examples) if self.seed is None else self.size), len(own))

    def _positions(self, step: int) -> np.ndarray:
        count, first = len(self.examples), step * self.size
        if self.seed is None:
            return np.arange(first, min(first + self.size, count))
        if count == self.size:
            return np.arange(count)
        if count > _LARGEST_SHUFFLE:
            return np.random.default_rng([self.seed, step]).integers(count, size=self.size)
        lap, offset = divmod(first, count)
        self._orders = {
            each: self._orders[each]
            if each in self._orders
            else np.random.default_rng([self.seed, each]).permutation(count)
            for each in (lap, lap + 1)
        }
        head = self._orders[lap][offset : offset + self.size]
        return np.concatenate([head, self._orders[lap + 1][: self.size - len(head)]])
