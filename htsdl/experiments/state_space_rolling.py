"""Section 6 of Villegas and Pedregal, A unified approach for hierarchical time series forecasting."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch

from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.experiments.state_space_methods import PUBLISHED, approaches
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.metrics.point import mape
from htsdl.options import check_count
from htsdl.pipeline.parts import build
from htsdl.runtime.settings import Runtime

# The last column of Table 3, measured on the authors' private grocery data.
_PAPER = {
    "top": (12.22, 13.62, 12.22, 12.22, 12.18, 13.15),
    "bottom": (33.99, 33.99, 33.26, 34.22, 34.36, 32.81),
    "average": (30.30, 30.74, 29.72, 30.62, 30.61, 29.37),
}


@dataclass
class StateSpaceRolling:
    """MAPE by level and step, with a model for every node. Dates whose actual value is zero are left out.

    Args:
        forecaster: Its config's name.
        origins: Their number.
        stride: Steps between them.
        horizon: Steps to forecast.
        window: The latest dates that the forecaster sees.
        refit: Fit afresh at every so many origins. The paper does so at each.
    """

    forecaster: Any = "arima"
    origins: int = 8
    stride: int = 8
    horizon: int = 7
    window: int = 546
    refit: int = 1

    def __post_init__(self) -> None:
        for name in ("origins", "stride", "horizon", "window", "refit"):
            check_count(f"study.{name}", getattr(self, name), 1)

    def run(self, read: Callable[[], Panel], runtime: Runtime) -> dict[str, pd.DataFrame]:
        panel, forecaster = read(), build("forecaster", self.forecaster)
        hierarchy, last = panel.hierarchy, panel.length - self.horizon
        origins = range(last - (self.origins - 1) * self.stride, last + 1, self.stride)
        if origins[0] < max(2 * panel.calendar.season, 8):
            raise HtsdlError(f"{panel.length} dates are too few for {self.origins} origins. Lower study.origins.")
        forecasts, actuals = [], []
        for k, origin in enumerate(origins):
            first = max(0, origin - self.window)
            history = panel.until(origin).values[:, first:]
            series = SeriesBatch.of(history, panel.calendar.shifted(first))
            fresh = k % self.refit == 0
            base = forecaster.fit(series, self.horizon, runtime) if fresh else forecaster.predict(series, self.horizon)
            forecasts.append(approaches(hierarchy, base.mean, base.step_covariance(), history))
            actuals.append(panel.values[:, origin : origin + self.horizon])

        actual = torch.stack(actuals, 2)
        errors = {name: mape(actual, torch.stack([each[name] for each in forecasts], 2)) for name in forecasts[0]}
        groups = {level.name: level.nodes for level in hierarchy.levels} | {"average": slice(None)}
        rows = {
            (group, name): each[nodes].nanmean(0).tolist()
            for group, nodes in groups.items()
            for name, each in errors.items()
        }
        table = pd.DataFrame(rows, index=[f"step_{step + 1}" for step in range(self.horizon)]).T
        table["mean"] = table.mean(axis=1)
        summary = {}
        for label, group in zip(_PAPER, (hierarchy.levels[0].name, hierarchy.levels[-1].name, "average")):
            summary[label] = table.loc[group, "mean"]
            summary[f"paper_{label}"] = pd.Series(_PAPER[label], index=PUBLISHED)
        return {
            "mape": pd.DataFrame(summary, index=pd.Index(errors, name="approach")),
            "mape_by_level_and_step": table.rename_axis(["level", "approach"]),
        }
