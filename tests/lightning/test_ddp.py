import os
import runpy
import subprocess
import sys
from pathlib import Path

import torch

SCRIPT = Path(__file__).with_name("under_ddp.py")


def test_two_processes_under_the_users_trainer_fit_resume_validate_and_predict_as_one_does(panel, tmp_path):
    source = tmp_path / "sales.parquet"
    panel.to_frame().to_parquet(source)
    loopback = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    line = [sys.executable, SCRIPT, source, tmp_path / "two"]
    done = subprocess.run(line, env=os.environ | loopback, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    runpy.run_path(str(SCRIPT))["run"](source, tmp_path / "one")
    two, one = (torch.load(tmp_path / name / "results.pt") for name in ("two", "one"))
    torch.testing.assert_close(two, one, rtol=1e-4, atol=1e-4, equal_nan=True)
