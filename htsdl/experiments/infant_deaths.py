"""Australia's infant deaths by state and sex. The paper prints no figures, so its two findings stand beside ours.

Hyndman, Athanasopoulos and Shang, hts: an R package for forecasting hierarchical or grouped time series.
"""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import BaseForecast, SeriesBatch
from htsdl.metrics.tables import Accuracy
from htsdl.pipeline.in_sample import in_sample
from htsdl.pipeline.parts import build
from htsdl.reconciliation.bottom_up import BottomUp
from htsdl.reconciliation.inspection import adjustments
from htsdl.reconciliation.minimum_trace import OLS, ShrunkMinT, StructuralWLS, VarianceWLS
from htsdl.reconciliation.protocol import Evidence, Reconciler
from htsdl.reconciliation.top_down import MiddleOut, TopDown
from htsdl.runtime.settings import Runtime

_MEASURES = ["level", "me", "rmse", "mae", "mape", "mpe", "mase"]
# Under hts's own names.
_METHODS: dict[str, Reconciler] = {
    "bu": BottomUp(),
    "tdgsa": TopDown("average_proportions"),
    "tdgsf": TopDown("proportion_averages"),
    "tdfp": TopDown(path=["sex"]),
    "mo": MiddleOut(level="state"),
    "comb, none": OLS(),
    "comb, nseries": StructuralWLS(),
    "comb, sd": VarianceWLS(),
    "comb, mint": ShrunkMinT(centre=False),
}


@dataclass
class InfantDeaths:
    """Bottom-up forecasts of `horizon` years, and every method of hts tested on the last `horizon` years.

    Args:
        forecaster: Its config's name.
        horizon: Years.
    """

    forecaster: str = "statsforecast"
    horizon: int = 10

    def run(self, read: Callable[[], Panel], runtime: Runtime) -> dict[str, pd.DataFrame]:
        panel = read()
        hierarchy = panel.hierarchy
        if not isinstance(self.horizon, int) or not 1 < self.horizon <= panel.length // 2:
            raise HtsdlError(f"The horizon must be from 2 to {panel.length // 2} years, not {self.horizon!r}.")
        sexes = [hierarchy.select("sex", sex=sex)[0] for sex in ("male", "female")]
        base = self._forecast(panel, runtime)
        mean = BottomUp().prepare(hierarchy, Evidence())(base.mean)
        findings = [
            (
                "Deaths keep declining",
                f"total {panel.values[0, -1]:.0f}, then {mean[0, 0]:.0f} to {mean[0, -1]:.0f}",
                bool((mean[0].diff() < 0).all()),
            ),
            (
                "More males than females die",
                "{:.0f} and {:.0f} a year".format(*mean[sexes].mean(1)),
                bool((mean[sexes[0]] > mean[sexes[1]]).all()),
            ),
        ]
        table = adjustments(base.mean, mean, hierarchy, panel.calendar.dates(panel.length, self.horizon))
        by_year = table.assign(ds=table["ds"].astype(str).str[:4]).pivot(index="unique_id", columns="ds", values="mean")
        return {
            "findings": pd.DataFrame(findings, columns=["paper", "ours", "agrees"]),
            "bottom_up": by_year.loc[hierarchy.ids].rename_axis(columns=None),
            "in_sample": in_sample(panel, base, BottomUp()).accuracy.by_level()[_MEASURES],
            "accuracy": self._test(panel, runtime),
        }

    def _forecast(self, panel: Panel, runtime: Runtime) -> BaseForecast:
        series = SeriesBatch.of(panel.values, panel.calendar)
        return build("forecaster", self.forecaster).fit(series, self.horizon, runtime)

    def _test(self, panel: Panel, runtime: Runtime) -> pd.DataFrame:
        known = panel.until(panel.length - self.horizon)
        base, actual = self._forecast(known, runtime), panel.values[:, known.length :]
        tables = {}
        for name, reconciler in _METHODS.items():
            mean = reconciler.prepare(panel.hierarchy, Evidence(base.residuals, known.values))(base.mean)
            tables[name] = Accuracy(panel.hierarchy, actual, mean, known.values).by_level()[_MEASURES]
        return pd.concat(tables, names=["method"]).droplevel(1)
