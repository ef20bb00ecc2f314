"""The ways in which other tools describe a hierarchy, turned into keys and a structure, or a summing matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from torch import Tensor

from htsdl.errors import HtsdlError, choices
from htsdl.hierarchy.formula import Structure, parse_structure


def child_counts(nodes: Sequence[int | Sequence[int]]) -> tuple[pd.DataFrame, Structure]:
    """Keys `level_1`, `level_2` and so on, which number each node among its siblings from 1."""
    if not pd.api.types.is_list_like(nodes) or not len(nodes):
        raise HtsdlError(f"The child counts must be a list with an entry a level, such as [2, [3, 2]], not {nodes!r}.")
    keys = pd.DataFrame(index=range(1))
    for depth, entry in enumerate(nodes):
        counts = _positive(entry, "child counts")
        if len(counts) != len(keys):
            raise HtsdlError(
                f"Level {depth} has {len(keys)} nodes, but {len(counts)} child counts are given for it. Give one each."
            )
        keys = keys.loc[keys.index.repeat(counts)].reset_index(drop=True)
        place = np.arange(len(keys)) - np.repeat(np.cumsum(counts) - counts, counts)
        keys[f"level_{depth + 1}"] = pd.Categorical.from_codes(place, np.arange(1, counts.max() + 1).astype(str))
    return keys, parse_structure("/".join(keys))


def segments(names: Sequence[str], characters: Sequence[int | Sequence[int]]) -> tuple[pd.DataFrame, Structure]:
    """Keys `segment_1`, `segment_2` and so on, cut from the names."""
    crossed = pd.api.types.is_list_like(characters) and any(map(pd.api.types.is_list_like, characters))
    listed: Sequence[Any] = characters if crossed else [characters]
    chains = [_positive(chain, "segment widths") for chain in listed]
    text, width = pd.Series(list(names), dtype=object).astype(str), sum(chain.sum() for chain in chains)
    if len(wrong := text[text.str.len() != width]) or not len(text):
        found = f"{wrong.iloc[0]!r} has {len(wrong.iloc[0])}" if len(wrong) else "there are no names"
        raise HtsdlError(f"The segments take {width} characters, but {found}. Give names of exactly that length.")
    _refuse_repeats(text, "name")
    keys: dict[str, pd.Series] = {}
    formulas, start = [], 0
    for chain in chains:
        for size in chain:
            keys[f"segment_{len(keys) + 1}"] = text.str[start : start + size]
            start += size
        formulas.append("/".join(list(keys)[-len(chain) :]))
    return pd.DataFrame(keys), parse_structure("*".join(formulas))


def groupings(groups: Any) -> tuple[pd.DataFrame, Structure]:
    """A key and a level for each grouping. Where they leave bottom series alike, a key `series` numbers them."""
    try:
        if not isinstance(groups, Mapping | pd.DataFrame):
            rows = groups if pd.api.types.is_list_like(groups[0]) else [groups]
            groups = {f"group_{k + 1}": row for k, row in enumerate(rows)}
        labels = pd.DataFrame({str(name): list(row) for name, row in groups.items()})
    except (TypeError, ValueError, IndexError) as error:
        raise HtsdlError(f"Each grouping must be a row with one label for each bottom series: {error}.") from error
    if labels.empty or labels.isna().any(axis=None):
        raise HtsdlError("The groupings are empty or hold nulls. Give each bottom series a label in each grouping.")
    keys = labels.astype("category").apply(lambda column: column.cat.rename_categories(str))
    levels = [[name] for name in keys]
    if keys.duplicated().any():
        name = "series" if "series" not in keys else "_".join(["series", *keys])
        keys[name] = np.arange(1, len(keys) + 1).astype(str)
    return keys, parse_structure([*levels, list(keys)])


def parent_table(table: Any, child: str, parent: str) -> tuple[sp.csr_matrix, np.ndarray, list[int]]:
    """The summing matrix, the nodes' names and the levels' sizes."""
    if isinstance(table, Mapping | pd.Series):
        table = pd.DataFrame(list(table.items()), columns=[child, parent], dtype=object)
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise HtsdlError("The parents must be a data frame with a row for each child, or a mapping, and not be empty.")
    if absent := [name for name in (child, parent) if name not in table]:
        raise HtsdlError(f"The table of parents has no column {absent[0]!r}. {choices(absent[0], table.columns)}")
    # A null beside whole numbers makes floats of them, which would then be other names than the children's.
    pairs = table[[child, parent]].convert_dtypes().astype("string").replace("", pd.NA).drop_duplicates()
    if pairs[child].isna().any():
        raise HtsdlError(f"The column {child!r} has an empty cell. Only a root's parent may be empty.")
    _refuse_repeats(pairs[child], "child, with different parents,")
    names = pd.Index(pd.concat([pairs[child], pairs[parent].dropna()]).unique())
    above = np.full(len(names), -1)
    above[: len(pairs)] = names.get_indexer(pairs[parent])
    depth, reached, steps = np.full(len(names), -1), above < 0, 0
    while reached.any():
        depth[reached] = steps
        reached, steps = (above >= 0) & reached[above], steps + 1
    if (depth < 0).any():
        raise HtsdlError(f"The parents of {names[depth.argmin()]!r} run in a circle. Every node must lead to a root.")
    is_leaf = ~np.isin(np.arange(len(names)), above)
    level = np.where(is_leaf, steps - 1, depth)
    order = np.argsort(level, kind="stable")
    node, column = np.flatnonzero(is_leaf), np.arange(is_leaf.sum())
    rows, columns = [], []
    while len(node):
        rows.append(node)
        columns.append(column)
        node, column = above[node][above[node] >= 0], column[above[node] >= 0]
    entries = np.concatenate(rows), np.concatenate(columns)
    summing = sp.csr_matrix((np.ones(len(entries[0])), entries), shape=(len(names), is_leaf.sum()))
    return summing[order], names.to_numpy(dtype=object)[order], np.bincount(level).tolist()


def named_matrix(matrix: Any) -> tuple[sp.csr_matrix, np.ndarray]:
    """A summing matrix of any kind as a sparse copy, and its rows' names, which are their positions if it has none."""
    names = None
    if isinstance(matrix, pd.DataFrame):
        matrix = matrix.set_index("unique_id") if "unique_id" in matrix else matrix
        names = matrix.index.astype(str)
        _refuse_repeats(pd.Series(names), "node")
    try:
        dense = matrix.detach().cpu().to_dense().numpy() if isinstance(matrix, Tensor) else matrix
        summing = sp.csr_matrix(dense if sp.issparse(dense) else np.asarray(dense), dtype=np.float64, copy=True)
    except (TypeError, ValueError) as error:
        raise HtsdlError(f"The summing matrix must be [node, bottom] and hold numbers: {error}.") from error
    summing.sum_duplicates()
    summing.eliminate_zeros()
    return summing, np.arange(summing.shape[0]).astype(str) if names is None else names.to_numpy()


def _positive(entry: Any, what: str) -> np.ndarray:
    numbers = list(entry) if pd.api.types.is_list_like(entry) else [entry]
    if not numbers or not all(isinstance(number, int | np.integer) and number > 0 for number in numbers):
        raise HtsdlError(f"The {what} must be positive whole numbers, not {entry!r}.")
    return np.array(numbers)


def _refuse_repeats(names: pd.Series, what: str) -> None:
    if names.duplicated().any():
        raise HtsdlError(f"The {what} {names[names.duplicated()].iloc[0]!r} is given more than once. Give each once.")


def level_starts(upper: sp.csr_matrix) -> list[int]:
    """Zero, and each row that shares a bottom series with a row since the start before."""
    columns = upper.tocsc()
    previous = np.roll(columns.indices, 1)
    previous[columns.indptr[:-1][np.diff(columns.indptr) > 0]] = -1
    latest = np.full(upper.shape[0], -1, dtype=previous.dtype)
    np.maximum.at(latest, columns.indices, previous)
    starts = [0]
    for row, shared in enumerate(latest.tolist()):
        if shared >= starts[-1]:
            starts.append(row)
    return starts
