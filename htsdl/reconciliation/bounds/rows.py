"""What is asked of the sums of nodes over ranges of steps, and which of it cannot hold together."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse as sp

from htsdl.hierarchy.hierarchy import Hierarchy

_MOST_PRUNED = 40


@dataclass(frozen=True)
class Bounds:
    """The sum of `node` over the steps `first` to `last` lies from `low` to `high`. All are `[row]`.

    A target has equal bounds, and holds give or take its `deviation`. Bounds of NaN keep the sum where it is.
    `text` names a row in messages.
    """

    node: np.ndarray
    first: np.ndarray
    last: np.ndarray
    low: np.ndarray
    high: np.ndarray
    deviation: np.ndarray
    text: np.ndarray

    def __len__(self) -> int:
        return len(self.node)

    def __add__(self, other: Bounds) -> Bounds:
        return Bounds(*(np.concatenate([getattr(self, each.name), getattr(other, each.name)]) for each in fields(self)))

    def where(self, kept: np.ndarray) -> Bounds:
        return Bounds(*(getattr(self, each.name)[kept] for each in fields(self)))

    def covers(self, horizon: int) -> np.ndarray:
        """`[row, step]`."""
        return (self.first[:, None] <= np.arange(horizon)) & (np.arange(horizon) <= self.last[:, None])

    def stretches(self) -> list[slice]:
        """The runs of steps that rows tie together, in order."""
        order = np.argsort(self.first, kind="stable")
        first, reach = self.first[order], np.maximum.accumulate(self.last[order])
        starts = np.flatnonzero(np.append(True, first[1:] > reach[:-1]))
        return [slice(int(first[a]), int(reach[b - 1]) + 1) for a, b in zip(starts, [*starts[1:], len(first)])]

    def matrix(self, hierarchy: Hierarchy, steps: slice) -> tuple[sp.csr_matrix, np.ndarray]:
        """`[row, series * step]` over `steps`, and those series: the bottom ones that any row sums."""
        sums, width = hierarchy.summing_matrix[self.node].tocoo(), steps.stop - steps.start
        series, column = np.unique(sums.col, return_inverse=True)
        entry, step = np.nonzero(self.covers(steps.stop)[:, steps][sums.row])
        places = sums.row[entry], column[entry] * width + step
        return sp.csr_matrix((sums.data[entry], places), (len(self), len(series) * width)), series


def clashing(rows: sp.csr_matrix, low: np.ndarray, high: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Rows that no cells from `least` to `most` can bring within their bounds together. Empty if all can hold.

    They are those that price the smallest total miss. Of a few, each is needed for the clash.
    """
    from scipy.optimize import linprog

    def priced(kept: np.ndarray) -> np.ndarray:
        bounds = np.concatenate([low[kept], high[kept]])
        unit, one = max(np.abs(bounds[np.isfinite(bounds)]).max(initial=0), 1e-300), sp.identity(len(kept))
        limits = np.stack([np.concatenate([least, low[kept]]), np.concatenate([most, high[kept]])], 1) / unit
        result = linprog(
            np.concatenate([np.zeros(len(limits)), np.ones(2 * len(kept))]),
            A_eq=sp.hstack([rows[kept], -one, one, -one]),
            b_eq=np.zeros(len(kept)),
            bounds=np.concatenate([limits, np.tile([0, np.inf], (2 * len(kept), 1))]),
            options={"primal_feasibility_tolerance": 1e-10},
        )
        return kept[np.abs(result.eqlin.marginals) > 1e-9] if result.success and result.fun > 1e-10 else kept[:0]

    found = priced(np.arange(len(low)))
    for row in found if len(found) <= _MOST_PRUNED else ():
        if row in found and len(found) > 1 and len(fewer := priced(found[found != row])):
            found = fewer
    return found
