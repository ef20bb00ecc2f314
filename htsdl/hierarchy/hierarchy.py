"""Nodes, levels and the summing matrix."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from torch import Tensor

from htsdl.errors import HtsdlError, choices
from htsdl.hierarchy import identities, notations
from htsdl.hierarchy.formula import TOTAL, Structure, escape_key
from htsdl.hierarchy.sparse import SparseMap
from htsdl.options import check_count


@dataclass(frozen=True)
class Level:
    """The nodes `start:stop`, which keep `keys` apart and sum over all other keys."""

    name: str
    keys: tuple[str, ...]
    start: int
    stop: int

    @property
    def nodes(self) -> slice:
        return slice(self.start, self.stop)

    def __len__(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True, eq=False, repr=False)
class Hierarchy:
    """One or, with `per`, many hierarchies. Nodes run level by level, coarsest first and bottom last.

    Args:
        summing_matrix: Sparse `[node, bottom]`.
        nodes: A row for each node and a categorical column for each key, null where the node sums over that key.
        levels: Each level's `name`, `keys` and slice of `nodes`.
        per: The key each of whose values has a hierarchy of its own.
    """

    summing_matrix: sp.csr_matrix
    nodes: pd.DataFrame
    levels: tuple[Level, ...]
    per: str | None = None

    @classmethod
    def from_keys(cls, bottom: pd.DataFrame, structure: Structure, per: str | None = None) -> Hierarchy:
        """From the distinct, non-null keys of the bottom series, whose order is kept. Upper nodes are sorted.

        Args:
            bottom: A row for each bottom series, and a column for each key.
            structure: The keys of each level.
            per: The key each of whose values has a hierarchy of its own.
        """
        owner = (per,) if per else ()
        columns = {key: pd.Categorical(bottom[key]) for key in (*owner, *structure.keys)}
        n_bottom = len(bottom)
        levels, rows, firsts = [], [], []
        start = 0
        for kept in structure.levels:
            keys = (*owner, *kept)
            group = first = np.arange(n_bottom)
            if len(keys) < len(columns):
                group, first = _group([columns[key] for key in keys], n_bottom)
            levels.append(Level("/".join(keys) or TOTAL, keys, start, start + len(first)))
            rows.append(start + group)
            firsts.append(first)
            start += len(first)
        entries = np.concatenate(rows), np.tile(np.arange(n_bottom), len(levels))
        summing = sp.csr_matrix((np.ones(len(entries[0])), entries), shape=(start, n_bottom))
        nodes = {}
        for key, column in columns.items():
            codes = [column.codes[i] if key in level.keys else np.full(len(i), -1) for level, i in zip(levels, firsts)]
            nodes[key] = pd.Categorical.from_codes(np.concatenate(codes), dtype=column.dtype)
        return cls(summing, pd.DataFrame(nodes, index=pd.RangeIndex(start)), tuple(levels), per)

    @classmethod
    def from_summing_matrix(cls, S: np.ndarray | Tensor | sp.spmatrix | pd.DataFrame) -> Hierarchy:
        """From a dense or sparse `[node, bottom]` matrix whose last rows are the identity.

        Consecutive rows that share no bottom series form a level. A data frame, such as hierarchicalforecast's, names
        the nodes by its `unique_id` column or its index.

        Args:
            S: `[node, bottom]`, one where a node sums a bottom series.
        """
        summing, names = notations.named_matrix(S)
        n_nodes, n_bottom = summing.shape
        n_upper = n_nodes - n_bottom
        if n_bottom == 0 or n_upper < 0 or (summing[n_upper:] != sp.identity(n_bottom)).nnz:
            raise HtsdlError(
                f"The summing matrix of shape {summing.shape} does not end with an identity block. "
                "Give it one row a node and one column a bottom series, with the bottom rows last and in order."
            )
        if not np.isfinite(summing.data).all():
            raise HtsdlError("The summing matrix holds NaN or infinite entries. Use 1 for a member and 0 otherwise.")
        starts = notations.level_starts(summing[:n_upper])
        bounds = [*starts, n_upper, n_nodes] if n_upper else [0, n_nodes]
        levels = tuple(Level(f"level_{k}", ("node",), bounds[k], bounds[k + 1]) for k in range(len(bounds) - 1))
        categories, codes = np.unique(names, return_inverse=True)
        return cls(summing, pd.DataFrame({"node": pd.Categorical.from_codes(codes, categories)}), levels)

    @classmethod
    def from_constraints(cls, C: np.ndarray | Tensor | sp.spmatrix | pd.DataFrame) -> Hierarchy:
        """From linear identities `C y = 0`, with any signs and weights, for every reconciler but top-down and
        middle-out.

        The nodes that later ones determine are the upper nodes. So put a total or a balance before its parts, or
        `nonnegative` and `bottom_up` will take it for a bottom series.

        Args:
            C: `[identity, node]`, whose order the nodes keep. A data frame's columns name them.
        """
        summing, bottom, names = identities.solved(C)
        order = np.concatenate([np.setdiff1d(np.arange(len(names)), bottom), bottom])
        nodes = pd.DataFrame({"node": pd.Categorical(names)})
        ordered = replace(Hierarchy.from_summing_matrix(summing[order]), nodes=nodes.iloc[order].reset_index(drop=True))
        if (order == np.arange(len(order))).all():
            return ordered
        return Interleaved(summing, nodes, (Level("level_0", ("node",), 0, len(order)),), ordered=ordered, order=order)

    @classmethod
    def from_child_counts(cls, nodes: Sequence[int | Sequence[int]]) -> Hierarchy:
        """From each node's number of children, level by level, as hts's `nodes`: `[2, [3, 2]]` has five leaves.

        Args:
            nodes: The root's number of children, and then a list of counts for each level.
        """
        return cls.from_keys(*notations.child_counts(nodes))

    @classmethod
    def from_names(cls, names: Sequence[str], characters: Sequence[int | Sequence[int]]) -> Hierarchy:
        """From fixed-width segments of the bottom series' names, as hts's `characters`.

        `[1, 2]` nests the segments of `A10`. Lists of widths cross, as in gts: `[[1, 2], [1]]` reads `A10x`.

        Args:
            names: `[bottom]`.
            characters: The segments' widths, coarsest first.
        """
        return cls.from_keys(*notations.segments(names, characters))

    @classmethod
    def from_groups(cls, groups: np.ndarray | Sequence[Sequence[Any]] | Mapping[str, Sequence[Any]]) -> Hierarchy:
        """From `[grouping, bottom]` labels, as gts's `groups`, or from named groupings. Each makes a level.

        Args:
            groups: Each bottom series' label in each grouping.
        """
        return cls.from_keys(*notations.groupings(groups))

    @classmethod
    def from_parents(
        cls, table: pd.DataFrame | Mapping[Any, Any], child: str = "child", parent: str = "parent"
    ) -> Hierarchy:
        """From a table with a row for each child and its parent, or a mapping from the one to the other.

        Leaves may lie at any depth, and make up the last level in the table's order. The other nodes are levelled by
        depth. A root has no row, or a null parent.

        Args:
            table: The links from child to parent.
            child: The table's column of children.
            parent: Its column of parents.
        """
        summing, names, sizes = notations.parent_table(table, child, parent)
        stops = np.cumsum(sizes).tolist()
        levels = tuple(Level(f"level_{k}", ("node",), stop - sizes[k], stop) for k, stop in enumerate(stops))
        return cls(summing, pd.DataFrame({"node": pd.Categorical(names)}), levels)

    @classmethod
    def temporal(cls, period: int, spans: Sequence[int] | None = None) -> Hierarchy:
        """One cycle of `period` steps, summed in blocks of each span (every factor by default), coarsest first.

        Args:
            period: Steps in a cycle.
            spans: Steps in a block, for each level. Each divides `period`.
        """
        check_count("period", period, 1)
        factors = [span for span in range(period, 0, -1) if period % span == 0]
        if wrong := [span for span in spans or () if span not in factors]:
            raise HtsdlError(f"A span of {wrong[0]} does not divide the period {period}. Use some of {factors[::-1]}.")
        kept = [span for span in factors if spans is None or span in spans or span == 1]
        counts = [period // span for span in kept]
        summing = sp.vstack([sp.kron(sp.identity(n), np.ones((1, span))) for span, n in zip(kept, counts)]).tocsr()
        summing.eliminate_zeros()
        stops = np.cumsum(counts).tolist()
        levels = tuple(Level(f"span_{s}", ("span", "block"), stop - n, stop) for s, n, stop in zip(kept, counts, stops))
        nodes = pd.DataFrame({"span": np.repeat(kept, counts), "block": np.concatenate([np.arange(n) for n in counts])})
        return cls(summing, nodes.astype(str).astype("category"), levels)

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return int(self.summing_matrix.shape[0])

    @property
    def n_bottom(self) -> int:
        """The number of bottom series."""
        return int(self.summing_matrix.shape[1])

    @property
    def n_upper(self) -> int:
        """The number of nodes above the bottom."""
        return self.n_nodes - self.n_bottom

    @property
    def keys(self) -> tuple[str, ...]:
        """The names of the key columns."""
        return tuple(self.nodes.columns)

    @cached_property
    def level_of(self) -> np.ndarray:
        """`[node]`: each node's index in `levels`."""
        return np.repeat(np.arange(len(self.levels)), [len(level) for level in self.levels])

    @cached_property
    def owner(self) -> np.ndarray:
        """`[node]`: which of the independent hierarchies each node belongs to."""
        if self.per is None:
            return np.zeros(self.n_nodes, dtype=np.int64)
        return pd.factorize(self.nodes[self.per].cat.codes.to_numpy())[0]

    @cached_property
    def ids(self) -> np.ndarray:
        """`[node]`: distinct names such as `CA/store_1`. A `*` stands for a key that is summed over."""
        if len(self.keys) == 1 and len(self.levels) > 1 and all(level.keys for level in self.levels):
            # Every node has a name of its own, so there is no path to escape.
            return self.nodes[self.keys[0]].astype(str).to_numpy(dtype=object)
        parts = []
        for key in self.keys:
            names = [escape_key(str(name)) for name in self.nodes[key].cat.categories]
            parts.append(np.array([*names, "*"], dtype=object)[self.nodes[key].cat.codes.to_numpy()])
        ids = np.full(self.n_nodes, TOTAL, dtype=object)
        for level in self.levels:
            depth = max((self.keys.index(key) + 1 for key in level.keys), default=0)
            for k, part in enumerate(parts[:depth]):
                ids[level.nodes] = ids[level.nodes] + "/" + part[level.nodes] if k else part[level.nodes]
        return ids

    def level_index(self, level: int | str) -> int:
        """The position of a level given by position or name.

        Args:
            level: A level's position, from 0 at the top.
        """
        names = [each.name for each in self.levels]
        if isinstance(level, str) and level in names:
            return names.index(level)
        if isinstance(level, int | np.integer) and -len(names) <= level < len(names):
            return int(level) % len(names)
        raise HtsdlError(f"There is no level {level!r}. {choices(str(level), names)}")

    def node_indices(self, nodes: Sequence[int | str] | np.ndarray | Tensor | int | str) -> np.ndarray:
        """The positions of nodes given by position or by id. A level's name stands for all of its nodes.

        Args:
            nodes: Positions, ids or names of levels.
        """
        listed = nodes.tolist() if isinstance(nodes, np.ndarray | np.generic | Tensor) else nodes
        listed = list(listed) if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
        names = [node for node in listed if isinstance(node, str)]
        found = dict(zip(names, pd.Index(self.ids).get_indexer(names))) if names else {}
        levels = {level.name: range(level.start, level.stop) for level in self.levels}
        indices: list[int] = []
        for node in listed:
            if isinstance(node, str):
                if found[node] < 0 and node not in levels:
                    raise HtsdlError(
                        f"There is no node or level {node!r}. {choices(node, [*levels, *self.ids[:5000]])}"
                    )
                indices += [found[node]] if found[node] >= 0 else levels[node]
            elif isinstance(node, int | np.integer) and not isinstance(node, bool) and 0 <= node < self.n_nodes:
                indices.append(int(node))
            else:
                raise HtsdlError(f"There is no node {node!r}. Give an id, or an index from 0 to {self.n_nodes - 1}.")
        return np.array(indices, dtype=np.int64)

    def select(self, levels: int | str | Sequence[int | str] | None = None, **keys: Any) -> np.ndarray:
        """The positions of the nodes in `levels` whose `keys` have one of these values: `state=["CA", "TX"]`.

        Args:
            levels: Names or positions. None is every level.
            **keys: A value, or several, for any key.
        """
        chosen = np.ones(self.n_nodes, dtype=bool)
        if levels is not None:
            listed = [levels] if isinstance(levels, int | np.integer | str) else levels
            chosen = np.isin(self.level_of, [self.level_index(level) for level in listed])
        for key, values in keys.items():
            if key not in self.keys:
                raise HtsdlError(f"There is no key {key!r}. {choices(key, self.keys)}")
            column = self.nodes[key].cat
            known = column.categories.astype(str)
            wanted = [str(value) for value in (values if pd.api.types.is_list_like(values) else [values])]
            if unknown := [value for value in wanted if value not in known]:
                raise HtsdlError(f"No node has {key} {unknown[0]!r}. {choices(unknown[0], known)}")
            chosen &= np.isin(column.codes.to_numpy(), known.get_indexer(wanted))
        return np.flatnonzero(chosen)

    def ancestors(self, level: int) -> np.ndarray:
        """`[bottom]`: the node of `level` above each bottom series, counted within that level; -1 where none is.

        Args:
            level: A level's position, from 0 at the top.
        """
        block = self.summing_matrix[self.levels[level].nodes].tocoo()
        above = np.full(self.n_bottom, -1)
        above[block.col] = block.row
        return above

    def parents(self, child: int, parent: int) -> np.ndarray | None:
        """For each node of level `child` its node in level `parent`, or None unless the one nests in the other.

        Args:
            child: The finer level's position.
            parent: The coarser level's.
        """
        below, above = self.ancestors(child), self.ancestors(parent)
        parents = np.full(len(self.levels[child]), -1)
        parents[below[below >= 0]] = above[below >= 0]
        nested = (below[above >= 0] >= 0).all() and (parents[below[below >= 0]] == above[below >= 0]).all()
        return parents if nested else None

    def child_level(self, level: int) -> int | None:
        """Of the levels directly below `level`, the one with the most nodes. None for the bottom.

        Args:
            level: A level's position, from 0 at the top.
        """
        keys = set(self.levels[level].keys)
        later = range(level + 1, len(self.levels))
        finer = [k for k in later if keys < set(self.levels[k].keys)]
        if not finer:
            return next((k for k in later if self.parents(k, level) is not None), None)
        direct = [k for k in finer if not any(set(self.levels[j].keys) < set(self.levels[k].keys) for j in finer)]
        return max(direct, key=lambda k: len(self.levels[k]))

    @cached_property
    def _summing(self) -> SparseMap:
        return SparseMap(self.summing_matrix)

    def aggregate(self, bottom: Tensor) -> Tensor:
        """Sum `[..., bottom, time]` to `[..., node, time]`, differentiably.

        Args:
            bottom: The bottom series' values.
        """
        return self._summing(bottom)

    def __repr__(self) -> str:
        levels = ", ".join(f"{level.name}: {len(level):,}" for level in self.levels)
        return f"Hierarchy({self.n_nodes:,} nodes; {levels})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Interleaved(Hierarchy):
    """Identities whose bottom nodes are not the last. `ordered` is the same with its nodes in `order`, bottom last."""

    ordered: Hierarchy
    order: np.ndarray

    @cached_property
    def ids(self) -> np.ndarray:
        return self.ordered.ids[np.argsort(self.order)]

    @property
    def n_upper(self) -> int:
        raise HtsdlError(
            "Only htsdl.reconcile takes identities whose bottom nodes are not the last. For anything else, put these "
            f"columns of C first: {', '.join(self.ordered.ids[: min(self.ordered.n_upper, 10)])}."
        )


def _group(columns: list[pd.Categorical], n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, in sorted order, and each group's first row."""
    group, first = np.zeros(n_rows, dtype=np.int64), np.zeros(1, dtype=np.int64)
    for column in columns:
        _, first, group = np.unique(
            group * len(column.categories) + column.codes, return_index=True, return_inverse=True
        )
    return group, first
