"""Every node's series on one calendar."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.data.calendar import Calendar, show_date
from htsdl.data.drivers.alike import covariates_like, regions_like
from htsdl.data.drivers.covariate import Covariate, Driver
from htsdl.data.drivers.holidays import Holidays
from htsdl.data.limits import Limits
from htsdl.data.parents import Children
from htsdl.hierarchy.hierarchy import Hierarchy

__all__ = ["Covariate", "Panel"]

_LARGE_CELLS = 2**23


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """The bottom series of a hierarchy, from which every node's series follows. `htsdl.read` makes one.

    A parent sums an estimate in place of an unobserved child. The estimate interpolates the child's own values about
    its seasonal profile, and in a backtest uses none after the origin.

    Args:
        hierarchy: The nodes and their sums.
        calendar: The dates, their frequency and the season.
        bottom: Float64 `[bottom, time]`, NaN before a series starts and wherever it is unobserved.
        start: `[bottom]`: each series' first column, which is `time` or more for one that has yet to start.
        target: The name of the values' column.
        covariates: The drivers, by name.
        metadata: Columns that describe each bottom series.
        notes: What reading inferred or left out.
        max_estimated: The share of a parent's size above which estimates leave it unobserved.
        limits: Those that the user has changed.
        holidays: The public holidays of each bottom series.
        planned: `[bottom]`: the first column of a series that has only future rows, and -1 for the others. None without
            such series.
        stopped: `[bottom]`: marks series whose rows end before the table's last value, so that they need no covariates
            after that. None without such series.
    """

    hierarchy: Hierarchy
    calendar: Calendar
    bottom: Tensor
    start: Tensor
    target: str = "y"
    covariates: dict[str, Covariate] = field(default_factory=dict)
    metadata: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    max_estimated: float = 0.5
    limits: dict[str, float] = field(default_factory=dict)
    holidays: Holidays | None = None
    planned: Tensor | None = None
    stopped: Tensor | None = None

    @classmethod
    def from_bottom(cls, hierarchy: Hierarchy, calendar: Calendar, bottom: Tensor) -> Panel:
        """A panel whose series each start at their first value that is not NaN.

        Args:
            hierarchy: The nodes and their sums.
            calendar: The dates, their frequency and the season.
            bottom: Float64 `[bottom, time]`.
        """
        return cls(hierarchy, calendar, bottom.double(), (bottom.isfinite().cumsum(1) == 0).sum(1))

    @property
    def length(self) -> int:
        """The number of dates."""
        return self.bottom.shape[1]

    @property
    def dates(self) -> pd.Index:
        """`[time]`: the date of each column."""
        return self.calendar.dates(0, self.length)

    @cached_property
    def values(self) -> Tensor:
        """`[node, time]`, NaN before a node starts and wherever it is unobserved."""
        values = _children(self).summed()
        if values.numel() > _LARGE_CELLS and not (self.bottom.requires_grad or values.is_inference()):
            # Its last rows are the bottom series, which need not be held twice.
            object.__setattr__(self, "bottom", values[self.hierarchy.n_upper :])
        return values

    @cached_property
    def nonnegative(self) -> bool:
        """Whether no value was ever below zero."""
        return not bool((self.bottom < 0).any())

    def covariate_values(
        self, length: int, reduced: Callable[[Tensor], Tensor] = lambda values: values
    ) -> Tensor | None:
        """`[node, length, covariate]`, each summed by its own rule, or None where there are no covariates.

        All are finite: a gap takes the value before it, and the dates before a node's first value take that value.
        A text gives the share of the node that is not on its ordinary day. Each is `reduced` before they are joined.
        """
        if not self.covariates:
            return None
        return torch.stack([reduced(self._driver(name).of_nodes(length)) for name in self.covariates], -1)

    def check_covariates(self, length: int) -> None:
        """Refuse what `covariate_values` would, without building them."""
        for name in self.covariates:
            self._driver(name).check(length)

    def driver(self, name: str, length: int) -> Tensor:
        """`[bottom, length]`: one covariate, finite and read-only, with a stride of zero if all series share it.

        A gap takes the value before it, or for a text the ordinary day. It must reach `length` for every series that
        still sells. The others return to their usual price and flags.
        """
        return self._driver(name).of_bottom(length)

    def _driver(self, name: str) -> Driver:
        series = self.hierarchy, self.calendar, self.bottom, self.start, self.planned, self.stopped
        return Driver(name, self.covariates[name], *series)

    def like(self, fitted: Panel) -> Panel:
        """This panel with the covariates' rules, kinds and labels, and the holidays, of the one a model was fitted on.

        Texts that `fitted` does not have come after its labels.
        """
        if self is fitted or not (fitted.covariates or fitted.holidays or self.holidays):
            return self
        holidays = None
        if fitted.holidays and not isinstance(self.calendar.freq, int):
            codes, region = regions_like(self.holidays, self.hierarchy, fitted.holidays, fitted.hierarchy)
            holidays = fitted.holidays.extended(codes, region.to(self.bottom.device), self.calendar, self.length)
        covariates = covariates_like(self.covariates, fitted.covariates, self.hierarchy, self.calendar)
        return replace(self, covariates=covariates, holidays=holidays)

    def check_horizon(self, horizon: int) -> None:
        """Refuse a horizon that passes the limits, the memory or the calendar, before anything is fitted."""
        Limits.of(self.limits).check_run(self.hierarchy.n_nodes, self.length, horizon)
        self.calendar.dates(self.length + horizon - 1, 1)

    def until(self, origin: int) -> Panel:
        """What was known before column `origin`. Covariates stay whole, since they are known in advance.

        Args:
            origin: The number of dates to keep.
        """
        return replace(self, bottom=self.bottom[:, :origin], planned=self.planned if origin >= self.length else None)

    def to(self, device: torch.device | str) -> Panel:
        if torch.device(device) == self.bottom.device:
            return self
        covariates = {name: replace(each, values=each.values.to(device)) for name, each in self.covariates.items()}
        holidays = self.holidays and replace(self.holidays, region=self.holidays.region.to(device))
        tensors = {name: getattr(self, name) for name in ("bottom", "start", "planned", "stopped")}
        moved = {name: each.to(device) for name, each in tensors.items() if each is not None}
        return replace(self, covariates=covariates, holidays=holidays, **moved)

    def to_frame(self, levels: int | str | Sequence[int | str] | None = -1) -> pd.DataFrame:
        """A long table of keys, `ds` and the target, which `read` takes back. Each series runs from its start.

        Args:
            levels: Names or positions: -1 is the bottom, and None every level.
        """
        node, column, values = self._cells(levels)
        frame = self.hierarchy.nodes.take(node).reset_index(drop=True)
        frame = frame.rename(columns={name: f"key_{name}" for name in ("ds", self.target)})
        frame["ds"], frame[self.target] = self.dates[column], values
        return frame

    def to_nixtla(self, levels: int | str | Sequence[int | str] | None = None) -> pd.DataFrame:
        """`unique_id`, `ds` and `y` of every node, or of some levels, as statsforecast and its kin take them.

        Args:
            levels: Names or positions: -1 is the bottom, and None every level.
        """
        node, column, values = self._cells(levels)
        return pd.DataFrame({"unique_id": self.hierarchy.ids[node], "ds": self.dates[column], "y": values})

    def _cells(self, levels: int | str | Sequence[int | str] | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The node, column and value of every cell of those levels from its node's start on."""
        hierarchy, start = self.hierarchy, _children(self).node_starts()
        if levels is not None:
            chosen = [hierarchy.level_index(level) for level in ([levels] if isinstance(levels, int | str) else levels)]
            start[~np.isin(hierarchy.level_of, chosen)] = self.length
        node, column = np.nonzero(np.arange(self.length) >= start[:, None])
        return node, column, self.values.detach().cpu().numpy()[node, column]

    def __repr__(self) -> str:
        dates = f"{self.length:,} steps of {self.calendar.freq}"
        if self.length:
            first, last = (show_date(self.calendar.dates(column, 1)[0]) for column in (0, self.length - 1))
            dates += f" from {first} to {last}"
        lines = [
            f"Panel of {self.target!r}: {self.hierarchy.n_bottom:,} bottom series, {self.hierarchy.n_nodes:,} nodes",
            f"dates: {dates}, season {self.calendar.season}",
            "levels: " + ", ".join(f"{level.name} ({len(level):,})" for level in self.hierarchy.levels),
        ]
        if self.covariates:
            lines.append(
                "covariates: "
                + ", ".join(
                    f"{name} ({each.kind}{'' if each.rule == 'size' else ', ' + each.rule})"
                    for name, each in self.covariates.items()
                )
            )
        if self.holidays:
            lines.append("holidays: " + ", ".join(self.holidays.codes))
        return "\n  ".join([*lines, *(f"note: {note}" for note in self.notes)])


def excerpt(panel: Panel, nodes: np.ndarray | None = None, columns: slice = slice(None)) -> Tensor:
    """`panel.values[nodes, columns]`. Of a large panel that has not been summed, no more is summed than that."""
    if "values" in vars(panel) or panel.hierarchy.n_nodes * panel.length <= _LARGE_CELLS:
        return panel.values[slice(None) if nodes is None else nodes, columns]
    return (_children(panel) if nodes is None else _children(panel).of(nodes)).summed(columns)


def _children(panel: Panel) -> Children:
    return Children(
        panel.hierarchy.summing_matrix, panel.bottom, panel.start, panel.calendar.season, panel.max_estimated
    )
