"""Rows that already hold the sum of other rows, and would be counted twice."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp

from htsdl.data.counting.sums import find_sums
from htsdl.data.layout.rows import Rows
from htsdl.data.notes import Notes, counted, quote
from htsdl.data.parsing.keys import categories, group_keys, show_keys
from htsdl.errors import HtsdlError

BLANK = "(blank)"
_WORD = (
    r"(?:grand ?|sub-? ?)?(?:totals?|totale|totaal|totaux|gesamt|insgesamt|gesamtergebnis|summe|итого|合計|合计|总计)"
)
_TOTAL = re.compile(rf"\W*{_WORD}\W*", re.IGNORECASE)
_SUBTOTAL = re.compile(rf"(?P<before>.+?)\W+{_WORD}\W*|{_WORD}\W+(?:for |of )?(?P<after>.+)", re.IGNORECASE)
# These may as well be names, so only the values can tell.
_PERHAPS = re.compile(r"\W*(all|sum|overall)(\W.*)?|\*", re.IGNORECASE)
# Published totals are rounded, and now and then revised apart from their parts.
_TOLERANCE, _AGREEING = 0.01, 0.8


def is_total(text: str) -> bool:
    return bool(_TOTAL.fullmatch(text))


def mentions_total(text: str) -> bool:
    return len(text) < 200 and bool(is_total(text) or _SUBTOTAL.fullmatch(text) or _PERHAPS.fullmatch(text))


def without_totals(rows: Rows, totals: str | Sequence[str], notes: Notes, per: str | None = None) -> Rows:
    """Leave out the series whose values are the sum of others: roughly if their keys say so, or else beyond chance.

    `totals` is `auto`, `keep`, `drop` (whatever the values), or the further keys that mark a total.
    """
    named = set() if isinstance(totals, str) else set(totals)
    if totals != "keep":
        if unknown := named.difference(*(rows.keys[name].array.categories for name in rows.keys)):
            raise HtsdlError(f"data.totals lists {quote(min(unknown))}, which is no key of {rows.name}. Correct it.")
        rows = _without_marked(rows, totals == "drop", named, notes)
        rows = _without_sums(rows, per, notes)
    blank = [name for name in rows.keys if rows.keys[name].hasnans]
    if not blank:
        return rows
    notes.warn(f"Column {quote(blank[0])} has empty keys that are no totals. They form a node called {BLANK}.")
    filled = {name: categories(rows.keys[name].astype(object).fillna(BLANK).tolist()) for name in rows.keys}
    return rows.keyed(pd.DataFrame(filled), list(filled))


def _without_sums(rows: Rows, per: str | None, notes: Notes) -> Rows:
    found, suspected = find_sums(rows, per)
    if suspected.any():
        notes.warn(
            f"{show_keys(rows.keys, int(suspected.argmax()))} equals the sum of a few other series, and is kept. If it "
            "is their total, it counts twice: leave it out by listing its key in data.totals."
        )
    if not found.any():
        return rows
    sums, keys = np.flatnonzero(found), rows.keys
    listed = "; ".join(show_keys(keys, series) for series in sums[:5]) + "; and others" * (len(sums) > 5)
    only_theirs = (sorted(set(keys[name][found].dropna()) - set(keys[name][~found])) for name in keys)
    labels = next((each for each in only_theirs if 0 < len(each) <= 5), None)
    notes.warn(
        f"Left out {len(sums):,} series whose values are the sum of others, and would count twice: {listed}. "
        "Set data.totals=keep to forecast every series"
        + (f", or data.totals={labels} to leave these out whatever their values." if labels else ".")
    )
    return rows.select(~found[rows.series])


def _without_marked(rows: Rows, always: bool, named: set[str], notes: Notes) -> Rows:
    marks = {name: _marks(rows.keys[name].array, named) for name in rows.keys}
    marked = np.any([certainty > 0 for _, certainty in marks.values()], axis=0)
    if not marked.any():
        return rows
    # A word that marks every series, as in a column that says "All ages" throughout, sums nothing that is here.
    marks = {
        name: mark if (mark[1] == 0).any() else (rows.keys[name].array, 0 * mark[1]) for name, mark in marks.items()
    }
    meant = pd.DataFrame({name: keys for name, (keys, _) in marks.items()})
    certainty = np.max([each for _, each in marks.values()], axis=0)
    has_parts, adds_up, has_values = _compare(rows, meant, certainty > 0)
    adds_up &= has_values | (certainty > 1)
    drop = (has_parts & (adds_up | (always & (certainty > 1)))) | (certainty == 3)
    empty = rows.keys.isna().to_numpy()
    # Empty keys at the end, with nothing below them, are a branch that stops short.
    stops_short = ~has_parts & ~empty[:, 0] & (np.diff(empty.astype(int)) >= 0).all(1)
    unexplained = ~drop & ((has_parts & (certainty > 1)) | (empty.any(1) & ~stops_short))
    if always:
        drop |= unexplained
    elif unexplained.any():
        series = int(unexplained.argmax())
        place = f"{rows.where(int((rows.series == series).argmax()))} of {rows.name}"
        what = (
            f"an empty {quote(rows.keys.columns[empty[series].argmax()])}"
            if empty[series].any()
            else show_keys(rows.keys, series)
        )
        raise HtsdlError(
            f"The series on {place} has {what}, like a total, but its values are not the sum of the other rows. "
            "Correct its keys, or set data.totals=drop to leave such rows out or data.totals=keep to forecast them."
        )
    if drop.all():
        raise HtsdlError(f"Every row of {rows.name} is marked as a total. Set data.totals=keep to take them as series.")
    if drop.any():
        notes.warn(
            f"Left out {counted(int(drop[rows.series].sum()), 'row')} of totals, which would count twice, such as "
            f"those of {show_keys(rows.keys, int(drop.argmax()))} (data.totals)."
        )
    return rows.select(~drop[rows.series])


def _marks(keys: pd.Categorical, named: set[str]) -> tuple[pd.Categorical, np.ndarray]:
    """The key that each series would be the total of, null for all, and how surely it is one.

    That is 0 for no, 1 for perhaps, 2 for marked as one, and 3 for named by the user.
    """
    labels = keys.categories
    meant, certainty = np.append(np.arange(len(labels)), -1), np.append(np.zeros(len(labels), dtype=np.int8), 2)
    for k, label in enumerate(labels):
        if label in named:
            meant[k], certainty[k] = -1, 3
        elif mentions_total(label):
            subtotal = None if is_total(label) else _SUBTOTAL.fullmatch(label)
            meant[k] = labels.get_indexer([subtotal["before"] or subtotal["after"]])[0] if subtotal else -1
            certainty[k] = 2 if is_total(label) else 1
    return pd.Categorical.from_codes(meant[keys.codes], labels), certainty[keys.codes]


def _compare(rows: Rows, meant: pd.DataFrame, marked: np.ndarray) -> tuple[np.ndarray, ...]:
    """`[series]`: whether a marked series has unmarked ones below it, is their sum, and has values to show it."""
    values = next(iter(rows.values.values()))
    shape = len(meant), len(rows.dates)
    table = sp.csr_matrix((np.nan_to_num(values).astype(np.float64, copy=False), (rows.series, rows.date)), shape)
    holes = sp.csr_matrix((np.isnan(values).astype(float), (rows.series, rows.date)), shape)
    has_parts, adds_up, has_values = np.zeros((3, len(meant)), dtype=bool)
    kept = meant.notna().to_numpy()
    parts = np.flatnonzero(~marked)
    for pattern in np.unique(kept[marked], axis=0):
        groups, members = group_keys(meant, list(meant.columns[pattern]))
        summing = sp.csr_matrix((np.ones(len(parts)), (groups[parts], parts)), (len(members), len(meant)))
        wholes = np.flatnonzero(marked & (kept == pattern).all(1))
        summing = summing[groups[wholes]]
        sums, own = summing @ table, table[wholes]
        unknown = (summing @ holes + holes[wholes]) > 0
        compared = (own != 0) > unknown
        differing = compared.multiply(abs(own - sums) > _TOLERANCE * abs(own))
        n_compared, n_differing = (np.asarray(each.sum(1)).ravel() for each in (compared, differing))
        has_parts[wholes] = summing.getnnz(1) > 0
        adds_up[wholes] = n_differing <= (1 - _AGREEING) * n_compared
        has_values[wholes] = n_compared > 0
    return has_parts, adds_up, has_values


def report_unmarked(keys: pd.DataFrame, bottom: np.ndarray, notes: Notes) -> None:
    """Warn of a series that equals the sum of its siblings under an ordinary name, as a country among its states."""
    sums = np.concatenate([np.nansum(block, 1) for block in np.array_split(bottom, bottom.size // 2**16 + 1)])
    for name in keys:
        groups = group_keys(keys, [other for other in keys if other != name])[0]
        family, size = np.bincount(groups, sums)[groups], np.bincount(groups, sums != 0)[groups]
        close = np.flatnonzero((size > 2) & (np.abs(family - 2 * sums) < 1e-3 * np.abs(sums)))
        for series in close[np.argsort(np.abs(family[close] / sums[close] - 2))[:10]]:
            own = np.nan_to_num(bottom[series])
            siblings = np.nansum(bottom[groups == groups[series]], 0) - own
            if len(np.unique(own)) > 3 and np.abs(own - siblings).sum() < 1e-3 * np.abs(own).sum():
                notes.warn(
                    f"{show_keys(keys, series)} equals the sum of the other series beside it. If it is their total, it "
                    f"counts twice: leave it out with data.totals=[{quote(keys[name].iloc[series])}]."
                )
                return
