"""Data loaders over examples that are cut a batch at a time."""

from __future__ import annotations

import multiprocessing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler
from torch.utils.data._utils.collate import default_collate_fn_map

from htsdl.training.batches import Batches, Examples, Shard


@dataclass(frozen=True)
class Example:
    """One position of `examples`. PyTorch's default collation cuts a list of these as one batch."""

    examples: Examples
    position: int


def _collate(batch: list[Example], **_: Any) -> Any:
    return batch[0].examples[torch.tensor([each.position for each in batch])]


# This table is what the documentation of `default_collate` gives for adding a type.
default_collate_fn_map[Example] = _collate


class ExampleSet(Dataset[Any]):
    """`examples` as a data set for any `DataLoader`."""

    def __init__(self, examples: Examples) -> None:
        self.examples = examples

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, key: int | Shard) -> Example | Shard:
        if isinstance(key, Shard):
            return key._replace(batch=self.examples[key.batch])
        return Example(self.examples, range(len(self))[key])


class _Positions:
    """Examples that are their own positions."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, positions: torch.Tensor) -> torch.Tensor:
        return positions


class _Steps(DistributedSampler[Shard]):
    """`length` of `batches`, from wherever `start` says that training stands. Lightning shards it no further."""

    def __init__(self, batches: Batches, length: int, start: Callable[[], int]) -> None:
        super().__init__(batches, batches.world_size, batches.rank)
        self.batches, self.length, self.start = batches, length, start

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Shard]:
        first = self.start()
        return (self.batches[step] for step in range(first, first + self.length))


def loader(
    examples: Examples,
    size: int,
    place: tuple[int, int],
    workers: int = 0,
    seed: int | None = None,
    steps: int | None = None,
    start: Callable[[], int] = int,
) -> DataLoader[Any]:
    """The shards for `place`, a rank and the number of ranks, of batches of `size` examples.

    With a `seed`, an epoch is `steps` shuffled batches from step `start()` on. Without, it is one pass in order.
    """
    batches = Batches(_Positions(len(examples)), size, *place, seed)
    # Inside a joblib worker the default start method is one that a DataLoader cannot use.
    method = "fork" if "fork" in multiprocessing.get_all_start_methods() else "spawn"
    return DataLoader(
        ExampleSet(examples),
        batch_size=None,
        sampler=_Steps(batches, steps or len(batches), start),
        collate_fn=_unchanged,
        num_workers=workers,
        multiprocessing_context=method if workers else None,
    )


def _unchanged(shard: Any) -> Any:
    return shard
