"""What parents inherit from the effects and events of their bottom series."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.blend.family import Family


class Inheritance:
    """Sums `[upper, time]` over the bottom series, which arrive in `blocks`."""

    def __init__(self, family: Family, blocks: list[slice], like: Tensor, length: int) -> None:
        self._above = {rows.start: family.above(rows) for rows in blocks}
        self.usual, self.affected, self.made_up, self.joined = (
            like.new_zeros(family.n_upper, length) for _ in range(4)
        )

    def add(self, rows: slice, level: Tensor, share: Tensor, season: Tensor, effect: Tensor) -> None:
        """`share` `[row, time]` is how much of its `level` each series had: none before its launch or after its end."""
        touched, upper = self._above[rows.start]
        present = level * share
        usual = present * season
        self.usual.index_add_(0, touched, upper(usual))
        self.affected.index_add_(0, touched, upper(usual * effect))
        self.made_up.index_add_(0, touched, upper(present))
        if not torch.equal(share[:, 1:], share[:, :-1]):
            self.joined.index_add_(0, touched, upper(level * pad(share.diff(), (1, 0))))

    def effect(self, rows: slice) -> Tensor:
        """Of the parents `rows`: the children's effects, weighted by what each would sell without them."""
        usual = self.usual[rows]
        return torch.where(usual > 0, self.affected[rows] / usual.clamp(min=1e-300), 1.0)

    def chain(self, rows: slice, stop: int) -> Tensor:
        """The product of the steps in each parent's make-up after each date, of those before column `stop`."""
        dates = self.joined[rows, :stop].any(0).nonzero()[:, 0]
        after = self.made_up[rows, dates]
        before = after - self.joined[rows, dates]
        both = (before > 1e-9 * after) & (after > 0)
        steps = before.where(both, 1.0) / after.where(both, 1.0)
        later = torch.searchsorted(dates, torch.arange(self.usual.shape[1], device=dates.device), right=True)
        return pad(steps.flip(1).cumprod(1).flip(1), (0, 1), value=1.0)[:, later]
