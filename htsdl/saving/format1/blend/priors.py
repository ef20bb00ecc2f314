"""What a series borrows from its cluster and its level.

Every weight in the default model is a function of sums over a series' own one-sided errors. A prior is the same sum,
averaged over a group for one observation. Adding some observations' worth of it shrinks the series toward its group,
strongly where its own history is short and hardly at all where it is long.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Priors:
    """The priors of one batch. `tables` holds each group's sums by name.

    `memberships` is `[series, group]` and `group_level` `[group]`. With `guided`, the batch's first rows are the
    groups' own mean series, which guide their members and are no evidence themselves.
    """

    memberships: Tensor
    group_level: Tensor
    tables: dict[str, Tensor]
    guided: bool

    def guide(self, values: Tensor) -> Tensor:
        """`[series, ...]`: each series' mix of the rows of the group means."""
        return (self.memberships @ values[: len(self.group_level)].flatten(1)).unflatten(1, values.shape[1:])

    def per_observation(self, name: str, sums: Tensor) -> Tensor:
        """The prior for `sums` `[series, ...]`."""
        table = self.tables.get(name)
        if table is None or table.shape[1] != sums[0].numel() + 1:
            # A longer history can bring in a cycle that the fit never saw.
            return torch.zeros_like(sums)
        mixed = self.memberships @ table.to(sums.device)
        return (mixed[:, :-1] / mixed[:, -1:].clamp(min=1e-9)).reshape(sums.shape)
