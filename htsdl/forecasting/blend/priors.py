"""What a series borrows from its cluster and its level.

Every weight in the default model is a function of sums over a series' own one-sided errors. A prior is the same sum,
averaged over a group for one observation. Adding some observations' worth of it shrinks the series toward its group,
strongly where its own history is short and hardly at all where it is long.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

SHARES = (0.6, 0.25, 0.15)
"""How much of a prior comes from the group, from its level and from all series."""


@dataclass(frozen=True)
class Priors:
    """The priors of one batch. `tables` holds each group's sums by name; while `learning`, the batch fills it.

    `memberships` is `[series, group]` and `group_level` `[group]`. With `guided`, the batch's first rows are the
    groups' own mean series, which guide their members and are no evidence themselves.
    """

    memberships: Tensor
    group_level: Tensor
    tables: dict[str, Tensor]
    learning: bool
    guided: bool

    def guide(self, values: Tensor) -> Tensor:
        """`[series, ...]`: each series' mix of the rows of the group means."""
        return (self.memberships @ values[: len(self.group_level)].flatten(1)).unflatten(1, values.shape[1:])

    def per_observation(self, name: str, sums: Tensor, count: Tensor) -> Tensor:
        """The prior for `sums` `[series, ...]`, which were taken over `count` `[series]` observations."""
        if self.learning:
            self.tables[name] = self._pooled(torch.cat([sums.flatten(1), count[:, None]], 1))
        table = self.tables.get(name)
        if table is None or table.shape[1] != sums[0].numel() + 1:
            # A longer history can bring in a cycle that the fit never saw.
            return torch.zeros_like(sums)
        mixed = self.memberships @ table.to(sums.device)
        return (mixed[:, :-1] / mixed[:, -1:].clamp(min=1e-9)).reshape(sums.shape)

    def _pooled(self, sums: Tensor) -> Tensor:
        first = len(self.group_level) if self.guided else 0
        totals, sizes = self.memberships[first:].T @ sums[first:], self.memberships[first:].sum(0)[:, None]
        same_level = (self.group_level[:, None] == self.group_level).to(sums.dtype)
        pools = torch.eye(len(sizes), dtype=sums.dtype, device=sums.device), same_level, torch.ones_like(same_level)
        return torch.stack(
            [s * (pool @ totals) / (pool @ sizes).clamp(min=1e-9) for s, pool in zip(SHARES, pools)]
        ).sum(0)
