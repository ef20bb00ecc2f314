"""Nodes' series from those of the bottom, where some start late and some have holes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.data.estimates import estimate
from htsdl.hierarchy.sparse import SparseMap

_CHUNK_CELLS = 2**19


@dataclass(frozen=True)
class Children:
    """The fields are those of a `Panel`, or of some of its series. `summing` is `[node, series]`."""

    summing: sp.csr_matrix
    bottom: Tensor
    start: Tensor
    season: int
    max_estimated: float

    def of(self, nodes: np.ndarray) -> Children:
        """Only these `nodes`, and the series that they sum."""
        summing = self.summing[nodes]
        rows = torch.from_numpy(members := np.unique(summing.indices)).long()
        return Children(summing[:, members], self.bottom[rows], self.start[rows], self.season, self.max_estimated)

    def node_starts(self) -> np.ndarray:
        return np.asarray(np.minimum.reduceat(self.start.cpu().numpy()[self.summing.indices], self.summing.indptr[:-1]))

    def summed(self, columns: slice = slice(None)) -> Tensor:
        """`[node, column]`, as `Panel.values`. Estimates draw on all columns."""
        bottom, time = self.bottom[:, columns], torch.arange(self.bottom.shape[1], device=self.bottom.device)[columns]
        observed = torch.from_numpy(np.isfinite(bottom.numpy(force=True))).to(bottom.device)
        if observed.all():
            return SparseMap(self.summing)(bottom)
        started, filled = time >= self.start[:, None], bottom.nan_to_num(0.0, 0.0, 0.0)
        holed = (observed != started).any(1).nonzero()[:, 0]
        for rows in self._blocks(holed):
            filled[rows] += estimate(self.bottom[rows], self.season)[:, columns] * (started[rows] & ~observed[rows])
        values = SparseMap(self.summing)(filled)
        del filled
        unobserved = time < torch.from_numpy(self.node_starts()).to(time.device)[:, None]
        if len(holed):
            nodes = np.unique(self.summing[:, holed.numpy(force=True)].tocsc().indices)
            unobserved[torch.from_numpy(nodes).long()] = self._unobserved(self.summing[nodes], observed, started)
        return values.masked_fill_(unobserved, torch.nan)

    def _unobserved(self, summing: sp.csr_matrix, observed: Tensor, started: Tensor) -> Tensor:
        """`[row, column]`: where a row of `summing` has no child that is observed, or too much that is estimated."""
        members = np.unique(summing.indices)
        summed, rows = SparseMap(abs(summing[:, members])), torch.from_numpy(members).long()
        blocks = (self.bottom.detach()[each].nan_to_num(torch.nan, torch.nan, torch.nan) for each in self._blocks(rows))
        size = torch.cat([each.abs().nanmean(1, keepdim=True) for each in blocks]).nan_to_num(0.0)
        width, found = max(8, _CHUNK_CELLS // len(rows)), []
        for seen, begun in zip(observed[rows].split(width, 1), started[rows].split(width, 1)):
            estimated = (begun & ~seen).double() - self.max_estimated * begun
            found.append((summed(seen.double()) == 0) | (summed(size * estimated) > 0))
        return torch.cat(found, 1)

    def _blocks(self, rows: Tensor) -> tuple[Tensor, ...]:
        return rows.split(max(1, _CHUNK_CELLS // self.bottom.shape[1])) if len(rows) else ()
