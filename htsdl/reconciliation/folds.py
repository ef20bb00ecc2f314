"""Holding the latest residuals out, part by part, so that weights can be judged on errors that they never saw."""

from collections.abc import Iterator

import torch
from torch import Tensor


def folds(residuals: Tensor, available: int, wanted: int, least: int, parts: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The latest columns, counted from the end, in `parts`, each with the `residuals` `[node, time]` without it.

    A node that is left with fewer than `least` residuals has none.
    """
    count = min(available, wanted, residuals.shape[1])
    for columns in torch.arange(-count, 0, device=residuals.device).chunk(parts):
        rest = residuals.index_fill(1, columns, torch.nan)
        yield columns, rest.where(rest.isfinite().sum(1, keepdim=True) >= least, torch.nan)
