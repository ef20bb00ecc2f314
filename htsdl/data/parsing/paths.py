"""Names such as `CA/store_1`, which hold all of a series' keys."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from htsdl.data.notes import quote
from htsdl.data.parsing.table import SPACES
from htsdl.errors import HtsdlError
from htsdl.hierarchy.formula import TOTAL

PATH = "unique_id"


def steps_of(path: str, split: str | Sequence[int]) -> list[str]:
    """The keys in a path, with an empty one for each `*`. It undoes `Hierarchy.ids`."""
    if path.casefold() == TOTAL or not path:
        return []
    if not isinstance(split, str):
        cuts = [0, *itertools.accumulate(split)]
        steps = [path[start:stop] for start, stop in zip(cuts, [*cuts[1:], None])]
        return [step for step in steps if step]
    if "\\" not in path:
        return ["" if step == "*" else step.strip(SPACES) for step in path.split(split)]
    steps = [""]
    for piece in re.split(rf"(\\.|{re.escape(split)})", path, flags=re.DOTALL):
        if piece == split:
            steps.append("")
        else:
            steps[-1] += piece
    return ["" if step == "*" else re.sub(r"\\([\\/*]|total$)", r"\1", step).strip(SPACES) for step in steps]


def are_paths(names: Sequence[str], split: str | Sequence[int]) -> bool:
    """Whether names are split as a rule, and not just by a slash in one or two of them."""
    return not isinstance(split, str) or 3 * sum(split in name for name in names) > len(names)


def split_paths(paths: Sequence[str], split: str | Sequence[int], keys: Sequence[str] | None) -> list[list[str]]:
    """`[key][path]`, empty where a path sums over a key. `keys` says how many there should be.

    A root that all paths share, as hierarchicalforecast's do, is taken for the total.
    """
    split_up = [steps_of(path, split) for path in paths]
    depth = max(map(len, split_up))
    roots = {steps[0] for steps in split_up if steps}
    if len(roots) == 1 and depth > 1:
        is_total = roots.pop().casefold() == TOTAL or (min(map(len, split_up)) == 1)
        if depth == len(keys) + 1 if keys else is_total:
            split_up, depth = [steps[1:] for steps in split_up], depth - 1
    if keys and depth != len(keys):
        if len(keys) == 1 and isinstance(split, str) and not are_paths(paths, split):
            return [list(paths)]
        deepest = max(zip(map(len, split_up), paths))[1]
        raise HtsdlError(
            f"There is no column {quote(keys[0])}, and names such as {quote(deepest)} split into {depth} keys, not the "
            f"{len(keys)} of the structure. Correct data.structure, or give the separator or widths in data.split."
        )
    known = [set(column) for column in zip(*(steps for steps in split_up if len(steps) == depth))]
    return [list(column) for column in zip(*(_placed(steps, known) for steps in split_up))] or [[""] * len(paths)]


def _placed(steps: list[str], known: list[set[str]]) -> list[str]:
    """A short path with its steps under the keys that have them: `Holiday` may skip the state that comes first."""
    placed = steps + [""] * (len(known) - len(steps))
    if all(not step or step in values for step, values in zip(steps, known)):
        return placed
    homes = [[k for k, values in enumerate(known) if step in values] for step in steps]
    fits = [keys for keys in itertools.islice(itertools.product(*homes), 1000) if len(set(keys)) == len(keys)]
    if fits:
        chosen = dict(zip(next((keys for keys in fits if list(keys) == sorted(keys)), fits[0]), steps))
        return [chosen.get(k, "") for k in range(len(known))]
    return placed
