"""Sharing the forecasts of one level out among the bottom series."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.temporal import span_name
from htsdl.options import check_choice, check_count
from htsdl.reconciliation.protocol import Evidence, Reconciliation, Unlearned

PROPORTIONS = ("forecast_proportions", "average_proportions", "proportion_averages")


@dataclass(frozen=True)
class Disaggregation:
    """Each bottom series gets a share of the forecast of its `root` `[bottom]`.

    `shares` maps the base forecasts to those shares, `[..., bottom, step]` or `[bottom, 1]`.
    """

    hierarchy: Hierarchy
    root: Tensor
    shares: Callable[[Tensor], Tensor]
    nonnegative: bool = False

    def __call__(self, base: Tensor) -> Tensor:
        base = base.clamp(min=0) if self.nonnegative else base
        return self.hierarchy.aggregate(self.shares(base) * base[..., self.root, :])

    def propagate(self, errors: Tensor, base: Tensor) -> Tensor:
        """The roots keep their errors, and the bottom series keep theirs but for a share of the difference.

        Sharing out a root's error alone would claim that the proportions are certain.
        """
        bottom = errors[..., self.hierarchy.n_upper :, :]
        gap = errors[..., self.root, :] - _group_sums(bottom, self.root)
        shares = self.shares(base.clamp(min=0) if self.nonnegative else base)
        return self.hierarchy.aggregate(bottom + _normalised(shares.abs(), self.root) * gap)


def _forecast_shares(lineage: list[Tensor], parent: Tensor, base: Tensor) -> Tensor:
    """`lineage` holds each bottom series' node in each level from its root down, and `parent` the node above each."""
    of_parent = _normalised(base, parent)
    shares = torch.ones_like(base[..., lineage[0], :])
    for above, node in pairwise(lineage):
        shares = shares * torch.where((node != above)[:, None].to(base.device), of_parent[..., node, :], 1.0)
    return shares


def _group_sums(values: Tensor, group: Tensor) -> Tensor:
    """For each row of `[..., row, step]`, the sum over its group."""
    sums = values.new_zeros(*values.shape[:-2], int(group.max()) + 1, values.shape[-1])
    return sums.index_add(-2, group.to(values.device), values)[..., group, :]


def _normalised(values: Tensor, group: Tensor) -> Tensor:
    """Each row's share of its group's sum, or equal shares where that sum is zero to within rounding."""
    total = _group_sums(values, group)
    defined = total.abs() > 1e-9 * _group_sums(values.abs(), group)
    equal = 1 / group.bincount()[group, None].to(values)
    return torch.where(defined, values / torch.where(defined, total, 1.0), equal)


@dataclass
class TopDown(Unlearned):
    """The top level keeps its forecasts, which are shared out among the bottom series.

    The bottom series keep their own errors, but an interval does not allow for shares that are biased. Hyndman,
    Athanasopoulos and Shang, hts: an R package for forecasting hierarchical or grouped time series.

    Args:
        proportions: `forecast_proportions` multiplies, down the levels, each node's share of its siblings' base
            forecasts. From the history, `average_proportions` is the mean of `y_j / y_top`, and `proportion_averages`
            is `sum y_j / sum y_top`.
        window: The latest dates of the history to use. None is all.
        path: On a crossed structure, the levels to descend through.
        nonnegative: Floor the forecasts at zero.
    """

    proportions: str = "forecast_proportions"
    window: int | None = None
    path: Sequence[int | str] | None = None
    nonnegative: bool = False

    def __post_init__(self) -> None:
        check_choice("reconciler.proportions", self.proportions, PROPORTIONS)
        check_count("reconciler.window", self.window, 1, None)

    def prepare(self, hierarchy: Hierarchy, evidence: Evidence) -> Reconciliation:
        if (hierarchy.summing_matrix.data != 1).any():
            raise HtsdlError("Sharing a forecast out needs plain sums, but the summing matrix has weights. Use ols.")
        start = self._start(hierarchy)
        above = hierarchy.ancestors(start)
        # A bottom series with no node in that level, as in a tree of uneven depth, keeps its own forecast.
        root = np.where(
            above >= 0, hierarchy.levels[start].start + above, np.arange(hierarchy.n_upper, hierarchy.n_nodes)
        )
        roots = torch.from_numpy(root)
        if self.proportions != "forecast_proportions":
            return Disaggregation(hierarchy, roots, self._historical(hierarchy, evidence, roots).to, self.nonnegative)
        descent = _descend(hierarchy, root, self._path(hierarchy, start))
        if descent is None:
            raise HtsdlError(
                f"The levels do not nest, so forecast proportions need a path. {_remedy(hierarchy, start)}"
            )
        return Disaggregation(hierarchy, roots, partial(_forecast_shares, *descent), self.nonnegative)

    def confine(self, spans: tuple[int, ...], along_time: bool) -> None:
        names = [span_name(span) for span in spans]
        named = [self.path] if isinstance(self.path, int | str) else self.path or ()
        self.path = [name for name in named if (name in names) == along_time] or None
        if along_time and self.path is None:
            self.path = [span_name(span) for span in _nested(spans, self._through(spans))]

    def _through(self, spans: tuple[int, ...]) -> int:
        """The span that a path along time must pass through."""
        return 1

    def _start(self, hierarchy: Hierarchy) -> int:
        return 0

    def _named_path(self, hierarchy: Hierarchy) -> list[int]:
        named = [self.path] if isinstance(self.path, int | str) else self.path or ()
        return sorted({*(hierarchy.level_index(level) for level in named), len(hierarchy.levels) - 1})

    def _path(self, hierarchy: Hierarchy, start: int) -> list[int]:
        if self.path is not None:
            return [level for level in self._named_path(hierarchy) if level > start]
        # A level that cuts across the starting one has no part in sharing it out.
        above, later = hierarchy.ancestors(start), range(start + 1, len(hierarchy.levels))
        return [level for level in later if _nests(hierarchy.ancestors(level), above)]

    def _historical(self, hierarchy: Hierarchy, evidence: Evidence, root: Tensor) -> Tensor:
        if evidence.history is None:
            raise HtsdlError(
                f"{self.proportions} needs the history, and none was given. Pass it, or use forecast_proportions."
            )
        history = evidence.history[:, -(self.window or 0) :].detach()
        part, whole = history[hierarchy.n_upper :], history[root]
        usable = part.isfinite() & whole.isfinite()
        if self.proportions == "average_proportions":
            usable &= whole.abs() > 1e-9 * _group_sums(part.nan_to_num(0.0).abs(), root)
            shares = (part / whole).where(usable, torch.nan).nanmean(1, keepdim=True)
        else:
            shares = part.where(usable, 0.0).sum(1, keepdim=True) / whole.where(usable, 0.0).sum(1, keepdim=True)
        shares = shares.nan_to_num(0.0, 0.0, 0.0)
        # Holes leave each series with dates of its own, and then the shares need not add up to one.
        return _normalised(shares.clamp(min=0) if self.nonnegative else shares, root)


