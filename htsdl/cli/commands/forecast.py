"""`htsdl forecast`."""

import json

from htsdl.cli.commands.predict import READING
from htsdl.cli.explaining import explaining_tables
from htsdl.cli.job import Job, Outcome
from htsdl.cli.reporting import report
from htsdl.cli.summary import alerts_line, clusters_by_level, forecast_span, spans_line, what_was_read
from htsdl.cli.summing import check_summed, summed_tables
from htsdl.pipeline.cluster_tables import members_table
from htsdl.pipeline.overrides import read_overrides
from htsdl.report.findings import Findings


def run(job: Job) -> Outcome:
    pipeline, panel = job.prepare()
    # Overrides are read first, so that a slip in them costs no fit.
    pins = job.config["overrides"] and read_overrides(job.config["overrides"], panel, pipeline.horizon)
    job.check_sheet(panel, pipeline.horizon, pipeline.temporal)
    check_summed(job, panel, pipeline.horizon)
    forecast = pipeline.fit(panel).predict(overrides=pins, smooth=job.config["smooth"])
    table = forecast.to_frame(job.config["quantiles"])
    tables = summed_tables(job, forecast) | explaining_tables(job, forecast)
    return Outcome(
        tables={"forecast": table, "clusters": members_table(panel.hierarchy, forecast.clustering), **tables},
        files={
            "model": pipeline.save,
            f"model/{READING}": lambda path: path.write_text(json.dumps(job.data_options()), "utf-8"),
            **report(job, lambda: Findings.of_forecast(forecast, pipeline.predict(), table, pipeline.reconciler)),
        },
        lines=[
            what_was_read(panel),
            clusters_by_level(panel, forecast.clustering),
            forecast_span(forecast.dates),
            *spans_line(forecast),
            *alerts_line(tables["alerts"]),
        ],
    )
