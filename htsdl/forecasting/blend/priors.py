"""What a series borrows from its cluster, its level and its parents.

The weights of the seasons and the members are functions of sums over a series' own errors. A prior is the same sum,
averaged over a group for one observation. Adding some observations' worth of it shrinks the series toward its group,
strongly where its own history is short and hardly at all where it is long.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from numba import njit
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.runtime.kernels import KERNEL, compiled


@dataclass(frozen=True)
class Groups:
    """The groups of each series' level start at `first` `[series]`, and `weights` `[series, cluster]` are its share
    in each. `level` `[group]` is the level of each group.
    """

    first: Tensor
    weights: Tensor
    level: Tensor

    @classmethod
    def of(cls, level: Tensor, memberships: Sequence[Tensor | None]) -> Groups:
        """From the `level` of each series, and each level's `memberships`. Without any, a level is one group."""
        counts = level.new_tensor([1 if each is None else each.shape[1] for each in memberships])
        level = level.clamp(max=len(counts) - 1)
        weights = torch.zeros(len(level), int(counts.max()), dtype=torch.float64, device=level.device)
        weights[:, 0] = 1
        for k, each in enumerate(memberships):
            if each is not None:
                weights[level == k, : each.shape[1]] = each
        return cls((counts.cumsum(0) - counts)[level], weights, torch.repeat_interleave(counts))

    def memberships(self, rows: Tensor) -> Tensor:
        """`[row, group]`."""
        columns = self.first[rows, None] + torch.arange(self.weights.shape[1], device=rows.device)
        wide = self.weights.new_zeros(len(rows), len(self.level) + self.weights.shape[1])
        return wide.scatter(1, columns, self.weights[rows])[:, : len(self.level)]


class Prior(NamedTuple):
    """`memberships` `[series, group]`, and a `table` of each group's sums, followed by their count."""

    memberships: Tensor
    table: Tensor

    def per_observation(self) -> Tensor:
        """`[series, sum]`."""
        mixed = self.memberships @ self.table
        return mixed[:, :-1] / mixed[:, -1:].clamp(min=1e-9)


@dataclass(frozen=True)
class Priors:
    """The priors of one batch. `tables` holds each group's sums by name; while `learning`, the batch fills it.

    `memberships` is `[series, group]` and `level` `[group]`. The batch begins with the groups' own mean series, which
    guide their members. `parents` `[series, side]` are rows of the batch, and `counted` `[series]` is one for the rows
    that are evidence. `shares` of a prior come from the group, from its level and from all series.
    """

    memberships: Tensor
    level: Tensor
    parents: Tensor
    counted: Tensor
    shares: tuple[float, float, float]
    tables: dict[str, Tensor]
    learning: bool

    def guide(self, values: Tensor) -> Tensor:
        """`[series, ...]`: each series' mix of the rows of the group means."""
        return (self.memberships @ values[: len(self.level)].flatten(1)).unflatten(1, values.shape[1:])

    def leading(self, count: int) -> Priors:
        """For the first `count` rows, whose parents are no longer needed."""
        return replace(
            self, memberships=self.memberships[:count], parents=self.parents[:count, :0], counted=self.counted[:count]
        )

    def of(self, name: str, sums: Tensor, count: Tensor, optional: bool = False) -> Prior | None:
        """The prior for `sums` `[series, ...]`, which were taken over `count` `[series]` observations.

        An `optional` one is None where the fit had no use for it.
        """
        if self.learning:
            members, mixing = self._pooling
            self.tables[name] = mixing @ torch.cat([by_group(members, each.detach()) for each in (sums, count)], 1)
        table = self.tables.get(name)
        if table is None and optional:
            return None
        if table is None or table.shape != (len(self.level), sums[0].numel() + 1):
            raise HtsdlError(f"The model's prior {name!r} does not fit its settings or this data. Fit it again.")
        return Prior(self.memberships, table.to(sums.device))

    def evidence(self, name: str, count: Tensor) -> Tensor:
        """The observations of all series together when the prior `name` was learned, of which each had `count`."""
        if self.learning:
            self.tables[f"{name}/evidence"] = (count * self.counted).sum().detach()
        return self.tables[f"{name}/evidence"].to(count.device)

    def per_observation(self, name: str, sums: Tensor, count: Tensor) -> Tensor:
        """That prior for one observation, in the shape of `sums`."""
        return cast(Prior, self.of(name, sums, count)).per_observation().view(sums.shape)

    @cached_property
    def _pooling(self) -> tuple[Tensor, Tensor]:
        """`[series, group]`, which sums each group's evidence, and `[group, group]`, which mixes those sums."""
        members = (self.memberships * self.counted[:, None]).detach()
        sizes, same_level = members.sum(0)[:, None], (self.level[:, None] == self.level).to(members.dtype)
        pools = torch.eye(len(sizes)).to(members), same_level, torch.ones_like(same_level)
        means = [share * pool / (pool @ sizes).clamp(min=1e-9) for share, pool in zip(self.shares, pools)]
        return members, torch.stack(means).sum(0)


def by_group(memberships: Tensor, values: Tensor) -> Tensor:
    """`[group, column]`: the sums of `values` `[series, ...]` under `memberships` `[series, group]`, mostly zeros."""
    values = values.reshape(len(values), -1)
    if not compiled(memberships, values):
        return memberships.T @ values
    sums = values.new_zeros(memberships.shape[1], values.shape[1])
    _add_by_group(*(each.detach().contiguous().numpy() for each in (memberships, values, sums)))
    return sums


@njit(**KERNEL)
def _add_by_group(memberships: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(values)):
        for group in range(len(sums)):
            share = memberships[i, group]
            if share != 0:
                for k in range(values.shape[1]):
                    sums[group, k] += share * values[i, k]
