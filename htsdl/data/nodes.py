"""Tables of values by node and date, such as base forecasts, residuals and overrides."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.data.calendar import show_date
from htsdl.data.counting.totals import is_total
from htsdl.data.layout.assignment import Request
from htsdl.data.layout.grid import Grid
from htsdl.data.layout.layouts import read_rows
from htsdl.data.layout.nesting import infer_formula
from htsdl.data.layout.rows import Rows
from htsdl.data.notes import Notes, counted, few, quote
from htsdl.data.parsing.form import Form, column_names
from htsdl.data.parsing.keys import categories, group_keys, show_keys, take_keys
from htsdl.data.parsing.paths import PATH, steps_of
from htsdl.data.parsing.table import fold
from htsdl.errors import HtsdlError, choices
from htsdl.hierarchy.formula import Structure, parse_structure
from htsdl.hierarchy.hierarchy import Hierarchy

_AMBIGUOUS = -2


@dataclass(frozen=True)
class NodeTable:
    """Each column of values as float64 `[node, date]` in the hierarchy's order, NaN where the table has none."""

    hierarchy: Hierarchy
    dates: pd.Index
    values: dict[str, Tensor]
    notes: tuple[str, ...] = ()
    name: str = "the table"

    def pick(self, name: str | None = None, option: str = "data.target") -> Tensor:
        """The column of that name. By default the only one, or else `mean`, or else the only one besides `y`."""
        if name is not None:
            found = [each for each in self.values if fold(each) == fold(str(name))]
            if not found:
                raise HtsdlError(
                    f"{self.name} has no column {quote(name)} of numbers. {choices(str(name), self.values)}"
                )
        else:
            found = [each for each in self.values if fold(each) == "mean"]
            found = found or [each for each in self.values if fold(each) != "y"] or list(self.values)
            if len(found) > 1:
                raise HtsdlError(f"{self.name} has several columns of numbers: {few(found)}. Choose one with {option}.")
        return self.values[found[0]]


def read_nodes(
    source: Any,
    hierarchy: Hierarchy | None = None,
    *,
    structure: str | Sequence[str | Sequence[str]] | None = None,
    per: str | None = None,
    time: str | None = None,
    columns: Sequence[str] | None = None,
    complete: bool = True,
    **form: Any,
) -> NodeTable:
    """Read any form of table that `read` takes, and line its rows up with a hierarchy's nodes by name.

    A node is named by key columns, which are empty or say "Total" where it sums, or by a `unique_id` path, ours or
    hierarchicalforecast's. Without a `hierarchy`, one is built from the table, by `structure` or else from the levels
    that the table has. `columns` are those to read, by default all that hold numbers. If `complete`, every node must
    have rows, though not for every date. `form` takes the options of `read` from `layout` on.
    """
    options, notes = Form.of(form), Notes()
    parsed = None if structure is None or hierarchy else parse_structure(structure, options.limits.levels)
    request = Request(
        "nodes",
        keys=hierarchy.keys if hierarchy else parsed.keys if parsed else None,
        per=None if hierarchy else per,
        time=column_names("data.time", time),
        values=column_names("the list of value columns", columns),
        whole_paths=hierarchy is not None,
    )
    rows = read_rows(source, request, options, notes)
    if hierarchy is None:
        hierarchy = _build(rows, parsed, request, options, notes)
    node = nodes_of(rows, hierarchy, rows.from_paths and request.whole_paths, options, complete)
    options.limits.check_memory(9 * hierarchy.n_nodes * len(rows.dates) * len(rows.values), f"Reading {rows.name}")
    rows = replace(rows, keys=hierarchy.nodes, series=node[rows.series])
    grid = Grid.of(rows, np.arange(len(rows.dates)), len(rows.dates))
    if grid.has_duplicates():
        rows.refuse_duplicates("Give each node and date once.")
    values = {name: torch.from_numpy(grid.fill(column, np.nan)) for name, column in rows.values.items()}
    return NodeTable(hierarchy, rows.dates, values, tuple(notes), rows.name)


def nodes_of(rows: Rows, hierarchy: Hierarchy, by_path: bool, form: Form, complete: bool) -> np.ndarray:
    """The node of each of the series of `rows`. If `complete`, every node must be among them."""
    node = _by_path(rows, hierarchy, form, complete) if by_path else _by_keys(rows.keys, hierarchy)
    if (unknown := np.flatnonzero(node < 0)).size:
        named = "; ".join(show_keys(rows.keys, series) for series in unknown[:5])
        doubt = "match several nodes or none" if (node == _AMBIGUOUS).any() else "the hierarchy lacks"
        raise HtsdlError(
            f"{rows.name} has {counted(unknown.size, 'node')} that {doubt}, the first on "
            f"{rows.where(int((rows.series == unknown[0]).argmax()))}: {named}. Check the keys and data.structure. "
            f"Nodes have ids such as {quote(hierarchy.ids[-1])}."
        )
    if complete and (missing := np.setdiff1d(np.arange(hierarchy.n_nodes), node)).size:
        raise HtsdlError(
            f"{rows.name} lacks {missing.size:,} of the {hierarchy.n_nodes:,} nodes: "
            f"{few(hierarchy.ids[missing[:5]], missing.size)}. Add their rows, with a key left empty where a node sums "
            "over it, or name only the levels that you have in data.structure."
        )
    return node


