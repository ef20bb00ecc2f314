"""`htsdl predict` forecasts from a saved model, without refitting.

`predict` reads newer data with the structure and the `data` keys that the model was fitted with, except `data.end`,
`data.covariates_path` and `data.limits`. A key on the command line overrides them. The horizon is the model's.

It also reviews the previous forecast: the unedited one from an earlier origin that it replaces in `out`, or else the
one saved beside the model, or else the model's own. Both tables give each node's sums over some `steps`.

- `accuracy.csv`: Over those with a previous forecast and an actual, `forecast`, `actual`, `error`, `wape` and
    `coverage`.
- `changes.csv`: Over those in both forecasts, `previous`, `mean`, `change` and `relative`, the largest change first.
"""

import json
import logging
import os
import sys
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from htsdl.cli.job import Job, Outcome
from htsdl.cli.reporting import report
from htsdl.cli.reviewing import review, review_lines, review_tables
from htsdl.cli.sharding import Made, main_table, make
from htsdl.cli.summary import alerts_line, forecast_span, spans_line, what_was_read
from htsdl.cli.tables import explaining_tables, summed_tables
from htsdl.data.files.database import is_database
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.pipeline.forecast import check_quantiles
from htsdl.pipeline.overrides import read_overrides
from htsdl.pipeline.parts import build
from htsdl.pipeline.pipeline import Pipeline, load
from htsdl.report.findings import Findings
from htsdl.runtime.devices import launched
from htsdl.runtime.sharing.tasks import lead
from htsdl.saving import store

log = logging.getLogger(__name__)

READING = "reading.json"
"""In a model's folder: the `data` keys with which its history was read."""

# These describe one file, or would let a model name a file to open or lift a limit.
_NOT_INHERITED = ("covariates_path", "end", "limits")


def run(job: Job) -> Outcome:
    """Of a launcher's ranks, only the first opens the model and the data."""
    made = lead(partial(_predicted, job), build("trainer", job.config["trainer"])) if launched() else _predicted(job)
    if made is None:
        return Outcome()
    model, panel, (forecast, unpinned, scores) = made
    table, newer = main_table(job, forecast), job.config["data"]["path"] is not None
    since = review(job, model, store.locate(job.config["model"]), forecast) if newer else None
    tables = summed_tables(job, forecast) | explaining_tables(job, forecast) | review_tables(since)
    return Outcome(
        tables={"forecast": table, **tables},
        files=report(job, lambda: Findings.of_forecast(forecast, unpinned, table, model.reconciler, since, scores)),
        lines=[
            what_was_read(panel),
            forecast_span(forecast.dates),
            *spans_line(forecast),
            *alerts_line(tables["alerts"]),
            *review_lines(since),
        ],
    )


def _predicted(job: Job) -> tuple[Pipeline, Panel, Made]:
    config = job.config
    if config["model"] is None:
        raise HtsdlError("predict needs a saved model. Give model=DIR, the folder that `htsdl forecast` wrote.")
    if config["data"]["path"] is None and (given := list(job.data_options())):
        raise HtsdlError(f"data.{given[0]} describes a table, but none is named. Add data.path=FILE.")
    check_quantiles(config["quantiles"])
    _import(config["imports"])
    model = load(folder := store.locate(config["model"]))
    if config["horizon"] not in (None, model.horizon):
        raise HtsdlError(f"The model forecasts {model.horizon} steps, not {config['horizon']}. Fit another for that.")
    model.trainer = build("trainer", config["trainer"])
    panel = model.panel_
    if panel is None:
        raise HtsdlError(f"The model in {folder} was never fitted. Save it after calling fit.")
    if config["data"]["path"] is not None:
        reading = _as_fitted(panel, folder)
        if not is_database(config["data"]["path"]):
            reading.pop("query", None)
        elif reading.get("query") and config["data"].get("query") is None:
            log.info("Using the model's query (data.query): %s", reading["query"])
        panel = job.read(reading)
    job.check_sheet(panel, model.horizon, model.temporal)
    pins = config["overrides"] and read_overrides(config["overrides"], panel, model.horizon)
    newer = None if config["data"]["path"] is None else panel
    return model, panel, make(job, model, newer, pins, learn=False)


def _import(names: Any) -> None:
    """Only the user names code to run, never the model. The working folder is searched after what is installed."""
    for name in names if isinstance(names, list) else filter(None, [names]):
        if not isinstance(name, str) or not all(map(str.isidentifier, name.split("."))) or name.endswith(".py"):
            raise HtsdlError(f"imports takes names of modules, such as [my_stages] for my_stages.py, not {name!r}.")
        if os.getcwd() not in sys.path:
            sys.path.append(os.getcwd())
        try:
            import_module(name)
        except Exception as error:
            raise HtsdlError(
                f"Cannot import {name}: {type(error).__name__}: {error}. It must be installed, on PYTHONPATH or in "
                "this folder, and run without an error."
            ) from error


def _as_fitted(panel: Panel, folder: Path) -> dict[str, Any]:
    """The keywords with which newer data is read as the model's own history was."""
    hierarchy = panel.hierarchy
    # The bottom level goes first, since it fixes the order of the keys.
    levels = [[key for key in each.keys if key != hierarchy.per] for each in (hierarchy.levels[-1], *hierarchy.levels)]
    implied = {
        "structure": levels,
        "per": hierarchy.per,
        "target": panel.target,
        "freq": panel.calendar.freq,
        "season": panel.calendar.season,
    }
    try:
        saved = dict(json.loads((folder / READING).read_text("utf-8"))) if (folder / READING).exists() else {}
    except (ValueError, TypeError) as error:
        raise HtsdlError(f"{folder / READING} is damaged. Delete it, and give the data keys again.") from error
    inherited = {name: value for name, value in saved.items() if name not in _NOT_INHERITED}
    # What was inferred of the covariates at the fit is not inferred again from other rows.
    covariates = {name: [each.kind, each.rule] for name, each in panel.covariates.items()}
    return implied | inherited | {"covariates": covariates or None}
