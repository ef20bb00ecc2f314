"""The work that a back end is given: pairs of windows into one flat table of points.

All series of a call are laid end to end as `points` `[point, channel]`. A row of `windows` `[pair, 4]` holds the first
point and the length of one series, then those of the other. Cross terms, self terms and cropped series are all such
rows, so no series is copied for each pair that it is in. Windows are planned on the host, whatever the device.
"""

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]

MEMORY_BUDGET = 128 * 2**20
"""Bytes that each kind of temporary storage may take. Pairs are chunked, and rows recomputed, to stay within it."""


def pair_windows(x_starts: Indices, x_lengths: Indices, y_starts: Indices, y_lengths: Indices) -> Indices:
    """Return `[pair, 4]` from four arrays that broadcast against each other."""
    windows = np.empty((*np.broadcast(x_starts, x_lengths, y_starts, y_lengths).shape, 4), np.int64)
    windows[..., 0], windows[..., 1], windows[..., 2], windows[..., 3] = x_starts, x_lengths, y_starts, y_lengths
    return windows.reshape(-1, 4)


def cross_windows(x_ends: Indices, x_lengths: Indices, y_ends: Indices, y_lengths: Indices, crop: bool) -> Indices:
    """Pair series given by their ends; with `crop`, keep of each pair the last points that both have."""
    if crop:
        x_lengths = y_lengths = np.minimum(x_lengths, y_lengths)
    return pair_windows(x_ends - x_lengths, x_lengths, y_ends - y_lengths, y_lengths)


def self_windows(ends: Indices, lengths: Indices) -> Indices:
    """Pair each series with itself."""
    starts = ends - lengths
    return pair_windows(starts, lengths, starts, lengths)


def band_reach(windows: Indices, band: int | None) -> tuple[Indices, Indices]:
    """Return how far a path may stray below and above the diagonal: `-below <= j - i <= above`.

    The band is widened by the difference of the lengths, so that the last cell is always within it.
    """
    rows, columns = windows[:, 1], windows[:, 3]
    if band is None:
        return rows - 1, columns - 1
    return band + np.maximum(rows - columns, 0), band + np.maximum(columns - rows, 0)


class SelfTerms:
    """The distinct self terms that one set of series needs against every member of another.

    Uncropped, that is one for each series. Cropped, a series has one for each distinct shorter length among its
    partners, and one more if any partner is at least as long.
    """

    def __init__(self, ends: Indices, lengths: Indices, partner_lengths: Indices, crop: bool) -> None:
        if not crop or partner_lengths.min() >= lengths.max():
            self.windows = self_windows(ends, lengths)
            self._first = self._last = np.arange(len(ends))
            self._rank = np.zeros(len(partner_lengths), np.int64)
            return
        distinct = np.flatnonzero(np.bincount(partner_lengths))
        counts = np.minimum(distinct.searchsorted(lengths) + 1, len(distinct))
        self._rank = distinct.searchsorted(partner_lengths)
        self._last = counts.cumsum() - 1
        self._first = self._last - counts + 1
        owner = np.arange(len(ends)).repeat(counts)
        cropped = np.minimum(lengths[owner], distinct[np.arange(len(owner)) - self._first[owner]])
        self.windows = self_windows(ends[owner], cropped)

    def locate(self, series: slice = slice(None), partners: slice = slice(None)) -> Indices:
        """Return the row of `windows` for each `[series, partner]`."""
        return np.minimum(self._first[series, None] + self._rank[partners], self._last[series, None])
