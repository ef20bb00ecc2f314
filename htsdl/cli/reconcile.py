"""`htsdl reconcile`."""

from htsdl.cli.job import Job, Outcome
from htsdl.cli.summary import forecast_span
from htsdl.errors import HtsdlError
from htsdl.pipeline.own_forecasts import reconcile_tables


def run(job: Job) -> Outcome:
    config = job.config
    if config["base"] is None:
        raise HtsdlError("reconcile needs base forecasts. Give base=FILE, with a row for each node and date.")
    result = reconcile_tables(
        config["base"],
        config["residuals"],
        config["reconciler"],
        history=config["data"]["path"],
        quantiles=config["quantiles"],
        runtime=job.runtime(),
        **job.data_options(),
    )
    levels = ", ".join(f"{level.name} {len(level):,}" for level in result.hierarchy.levels)
    return Outcome(
        tables={"forecast": result.forecast, "adjustments": result.adjustments},
        lines=[
            f"Reconciled {', '.join(result.models)} over {result.hierarchy.n_nodes:,} nodes ({levels}).",
            forecast_span(result.dates),
        ],
    )
