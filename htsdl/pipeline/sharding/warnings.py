"""The shards' warnings, held where they arise and told once."""

from __future__ import annotations

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from htsdl.data.notes import counted

log = logging.getLogger(__name__)

_held: ContextVar[list[str]] = ContextVar("held")
_lock, _diversion, _holders = threading.Lock(), ExitStack(), 0


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Those of htsdl in this thread, in place of logging them, even on a rank that logs nothing."""
    global _holders
    token = _held.set([])
    with _lock:
        if (_holders := _holders + 1) == 1:
            _diversion.enter_context(_diverted())
    try:
        yield _held.get()
    finally:
        with _lock:
            if (_holders := _holders - 1) == 0:
                _diversion.close()
        _held.reset(token)


@contextmanager
def _diverted() -> Iterator[None]:
    """Loggers are the whole process's, so the first thread to come diverts them, and the last to go puts them back."""
    logger, usual = logging.getLogger("htsdl"), logging.Logger("htsdl")
    usual.handlers, usual.propagate, usual.parent = logger.handlers, logger.propagate, logger.parent
    level, disabled = logger.level, logger.manager.disable

    class Holder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if (held := _held.get(None)) is None:
                usual.callHandlers(record)
            else:
                held.append(record.getMessage())

    logger.handlers, logger.propagate = [Holder()], False
    logger.setLevel(logging.WARNING)
    logging.disable(logging.NOTSET)
    try:
        yield
    finally:
        logger.handlers, logger.propagate = usual.handlers, usual.propagate
        logger.setLevel(level)
        logging.disable(disabled)


def warn_once(warnings: list[str]) -> None:
    """Of the warnings that differ only in their numbers, the first stands for all."""
    alike: dict[str, list[str]] = {}
    for warning in warnings:
        alike.setdefault(re.sub(r"\d[\d,.]*", "", warning), []).append(warning)
    for first, *others in alike.values():
        log.warning("In one shard%s: %s", f", and likewise in {counted(len(others), 'other')}" * bool(others), first)
