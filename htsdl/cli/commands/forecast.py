"""`htsdl forecast` fits, forecasts every node and saves the model.

A node is named by its key columns, which are empty where it sums over that key, its `level` and its `unique_id`. A key
whose name clashes with another column gets the prefix `key_`.

- `forecast.csv`: For each node and date, `ds`, `mean`, `q0.1` and so on; with `overrides`, also `moved`.
- `alerts.csv`, `effects.csv`, `explanation.csv`: As `Forecast.alerts`, `Pipeline.effects` and `Forecast.explain` give
    them, without `level`. Effects need covariates or holidays, and the explanation `explain=true`.
- `clusters.csv`: For each node, its `cluster`, counted within its level, and its `membership`. Both are empty where a
    level has no clusters.
"""

import json
from functools import partial

from htsdl.cli.commands.predict import READING
from htsdl.cli.job import Job, Outcome
from htsdl.cli.reporting import report
from htsdl.cli.sharding import Made, main_table, make
from htsdl.cli.summary import alerts_line, clusters_by_level, forecast_span, spans_line, what_was_read
from htsdl.cli.tables import explaining_tables, summed_tables
from htsdl.data.panel import Panel
from htsdl.pipeline.cluster_tables import members_table
from htsdl.pipeline.overrides import read_overrides
from htsdl.pipeline.pipeline import Pipeline
from htsdl.report.findings import Findings
from htsdl.runtime.devices import launched
from htsdl.runtime.ranks import rank
from htsdl.runtime.sharing.tasks import lead


def run(job: Job) -> Outcome:
    # Where there may be shards, only the first of a launcher's ranks reads the data.
    led = launched() and job.config["data"]["per"] is not None
    fitted = lead(partial(_fitted, job), job.runtime().trainer) if led else _fitted(job)
    if fitted is None or rank() > 0:
        return Outcome()
    pipeline, panel, (forecast, unpinned, scores) = fitted
    table = main_table(job, forecast)
    tables = summed_tables(job, forecast) | explaining_tables(job, forecast)
    return Outcome(
        tables={"forecast": table, "clusters": members_table(panel.hierarchy, forecast.clustering), **tables},
        files={
            "model": pipeline.save,
            f"model/{READING}": lambda path: path.write_text(json.dumps(job.data_options()), "utf-8"),
            **report(job, lambda: Findings.of_forecast(forecast, unpinned, table, pipeline.reconciler, scores=scores)),
        },
        lines=[
            what_was_read(panel),
            clusters_by_level(panel, forecast.clustering),
            forecast_span(forecast.dates),
            *spans_line(forecast),
            *alerts_line(tables["alerts"]),
        ],
    )


def _fitted(job: Job) -> tuple[Pipeline, Panel, Made]:
    pipeline, panel = job.prepare()
    # Overrides are read first, so that a slip in them costs no fit.
    pins = job.config["overrides"] and read_overrides(job.config["overrides"], panel, pipeline.horizon)
    job.check_sheet(panel, pipeline.horizon, pipeline.temporal)
    return pipeline, panel, make(job, pipeline, panel, pins, learn=True)
