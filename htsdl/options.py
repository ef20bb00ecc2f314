"""Checks of single options, so that every stage refuses a bad value in the same words."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from htsdl.errors import HtsdlError, choices


def check_count(name: str, value: object, least: int, *others: str | None) -> None:
    """Refuse anything but a whole number from `least` on, or one of `others`."""
    if (value is None or isinstance(value, str)) and value in others:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        also = "".join(f", or {'null' if other is None else other}" for other in others)
        raise HtsdlError(f"{name} must be a whole number, {least} or more{also}, not {value!r}.")


def check_number(name: str, value: object, bound: float, inclusive: bool = False) -> None:
    """Refuse anything but a finite number above `bound`, or at it if `inclusive`."""
    number = _number(value)
    if not math.isfinite(number) or number < bound or (number == bound and not inclusive):
        wanted = f", {bound:g} or more" if inclusive else f" above {bound:g}"
        raise HtsdlError(f"{name} must be a finite number{wanted}, not {value!r}.")


def check_share(name: str, value: object) -> None:
    """Refuse anything but a number from zero to one."""
    if not 0 <= _number(value) <= 1:
        raise HtsdlError(f"{name} must be a number from 0 to 1, not {value!r}.")


def check_choice(name: str, value: object, known: Collection[str]) -> None:
    """Refuse anything but one of the `known` names, and suggest the nearest."""
    if not isinstance(value, str) or value not in known:
        raise HtsdlError(f"There is no {name} {value!r}. {choices(str(value), known)}")


def _number(value: object) -> float:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
