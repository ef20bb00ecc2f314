"""Checks of the clusterers' options."""

import math
from numbers import Integral, Real

from htsdl.errors import HtsdlError, choices


def check_count(name: str, value: object, least: int, *others: str | None) -> None:
    """Refuse anything but a whole number from `least` on, or one of `others`."""
    if (value is None or isinstance(value, str)) and value in others:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        also = "".join(f" or {other!r}" for other in others)
        raise HtsdlError(f"{name} must be a whole number from {least} on{also}, not {value!r}.")


def check_number(name: str, value: object, bound: float, inclusive: bool = False) -> None:
    """Refuse anything but a finite number above `bound`, or at it if `inclusive`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < bound or (number == bound and not inclusive):
        raise HtsdlError(f"{name} must be a finite number {'from' if inclusive else 'above'} {bound:g}, not {value!r}.")


def check_choice(name: str, value: str, known: tuple[str, ...]) -> None:
    if value not in known:
        raise HtsdlError(f"There is no {name} {value!r}. {choices(str(value), known)}")
