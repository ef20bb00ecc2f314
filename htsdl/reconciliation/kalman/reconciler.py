"""Reconciling by the Kalman filter, with a type for each node and step.

Villegas and Pedregal, A unified approach for hierarchical time series forecasting.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.temporal import span_name
from htsdl.options import check_choice, check_count
from htsdl.reconciliation.kalman.held import floor_holding, implied
from htsdl.reconciliation.kalman.system import Block, Constraints, KalmanSystem, check_size
from htsdl.reconciliation.protocol import Evidence, Unlearned

log = logging.getLogger(__name__)

TYPES = ("bottom_up", "top_down", "reconciled")
BOTTOM_UP, TOP_DOWN, RECONCILED = range(3)
INTERVALS = ("errors", "filter")


@dataclass
class Kalman(Unlearned):
    """Coherent paths that follow each series' own dynamics, from each node's covariance across steps.

    What the constraints teach at one step carries on to the next. At the first step it equals weighted least squares
    with the forecast variances. A `bottom_up` node's forecast is ignored, and a `reconciled` node's is weighed
    against the others. A `top_down` node keeps its forecast, unless its value follows from coarser ones; then it
    gives way, with a warning.

    Args:
        default: The type of aggregate nodes.
        types: From a level's name or a node's `unique_id` to a type, or to a list with one for each step. A node's
            entry outranks its level's.
        smooth: Whether each step uses all steps' constraints, and not only those up to it.
        intervals: `errors` draws the base errors jointly across nodes. `filter` uses the filter's own covariance, which
            takes each level for fresh evidence: with L levels, the total's variance is about 1/L of the truth.
        nonnegative: Floor the bottom series at zero, step by step, keeping the `top_down` nodes.
        fixed: More `top_down` nodes: positions, ids or names of levels.
        limit: The most constraints: nodes that are not `bottom_up` times steps, plus overrides. At the default the
            solve takes about 3.5 GB. A larger hierarchy is refused before anything is fitted. Those made by `per` are
            solved apart, in the same memory.
    """

    default: str = "reconciled"
    types: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    smooth: bool = False
    intervals: str = "errors"
    nonnegative: bool = False
    fixed: Sequence[int | str] = ()
    limit: int = 12_000
    needs_step_covariance: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.types, Mapping):
            raise HtsdlError(f"types must map levels or nodes to types, as in {{total: top_down}}, not {self.types!r}.")
        self.types = {
            str(name): list(kind) if isinstance(kind, Sequence) and not isinstance(kind, str) else kind
            for name, kind in self.types.items()
        }
        for kinds in ([self.default], *self.types.values()):
            for kind in kinds if isinstance(kinds, list) else [kinds]:
                check_choice("node type", kind, TYPES)
        check_choice("reconciler.intervals", self.intervals, INTERVALS)
        check_count("reconciler.limit", self.limit, 1)

    def check(self, hierarchy: Hierarchy, horizon: int) -> None:
        """Refuse unknown nodes and too many constraints, before any forecast is made."""
        node, step = np.nonzero(self.node_types(hierarchy, horizon))
        owners, owner = np.unique(hierarchy.owner[node], return_inverse=True)
        counts = np.bincount(owner * horizon + step, minlength=max(len(owners), 1) * horizon)
        check_size(len(owners), int(counts.reshape(-1, horizon).max(0).sum()), self.limit)

    def confine(self, spans: tuple[int, ...], along_time: bool) -> None:
        names = [span_name(span) for span in spans]
        self.types = {name: kind for name, kind in self.types.items() if (name in names) == along_time}

    def prepare(self, hierarchy: Hierarchy, evidence: Evidence, blocks: Sequence[Block] = ()) -> "KalmanMap":
        """Factorise once for this hierarchy and the evidence's `step_covariance`.

        Args:
            hierarchy: The nodes and their sums.
            evidence: What is known beside the base forecasts.
            blocks: Replace the covariance of the nodes that share a multivariate model.
        """
        covariance = evidence.step_covariance
        if covariance is None:
            raise HtsdlError(
                "Kalman reconciliation needs each node's covariance of errors across steps. "
                "Pass step_covariance, of shape [node, step, step], or choose another method."
            )
        _check_blocks(blocks, hierarchy.n_nodes, covariance.shape[1])
        self.check(hierarchy, covariance.shape[1])
        constraints = constraints_of(hierarchy, self.node_types(hierarchy, covariance.shape[1]))
        system = KalmanSystem(hierarchy, covariance.double(), constraints, self.smooth, self.limit, blocks)
        return KalmanMap(system, self.nonnegative, self.intervals == "filter")

    def node_types(self, hierarchy: Hierarchy, horizon: int) -> np.ndarray:
        """`[node, step]`: positions in `TYPES`. A node's own entry comes before its level's."""
        types = np.full((hierarchy.n_nodes, horizon), BOTTOM_UP, dtype=np.int8)
        types[: hierarchy.n_upper] = TYPES.index(self.default)
        levels = {level.name for level in hierarchy.levels}
        for name, kinds in sorted(self.types.items(), key=lambda item: item[0] not in levels):
            if not isinstance(kinds, str) and len(kinds) != horizon:
                raise HtsdlError(
                    f"types gives {name!r} {len(kinds)} types for {horizon} steps. Give one, or one a step."
                )
            types[hierarchy.node_indices([name])] = [TYPES.index(kind) for kind in np.atleast_1d(kinds)]
        types[hierarchy.node_indices(self.fixed)] = TOP_DOWN
        bottom = types[hierarchy.n_upper :]
        bottom[bottom == RECONCILED] = BOTTOM_UP
        return types


@dataclass(frozen=True, eq=False)
class KalmanMap:
    """The linear map from base forecasts to coherent ones. Gradients flow to the forecasts and their covariance."""

    system: KalmanSystem
    nonnegative: bool = False
    own_intervals: bool = False

    def __call__(self, base: Tensor) -> Tensor:
        return self.floored(base) if self.nonnegative else self.system.hierarchy.aggregate(self._bottom(base))

    def floored(self, base: Tensor) -> Tensor:
        """The same with no negative bottom series, and the top-down nodes kept where that leaves room for them."""
        system, bottom = self.system, self._bottom(base)
        hierarchy, given = system.hierarchy, ~system.constraints.own
        held = system.constraints.node[given], system.constraints.step[given]
        targets = system.at_constraints(base)[..., given].clamp(min=0).to(bottom)
        kept, unmet = floor_holding(hierarchy, bottom, system.variance[hierarchy.n_upper :], held, targets)
        kept[..., unmet] = bottom[..., unmet].clamp(min=0)
        if unmet and base.ndim == 2:
            log.warning(
                "At step %d the top_down nodes leave no room for non-negative forecasts, and move.", unmet[0] + 1
            )
        return hierarchy.aggregate(kept)

    def own_errors(self, count: int, seed: int) -> Tensor:
        """Errors `[sample, node, step]` with the filter's own covariance, for nodes with models of their own."""
        system = self.system
        normal = torch.randn(
            system.hierarchy.n_nodes, system.horizon, count, generator=torch.Generator().manual_seed(seed)
        )
        values, vectors = torch.linalg.eigh(system.step_covariance.detach())
        return system.condition(((vectors * values.clamp(min=0).sqrt()[:, None]) @ normal.to(values)).movedim(2, 0))

    def _bottom(self, base: Tensor) -> Tensor:
        system, hierarchy = self.system, self.system.hierarchy
        if base.shape[-2:] != (hierarchy.n_nodes, system.horizon):
            raise HtsdlError(
                f"The forecasts have the shape {tuple(base.shape)}, but the covariance is for {hierarchy.n_nodes} "
                f"nodes and {system.horizon} steps. Match them."
            )
        base = base.double()
        bottom = base[..., hierarchy.n_upper :, :]
        return bottom + system.respond(system.at_constraints(base - hierarchy.aggregate(bottom)))


