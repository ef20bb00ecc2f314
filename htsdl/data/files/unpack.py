"""A file's bytes, unpacked within the limits."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa

from htsdl.data.limits import Limits
from htsdl.data.notes import few
from htsdl.errors import HtsdlError

CHUNK_BYTES = 2**24
ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY&SY": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}


@contextmanager
def unpacking(name: str) -> Iterator[None]:
    """Turn a decompressor's complaint into ours."""
    try:
        yield
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise HtsdlError(f"{name} is damaged, cut short or locked ({error}). Export or copy it again.") from None


def unpack(data: Any, name: str, limits: Limits) -> Any:
    """The contents of gzip, bzip2, xz or zstd data, or of a zip archive of one file. Anything else as it is."""
    head = data[:10]
    if head[:3] == b"BZh":
        head = b"BZh9" + head[4:]  # the fourth byte is the block size
    with unpacking(name):
        for magic, opener in _OPENERS.items():
            if head.startswith(magic):
                file = io.BytesIO(data)
                return _drain(opener(file), file, name, limits)
        if not head.startswith(ZIP):
            return data
        archive = zipfile.ZipFile(file := io.BytesIO(data))
        members = [each for each in archive.namelist() if not each.endswith("/") and not each.startswith("__MACOSX")]
        if {"[Content_Types].xml", "content.xml"} & set(members):
            return data  # a workbook
        if len(members) != 1:
            raise HtsdlError(f"{name} holds {len(members)} files ({few(members)}). Unpack it and name one of them.")
        return _drain(archive.open(members[0]), file, name, limits)


def _drain(stream: IO[bytes], packed: io.BytesIO, name: str, limits: Limits) -> bytes:
    """Expansion is judged on what has been read so far, so that a bomb is refused at its start."""
    out = io.BytesIO()
    while chunk := stream.read(CHUNK_BYTES):
        limits.check_unpacked(out.tell() + len(chunk), packed.tell(), name)
        out.write(chunk)
    return out.getvalue()
