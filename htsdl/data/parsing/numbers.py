"""Numbers as people write them. The decimal mark is decided once, from all the values."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from htsdl.data.notes import Notes, few, quote
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.table import SPACES, Table, encode, is_text
from htsdl.errors import HtsdlError

_MISSING = (
    r"(?i)^(|#?n[./ ]?a\.?|-?nan|nat|\(?null\)?|none|missing|unknown|undefined|\(blank\)|<na>|\\n|n[./][dv]\.?|"
    r"k\.a\.|[-‐–—]+|\.+|…|\?+|:|#(nv|n/[ad]|value!|div/0!|ref!|num!|null!|name\?|wert!))$"
)
# How statistics offices mark a value that they lack or withhold. A bare letter may mean anything, and is not here.
_WITHHELD = (
    r"(?i)^([(\[]?(not? (yet )?(available|applicable|reported|published|collected|recorded|stated|known|data|value)|"
    r"(data )?(unavailable|not available)|suppressed|confidential|withheld|redacted|n\.?p\.?|n/?a|"
    r"nicht verfügbar|keine angaben?|non disponible|no disponible|non disponibile|não disponível)[)\]]?|"
    r"\([sdxcnu]\)|\[[xcuzw]\]|: ?[a-z]{1,3})$"
)
# Provisional, estimated, revised and the like.
_FLAGGED = r"^(.*\d)(?: [bdeprsu]{1,3}| ?[(\[][bdeprsuBDEPRSU][)\]]| ?[*†]+)$"
_CURRENCY = (
    r"(?:[A-Z]{0,2}\p{Sc}|\b(?:USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|INR|BRL|MXN|ZAR|RUB|TRY|"
    r"KRW|SGD|HKD|kr|Kr|Fr|Rs|Ft)\.?|zł|Kč|руб\.?|円|元)"
)
_GAP = r"[ \x{a0}\x{2009}\x{202f}'’]"
_EXPONENT = r"([eE][-+]?\d+)?"
# 1,234 is a thousand and more to some and just over one to others.
_EITHER = r"^[1-9]\d{0,2}[.,]\d{3}$"
_TRUTH = {"1": r"(?i)^(true|yes|wahr)$", "0": r"(?i)^(false|no|falsch)$"}
_SAMPLE = 2000


def read_numbers(table: Table, columns: Sequence[int], form: Form, notes: Notes) -> np.ndarray:
    """Float64 `[column, row]`, NaN where a value is missing."""
    texts = [column for column in columns if is_text(table.columns[column].type)]
    parsed = iter(_from_text(table, texts, form, notes) if texts else ())
    rows = [next(parsed) if is_text(table.columns[column].type) else _from_typed(table, column) for column in columns]
    values = rows[0][None] if len(rows) == 1 else np.stack(rows)
    if marks := [float(mark) for mark in table.missing if re.fullmatch(r"[-+]?(\d*\.?\d+(e[-+]?\d+)?|inf)", mark)]:
        rounded = np.array(marks).astype(np.float32)
        values = np.where(np.isin(values, [*marks, *rounded.tolist()]), np.nan, values)
    if np.isinf(values).any():
        column, row = np.argwhere(np.isinf(values))[0]
        raise HtsdlError(
            f"Column {quote(table.label(columns[column]))} is infinite on {table.where(row)} of {table.name}. "
            "Correct the value, or leave it empty if it is unknown."
        )
    return values


def kind_of(table: Table, column: int) -> str:
    """What most of a sample of the column holds: `empty`, `whole` numbers, other `numbers`, `codes` or `text`."""
    cells = table.columns[column]
    sample = cells.take(np.linspace(0, len(cells) - 1, min(len(cells), _SAMPLE)).astype(np.int64))
    if not is_text(cells.type):
        if cells.null_count == len(cells):
            return "empty"
        if pa.types.is_floating(cells.type):
            return "numbers" if (sample.to_numpy() % 1 > 0).any() else "whole"
        return "whole" if pa.types.is_integer(cells.type) else "text"
    texts = pc.utf8_trim(sample.cast(pa.string()).combine_chunks().fill_null(""), SPACES)
    if not _matches(texts, ".").any():
        texts = pc.utf8_trim(table.coded(column)[1].fill_null(""), SPACES)
        if not _matches(texts, ".").any():
            return "empty"
    if not _matches(texts, r"\d").any():
        return "text"
    plain = _matches(texts, r"^-?\d+(\.\d+)?$").all()
    texts = texts if plain else texts.filter(~_unobserved(texts, table))
    digits = pc.utf8_ltrim(texts, "-") if plain else _bare(texts)[0]
    if not len(texts) or (_matches(digits, _spelling(".", ",")) | _matches(digits, _spelling(",", "."))).mean() < 0.7:
        return "text"
    if _matches(texts, r"^0\d+$").any():
        return "codes"
    return "whole" if _matches(texts, r"^\d+(\.0)?$").mean() > 0.99 else "numbers"


def filled(table: Table, column: int) -> np.ndarray:
    """`[row]`: whether the cell holds anything but a mark for a missing value."""
    cells = table.columns[column]
    if not is_text(cells.type):
        return ~np.asarray(cells.is_null(nan_is_null=True))
    codes, texts = table.coded(column)
    return ~_unobserved(pc.utf8_trim(texts.fill_null(""), SPACES), table)[codes]


def holds_words(table: Table, column: int) -> bool:
    """Whether half or more of the column's distinct values are not numbers. Fewer are taken for slips."""
    if not is_text(table.columns[column].type):
        return False
    cells = table.columns[column]
    sample = cells.take(np.linspace(0, len(cells) - 1, min(len(cells), _SAMPLE)).astype(np.int64))
    if len(pc.unique(sample.cast(pa.string()))) > _SAMPLE // 10 and kind_of(table, column) != "text":
        return False
    texts = pc.utf8_trim(table.coded(column)[1].fill_null(""), SPACES)
    digits = _bare(texts.filter(~_unobserved(texts, table)))[0]
    numbers = _matches(digits, _spelling(".", ",")) | _matches(digits, _spelling(",", "."))
    return bool(len(numbers) and numbers.mean() <= 0.5)