def constraints_of(hierarchy: Hierarchy, types: np.ndarray, before: np.ndarray | None = None) -> Constraints:
    """The constraints that node types `[node, step]` stand for.

    A top-down node gives way where its value follows from coarser ones, or from the cells marked in `before`.
    """
    before = np.zeros_like(types, dtype=bool) if before is None else before
    held = (types == TOP_DOWN) & ~before
    patterns, pattern = np.unique(
        (2 * before + held).astype(np.int8).T.copy().view(f"V{len(types)}"), return_inverse=True
    )
    yielding = set()
    for k in range(len(patterns) if held.any() else 0):
        steps = np.flatnonzero(pattern.ravel() == k)
        first, second = np.flatnonzero(before[:, steps[0]]), np.flatnonzero(held[:, steps[0]])
        nodes = np.concatenate([first, second])
        for position, sources, _ in implied(hierarchy, nodes):
            held[nodes[position], steps] = False
            if position >= len(first) and (len(sources) > 1 or sources[0] < len(first)):
                yielding.add(nodes[position])
    if yielding:
        log.warning(
            "%d top_down nodes follow from others that are held, so they do not keep their own forecasts: %s.",
            len(yielding),
            ", ".join(hierarchy.ids[sorted(yielding)[:5]]),
        )
    node, step = np.nonzero(held | (types == RECONCILED))
    return Constraints(node, step, types[node, step] == RECONCILED, np.zeros(len(node)))


def _check_blocks(blocks: Sequence[Block], n_nodes: int, horizon: int) -> None:
    nodes = [node for block in blocks for node in block.nodes]
    if len(set(nodes)) < len(nodes) or not all(0 <= node < n_nodes for node in nodes):
        raise HtsdlError(f"The blocks name the nodes {nodes}. Name each once at most, from 0 to {n_nodes - 1}.")
    for block in blocks:
        if block.covariance.shape != (wanted := (len(block.nodes), horizon) * 2):
            raise HtsdlError(f"A block's covariance has the shape {tuple(block.covariance.shape)}. Give {wanted}.")
