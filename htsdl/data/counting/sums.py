"""Series that are the sums of others, found by their numbers alone.

Three searches propose sums: the neighbours in the file, the series that share keys, and any subset of a small table.
A proposal stands only if chance could not have made it, given how many were tried.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain, combinations

import numpy as np
import pandas as pd

from htsdl.data.counting.evidence import Sample
from htsdl.data.layout.rows import Rows
from htsdl.data.parsing.keys import group_keys

Proposals = Iterator[tuple[int, np.ndarray]]
"""A series, and those of which it may be the sum."""

# A true series is left out of about one table in 2**_MARGIN.
_MARGIN = 14
_MAX_DEPTH = 8
_LEAST_COVERED = 0.2
_MAX_FREE, _MAX_SOLVES, _MAX_OWNERS = 400, 12, 20


def find_sums(rows: Rows, per: str | None) -> tuple[np.ndarray, np.ndarray]:
    """`[series]`: whether it is a total of two or more others of its own hierarchy, and whether it only may be.

    A sum of a few scattered series may well be a meter of its own, so it is only suspected.
    """
    keys = rows.keys
    found, suspected = np.zeros((2, len(keys)), dtype=bool)
    owner = group_keys(keys, [per] if per and per in keys else [])[0]
    if len(rows.dates) < 4 or np.bincount(owner).max() < 3:
        return found, suspected
    sample, place = Sample.of(rows)
    orders = [np.lexsort((place, owner))]
    orders += [] if (np.diff(orders[0]) > 0).all() else [np.argsort(owner, kind="stable")]
    families = _families(keys, per)
    tried = len(keys) * (2 * len(orders) + 1)
    rank, sides = np.argsort(orders[0]), 0
    for _ in range(_MAX_DEPTH):
        before, left = int(found.sum()), ~found & (sample.size > 0)
        searches = [_runs(sample, order[left[order]], owner) for order in orders]
        searches += [_largest(sample, family, np.flatnonzero(left)) for family in families]
        # In a table that is known to hold sums, one more is less of a surprise.
        needed = math.log2(tried / (1 + before)) + _MARGIN
        doubtful = np.full(len(keys), -1)
        for whole, parts in chain(*searches):
            if not found[whole] and sample.evidence(whole, parts, few_tried=tried < 1000) >= needed:
                found[whole], sides = True, sides + np.sign(rank[parts[0]] - rank[whole])
                found[_copied_edge(sample, orders[0], rank[whole], rank[parts])] = True
            elif not found[whole]:
                doubtful[whole] = parts[0]
        if found.sum() == before and (before or tried < 1000):
            order = orders[0][left[orders[0]]]
            found |= _confirmed(sample, order if sides > 0 else order[::-1], owner, doubtful, needed)
        if found.sum() == before:
            break
    for each in range(min(owner.max() + 1, _MAX_OWNERS)):
        if len(members := np.flatnonzero((owner == each) & ~found)) <= _MAX_FREE:
            found[members], suspected[members] = _subsets(sample.take(members))
    for name in [name for name in keys if name != per and len(keys.columns) > 1]:
        # A union of countries is the sum of its members over all products too.
        codes, count = keys[name].array.codes.astype(np.int64) + 1, len(keys[name].array.categories) + 1
        if 3 < count <= min(_MAX_FREE, len(keys) / 2):
            sure, perhaps = _subsets(sample.summed(np.where(found, -1, codes), count))
            found, suspected = found | sure[codes], suspected | perhaps[codes]
    return found, suspected & ~found


def _copied_edge(sample: Sample, order: np.ndarray, whole: int, parts: np.ndarray) -> list[int]:
    """A sum's farthest part, if that is a subtotal of the one series beyond it. The arguments are places in `order`."""
    edge = parts[np.abs(parts - whole).argmax()]
    if not 0 <= (beyond := edge + np.sign(edge - whole)) < len(order):
        return []
    own, other = sample.values[order[[edge, beyond]]]
    return [order[edge]] if np.array_equal(own, other) and len(np.unique(own)) > 5 else []


def _confirmed(sample: Sample, order: np.ndarray, owner: np.ndarray, doubtful: np.ndarray, needed: float) -> np.ndarray:
    """`[series]`: sums that hold only without some doubtful subtotals, and those subtotals.

    A subtotal of one series is a copy of it, and one of sparse counts may be chance, until a sum above leaves it out.
    `doubtful` gives a part of each such series and -1 for the others. In `order` a subtotal precedes its parts.
    """
    found, doubtful = np.zeros(len(doubtful), dtype=bool), doubtful.copy()
    for at in np.flatnonzero(np.diff(sample.level[order]) == 0):
        if np.array_equal(sample.values[order[at]], sample.values[order[at + 1]]):
            doubtful[order[at]] = order[at + 1]
    if len(suspects := np.flatnonzero(doubtful >= 0)):
        for whole, parts in _runs(sample, order[doubtful[order] < 0], owner):
            if sample.evidence(whole, parts) >= needed:
                found[whole] = found[suspects[np.isin(doubtful[suspects], parts)]] = True
    return found


def _families(keys: pd.DataFrame, per: str | None) -> list[np.ndarray]:
    """Each series' group, for the ways to hold some keys fixed: none, one, two, or all but one."""
    names, fixed = [name for name in keys if name != per], [per] if per and per in keys else []
    sizes = {size for size in (0, 1, 2, len(names) - 1) if size < len(names)}
    subsets = [subset for size in sorted(sizes) for subset in combinations(names[:8], size)]
    return [group_keys(keys, [*fixed, *subset])[0] for subset in subsets]