def _unobserved(texts: pa.Array, table: Table) -> np.ndarray:
    marks = _matches(texts, _MISSING) | _matches(texts, _WITHHELD)
    if table.missing:
        own = pc.is_in(pc.utf8_lower(texts.cast(pa.string())), pc.utf8_lower(pa.array(table.missing, pa.string())))
        marks |= own.to_numpy(zero_copy_only=False)
    return marks


def _from_typed(table: Table, column: int) -> np.ndarray:
    cells = table.columns[column]
    if pa.types.is_temporal(cells.type):
        raise HtsdlError(
            f"Column {quote(table.label(column))} of {table.name} holds dates or times. Name one of numbers."
        )
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy())


def _from_text(table: Table, columns: list[int], form: Form, notes: Notes) -> np.ndarray:
    chunks = [chunk for column in columns for chunk in table.columns[column].chunks]
    if form.decimal != "," and (plain := _plain(chunks, form.decimal == ".")) is not None:
        return plain.reshape(len(columns), -1)
    codes, distinct = encode(pa.chunked_array([chunk.cast(pa.string()) for chunk in chunks], pa.string()))

    def locate(among: np.ndarray) -> str:
        cell = int(among[codes].argmax())
        column, row = divmod(cell, len(table))
        value, name = quote(distinct[codes[cell]].as_py()), quote(table.label(columns[column]))
        return f"{value} in column {name} on {table.where(row)} of {table.name}"

    texts = pc.utf8_trim(distinct.fill_null(""), SPACES)
    missing = _unobserved(texts, table)
    if (marked := missing & (~_matches(texts, _MISSING) | _matches(texts, "^:$"))).any():
        notes.warn(f"Took {few(texts.filter(marked).to_pylist())} as unobserved, such as {locate(marked)}.")
    if (flagged := _matches(texts, _FLAGGED) & ~missing).any():
        notes.warn(f"Left out the flags after some values, such as {locate(flagged)}.")
        texts = pc.replace_substring_regex(texts, _FLAGGED, r"\1")
    if (dashes := _matches(texts, "^[-‐–—]$")).any():
        notes.warn(f"Took dashes as unknown values and not as zeros, such as {locate(dashes)}.")
    signs = pc.extract_regex(texts.filter(~missing), f"(?P<sign>{_CURRENCY})").drop_null()
    if len(currencies := pc.unique(signs.field("sign"))) > 1:
        notes.warn(
            f"The values of {table.name} are in several currencies, taken as one: {few(currencies.to_pylist())}."
        )
    digits, factor = _bare(texts)
    point, comma = (_matches(digits, _spelling(*marks)) & ~missing for marks in (".,", ",."))
    if (wrong := ~(point | comma | missing)).any():
        raise HtsdlError(
            f"{locate(wrong)} is not a number. Correct it, list it in data.missing if it marks an unknown value, or "
            "name another column."
        )
    decimal = form.decimal or _decimal_mark(digits, point, comma, table.delimiter, locate, notes)
    if (wrong := ~((point if decimal == "." else comma) | missing)).any():
        raise HtsdlError(
            f"{locate(wrong)} is not a number with the decimal mark {decimal!r}. Correct it or data.decimal."
        )
    digits = pc.replace_substring_regex(digits, _GAP + (r"|," if decimal == "." else r"|\."), "")
    digits = pc.if_else(missing, "nan", pc.replace_substring(digits, ",", "."))
    return np.asarray((digits.cast(pa.float64()).to_numpy() / factor)[codes].reshape(len(columns), -1))


