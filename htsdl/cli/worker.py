"""One job of a sweep, in a process of its own.

A fresh process can be given its own GPUs, can start DDP whatever launched it, and takes no other job with it when it
crashes or runs out of memory.
"""

import io
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from htsdl.cli.job import Job
from htsdl.cli.messages import explain, guarded


def launch(job: Job, environment: Mapping[str, str], prefix: str, folder: Path) -> dict[str, Any]:
    """Run `job` in a child, and return its `scores` and its `error`, which is None if it succeeded."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        order, report = Path(scratch, "order.json"), Path(scratch, "report.json")
        order.write_text(json.dumps({"command": job.command, "config": job.config, "prefix": prefix}), "utf-8")
        # -P keeps the working directory off the child's import path, as it is off the parent's.
        line = [sys.executable, "-P", "-m", __name__, str(order), str(report)]
        with subprocess.Popen(line, stdin=subprocess.PIPE, env={**os.environ, **environment}) as child:
            status = child.wait()
        if report.exists():
            return json.loads(report.read_text("utf-8"))
    cause = f"was ended by {signal.Signals(-status).name}" if status < 0 else f"exited with status {status}"
    return {"error": f"Its process {cause}."}


def serve(order: Path, report: Path) -> int:
    request = json.loads(order.read_text("utf-8"))

    def work() -> int:
        try:
            with redirect_stdout(io.StringIO()) as printed:
                outcome = Job(request["command"], request["config"]).run()
        except Exception as error:
            report.write_text(json.dumps({"error": explain(error)}), "utf-8")
            raise
        report.write_text(json.dumps({"error": None, "scores": outcome.scores}), "utf-8")
        # The sweep's table stands for the summaries, but for the line that says where the results are.
        for line in printed.getvalue().splitlines()[-1:]:
            print(request["prefix"] + line, flush=True)
        return 0

    return guarded(work, request["prefix"])


def _end_with_parent() -> None:
    """The parent never writes to this pipe, so a read returns only once the parent has gone."""
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sys.exit(serve(Path(sys.argv[1]), Path(sys.argv[2])))
