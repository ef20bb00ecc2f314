"""What reading guessed or left out."""

import logging
from collections.abc import Iterable

log = logging.getLogger(__name__)


class Notes(list[str]):
    """One line for each guess or omission, logged as it is made and kept with the result."""

    def guess(self, text: str) -> None:
        self._add(logging.INFO, text)

    def warn(self, text: str) -> None:
        self._add(logging.WARNING, text)

    def _add(self, level: int, text: str) -> None:
        if text not in self:
            self.append(text)
            log.log(level, "%s", text)


class HeldNotes(Notes):
    """Notes that are not logged, until they are told to others, perhaps in another process."""

    def __init__(self) -> None:
        self.levels: dict[str, int] = {}

    def _add(self, level: int, text: str) -> None:
        self.levels.setdefault(text, level)

    def tell(self, notes: Notes) -> None:
        for text, level in self.levels.items():
            notes._add(level, text)


def few(items: Iterable[object], total: int | None = None, shown: int = 5) -> str:
    """The first few items, quoted, and how many more of `total` there are."""
    listed = list(items)
    more = (len(listed) if total is None else total) - min(shown, len(listed))
    return ", ".join(quote(item) for item in listed[:shown]) + (f" and {more:,} more" if more > 0 else "")


def quote(item: object) -> str:
    """A user's value for a message, on one line and of bounded length."""
    text = str(item)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