def _plain(chunks: list[pa.Array], point_is_decimal: bool) -> np.ndarray | None:
    """The values of a column that a program wrote, or None if it needs a closer look."""
    out, done, has_point = np.empty(sum(map(len, chunks))), 0, False
    for chunk in chunks:
        coded = pa.types.is_dictionary(chunk.type)
        texts = chunk.dictionary if coded else chunk
        if not point_is_decimal:
            sample = texts[:_SAMPLE].drop_null()
            point_is_decimal = (_matches(sample, r"\.") & ~_matches(sample, r"^[-+]?[1-9]\d{0,2}\.\d{3}$")).any()
            has_point = has_point or bool(pc.any(pc.match_substring(texts, ".")).as_py())
        try:
            empty = pc.equal(pc.binary_length(texts), 0)
            values = (pc.if_else(empty, None, texts) if empty.true_count else texts).cast(pa.float64())
        except pa.ArrowInvalid:
            return None
        out[done : done + len(chunk)] = (values.take(chunk.indices) if coded else values).to_numpy(zero_copy_only=False)
        done += len(chunk)
    return out if point_is_decimal or not has_point else None


def _bare(texts: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The digits and their marks alone, and what to divide by to put back the sign and any per cent."""
    replace = pc.replace_substring_regex
    texts = replace(texts, r"""^'|^="(.*)"$""", r"\1")
    if (full_width := _matches(texts, "^[！-～]+$")).any():
        texts = pc.if_else(full_width, pc.utf8_normalize(texts, "NFKC"), texts)
    texts = replace(texts, "[−–]", "-")
    # The accounting format shows zero as a currency sign and a dash.
    texts = replace(texts, f"^(?:{_CURRENCY}{_GAP}*-|-{_GAP}*{_CURRENCY})$", "0")
    for value, words in _TRUTH.items():
        texts = replace(texts, words, value)
    texts = replace(texts, rf"^([-+(]?){_GAP}*{_CURRENCY}{_GAP}*", r"\1")
    texts = replace(texts, rf"{_GAP}*{_CURRENCY}([-)]?)$", r"\1")
    percent = _matches(texts, r"%\)?$")
    texts = replace(texts, rf"{_GAP}*%(\)?)$", r"\1")
    negative = _matches(texts, r"^\(.*\)$|^-|-$")
    texts = replace(texts, r"^(?:\((.*)\)|[-+](.*)|(.*)-)$", r"\1\2\3")
    return pc.utf8_trim(texts, SPACES), np.where(negative, -1.0, 1.0) * np.where(percent, 100.0, 1.0)


def _spelling(decimal: str, thousands: str) -> str:
    """Digits in threes, or in India's twos and a three, then decimals."""
    mark = f"(?:[{thousands}]|{_GAP})"
    whole = (
        rf"\d+|[1-9]\d{{0,2}}({mark}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
        if decimal == "."
        else rf"\d+|[1-9]\d{{0,2}}({mark}\d{{3}})+"
    )
    return rf"^(({whole})([{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}$"


def _decimal_mark(
    digits: pa.Array,
    point: np.ndarray,
    comma: np.ndarray,
    delimiter: str | None,
    locate: Callable[[np.ndarray], str],
    notes: Notes,
) -> str:
    """`point` and `comma` say which values can be read with that decimal mark."""
    only_point, only_comma, either = point & ~comma, comma & ~point, _matches(digits, _EITHER)
    if only_point.any() and only_comma.any():
        raise HtsdlError(
            f"The numbers mix decimal points and commas: {locate(only_point)}, but {locate(only_comma)}. Use one mark."
        )
    if only_comma.any():
        notes.guess(f"Read commas as decimal marks and points as thousands, from {locate(only_comma)} (data.decimal).")
        return ","
    if only_point.any() or not either.any():
        return "."
    marks = [mark for mark in ".," if (either & _matches(digits, f"[{mark}]")).any()]
    if marks == ["."] and delimiter in (",", None):
        return "."
    # Whoever pads 1,020 with a zero to three decimals would have padded 950 too.
    padded, bare = either & _matches(digits, "0$"), _matches(digits, r"^[1-9]\d{0,2}$")
    if len(marks) == 1 and ((padded.any() and bare.any()) or delimiter == ","):
        notes.guess(f"Read {marks[0]!r} as the thousands mark, as in {locate(either)} (data.decimal).")
        return "," if marks == ["."] else "."
    if marks == ["."] and delimiter != ";" and not bare.any():
        notes.guess(f"Read points as decimal marks, as in {locate(either)} (data.decimal).")
        return "."
    raise HtsdlError(
        f"{locate(either)} may have three decimals or be in the thousands, and no other value settles it. "
        "Set data.decimal=point or data.decimal=comma."
    )


def _matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False), dtype=bool)
