"""The columns by which a table names its nodes."""

from collections.abc import Sequence

import numpy as np

from htsdl.hierarchy.hierarchy import Hierarchy

_COLUMNS = ("level", "unique_id", "ds", "span", "mean")


def node_columns(hierarchy: Hierarchy, taken: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """The columns that name each node: its keys, `level` and `unique_id`. A key whose name is taken gets a prefix."""
    columns = {}
    for key in hierarchy.keys:
        name = key
        while name in (*_COLUMNS, *taken) or (name != key and name in hierarchy.keys):
            name = f"key_{name}"
        column = hierarchy.nodes[key].cat
        columns[name] = np.array([*column.categories, None], dtype=object)[column.codes.to_numpy()]
    columns["level"] = np.array([level.name for level in hierarchy.levels], dtype=object)[hierarchy.level_of]
    columns["unique_id"] = hierarchy.ids
    return columns
