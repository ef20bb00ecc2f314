"""The columns by which a table names its nodes."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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


def node_table(hierarchy: Hierarchy, nodes: np.ndarray, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
    """A row for each of `nodes`: its keys and `unique_id`, and then `columns`."""
    names = {name: column[nodes] for name, column in node_columns(hierarchy, list(columns)).items() if name != "level"}
    return pd.DataFrame({**names, **columns}, copy=False)
