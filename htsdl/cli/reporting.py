"""A command's report, and the plots for its logger."""

from __future__ import annotations

import logging
from collections.abc import Callable
from pathlib import Path

from htsdl.cli.job import Job
from htsdl.cli.results import Writer
from htsdl.cli.usage import COMMANDS
from htsdl.data.files.credentials import is_url
from htsdl.pipeline.parts import config_name
from htsdl.report.findings import Findings
from htsdl.report.html.page import page
from htsdl.report.plot import record_plots
from htsdl.runtime.memory import release_freed
from htsdl.runtime.ranks import rank
from htsdl.training.journal import open_journal

log = logging.getLogger(__name__)

_STAGES = ("clusterer", "forecaster", "adapter", "reconciler")


def report(job: Job, find: Callable[[], Findings]) -> dict[str, Writer]:
    """Send the plots to the logger, and return the writer of `report.html` if one is wanted."""
    if rank() > 0:
        return {}
    try:
        logs = "logger" in COMMANDS[job.command].keys
        if not (logs or job.config["report"]):
            return {}
        release_freed()
        findings = find()
        if logs:
            with open_journal(job.runtime()) as journal:
                record_plots(findings, journal)
        if not job.config["report"]:
            return {}
        path = job.config["data"]["path"]
        source = "The shipped example: flights from New York" if path is None else str(path)
        source = source if path is None or is_url(source) else Path(source).name
        source = "The saved model's own history" if path is None and job.command == "predict" else source
        parts = {stage: job.config[stage] for stage in _STAGES if stage in COMMANDS[job.command].keys}
        stages = {stage: part if isinstance(part, str) else config_name(stage, part) for stage, part in parts.items()}
        html = page(findings, source, stages, job.warnings)
    except Exception:
        # The results may have taken hours, and are worth more than their pictures.
        log.warning("The report failed, so the results are written without it.", exc_info=True)
        return {}
    return {"report.html": lambda path: path.write_bytes(html)}
