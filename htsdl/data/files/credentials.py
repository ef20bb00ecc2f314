"""Keeping a database's password out of everything that is shown or written."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote

MASK = "***"
_SCHEME = r"[A-Za-z][\w+:.-]+://"
# People do not escape their passwords, so one runs to the last @, unless that belongs to an option after the path.
_USER_PASSWORD = re.compile(
    rf"({_SCHEME}[^:/\[]*:)(?!\d+(?:/[^?@]*)?\?\w+=)(.+?)(?=@(?:[^@]*|[^@?/]*/[^@?]*\?\w+=.*)$)", re.DOTALL
)
_OPTION = re.compile(r"((?:password|passwd|pwd|secret|token)(?:=|%3D))([^&]+)", re.IGNORECASE)
_URL = re.compile(rf"(?<=['\"]){_SCHEME}.*?(?=['\"](?:,|$))|{_SCHEME}.*?(?=,{_SCHEME}|$)", re.DOTALL)
# In the environment, a sweep's jobs get the passwords without their passing through any file.
_HELD = "HTSDL_HELD_URLS"


def is_url(source: object) -> bool:
    return isinstance(source, str) and re.match(_SCHEME, source) is not None


def masked(text: str) -> str:
    """A URL or connection string without its passwords."""
    return _OPTION.sub(rf"\1{MASK}", _USER_PASSWORD.sub(rf"\1{MASK}", text))


def escaped(url: str) -> str:
    """`url` with no @ but the one before its host, so that no part of a password can be taken for that."""
    if found := _USER_PASSWORD.match(url):
        return found[1] + found[2].replace("@", "%40") + "@" + url[found.end() + 1 :].replace("@", "%40")
    address, mark, options = url.partition("?")
    return address + mark + options.replace("@", "%40")


def scrubbed(message: str, url: str) -> str:
    """Another library's `message`, without the passwords of `url`."""
    secrets = {found[2] for pattern in (_USER_PASSWORD, _OPTION) for found in pattern.finditer(url)}
    for secret in sorted(secrets | set(map(unquote, secrets)), key=len, reverse=True):
        message = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", MASK, message)
    return message


def held(text: str) -> str:
    """`text` with its URLs masked. `revealed` gives each back, in this process and in those that it starts."""

    def hold(found: re.Match[str]) -> str:
        if (shown := masked(found[0])) != found[0]:
            os.environ[_HELD] = json.dumps(json.loads(os.environ.get(_HELD, "{}")) | {shown: found[0]})
        return shown

    return _URL.sub(hold, text) if _URL.search(text) else masked(text)


def revealed(url: str) -> str:
    return str(json.loads(os.environ.get(_HELD, "{}")).get(url, url))


@contextmanager
def holding() -> Iterator[None]:
    """What is `held` within the block is forgotten after it."""
    before = os.environ.get(_HELD)
    try:
        yield
    finally:
        os.environ.pop(_HELD, None)
        os.environ.update({} if before is None else {_HELD: before})
