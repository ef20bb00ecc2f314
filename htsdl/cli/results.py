"""Putting a run's files into `out`: all of them or none, and never at the cost of a file that is not ours.

Files are written to a scratch folder, which then changes places with `out` in one step. Where that cannot be done
(`out` is the working directory, is a mount or holds other folders) they are renamed into place, with signals held back.
A manifest in `out` lists what htsdl wrote there, with checksums.

Runs that share a folder take turns to write. A file that is in the way and was edited, or not written by htsdl, is
renamed to `NAME.kept-1.csv`; the manifest is `.htsdl.json`. A result that would replace an input is an error. Since
folders are exchanged, a shell in `out` must `cd` again. Files are also renamed one by one on NFS and Windows, and a
hard kill can then leave files of two runs.

Outside a sweep, a plain `hydra.run.dir` stands for `out`. `workdir` is `OUT.work`, or under `~/.cache/htsdl` if `out`
is the working folder or its parent is read-only.
"""

import hashlib
import itertools
import json
import logging
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from htsdl.errors import HtsdlError
from htsdl.runtime.disk import flush, locked, swap

log = logging.getLogger(__name__)

Writer = Callable[[Path], object]
MANIFEST = ".htsdl.json"


class Entry(NamedTuple):
    name: str
    checksum: str
    command: str


