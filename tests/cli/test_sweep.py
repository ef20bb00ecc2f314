import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from htsdl.cli import sweep, worker
from htsdl.errors import HtsdlError

# A study that records its devices and process. With `meet`, it waits until that many jobs are running at once.
STUDY = """
import dataclasses, os, pathlib, signal, time

@dataclasses.dataclass
class Witness:
    meet: int = 1

    def run(self, read, runtime):
        import pandas
        with open("ran", "a") as ran:
            print(runtime.seed, file=ran)
        if runtime.seed == 9:
            os.kill(os.getpid(), signal.SIGKILL)
        deadline = time.time() + 120
        while len(pathlib.Path("ran").read_text().split()) < self.meet and time.time() < deadline:
            time.sleep(0.05)
        return {"seen": pandas.DataFrame({"gpus": [os.environ["CUDA_VISIBLE_DEVICES"]], "work": [runtime.workdir]})}
"""


@pytest.fixture
def in_process(monkeypatch):
    """Jobs without their own processes, which cost seconds each."""

    def launch(job, environment, prefix, folder):
        try:
            return {"error": None, "scores": job.run().scores}
        except HtsdlError as error:
            return {"error": str(error)}

    monkeypatch.setattr(worker, "launch", launch)


def test_jobs_are_ranked_and_a_failure_loses_no_other(htsdl, sales, keys, in_process):
    words = ["forecaster=naive,seasonal_naive", "horizon=0,7", "adapter=mix", "windows=1", "out=a ${b}, c"]
    printed = htsdl("backtest", "-m", *keys[:-1], *words, "report=false", status=1)
    out = Path("a ${b}, c")
    table = pd.read_csv(out / "sweep.csv")
    assert list(table["job"]) == [3, 1, 0, 2] and list(table["status"]) == ["done", "done", "failed", "failed"]
    assert list(table)[:5] == ["rank", "job", "forecaster", "horizon", "rmsse"]
    assert table["rmsse"][0] == pytest.approx(pd.read_csv(out / "3/metrics.csv")["rmsse"][4])
    assert "horizon must be" in table["error"][2] and "2 of 4 jobs failed" in printed.err
    assert sorted(os.listdir(out)) == [".htsdl.json", "1", "3", "config.yaml", "sweep.csv"]
    assert sorted(os.listdir()) == [out.name, f"{out}.work", "sales.csv"]


@pytest.mark.parametrize(("command", "direction"), [("backtest", min), ("cluster", max)])
def test_an_optimising_sweeper_never_prefers_a_job_that_failed(command, direction, htsdl, sales, keys, monkeypatch):
    results, scores = iter([{"error": "It failed."}, {"error": None, "scores": {"score": 0.5}}]), []
    call = sweep.Task.__call__
    monkeypatch.setattr(worker, "launch", lambda *_: next(results))
    monkeypatch.setattr(sweep.Task, "__call__", lambda task, config: scores.append(call(task, config)))
    htsdl(command, "-m", *keys[:-1], "seed=0,1", status=1)
    assert len(scores) == 2 and direction(scores) == 0.5


def test_a_mistake_common_to_all_jobs_stops_the_sweep_before_it_starts(htsdl, sales, keys):
    assert "Did you mean 'naive'" in htsdl("backtest", "-m", *keys, "forecaster=naive,niave", status=1).err
    assert "Did you mean 'joblib'" in htsdl("backtest", "-m", *keys, "hydra/launcher=jobib", status=1).err
    assert "n_job" in htsdl("-m", *keys, "hydra/launcher=joblib", "hydra.launcher.n_job=2", status=1).err
    assert not Path("runs/backtest").exists()


@pytest.mark.parametrize(
    ("words", "gpus"),
    [
        (["seed=0,1,9", "study.meet=2", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["5", "7", None]),
        (["seed=0", "hydra/launcher=submitit_local"], ["5"]),
    ],
    ids=["joblib with a killed job", "submitit"],
)
def test_launchers_run_each_job_once_on_its_own_gpu(tmp_path, words, gpus):
    (tmp_path / "witness.py").write_text(STUDY)
    environment = {**os.environ, "CUDA_VISIBLE_DEVICES": "5,7", "PYTHONPATH": str(tmp_path)}
    line = [sys.executable, "-m", "htsdl", "-m", "study._target_=witness.Witness", "out=out", *words]
    done = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == (None in gpus) and "Traceback" not in done.stderr, done.stderr
    assert sorted((tmp_path / "ran").read_text().split()) == sorted(words[0][5:].split(","))
    seen = {job: pd.read_csv(tmp_path / f"out/{job}/seen.csv", dtype=str) for job, gpu in enumerate(gpus) if gpu}
    assert sorted(table["gpus"][0] for table in seen.values()) == [gpu for gpu in gpus if gpu]
    assert all(table["work"][0] == f"out.work/{job}" for job, table in seen.items())
    table = pd.read_csv(tmp_path / "out/sweep.csv").set_index("job").sort_index()
    assert list(table["status"]) == ["done" if gpu else "failed" for gpu in gpus]
    assert gpus[-1] or "SIGKILL" in table["error"].iloc[-1]
