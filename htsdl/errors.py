"""The one error that htsdl raises for input that it cannot use."""

from collections.abc import Iterable
from difflib import get_close_matches


class HtsdlError(ValueError):
    """Bad input. The message names the cause and the remedy, and is all that the command line shows."""


def choices(received: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, if any is near, and the first few of all."""
    names = [str(name) for name in known]
    nearest = get_close_matches(received, names, n=1)
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return (f"Did you mean {nearest[0]!r}? " if nearest else "") + f"Choose from: {listed}."
