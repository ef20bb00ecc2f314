"""Keys that are spelled in more than one way."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from htsdl.data.layout.rows import Rows
from htsdl.data.notes import Notes, counted, quote
from htsdl.data.parsing.keys import categories, group, show_keys, take_keys
from htsdl.data.parsing.table import fold

_WIDTH_FORMS = re.compile("[\uff01-\uffee\u3000\xa0]+")


def join_twins(rows: Rows, notes: Notes) -> Rows:
    """Join keys that only a machine can tell apart, and series with like keys that never share a date.

    The spelling with the most rows stands for the others.
    """
    for name in rows.keys:
        labels, codes = rows.keys[name].array.categories, rows.keys[name].array.codes
        if (same := _classes(labels, _as_printed)) is not None:
            uses = np.bincount(codes + 1, np.bincount(rows.series, minlength=len(codes)), len(labels) + 1)[1:]
            usual = _leaders(same, uses + 0.5 * (labels == labels.map(_as_printed)))
            example = quote(labels[usual[usual != np.arange(len(labels))][0]])
            notes.guess(f"Joined keys of {quote(name)} that differ only in their Unicode form, as in {example}.")
            keys = rows.keys.assign(**{name: categories([*labels[usual], ""], codes)})
            rows = rows.keyed(keys, list(keys))
    classes = {name: _classes(rows.keys[name].array.categories, _as_meant) for name in rows.keys}
    if all(each is None for each in classes.values()):
        return rows
    coded = []
    for name, same in classes.items():
        codes = rows.keys[name].array.codes.astype(np.int64)
        codes = (codes if same is None else np.append(same, -1)[codes]) + 1
        coded.append((codes, int(codes.max()) + 1))
    kin, own = group(coded, len(rows.keys))[0], np.arange(len(rows.keys))
    leader = _leaders(kin, np.bincount(rows.series, minlength=len(kin)))
    involved = (np.bincount(kin)[kin] > 1)[rows.series]
    cells = pd.DataFrame({"series": rows.series[involved], "date": rows.date[involved]}).drop_duplicates()
    cells["kin"] = kin[cells["series"]]
    leader = np.where(np.isin(kin, cells["kin"][cells.duplicated(["kin", "date"])]), own, leader)
    if not len(joined := np.flatnonzero(leader != own)):
        return rows
    usual, other = (rows.keys.iloc[each].fillna("") for each in (leader[joined[0]], joined[0]))
    differs = (usual != other).idxmax()
    notes.warn(
        f"Joined {len(joined):,} series to a twin whose keys differ only in case, spaces or a final stop, and that "
        f"lacks their dates: "
        f"{quote(usual[differs])} and {quote(other[differs])} are one, in {show_keys(rows.keys, leader[joined[0]])}."
    )
    kept = np.flatnonzero(leader == own)
    series = kept.searchsorted(leader).astype(np.int32)[rows.series]
    return replace(rows, keys=take_keys(rows.keys, kept), described=take_keys(rows.described, kept), series=series)


def report_twins(keys: pd.DataFrame, notes: Notes) -> None:
    """Warn of keys that are kept apart although they differ only in letter case or spacing."""
    for name in keys:
        labels = keys[name].array.categories
        if (same := _classes(labels, _as_meant)) is not None:
            first = _leaders(same, np.zeros(len(same)))
            twins = np.flatnonzero(first != np.arange(len(same)))
            notes.warn(
                f"Column {quote(name)} has {counted(len(twins), 'pair')} of keys that differ only in case or spaces, "
                f"such as {quote(labels[first[twins[0]]])} and {quote(labels[twins[0]])}. They stay apart until they "
                "are spelled alike."
            )


def _as_printed(key: str) -> str:
    """Without the choice of composed or full-width letters. Superscripts and the like stay, as they mean something."""
    if key.isascii():
        return key
    return unicodedata.normalize("NFC", _WIDTH_FORMS.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), key))


def _as_meant(key: str) -> str:
    return fold(key).rstrip(".。")


def _classes(labels: pd.Index, form: Callable[[str], str]) -> np.ndarray | None:
    """A number for each label that those of one `form` share. None if all differ."""
    same, forms = pd.factorize(np.array([form(label) for label in labels.tolist()], dtype=object))
    return same if len(forms) < len(labels) else None


def _leaders(kin: np.ndarray, uses: np.ndarray) -> np.ndarray:
    """For each item, the most used of its kin, or the first of those that tie."""
    order = np.lexsort((-uses, kin))
    return np.asarray(order[np.searchsorted(kin[order], kin)])
