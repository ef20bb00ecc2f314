"""`htsdl forecast`."""

import json

from htsdl.cli.job import Job, Outcome
from htsdl.cli.predict import READING
from htsdl.cli.summary import clusters_by_level, forecast_span, what_was_read
from htsdl.pipeline.cluster_tables import members_table


def run(job: Job) -> Outcome:
    pipeline, panel = job.prepare()
    forecast = pipeline.fit(panel).predict()
    return Outcome(
        tables={
            "forecast": forecast.to_frame(job.config["quantiles"]),
            "clusters": members_table(panel.hierarchy, forecast.clustering),
        },
        files={
            "model": pipeline.save,
            f"model/{READING}": lambda path: path.write_text(json.dumps(job.data_options()), "utf-8"),
        },
        lines=[what_was_read(panel), clusters_by_level(panel, forecast.clustering), forecast_span(forecast.dates)],
    )
