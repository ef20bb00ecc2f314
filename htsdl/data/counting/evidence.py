"""How strongly the numbers say that one series is the sum of others."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from htsdl.data.layout.rows import Rows

_MAX_DATES, _MIN_DATES, _CELLS = 512, 48, 2**22
# Values that pass through float32 keep about this much.
_PRECISION = 1e-6
# No one date is proof, however many digits agree on it.
_BITS_A_DATE = 6


@dataclass(frozen=True)
class Sample:
    """A table on some of its dates, `[series, date]`.

    `values` are zero where absent, and in the `holes`, which are unobserved. A series is `stated` from its first row
    to its last. `unit` is the step to which the values were rounded.
    """

    values: np.ndarray
    holes: np.ndarray
    stated: np.ndarray
    unit: float

    @classmethod
    def of(cls, rows: Rows) -> tuple[Sample, np.ndarray]:
        """The sample, and a number for each series that sorts them as the file does."""
        n_series, series, date, cells = len(rows.keys), rows.series, rows.date, next(iter(rows.values.values()))
        n_dates = min(len(rows.dates), _MAX_DATES, max(_MIN_DATES, _CELLS // n_series))
        if n_dates < len(rows.dates):
            column = np.full(len(rows.dates), -1, dtype=np.int16)
            column[np.sort(np.random.default_rng(0).permutation(len(column))[:n_dates])] = np.arange(n_dates)
            chosen = np.flatnonzero((column >= 0)[date])
            series, date, cells = series[chosen], column[date[chosen]], cells[chosen]
        place, flat = np.zeros(n_series, dtype=np.int64), series.astype(np.int64) * n_dates + date
        place[series] = np.arange(len(series))
        values = np.bincount(flat, cells, n_series * n_dates).reshape(n_series, n_dates)
        holes, present = np.isnan(values), np.zeros(values.shape, dtype=bool)
        present.reshape(-1)[flat] = True
        values[holes] = 0.0
        begun, going = np.logical_or.accumulate(present, 1), np.logical_or.accumulate(present[:, ::-1], 1)[:, ::-1]
        return cls(values, holes, begun & going & ~holes, _unit(cells[:: len(cells) // 20_000 + 1])), place

    @cached_property
    def level(self) -> np.ndarray:
        """`[series]`: the mean of what is not a hole."""
        return np.asarray(self.values.sum(1) / (~self.holes).sum(1).clip(1))

    @cached_property
    def size(self) -> np.ndarray:
        return np.asarray(np.abs(self.values).sum(1) / (~self.holes).sum(1).clip(1))

    @cached_property
    def nonzero(self) -> np.ndarray:
        return np.asarray(np.count_nonzero(self.values, axis=1))

    @cached_property
    def by_date(self) -> tuple[np.ndarray, ...]:
        """`values`, `holes` and `stated` as `[date, series]`."""
        return tuple(np.ascontiguousarray(each.T) for each in (self.values, self.holes, self.stated))

    def take(self, series: np.ndarray) -> Sample:
        return replace(self, values=self.values[series], holes=self.holes[series], stated=self.stated[series])

    def summed(self, group: np.ndarray, count: int) -> Sample:
        """The sums of `count` groups of series. Group -1 is left out."""
        members = np.flatnonzero(group >= 0)
        summing = sp.csr_matrix((np.ones(len(members), np.float32), (group[members], members)), (count, len(group)))
        holes, unit = summing @ self.holes > 0, self.unit * math.sqrt(max(1, summing.getnnz(1).max()))
        return Sample(summing @ self.values * ~holes, holes, (summing @ self.stated > 0) & ~holes, unit)

    def slack(self, n_parts: Any, whole: Any) -> Any:
        """How far rounding may move a `whole` from the sum of its parts."""
        return self.unit * np.sqrt(n_parts + 1) + _PRECISION * np.abs(whole)

    def evidence(self, whole: int, parts: np.ndarray, few_tried: bool = False) -> float:
        """In bits, how unlikely it is that `whole` would follow the sum of `parts` so closely by chance.

        A date counts by how far the largest part moved against its usual share, in widths of the match. So zeros,
        copies, constants and series that only share a shape count for nothing. Where few sums were tried and this one
        is exact, the whole's own moves count. Each date that disagrees costs more than one that agrees can give.
        """
        known = self.stated[whole] & ~self.holes[parts].any(0)
        own, terms = self.values[whole, known], self.values[parts][:, known]
        miss = np.abs(terms.sum(0) - own)
        agrees = miss <= self.slack(len(parts), own)
        telling = agrees & (np.count_nonzero(terms, axis=0) > 1)
        if np.count_nonzero(telling) < 4 or np.count_nonzero(~agrees) > np.count_nonzero(telling) / 4:
            return 0.0
        own, largest = own[telling], terms[np.abs(terms).sum(1).argmax(), telling]
        step = self.unit + _PRECISION * np.abs(own).max()
        width = step + 2 * miss[agrees].max()
        apart = largest - own * (largest @ own) / max(own @ own, np.finfo(float).tiny)
        if few_tried and width < 1.5 * step and np.abs(apart).max() > step:
            moves = 1 + np.abs(np.diff(own, prepend=0.0)) / width
        else:
            # The moves of a sum of many small parts show in no single one of them.
            others = terms[::2, telling].sum(0)
            others = others - own * (others @ own) / max(own @ own, np.finfo(float).tiny)
            moves = 2 * np.maximum(np.abs(np.diff(apart)), np.abs(np.diff(others))) / width
            moves[moves <= 3] = 1
        bits = np.log2(moves).clip(0, _BITS_A_DATE).sum()
        return float(bits - np.count_nonzero(~agrees) * (_BITS_A_DATE + math.log2(len(agrees))))


def _unit(cells: np.ndarray) -> float:
    """The largest power of ten of which every value is a multiple, or zero."""
    cells = np.abs(cells[np.isfinite(cells) & (cells != 0)], dtype=np.float64)
    for unit in 10.0 ** np.arange(3, -7, -1):
        steps = cells / unit
        if len(cells) and (np.abs(steps - steps.round()) <= np.minimum(_PRECISION * steps, 0.01)).all():
            return float(unit)
    return 0.0
