"""Saved models: a folder with `model.json` and one file of plain arrays.

The arrays' file is named for its contents and `model.json` is replaced last, in one step, so the folder holds a whole
model at every moment.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from htsdl import __version__
from htsdl.errors import HtsdlError
from htsdl.runtime.disk import locked, write_whole
from htsdl.saving.codec import Encoder, decode
from htsdl.saving.format1.migration import upgrade
from htsdl.saving.registry import UsersClassError

FORMAT = 2
MIGRATIONS: dict[int, Callable[[Any, dict[str, np.ndarray]], Any]] = {1: upgrade}
"""For each older format, the function that turns its encoded model into the next one's. It may edit the arrays."""

_INDEX = "model.json"
_ARRAYS = re.compile(r"arrays-[0-9a-f]{16}\.npz")


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write `model` into the folder `path`, in place of any model there. Other files are left alone."""
    encode = Encoder()
    body = encode(model)
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder):
            _write(folder, body, encode.arrays)
    except OSError as error:
        raise HtsdlError(
            f"Cannot save the model in {folder}: {error.strerror or error}. Name a writable folder with free space."
        ) from error


def locate(path: str | os.PathLike[str]) -> Path:
    """The folder that holds the model: `path` itself, or its `model` folder."""
    folder = Path(path).expanduser()
    folder = next((each for each in (folder, folder / "model") if os.path.isfile(each / _INDEX)), folder)
    if not os.path.isfile(folder / _INDEX):
        raise HtsdlError(
            f"There is no saved model in {folder}. Name the folder that holds {_INDEX}, as `htsdl forecast` and "
            "`Pipeline.save` write it."
        )
    return folder


def load(path: str | os.PathLike[str]) -> Any:
    folder = locate(path)
    try:
        with locked(folder, shared=True):
            version, body, arrays = _read(folder)
        for older in range(version, FORMAT):
            body = MIGRATIONS[older](body, arrays)
        return decode(body, arrays)
    except UsersClassError as error:
        raise HtsdlError(f"Cannot load the model in {folder}: {error}.") from error
    except HtsdlError as error:
        raise HtsdlError(
            f"Cannot load the model in {folder}: {str(error).rstrip('.')}. Upgrade htsdl, or fit the model again."
        ) from error
    # A damaged file can fail in json, zipfile, NumPy, pandas or a constructor, each with errors of its own.
    except Exception as error:
        raise HtsdlError(
            f"The model in {folder} is damaged ({type(error).__name__}: {error}). Restore a copy, or fit it again."
        ) from error


def _write(folder: Path, body: Any, arrays: dict[str, Any]) -> None:
    index = folder / _INDEX
    if index.exists() and not _is_ours(folder):
        raise HtsdlError(f"{index} was not written by htsdl, and saving would replace it. Name another folder.")
    name = write_whole(folder, _arrays_name, lambda file: np.savez(file, **arrays))
    header = {"htsdl": __version__, "format": FORMAT, "arrays": name, "checksum": _checksum(body), "model": body}
    write_whole(folder, _INDEX, lambda file: file.write(f"{json.dumps(header, allow_nan=False)}\n".encode()))
    for stale in folder.iterdir():
        if stale.name != name and _ARRAYS.fullmatch(stale.name):
            with suppress(OSError):
                stale.unlink()


def _read(folder: Path) -> tuple[int, Any, dict[str, np.ndarray]]:
    header = json.loads((folder / _INDEX).read_text("utf-8"))
    if header["format"] > FORMAT:
        raise HtsdlError(
            f"it has format {header['format']}, from a newer htsdl ({header.get('htsdl')}), and version {__version__} "
            f"reads formats up to {FORMAT}"
        )
    if header["checksum"] != _checksum(header["model"]):
        raise ValueError(f"{_INDEX} does not match its checksum")
    if not _ARRAYS.fullmatch(header["arrays"]) or _arrays_name(folder / header["arrays"]) != header["arrays"]:
        raise ValueError("the arrays do not match their checksum")
    with np.load(folder / header["arrays"], allow_pickle=False) as arrays:
        return header["format"], header["model"], dict(arrays)


def _is_ours(folder: Path) -> bool:
    """Whether `model.json` is one of ours, even a damaged one."""
    with (folder / _INDEX).open("rb") as file:
        return b'"htsdl"' in file.read(32) or any(_ARRAYS.fullmatch(each.name) for each in folder.iterdir())


def _arrays_name(path: Path) -> str:
    with path.open("rb") as file:
        return f"arrays-{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}.npz"


def _checksum(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()[:16]