def check_destination(out: Path, inputs: Sequence[Path] = ()) -> None:
    """Refuse, before any work is done, a folder that results could not or must not go into."""
    folder = Path(os.path.realpath(out))
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise HtsdlError(f"Cannot write into out={out}, since {nearest} is a file. Name a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise HtsdlError(f"Cannot write into out={out}, since {nearest} is read-only. Name another folder.")
    for source in inputs:
        # A run's folder may stand for its model, and can take more results.
        if folder.is_relative_to(os.path.realpath(source)) and not (source / MANIFEST).exists():
            raise HtsdlError(f"out={out} lies in the input {source}, which htsdl never changes. Name another folder.")


def is_result(path: Path) -> bool:
    """Whether `path` is a file that htsdl wrote, unchanged since."""
    folder = Path(os.path.realpath(path.parent))
    return any(entry.name == path.name and _is_unchanged(folder, entry) for entry in _manifest(folder))


def publish(out: Path, writers: Mapping[str, Writer], command: str, inputs: Sequence[Path] = ()) -> None:
    """Call each writer with the path to write, then make their files the results of `command` in `out`."""
    folder = Path(os.path.realpath(out))
    protected = [Path(os.path.realpath(source)) for source in inputs]
    for name in writers:
        if any(source.is_relative_to(folder / name) for source in protected):
            raise HtsdlError(f"Writing {out / name} would replace this run's input. Name another folder with out=.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder), _scratch(folder) as scratch:
            _write_all(scratch, writers)
            _commit(scratch, folder, command, protected)
    except OSError as error:
        raise HtsdlError(
            f"Cannot write the results into {out}: {error.strerror or error}. Free some space, or name another folder."
        ) from error


def _write_all(scratch: Path, writers: Mapping[str, Writer]) -> None:
    """Side by side, since each mostly waits for the disk or for Arrow. What goes into one folder goes in turn."""
    from htsdl.runtime.threads import side_by_side

    def write(top: str) -> None:
        for name in [name for name in writers if Path(name).parts[0] == top]:
            (scratch / name).parent.mkdir(parents=True, exist_ok=True)
            writers[name](scratch / name)

    tops = sorted({Path(name).parts[0]: None for name in writers}, key=lambda top: bool(Path(top).suffix))
    list(side_by_side(write, tops, 2))


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    """An empty folder on `folder`'s disk: beside it if the two may change places, else inside it."""
    prefix = f".{folder.name[:40]}.{hashlib.sha256(os.fsencode(folder.name)).hexdigest()[:8]}.htsdl-partial-"
    for place in (folder, folder.parent):
        with suppress(OSError):
            for abandoned in [each for each in place.iterdir() if each.name.startswith(prefix)]:
                shutil.rmtree(abandoned, ignore_errors=True)
    beside = os.access(folder.parent, os.W_OK) and not Path.cwd().is_relative_to(folder) and not _is_mount(folder)
    scratch = Path(tempfile.mkdtemp(prefix=prefix, dir=folder.parent if beside else folder))
    # Once swapped in, this folder is `out`, and its lock keeps the next run waiting until the old one is cleared.
    with locked(scratch):
        try:
            with suppress(OSError):
                shutil.copymode(folder, scratch)
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _is_mount(folder: Path) -> bool:
    """Also true of a bind mount, which shares its parent's device and yet takes no renames from it."""
    with suppress(OSError):
        mounts = {line.split()[4] for line in Path("/proc/self/mountinfo").read_bytes().splitlines()}
        return os.fsencode(folder).replace(b" ", rb"\040") in mounts
    return os.path.ismount(folder)


def _commit(scratch: Path, folder: Path, command: str, protected: Sequence[Path]) -> None:
    new = [Entry(name, _checksum(scratch / name), command) for name in _files(scratch)]
    written = {entry.name for entry in new}
    for name in written:
        flush(scratch / name)
    ours = [entry for entry in _manifest(folder) if _is_unchanged(folder, entry)]
    outdated = {entry.name for entry in ours if entry.name in written or entry.command == command}
    outdated -= {name for name in outdated - written if any((folder / name).is_relative_to(p) for p in protected)}
    kept = [entry for entry in ours if entry.name not in outdated]
    _write_manifest(scratch / MANIFEST, [*kept, *new])
    with _signals_held():
        for name in sorted(written - outdated):
            _set_aside(folder, name)
        if _swap_in(scratch, folder, {entry.name for entry in (*ours, *new)}, outdated):
            return
        # Both sets are ours until the last rename, in case the process is killed before it.
        _write_manifest(scratch / f"{MANIFEST}.both", [*ours, *new])
        for name in written:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (scratch / f"{MANIFEST}.both").replace(folder / MANIFEST)
        # In order of name, a model's arrays arrive before the index that refers to them.
        for name in sorted(written):
            (scratch / name).replace(folder / name)
        for name in outdated - written:
            (folder / name).unlink()
        (scratch / MANIFEST).replace(folder / MANIFEST)
        flush(folder)


def _swap_in(scratch: Path, folder: Path, known: set[str], outdated: set[str]) -> bool:
    """Link whatever stays into `scratch`, and exchange the folders. False, with `folder` unchanged, if impossible."""
    subfolders = {Path(name).parts[0] for name in known}
    if scratch.parent == folder or any(each.is_dir() and each.name not in subfolders for each in folder.iterdir()):
        return False
    if (scratch.stat().st_uid, scratch.stat().st_gid) != (folder.stat().st_uid, folder.stat().st_gid):
        return False
    staying = {name: os.lstat(folder / name) for name in _files(folder) if name not in {*outdated, MANIFEST}}
    try:
        for name in staying:
            (scratch / name).parent.mkdir(parents=True, exist_ok=True)
            os.link(folder / name, scratch / name, follow_symlinks=False)
    except (OSError, NotImplementedError):
        return False
    flush(scratch)
    if not swap(scratch, folder):
        return False
    flush(folder.parent)
    # Another program may have saved a file into the old folder since it was listed.
    for name in set(_files(scratch)) - {*outdated, MANIFEST}:
        if name not in staying or not os.path.samestat(os.lstat(scratch / name), staying[name]):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (scratch / name).replace(folder / name)
    return True


def _set_aside(folder: Path, name: str) -> None:
    """Rename whatever is in the way of the result `name`, be it the file itself or a file where its folder goes."""
    parents = [folder / each for each in reversed(Path(name).parents[:-1])]
    path = next((each for each in parents if each.is_symlink() or each.is_file()), folder / name)
    if os.path.lexists(path):
        options = (path.with_stem(f"{path.stem}.kept-{number}") for number in itertools.count(1))
        aside = path.rename(next(option for option in options if not os.path.lexists(option)))
        log.warning("%s was edited, or not written by htsdl, so it is kept as %s.", path, aside.name)


def _files(folder: Path) -> list[str]:
    found = [each for each in folder.rglob("*") if each.is_symlink() or not each.is_dir()]
    return [each.relative_to(folder).as_posix() for each in found]


def _manifest(folder: Path) -> list[Entry]:
    try:
        return [Entry(*map(str, row)) for row in json.loads((folder / MANIFEST).read_text("utf-8"))["files"]]
    except (OSError, ValueError, TypeError, KeyError):
        return []


def _write_manifest(path: Path, entries: Sequence[Entry]) -> None:
    path.write_text(json.dumps({"files": sorted(set(entries))}) + "\n", "utf-8")
    flush(path)


def _is_unchanged(folder: Path, entry: Entry) -> bool:
    path = folder / entry.name
    inside = Path(os.path.realpath(path)) == path and path.is_relative_to(folder)
    return inside and path.is_file() and _checksum(path) == entry.checksum


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@contextmanager
def _signals_held() -> Iterator[None]:
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    received: list[int] = []
    handlers = {number: signal.signal(number, lambda number, _: received.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in received:
            signal.raise_signal(number)