def _largest(sample: Sample, family: np.ndarray, left: np.ndarray) -> Proposals:
    """Members that make up half of their family."""
    group, level = family[left], sample.level[left]
    total, count = np.bincount(group, level)[group], np.bincount(group)[group]
    halves = np.flatnonzero((count > 2) & (np.abs(total - 2 * level) <= 0.1 * sample.size[left]))
    if len(halves):
        order = np.argsort(group, kind="stable")
        first = np.searchsorted(group[order], group[halves])
        yield from _screened(sample, left[order], left[halves], first, first + count[halves], inside=True)


def _runs(sample: Sample, order: np.ndarray, owner: np.ndarray) -> Proposals:
    """Series that are as large as a run of those just before or after them."""
    level, at = sample.level[order], np.arange(len(order))
    running = np.append(0.0, np.cumsum(level))
    ranked = np.argsort(running, kind="stable")
    for edge, sign in ((at + 1, 1), (at, -1)):
        wanted = running[edge] + sign * level
        above = np.searchsorted(running[ranked], wanted).clip(1, len(order))
        for end in (ranked[above - 1], ranked[above]):
            close = np.abs(running[end] - wanted) <= 0.1 * sample.size[order]
            chosen = np.flatnonzero(close & (sign * (end - edge) > 1))
            first, stop = np.minimum(edge, end)[chosen], np.maximum(edge, end)[chosen]
            own = (owner[order[first]] == owner[order[chosen]]) & (owner[order[stop - 1]] == owner[order[chosen]])
            yield from _screened(sample, order, order[chosen[own]], first[own], stop[own], inside=False)


def _screened(
    sample: Sample, order: np.ndarray, wholes: np.ndarray, first: np.ndarray, stop: np.ndarray, inside: bool
) -> Proposals:
    """Those of `wholes` that nearly always equal the sum of `order[first:stop]`, of which they are one if `inside`."""
    n_dates, seen = sample.values.shape[1], 0
    misses, hits = np.zeros((2, len(wholes)), dtype=np.int64)
    alive = np.flatnonzero(sample.nonzero[wholes] >= 4)
    columns = np.random.default_rng(0).permutation(n_dates)
    while seen < n_dates and len(alive):
        # Only the series that some proposal still holds are summed.
        edges = np.bincount(first[alive], minlength=len(order) + 1) - np.bincount(stop[alive], minlength=len(order) + 1)
        held = np.cumsum(edges)[:-1] > 0
        place, members = np.append(0, np.cumsum(held)), order[held]
        low, high, whole = place[first[alive]], place[stop[alive]], wholes[alive]
        rounding, running = sample.slack(high - low, 0), np.zeros(len(members) + 1)
        for date in columns[seen : (seen := 2 * seen + 3)]:
            values, holes, stated = (each[date] for each in sample.by_date)
            own, known = values[whole], stated[whole]
            if holes.any():
                np.cumsum(holes[members], out=running[1:])
                known &= running[high] == running[low]
            np.cumsum(values[members], out=running[1:])
            slack = np.minimum(rounding, 0.1 * np.abs(own)) + 1e-6 * np.abs(own) + 1e-12 * np.abs(running[high])
            agrees = np.abs(running[high] - running[low] - (1 + inside) * own) <= slack
            misses[alive] += known & ~agrees
            hits[alive] += known & agrees & (own != 0)
        alive = alive[misses[alive] <= 2 + hits[alive] / 4]
    for each in alive[(hits[alive] >= 4) & (4 * misses[alive] <= hits[alive])]:
        parts = order[first[each] : stop[each]]
        yield int(wholes[each]), parts[parts != wholes[each]]


def _subsets(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """`[series]`: the sums of any smaller ones, by non-negative least squares, as `find_sums` gives them."""
    found, covered = np.zeros((2, len(sample.size)), dtype=bool)
    order = np.argsort(sample.size, kind="stable")[np.count_nonzero(sample.size == 0) :]
    gappy = (sample.holes | ~sample.stated)[order]
    # A few series with many holes would leave no date on which all are known.
    usable = gappy.mean(1) <= max(0.05, np.quantile(gappy.mean(1), 0.8)) if len(order) else np.zeros(0, dtype=bool)
    order = order[usable]
    table = sample.values[order][:, ~sample.holes[order].any(0)].T
    n_dates, count = table.shape
    if count < 4 or n_dates < 6:
        return found, found
    suspects = np.arange(max(2, count - _MAX_SOLVES), count)
    if n_dates > count + 2:
        unexplained = np.abs(np.diag(np.linalg.qr(table, mode="r"))) / math.sqrt(n_dates)
        rounding = sample.slack(np.arange(count), np.abs(table).mean(0)) / 2
        suspects = np.flatnonzero(unexplained <= np.minimum(rounding, 0.02 * table.std(0)))
    for suspect in suspects[suspects > 1]:
        from scipy.optimize import nnls

        smaller = np.flatnonzero(~found[order[:suspect]])
        try:
            weights = nnls(table[:, smaller], table[:, suspect], maxiter=10 * count)[0]
        except (RuntimeError, np.linalg.LinAlgError):
            continue
        parts = order[smaller[weights > 0.5]]
        needed = math.log2(count * math.comb(len(smaller), len(parts))) + _MARGIN
        found[order[suspect]] = len(parts) > 1 and sample.evidence(order[suspect], parts) >= needed
        covered[parts] |= found[order[suspect]]
    if found.any():
        # Series made by a formula from a few shapes add up in many ways, none of which is a total.
        rest = np.unique(table[:, ~found[order]], axis=1)
        noise = sample.slack(0, np.abs(rest).max()) * math.sqrt(max(rest.shape)) / 2
        found &= np.linalg.matrix_rank(rest, tol=noise) > 0.7 * min(rest.shape)
    sure = covered.sum() >= _LEAST_COVERED * (count - found.sum())
    return found & sure, found & ~sure
