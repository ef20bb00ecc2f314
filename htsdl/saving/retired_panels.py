"""Newly read data as the reader of format 1 gave it, for the models of that format."""

from dataclasses import replace

from torch import Tensor

from htsdl.data.panel import Panel
from htsdl.hierarchy.formula import Structure
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.protocol import Intervals
from htsdl.saving.retired import Retired


def as_fitted(panel: Panel, fitted: Panel, intervals: Intervals) -> Panel:
    """`panel` made like `fitted`, for a model of any format. Those of format 1 are known by their `intervals`."""
    return as_once_read(panel, fitted) if isinstance(intervals, Retired) else panel.like(fitted)


def as_once_read(panel: Panel, fitted: Panel) -> Panel:
    """Like `fitted`, with no planned series. Those models also take data without any of their covariates."""
    panel = panel if panel.planned is None else _only(panel, panel.planned < 0)
    return panel.like(fitted if panel.covariates else replace(fitted, covariates={}))


def _only(panel: Panel, kept: Tensor) -> Panel:
    hierarchy = panel.hierarchy
    rows, skipped = kept.numpy(force=True), int(hierarchy.per is not None)
    structure = Structure(hierarchy.keys[skipped:], tuple(level.keys[skipped:] for level in hierarchy.levels))
    return replace(
        panel,
        hierarchy=Hierarchy.from_keys(hierarchy.nodes[hierarchy.n_upper :][rows], structure, hierarchy.per),
        bottom=panel.bottom[kept],
        start=panel.start[kept],
        covariates={name: replace(each, values=each.values[kept]) for name, each in panel.covariates.items()},
        metadata=None if panel.metadata is None else panel.metadata[rows].reset_index(drop=True),
        holidays=None,
        planned=None,
        stopped=None,
    )
