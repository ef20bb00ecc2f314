"""The tables that stand beside a forecast: how it came about, and its sums over time."""

from typing import Any

import numpy as np
import pandas as pd

from htsdl.cli.job import Job
from htsdl.data.panel import Panel
from htsdl.pipeline.explaining.effects import effects_table
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.periods import Periods


def explaining_tables(job: Job, forecast: Forecast) -> dict[str, pd.DataFrame]:
    """`alerts`, `effects` where the data has drivers, and `explanation` where it is asked for."""
    tables, panel = {"alerts": forecast.alerts()}, forecast.panel
    effects = effects_table(forecast.hierarchy, forecast.base.account)
    if len(effects) or (panel and (panel.covariates or panel.holidays)):
        tables["effects"] = effects
    if job.config["explain"]:
        tables["explanation"] = forecast.explain()
    return tables


def summed_weights(job: Job, panel: Panel, horizon: int) -> list[np.ndarray]:
    """`[step, period]` for each of `summed`. A period that the horizon cannot give is refused."""
    if _asked(job):
        panel.check_horizon(horizon)
    return [Periods.of(by, panel.calendar.dates(panel.length, horizon), panel).ahead for by in _asked(job)]


def summed_tables(job: Job, forecast: Forecast) -> dict[str, pd.DataFrame]:
    """`forecast_W` and so on, for each of `summed`."""
    return {f"forecast_{str(by).strip()}": forecast.summed(by).to_frame(job.config["quantiles"]) for by in _asked(job)}


def _asked(job: Job) -> list[Any]:
    summed = job.config["summed"]
    return summed if isinstance(summed, list) else [] if summed is None else [summed]
