"""Atomic writes, and what they are made of: locks, flushes and swaps."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

_PARTIAL = ".htsdl-partial"


def write_whole(folder: Path, name: str | Callable[[Path], str], write: Callable[[BinaryIO], object]) -> str:
    """Have `write` fill a file that then takes its place in one step, so that a kill leaves the old one or the new.

    `name` may be a function of the finished file, and is returned. One writer at a time may use a folder.
    """
    partial = folder / _PARTIAL
    try:
        with partial.open("wb") as file:
            write(file)
        flush(partial)
        name = name(partial) if callable(name) else name
        partial.replace(folder / name)
        flush(folder)
    finally:
        partial.unlink(missing_ok=True)
    return name


@contextmanager
def locked(folder: Path, shared: bool = False, wait: bool = True) -> Iterator[bool]:
    """Hold a lock on a folder, which ends with the process however that ends. Yields whether it was had.

    Where the file system has no locks, the block runs without one.
    """
    if sys.platform == "win32":
        yield wait
        return
    while True:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
                held = True
            except OSError as error:
                held = not isinstance(error, BlockingIOError)
            # The holder before us may have swapped another folder into this place.
            if os.path.samestat(os.fstat(descriptor), os.stat(folder)):
                yield held
                return
        finally:
            os.close(descriptor)


def flush(path: Path) -> None:
    """Put a file or a folder's entries on the disk, so that a power cut cannot reorder it with a later rename."""
    if sys.platform == "win32":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with suppress(*([OSError] if path.is_dir() else [])):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def swap(first: Path, second: Path) -> bool:
    """Exchange two folders in one step. False, with nothing changed, where the system cannot."""
    if sys.platform not in ("linux", "darwin"):
        return False
    libc, paths, exchange, here = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second)), 2, -100
    if hasattr(libc, "renameat2"):
        return libc.renameat2(here, paths[0], here, paths[1], exchange) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(*paths, exchange) == 0
