"""A forecast beside the one before it: how that one did, and what has moved since."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.node_columns import node_columns


@dataclass(frozen=True, eq=False)
class Review:
    """The `previous` forecast, `[node, date]` for today's nodes and its own `dates`, NaN for a node that is new.

    `low` and `high` are the ends of its 80% interval, and `source` says where it came from. `actual` is what has
    happened since, and `mean` today's forecast, each NaN on the dates that it does not cover.
    """

    hierarchy: Hierarchy
    source: str
    dates: pd.Index
    previous: np.ndarray
    low: np.ndarray
    high: np.ndarray
    actual: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(cls, forecast: Forecast, source: str, ids: pd.Index, dates: pd.Index, numbers: np.ndarray) -> Review:
        """`numbers` `[3, id, date]` are the previous means and the ends of their intervals."""
        node, hierarchy = ids.get_indexer(forecast.hierarchy.ids), forecast.hierarchy
        previous, low, high = np.where(node[:, None] >= 0, numbers[:, node], np.nan)

        def on_dates(values: np.ndarray, own: pd.Index) -> np.ndarray:
            column = own.get_indexer(dates)
            return np.where(column >= 0, values[:, column], np.nan)

        panel, mean = forecast.panel, on_dates(forecast.mean.numpy(force=True), forecast.dates)
        actual = mean * np.nan if panel is None else on_dates(panel.values.numpy(force=True), panel.dates)
        return cls(hierarchy, source, dates, previous, low, high, actual, mean)

    @cached_property
    def scored(self) -> np.ndarray:
        """`[node, date]`: where the previous forecast has met its actual."""
        return np.asarray(np.isfinite(self.previous + self.actual))

    @cached_property
    def shared(self) -> np.ndarray:
        """`[node, date]`: where there are both forecasts."""
        return np.asarray(np.isfinite(self.previous + self.mean))

    def accuracy(self) -> pd.DataFrame:
        """A row for each scored node, indexed by its position, with sums over its `steps`."""
        return self._table(self.scored.any(1), self._scores(np.arange(self.hierarchy.n_nodes)))

    def accuracy_by_level(self) -> pd.DataFrame:
        names = [level.name for level in self.hierarchy.levels]
        return pd.DataFrame({"level": names, **self._scores(self.hierarchy.level_of)})

    def changes(self) -> pd.DataFrame:
        """A row for each node, indexed by its position, with both forecasts' sums. The largest change is first."""
        previous, mean = (np.where(self.shared, each, 0.0).sum(1) for each in (self.previous, self.mean))
        change = np.where(np.isclose(mean, previous, rtol=1e-9, atol=0), 0.0, mean - previous)
        columns = {"steps": self.shared.sum(1), "previous": previous, "mean": mean, "change": change}
        table = self._table(self.shared.any(1), columns | {"relative": _over(change, np.abs(previous))})
        return table.sort_values("change", key=np.abs, ascending=False, kind="stable")

    def _scores(self, group: np.ndarray) -> dict[str, np.ndarray]:
        def total(cells: np.ndarray) -> np.ndarray:
            return np.bincount(group, np.where(self.scored, cells, 0.0).sum(1))

        forecast, actual = total(self.previous), total(self.actual)
        inside = (self.low <= self.actual) & (self.actual <= self.high)
        return {
            "steps": total(self.scored).astype(np.int64),
            "forecast": forecast,
            "actual": actual,
            "error": actual - forecast,
            "wape": _over(total(np.abs(self.actual - self.previous)), total(np.abs(self.actual))),
            "coverage": _over(total(inside), total(np.isfinite(self.low + self.high))),
        }

    def _table(self, kept: ArrayLike, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        return pd.DataFrame(node_columns(self.hierarchy, list(columns)) | columns)[kept]


def _over(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))
