"""Text in any encoding to UTF-8."""

from __future__ import annotations

import codecs
import re
from typing import Any

import numpy as np
import pyarrow as pa

from htsdl.data.notes import Notes, quote
from htsdl.errors import HtsdlError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western European words have accents here and there; other scripts are high bytes throughout.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]")


def to_utf8(data: Any, encoding: str | None, name: str, notes: Notes) -> Any:
    """`data` itself if it is UTF-8. A byte-order mark overrules `encoding`, and may remain at the start."""
    head = data[:4096]
    marked = next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
    encoding = "utf-8" if head.startswith(codecs.BOM_UTF8) else marked or encoding
    if encoding is None and head.rstrip(b"\0").count(0) > max(1, len(head) // 200):
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) < max(len(head) / 10, 4 * min(even, odd)):
            raise HtsdlError(f"{name} is not a table that htsdl can read. Save it as CSV, xlsx or Parquet.")
        encoding = "utf-16-le" if odd > even else "utf-16-be"
        notes.guess(f"Read {name} as {encoding} (data.encoding).")
    if encoding in (None, "utf-8") and _is_utf8(data):
        return data
    raw = bytes(data)
    try:
        return raw.decode(encoding or "utf-8").encode()
    except UnicodeError as error:
        at = getattr(error, "start", 0)
    line = raw.count(b"\n", 0, at) + 1
    word = re.split(rb"[,;\t|\r\n]", raw[max(0, at - 20) : at])[-1] + re.split(rb"[,;\t|\r\n]", raw[at : at + 20])[0]
    if encoding is not None or _OTHER_SCRIPT.search(raw) or _UTF8_LETTER.search(raw):
        readings = (f"{quote(word.decode(page, 'replace'))} in {page}" for page in ("cp1250", "cp1251", "cp932", "gbk"))
        raise HtsdlError(
            f"Line {line} of {name} is not {encoding or 'UTF-8'}. It reads {', '.join(readings)}. "
            "Name the code page with data.encoding, or save the file as UTF-8."
        )
    notes.warn(f"Read {name} as cp1252, in which line {line} has {quote(word.decode('cp1252'))} (data.encoding).")
    return raw.decode("cp1252").encode()


def _is_utf8(data: Any) -> bool:
    offsets = pa.py_buffer(np.array([0, len(data)], dtype=np.int64))
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(data)]).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True
