"""Rows to series. The work on each row is done on small integers; text is touched once for each distinct key."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from htsdl.data.notes import quote

Coded = tuple[np.ndarray, int]
"""Integers, and a bound that they all stay below."""


def group(columns: Sequence[Coded], n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, numbered in the order of the codes, and one row of each group."""
    # Tables mostly come series by series, and then only the first row of each run needs work.
    heads = np.zeros(n_rows, dtype=bool)
    heads[:1] = True
    for codes, _ in columns:
        heads[1:] |= codes[1:] != codes[:-1]
    starts = np.flatnonzero(heads) if 3 * np.count_nonzero(heads) < n_rows else None
    groups, count = np.zeros(n_rows if starts is None else len(starts), dtype=np.int64), 1
    for codes, size in columns:
        if count * size >= 2**62:
            groups, count = renumber(groups, count)
            groups = groups.astype(np.int64)
        groups *= size
        groups += codes if starts is None else codes[starts]
        count *= size
    groups, count = renumber(groups, count)
    members = np.empty(count, dtype=np.int64)
    members[groups] = np.arange(n_rows, dtype=np.int32 if n_rows < 2**31 else np.int64) if starts is None else starts
    return groups if starts is None else np.repeat(groups, np.diff(starts, append=n_rows)), members


def renumber(codes: np.ndarray, size: int) -> Coded:
    """The codes in the same order, without the unused ones."""
    if size > max(2**16, 4 * len(codes)):
        ranks, distinct = pd.factorize(codes, sort=True)
        return ranks.astype(np.int32), len(distinct)
    used = occurs(codes, size)
    return (np.cumsum(used, dtype=np.int32) - 1)[codes], int(used.sum())


def occurs(codes: np.ndarray, size: int) -> np.ndarray:
    used = np.zeros(size, dtype=bool)
    used[codes] = True
    return used


def most_common(cells: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells, and the code that each has most often. Of two that tie, it is the higher."""
    size = int(codes.max(initial=0)) + 1
    pairs, counts = np.unique(cells.astype(np.int64) * size + codes, return_counts=True)
    cell, code = np.divmod(pairs[np.lexsort((counts, pairs // size))], size)
    last = np.diff(cell, append=-1) != 0
    return cell[last], code[last]


def categories(texts: Sequence[str], codes: np.ndarray | None = None) -> pd.Categorical:
    """`texts[codes]` with sorted categories, null where the text is empty."""
    ranks, names = pd.factorize(np.array(texts, dtype=object), sort=True)
    blank = int(len(names) > 0 and names[0] == "")
    ranks = (ranks if codes is None else ranks[codes]) - blank
    return pd.Categorical.from_codes(ranks, pd.Index(names[blank:], dtype=object), validate=False)


def group_keys(keys: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """As `group`, by some of a frame's categorical columns. A null is a key like any other, and sorts first."""
    columns = [keys[name].array for name in names]
    return group([(column.codes.astype(np.int32) + 1, len(column.categories) + 1) for column in columns], len(keys))


def take_keys(keys: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """Some rows of a frame of categorical columns, with only the categories that they use."""
    taken = {}
    for name in keys:
        codes, known = keys[name].array.codes[rows], keys[name].array.categories
        used = occurs(codes, len(known) + 1)[:-1]
        ranks = np.append(np.cumsum(used) - 1, -1)
        taken[name] = pd.Categorical.from_codes(ranks[codes], known[used], validate=False)
    return pd.DataFrame(taken, index=pd.RangeIndex(len(rows)))


def show_keys(keys: pd.DataFrame, row: int) -> str:
    named = [f"{name}={quote(value)}" for name, value in keys.iloc[row].items() if pd.notna(value)]
    return ", ".join(named) or "the total"
