"""What parents inherit from the effects and events of their bottom series."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.blend.family import Family
from htsdl.forecasting.blend.kernels import restating as kernel
from htsdl.forecasting.blend.restating.dividing import Levels
from htsdl.hierarchy.sparse import SparseMap
from htsdl.runtime.kernels import blank, compiled, launch


class Inheritance:
    """`sums` `[4, upper, time]` over the bottom series, which arrive in blocks.

    They are of the usual values, of those under the effects, of the levels, and of the steps in the levels' shares.
    """

    def __init__(self, family: Family, like: Tensor, length: int) -> None:
        self.above, self.sums = family.by_bottom, like.new_zeros(4, family.n_upper, length)

    def add(self, rows: slice, levels: Levels, season: Tensor) -> None:
        given, above = (levels.level, levels.share, season, levels.effect), self.above
        if compiled(self.sums, *given):
            arrays = (each.detach().contiguous().numpy() for each in (*given, self.sums))
            kernel.hand_up(above.indptr[rows.start : rows.stop + 1], above.indices, above.data, *arrays)
            return
        present, joined = levels.level * levels.share, levels.level * pad(levels.share.diff(), (1, 0))
        terms = torch.stack([present * season, present * season * levels.effect, present, joined])
        touched = torch.from_numpy(above[:, rows].indices).long().unique()
        self.sums.index_add_(1, touched.to(terms.device), SparseMap(above[:, rows][touched.numpy()])(terms))

    def factors(self, rows: slice, stop: int) -> tuple[Tensor, Tensor]:
        """Of the parents `rows`: the children's effects, weighted by what each would sell without them.

        Then the same times the steps in each parent's make-up after each date, of those before column `stop`.
        """
        if compiled(self.sums):
            out = blank(2, *self.sums[0, rows].shape)
            launch(kernel.inherited, out.shape[1], out.numel() // 32, self.sums, rows.start, stop, out)
            return out[0], out[1]
        usual, affected, after, joined = self.sums[:, rows]
        effect, before = torch.where(usual > 0, affected / usual.clamp(min=1e-300), 1.0), after - joined
        both = (before > 1e-9 * after) & (after > 0) & (torch.arange(after.shape[1], device=after.device) < stop)
        steps = before.where(both, 1.0) / after.where(both, 1.0)
        return effect, effect * pad(steps[:, 1:].flip(1).cumprod(1).flip(1), (0, 1), value=1.0)
