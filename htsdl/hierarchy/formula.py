"""The structure formula: `/` nests, `*` crosses, and `/` binds tighter. Backticks quote a name."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from htsdl.errors import HtsdlError

TOTAL = "total"
MAX_LEVELS = 256
_EXAMPLE = "Name key columns, with / to nest and * to cross, such as 'state/store*dept'."
_NAME = re.compile(r"\s*(?:`(?P<quoted>(?:[^`]|``)+)`\s*(?=[/*]|\Z)|(?P<bare>[^/*]*))(?P<mark>[/*]?)")


@dataclass(frozen=True)
class Structure:
    """The key columns, and for each level the keys that it keeps. The total is first and the bottom last."""

    keys: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]


def parse_structure(structure: str | Sequence[str | Sequence[str]], max_levels: float = MAX_LEVELS) -> Structure:
    """Read a formula, or a list of levels, each a list of keys or `a/b`. The total and bottom are always added."""
    if isinstance(structure, str):
        return _from_formula(structure, max_levels)
    if not isinstance(structure, Sequence) or isinstance(structure, bytes):
        raise HtsdlError(f"The structure must be a formula or a list of levels, not {structure!r}. {_EXAMPLE}")
    listed = [_from_formula(level, math.inf).keys if isinstance(level, str) else level for level in structure]
    are_lists = all(isinstance(level, Sequence) and not isinstance(level, bytes) for level in listed)
    if not (are_lists and all(isinstance(key, str) and key for level in listed for key in level)):
        raise HtsdlError(f"Each level of the structure must be a list of column names, but it is {structure!r}.")
    keys = tuple(dict.fromkeys(key for level in listed for key in level))
    ordered = [(), *(tuple(key for key in keys if key in level) for level in listed), keys]
    levels = tuple(sorted(dict.fromkeys(ordered), key=len))
    _check_level_count(len(levels), max_levels)
    return Structure(keys, levels)


def write_formula(chains: Sequence[Sequence[str]]) -> str:
    """The formula that crosses these chains of nested keys."""

    def spelled(key: str) -> str:
        plain = key == key.strip() and not re.search(r"[/*]|^[`(]", key)
        return key if plain else "`" + key.replace("`", "``") + "`"

    return "*".join("/".join(map(spelled, chain)) for chain in chains)


def _chains(formula: str) -> list[list[str]]:
    chains: list[list[str]] = [[]]
    bracketed = False
    for name in _NAME.finditer(formula):
        key = name["quoted"].replace("``", "`") if name["quoted"] else name["bare"].strip()
        # Brackets round a whole chain change nothing, since / binds tighter anyway.
        if not name["quoted"] and key.startswith("(") and key.count("(") > key.count(")"):
            if chains[-1] or bracketed or name["mark"] != "/":
                raise HtsdlError(f"The structure {formula!r} has brackets round more than a chain of /. {_EXAMPLE}")
            key, bracketed = key[1:].strip(), True
        elif bracketed and name["mark"] != "/":
            if not key.endswith(")"):
                raise HtsdlError(f"The structure {formula!r} has a bracket that does not close before *. {_EXAMPLE}")
            key, bracketed = key[:-1].strip(), False
        chains[-1].append(key)
        if not name["mark"]:
            break
        if name["mark"] == "*":
            chains.append([])
    return chains


def _from_formula(formula: str, max_levels: float) -> Structure:
    if not formula.strip():
        return Structure((), ((),))
    chains = _chains(formula)
    keys = tuple(key for chain in chains for key in chain)
    if "" in keys:
        raise HtsdlError(f"The structure {formula!r} has a / or * with no name beside it. {_EXAMPLE}")
    if repeated := sorted({key for key in keys if keys.count(key) > 1}):
        raise HtsdlError(f"The structure {formula!r} names {repeated[0]!r} more than once. Name each key once.")
    _check_level_count(math.prod(len(chain) + 1 for chain in chains), max_levels)
    levels = [
        tuple(key for chain, depth in zip(chains, depths[::-1]) for key in chain[:depth])
        for depths in itertools.product(*(range(len(chain) + 1) for chain in reversed(chains)))
    ]
    return Structure(keys, tuple(sorted(levels, key=len)))


def _check_level_count(count: int, max_levels: float) -> None:
    if count > max_levels:
        raise HtsdlError(
            f"The structure has {count:,} levels, past the limit of {max_levels:g}. "
            "Nest some keys with / instead of crossing them, list the levels you need, or raise data.limits.levels."
        )


def escape_key(key: str) -> str:
    """A key as one step of a node's id."""
    escaped = key.replace("\\", "\\\\").replace("/", "\\/")
    return "\\" + escaped if key in ("*", TOTAL) else escaped
