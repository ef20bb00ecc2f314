"""`htsdl experiment=NAME`."""

from htsdl.cli.job import Job, Outcome
from htsdl.cli.summary import show
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.experiments import Study
from htsdl.pipeline.parts import build


def run(job: Job) -> Outcome:
    def read() -> Panel:
        if job.config["data"]["path"] is None:
            raise HtsdlError("This experiment runs on data that does not ship with htsdl. Give it as data.path=FILE.")
        return job.read()

    study: Study = build("study", job.config["study"])
    tables = study.run(read, job.runtime())
    tables = {name: table.reset_index() if any(table.index.names) else table for name, table in tables.items()}
    return Outcome(tables, lines=[f"{name}\n{show(table)}\n" for name, table in tables.items()])
