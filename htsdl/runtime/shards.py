"""Sharing a fit's rows among the ranks of a `torch.distributed` process group."""

from __future__ import annotations

from dataclasses import dataclass

import torch.distributed as dist
from torch import Tensor

from htsdl.runtime.placement import accelerator_for
from htsdl.runtime.ranks import in_group, rank, world_size


@dataclass(frozen=True)
class Shards:
    """Every rank holds all the rows and works on its own run of them, which may be empty.

    Each decision is taken from reduced values, which are the same on all ranks, so all make the same collective calls.
    """

    rank: int = 0
    size: int = 1

    @classmethod
    def of_group(cls) -> Shards:
        """The default process group if one is up, and otherwise this process alone."""
        return cls(rank(), world_size()) if in_group() else cls()

    def rows(self, count: int) -> slice:
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def sum(self, local: Tensor) -> Tensor:
        if self.size == 1:
            return local
        # NCCL reduces only what is on this rank's GPU.
        total = local.contiguous().to(accelerator_for(local), copy=True)
        dist.all_reduce(total)
        return total.to(local.device)

    def agreed(self, value: Tensor) -> Tensor:
        """Rank zero's version of something that all compute, since a GPU's sums differ from one run to the next."""
        return self.sum(value if self.rank == 0 else value.new_zeros(value.shape))

    def gather(self, local: Tensor, count: int) -> Tensor:
        """All `count` rows, from each rank's own."""
        if self.size == 1:
            return local
        whole = local.new_zeros(count, *local.shape[1:])
        whole[self.rows(count)] = local
        return self.sum(whole)
