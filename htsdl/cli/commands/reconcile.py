"""`htsdl reconcile` makes your own forecasts add up, into `forecast.csv` and `adjustments.csv`.

`base` and `residuals` are those of `reconcile_tables`. `data.path` is its `history`, and `data.target` its `target`.
With `temporal`, the tables have a column `span`, are laid out like `forecast.csv`, and cover whole cycles.
"""

from htsdl.cli.job import Job, Outcome
from htsdl.cli.summary import forecast_span
from htsdl.errors import HtsdlError
from htsdl.pipeline.tables.forecasts import reconcile_tables
from htsdl.pipeline.tables.spans import reconcile_spans


def run(job: Job) -> Outcome:
    config = job.config
    if config["base"] is None:
        raise HtsdlError("reconcile needs base forecasts. Give base=FILE, with a row for each node and date.")
    given = config["base"], config["residuals"], config["reconciler"]
    options = {"quantiles": config["quantiles"], "runtime": job.runtime(), **job.data_options()}
    if config["temporal"] is None:
        result = reconcile_tables(*given, history=config["data"]["path"], **options)
    elif config["data"]["path"] is None:
        result = reconcile_spans(*given, config["temporal"], **options)
    else:
        raise HtsdlError("With temporal, reconcile takes base forecasts and residuals alone. Leave data.path out.")
    levels = ", ".join(f"{level.name} {len(level):,}" for level in result.hierarchy.levels)
    return Outcome(
        tables={"forecast": result.forecast, "adjustments": result.adjustments},
        lines=[
            f"Reconciled {', '.join(result.models)} over {result.hierarchy.n_nodes:,} nodes ({levels}).",
            forecast_span(result.dates),
        ],
    )
