"""The time that `trainer.max_time` leaves for training."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from htsdl.runtime.settings import Trainer

_deadline: ContextVar[float | None] = ContextVar("deadline", default=None)


@contextmanager
def time_limit(trainer: Trainer) -> Iterator[None]:
    """Start the clock of `trainer.max_time`. All the training inside shares it, and an inner limit only shortens it."""
    limits = [each for each in (seconds_left(), trainer.seconds) if each is not None]
    token = _deadline.set(time.monotonic() + min(limits) if limits else None)
    try:
        yield
    finally:
        _deadline.reset(token)


def seconds_left() -> float | None:
    """None without a limit. Ranks read clocks of their own, so they must agree before they act on it."""
    deadline = _deadline.get()
    return None if deadline is None else max(deadline - time.monotonic(), 0.0)
