"""The tables that stand beside a forecast and say how it came about."""

import pandas as pd

from htsdl.cli.job import Job
from htsdl.pipeline.explaining.effects import effects_table
from htsdl.pipeline.forecast import Forecast


def explaining_tables(job: Job, forecast: Forecast) -> dict[str, pd.DataFrame]:
    """`alerts`, `effects` where the data has drivers, and `explanation` where it is asked for."""
    tables, panel = {"alerts": forecast.alerts()}, forecast.panel
    effects = effects_table(forecast.hierarchy, forecast.base.account)
    if len(effects) or (panel and (panel.covariates or panel.holidays)):
        tables["effects"] = effects
    if job.config["explain"]:
        tables["explanation"] = forecast.explain()
    return tables
