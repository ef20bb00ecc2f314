"""The structure that a set of keys implies."""

from __future__ import annotations

from functools import cache

import pandas as pd

from htsdl.data.parsing.keys import group_keys
from htsdl.hierarchy.formula import write_formula


def infer_formula(keys: pd.DataFrame, per: str | None = None) -> str:
    """A key nests in another if each of its values occurs under one of the other's only. All else is crossed.

    A key that adds no level is left out: one with a single value, or an id that just spells out the crossed keys.
    """

    @cache
    def count(*names: str) -> int:
        return len(group_keys(keys, [*([per] if per else []), *names])[1])

    def chains_of(names: list[str]) -> list[list[str]]:
        chains: list[list[str]] = []
        for name in sorted(names, key=count):
            parents = [chain for chain in chains if count(chain[-1], name) == count(name)]
            if parents:
                max(parents, key=lambda chain: count(chain[-1])).append(name)
            else:
                chains.append([name])
        return sorted(chains, key=lambda chain: min(map(names.index, chain)))

    names = [name for name in keys if name != per]
    names = [name for name in names if count(name) > count()] or names[:1]
    for name in [each for each in names if count(each) == len(keys)]:
        others = [each for each in names if each != name and count(each) < len(keys)]
        if len(others) > 1 and count(*others) == len(keys):
            names.remove(name)
    return write_formula(chains_of(names))
