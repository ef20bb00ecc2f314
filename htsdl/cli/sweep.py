"""Sweeps: Hydra's sweepers and launchers deal out the jobs, and one ranked table gathers them."""

import json
import logging
import math
import os
import shutil
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from htsdl.cli import gpus, worker
from htsdl.cli.config import plain
from htsdl.cli.job import Job, Outcome
from htsdl.cli.overrides import spell
from htsdl.errors import HtsdlError

log = logging.getLogger(__name__)

_HIGHER_IS_BETTER = ("ami", "silhouette")


@dataclass(frozen=True)
class Task:
    """What a launcher calls for each job. It leaves a record in `records`, from the job's start on."""

    command: str | None
    out: str
    workdir: str
    records: Path
    devices: Sequence[str]

    def __call__(self, config: DictConfig) -> float:
        """Returns the job's first score, for sweepers that optimise, or the worst possible if it has none."""
        hydra = HydraConfig.get()
        number = int(hydra.job.num)
        folders = {"out": str(Path(self.out, str(number))), "workdir": str(Path(self.workdir, str(number)))}
        job = Job.of(self.command, plain(config) | folders)
        record: dict[str, Any] = {"job": number, "overrides": list(hydra.overrides.task), "error": "It did not finish."}
        self._keep(record)
        wanted = 0 if job.config["trainer"].get("accelerator") == "cpu" else job.config["trainer"].get("devices", 1)
        count = wanted if isinstance(wanted, int) and wanted >= 0 else len(self.devices)
        with gpus.claim(self.devices, count, self.records) as claimed:
            environment = {"WANDB_RUN_GROUP": os.environ.get("WANDB_RUN_GROUP", self.records.name)}
            if claimed:
                environment["CUDA_VISIBLE_DEVICES"] = ",".join(claimed)
            start = time.perf_counter()
            record |= worker.launch(job, environment, f"[{number}] ", self.records)
        self._keep(record | {"seconds": round(time.perf_counter() - start, 1)})
        return next(iter(record.get("scores", {}).values()), -math.inf if job.command == "cluster" else math.inf)

    def _keep(self, record: dict[str, Any]) -> None:
        # Under Slurm each of a job's tasks comes here.
        partial = self.records / f"{record['job']}-{os.environ.get('SLURM_PROCID', 0)}.partial"
        partial.write_text(json.dumps(record), "utf-8")
        partial.replace(partial.with_suffix(".job"))


def run_sweep(hydra: Hydra, command: str | None, overrides: Sequence[str], whole: Job) -> int:
    """Run each job once, in `OUT/N`, and rank them in `OUT/sweep.csv`. The status is 1 if any failed."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        raise HtsdlError("Under torchrun every process would run the whole sweep. Drop -m, or sweep with trainer=ddp.")
    whole.check()
    work = Path(whole.config["workdir"]).absolute()
    work.mkdir(parents=True, exist_ok=True)
    records = Path(tempfile.mkdtemp(prefix=time.strftime("sweep-%Y%m%d-%H%M%S-"), dir=work))
    # Slurm gives each job its own devices.
    devices = [] if "hydra/launcher=submitit_slurm" in overrides else gpus.visible_gpus()
    task = Task(command, whole.config["out"], whole.config["workdir"], records, devices)
    placed = [f"hydra.sweep.dir={spell(str(work))}", *overrides]
    try:
        hydra.multirun("config", task, placed, with_log_configuration=False)
    finally:
        # Also when the launcher fails or is interrupted, since the jobs that finished still count.
        tasks = [json.loads(path.read_text("utf-8")) for path in records.glob("*.job")]
        rows = list({task["job"]: task for task in sorted(tasks, key=lambda task: task["error"] is not None)}.values())
        shutil.rmtree(records, ignore_errors=True)
        if rows:
            _publish(rows, whole)
    failed = sum(row["error"] is not None for row in rows)
    if failed:
        log.error("%d of %d jobs failed. The table gives each one's reason.", failed, len(rows))
    return int(failed > 0)


def _publish(rows: list[dict[str, Any]], whole: Job) -> None:
    import pandas as pd

    from htsdl.cli.summary import show

    parser = OverridesParser.create()
    rows = sorted(rows, key=lambda row: row["job"])
    parsed = [parser.parse_overrides(row["overrides"]) for row in rows]
    settings = pd.DataFrame([{each.key_or_group: _shown(each.value()) for each in job} for job in parsed])
    scores = pd.DataFrame([row.get("scores", {}) for row in rows])
    facts = pd.DataFrame(rows).reindex(columns=["job", "seconds", "error"])
    varied = settings.loc[:, settings.nunique(dropna=False) > 1]
    table = pd.concat([facts["job"], varied, scores, facts[["seconds", "error"]]], axis=1)
    table.insert(table.shape[1] - 1, "status", facts["error"].isna().map({True: "done", False: "failed"}))
    if scores.shape[1]:
        ranks = scores.iloc[:, 0].rank(method="first", ascending=scores.columns[0] not in _HIGHER_IS_BETTER)
        table.insert(0, "rank", ranks.astype("Int64"))
    table = table.sort_values([name for name in ("status", "rank", "job") if name in table], ignore_index=True)
    lines = [show(table.drop(columns="error"))]
    lines += [f"Job {row['job']} failed: {row['error']}" for row in rows if row["error"] is not None]
    whole.write(Outcome({"sweep": table}, lines=lines), label="sweep")


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_shown, value))}]"
    return value if isinstance(value, str) else spell(value)
