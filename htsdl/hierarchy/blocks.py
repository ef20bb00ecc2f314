"""Rows of many independent hierarchies, packed into batches for dense algebra."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

_ROWS_A_BATCH = 16384


class Blocks:
    """Packs `[row, column]` into a few tensors `[owner, row, column]`, each for owners of about one size.

    `owner` `[row]` says whose each row is, and `sizes` `[owner]` decides which owners share a batch, so that two sets
    of rows packed with the same `sizes` line up batch by batch. Padding is zero.
    """

    def __init__(self, owner: np.ndarray, sizes: np.ndarray, device: torch.device) -> None:
        self.owners = _batches(sizes)
        self._rows: list[Tensor] = []
        if len(sizes) == 1:
            return
        counts = np.bincount(owner, minlength=len(sizes))
        order, starts = np.argsort(owner, kind="stable"), np.cumsum(counts) - counts
        position, offset = np.zeros(len(owner), dtype=np.int64), 0
        for batch in self.owners:
            within = np.arange(counts[batch].max())
            real = within < counts[batch, None]
            rows = np.full(real.shape, -1)
            rows[real] = order[(starts[batch, None] + within)[real]]
            position[rows[real]] = offset + np.flatnonzero(real)
            offset += real.size
            self._rows.append(torch.from_numpy(rows).to(device))
        self._position = torch.from_numpy(position).to(device)

    def pack(self, values: Tensor) -> Iterator[Tensor]:
        if not self._rows:
            yield values[None]
        for rows in self._rows:
            packed = values.index_select(0, rows.clamp(min=0).flatten()).unflatten(0, rows.shape)
            packed[rows < 0] = 0
            yield packed

    def unpack(self, batches: Sequence[Tensor]) -> Tensor:
        if not self._rows:
            return batches[0][0]
        return torch.cat([batch.flatten(0, 1) for batch in batches]).index_select(0, self._position)


def _batches(sizes: np.ndarray) -> list[np.ndarray]:
    """Owners whose sizes are within a factor of 1.3, in batches small enough to keep temporaries modest."""
    grade = (np.log(np.maximum(sizes, 1)) / np.log(1.3)).astype(int)
    batches = []
    for each in np.unique(grade):
        owners = np.flatnonzero(grade == each)
        batches += np.array_split(owners, min(len(owners), 1 + sizes[owners].sum() // _ROWS_A_BATCH))
    return batches
