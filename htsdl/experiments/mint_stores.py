"""MinT on M5's ten stores, three states and total: the gap that it closes, and how it moves each forecast."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
import torch

from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.metrics.tables import Accuracy
from htsdl.pipeline.parts import build
from htsdl.reconciliation.inspection import matrices
from htsdl.reconciliation.protocol import Evidence
from htsdl.runtime.settings import Runtime


@dataclass
class MintStores:
    """Forecasts the last `horizon` days of every node alone, and reconciles them.

    Args:
        forecaster: Its config's name.
        reconciler: Its config's name.
        horizon: Days.
    """

    forecaster: str = "statsforecast"
    reconciler: str = "mint_shrink"
    horizon: int = 28

    def run(self, read: Callable[[], Panel], runtime: Runtime) -> dict[str, pd.DataFrame]:
        panel = read()
        if not isinstance(self.horizon, int) or not 0 < self.horizon <= panel.length // 2:
            raise HtsdlError(f"The horizon must be from 1 to {panel.length // 2} days, not {self.horizon!r}.")
        hierarchy, known = panel.hierarchy, panel.until(panel.length - self.horizon)
        series = SeriesBatch.of(known.values, known.calendar)
        base = build("forecaster", self.forecaster).fit(series, self.horizon, runtime)
        reconciler = build("reconciler", self.reconciler)
        reconciliation = reconciler.fit(hierarchy, Evidence.of(base, known.values, reconciler), runtime)
        reconciled, rows = reconciliation(base.mean), {}
        for name, mean in (("base", base.mean), ("reconciled", reconciled)):
            gap = (mean - hierarchy.aggregate(mean[hierarchy.n_upper :])).abs()
            accuracy = Accuracy(hierarchy, panel.values[:, known.length :], mean, known.values, panel.calendar.season)
            gaps = [float(each.max()) for each in (*torch.split(gap, [len(level) for level in hierarchy.levels]), gap)]
            rows[name] = accuracy.by_level()[["level", "rmse", "mase"]].assign(largest_gap=gaps)
        P, SP = matrices(reconciliation, hierarchy)
        dates = pd.Index(panel.dates[known.length :].astype(str), name="ds")
        return {
            "adjustments": pd.DataFrame((reconciled - base.mean).T.numpy(), dates, hierarchy.ids),
            "P": P,
            "SP": SP,
            "accuracy": pd.concat(rows, names=["forecast"]).droplevel(1),
        }
