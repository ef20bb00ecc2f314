"""What a run says on standard error, and one clear message for whatever goes wrong."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from htsdl.errors import HtsdlError

log = logging.getLogger(__name__)


def guarded(work: Callable[[], int], prefix: str = "") -> int:
    """Run `work` with htsdl's messages on stderr. Only a fault in htsdl itself ends in a traceback."""
    with _messages(prefix):
        try:
            return work()
        except (HtsdlError, OSError, MemoryError) as error:
            log.error("%s", explain(error))
            return 1
        except KeyboardInterrupt:
            log.error("Interrupted.")
            return 130


def explain(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer series, a shorter history or a shorter horizon."
    return str(error) if isinstance(error, HtsdlError) else f"{type(error).__name__}: {error}"


@contextmanager
def collected(warnings: list[str]) -> Iterator[None]:
    """Add to `warnings` those that htsdl logs within the block."""

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            warnings.append(record.getMessage())

    logger, handler = logging.getLogger("htsdl"), Collector(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def _messages(prefix: str) -> Iterator[None]:
    class Formatter(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            level = f"{record.levelname.capitalize()}: " if record.levelno >= logging.WARNING else ""
            return prefix + level + super().format(record)

    def is_news(record: logging.LogRecord) -> bool:
        """A table and the report may both come upon one thing to warn of."""
        if record.levelno != logging.WARNING:
            return True
        new = (message := record.getMessage()) not in warned
        warned.add(message)
        return new

    logger, handler, warned = logging.getLogger("htsdl"), logging.StreamHandler(), set[str]()
    handler.addFilter(is_news)
    handler.setFormatter(Formatter())
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