@dataclass
class MiddleOut(TopDown):
    """One level keeps its forecasts. Below it is top-down, and above it sums.

    Args:
        level: A name or a position. None is the middle one.
    """

    level: int | str | None = None

    def confine(self, spans: tuple[int, ...], along_time: bool) -> None:
        if (self.level in [span_name(span) for span in spans]) != along_time:
            self.level = None
        super().confine(spans, along_time)

    def _through(self, spans: tuple[int, ...]) -> int:
        return next((span for span in spans if span_name(span) == self.level), 1)

    def _start(self, hierarchy: Hierarchy) -> int:
        if self.level is not None:
            return hierarchy.level_index(self.level)
        levels = list(range(len(hierarchy.levels))) if self.path is None else sorted({0, *self._named_path(hierarchy)})
        ancestors = [hierarchy.ancestors(level) for level in levels]
        if not all(map(_nests, ancestors[1:], ancestors)):
            raise HtsdlError(
                f"The levels do not nest, so none is the middle. Give a level, or a path. {_remedy(hierarchy, 0)}"
            )
        return levels[(len(levels) - 1) // 2]


def _nested(spans: tuple[int, ...], middle: int) -> list[int]:
    """A chain of spans that each divide the one before, by way of `middle`."""
    chain = [spans[0]]
    for span in spans[1:]:
        if chain[-1] % span == 0 and (span % middle == 0 or chain[-1] <= middle):
            chain.append(span)
    return chain


def _nests(below: np.ndarray, above: np.ndarray) -> bool:
    """Whether the bottom series of each node of `below` share one node of `above`. Both are `[bottom]`."""
    member = below >= 0
    parent = np.zeros(below.max() + 1, dtype=np.int64)
    parent[below[member]] = above[member]
    return bool((parent[below[member]] == above[member]).all())


def _descend(hierarchy: Hierarchy, root: np.ndarray, path: list[int]) -> tuple[list[Tensor], Tensor] | None:
    """The `lineage` and `parent` for `_forecast_shares`, or None unless each level nests in those before it."""
    above, lineage = root, [torch.from_numpy(root)]
    # Nodes that have no parent go into a group apart.
    parent = np.full(hierarchy.n_nodes, hierarchy.n_nodes)
    shared = root < hierarchy.n_upper
    for level in path:
        below = np.where(shared, hierarchy.ancestors(level), -1)
        if (below >= 0).any() and not _nests(below, above):
            return None
        node = np.where(below >= 0, hierarchy.levels[level].start + below, above)
        parent[node[below >= 0]] = above[below >= 0]
        lineage.append(torch.from_numpy(node))
        above = node
    return lineage, torch.from_numpy(parent)


def _remedy(hierarchy: Hierarchy, start: int) -> str:
    names, level = [], hierarchy.child_level(start)
    while level is not None:
        names.append(hierarchy.levels[level].name)
        level = hierarchy.child_level(level)
    known = ", ".join(level.name for level in hierarchy.levels)
    return f"Name the levels to descend through, such as reconciler.path=[{','.join(names)}]. The levels are: {known}."