def require_filled(table: NodeTable, values: Tensor) -> Tensor:
    """`values`, one of the table's columns, if it has a number for every node and date."""
    if (empty := values.isnan().nonzero()).numel():
        node, date = empty[0].tolist()
        raise HtsdlError(
            f"{table.name} lacks {counted(len(empty), 'value')}, the first for {quote(table.hierarchy.ids[node])} at "
            f"{show_date(table.dates[date])}. Give every node the same dates."
        )
    return values


def _summed(key: str) -> bool:
    return is_total(key) or key.casefold() in ("*", "all", "(all)", "<all>", "<aggregated>")


def _build(rows: Rows, structure: Structure | None, request: Request, form: Form, notes: Notes) -> Hierarchy:
    """The hierarchy over those of the table's nodes that have every key."""
    if absent := [name for name in request.named_keys if name not in rows.keys]:
        raise HtsdlError(f"{rows.name} has no column {quote(absent[0])}, which the structure names, and no {PATH}.")
    keys, per = rows.keys, request.per
    if not keys.isna().to_numpy().any():
        meant = {name: ["" if _summed(key) else key for key in keys[name].array.categories] for name in keys}
        keys = pd.DataFrame({name: categories(meant[name], keys[name].array.codes) for name in keys}, index=keys.index)
    kept = keys.notna().to_numpy()
    if not kept.all(1).any():
        raise HtsdlError(f"{rows.name} has no bottom series: every row leaves one of {few(keys)} empty. Add them.")
    bottom = take_keys(keys, np.flatnonzero(kept.all(1)))
    if structure is None:
        names = [name for name in keys if name != per]
        # A key that every node has, as in a table made with `per`, separates whole hierarchies.
        if per is None and len(names) > 1 and kept[:, 0].all() and not kept.all():
            per = names.pop(0)
            notes.guess(f"Took each {quote(per)} as a hierarchy of its own (data.per).")
        patterns = np.unique(keys[names].notna().to_numpy(), axis=0) if names else np.zeros((0, 0), dtype=bool)
        levels = [[name for name, has in zip(names, pattern) if has] for pattern in patterns[::-1]]
        structure = parse_structure([names, *levels], form.limits.levels)
        formula = infer_formula(bottom, per)
        if {frozenset(level) for level in parse_structure(formula, np.inf).levels} == set(
            map(frozenset, structure.levels)
        ):
            structure = parse_structure(formula, np.inf)
        listed = ", ".join("/".join(level) or "total" for level in structure.levels)
        notes.guess(f"Levels {listed} (data.structure).")
    order = [*([per] if per else []), *structure.keys]
    hierarchy = Hierarchy.from_keys(take_keys(bottom[order], group_keys(bottom, order)[1]), structure, per)
    form.limits.check_run(hierarchy.n_nodes, len(rows.dates))
    return hierarchy


def _by_keys(keys: pd.DataFrame, hierarchy: Hierarchy) -> np.ndarray:
    """Each series' node, -1 where there is none."""
    both, unknown = {}, np.zeros(len(keys), dtype=bool)
    for name in hierarchy.keys:
        known = hierarchy.nodes[name].array
        codes = np.full(len(keys), -1)
        if name in keys:
            given = keys[name].array
            found = np.append(known.categories.astype(str).get_indexer(given.categories), -1)
            strange = [found[k] < 0 and not _summed(key) for k, key in enumerate(given.categories)]
            codes, unknown = found[given.codes], unknown | np.append(strange, False).astype(bool)[given.codes]
        both[name] = pd.Categorical.from_codes(np.concatenate([known.codes, codes]), dtype=known.dtype)
    frame = pd.DataFrame(both, index=pd.RangeIndex(hierarchy.n_nodes + len(keys)))
    groups, members = group_keys(frame, hierarchy.keys)
    node = np.full(len(members), -1)
    node[groups[: hierarchy.n_nodes]] = np.arange(hierarchy.n_nodes)
    return np.where(unknown, -1, node[groups[hierarchy.n_nodes :]])


def _by_path(rows: Rows, hierarchy: Hierarchy, form: Form, complete: bool) -> np.ndarray:
    """Each series' node: by our id, or else by its keys in order, or in any order, with or without a root."""
    paths = rows.keys[PATH].astype(object).fillna("").tolist()
    node = np.asarray(pd.Index(hierarchy.ids).get_indexer(paths))
    if (node >= 0).all():
        return node
    cells = hierarchy.nodes.astype(object).to_numpy()
    names = [tuple(key for key in row if isinstance(key, str)) for row in cells] if cells.size else [()]
    in_order, any_order = _index(names), _index([tuple(sorted(name)) for name in names])
    split_up = [tuple(step for step in steps_of(path, form.split) if step) for path in paths]

    def find(steps: tuple[str, ...]) -> int:
        # hierarchicalforecast joins keys as they are, so a slash may also stand inside one.
        return in_order.get(steps, any_order.get(tuple(sorted(steps)), joined.get("/".join(steps), -1)))

    joined = _index(["/".join(name) for name in names])
    readings = [np.array([find(steps) for steps in split_up])]
    roots = {steps[0] for steps in split_up if steps}
    # Only a table of every node shows that a root such as "Australia" is the total, and not a mistyped key.
    if len(roots) == 1 and (complete or is_total(roots.pop())):
        readings.append(np.array([find(steps[1:]) for steps in split_up]))
    best = max(readings, key=lambda found: (found >= 0).sum())
    return np.where(best < 0, np.where(node >= 0, node, best), best)


def _index(names: Sequence[Any]) -> Mapping[Any, int]:
    index: dict[Any, int] = {}
    for node, name in enumerate(names):
        index[name] = _AMBIGUOUS if name in index else node
    return index
