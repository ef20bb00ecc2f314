"""Two ranks on loopback give what one process gives."""

import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd

from htsdl.cli.main import main

SCRIPT = Path(__file__).with_name("under_torchrun.py")


def test_two_ranks_write_the_same_tables_and_a_failure_leaves_them_whole(ledgers, small_shards, tmp_path, monkeypatch):
    for folder in ("two", "one"):
        (tmp_path / folder).mkdir()
        ledgers.to_csv(tmp_path / folder / "ledgers.csv", index=False)
        ledgers.to_parquet(tmp_path / folder / "ledgers.parquet", row_group_size=110)
    ledgers[::-1].to_parquet(tmp_path / "two/reversed.parquet", row_group_size=170)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    torchrun += ["--local-addr=127.0.0.1", f"--master-port={port}", SCRIPT]
    settings = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(torchrun, cwd=tmp_path / "two", env=settings, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert [(tmp_path / f"two/status{own}").read_text() for own in range(2)] == ["1111", "111"]
    errors = [line for line in done.stderr.splitlines() if line.startswith("Error: ")]
    causes = "Cannot write into", "absent.csv", "Only rank one saw this.", "was killed"
    assert [sum(cause in line for line in errors) for cause in causes] == [2, 2, 2, 1], done.stderr
    assert "Traceback" not in done.stderr
    rows = {path.name: sum(map(int, path.read_text().split())) for path in (tmp_path / "two").glob("*.rows?")}
    alone = "elsewhere_parquet.rows0", "whole_copies.rows0", "whole_copies.rows1"
    assert [rows.pop(name) for name in alone] == [len(ledgers)] * 3 and len(rows) == 4
    assert all(0.4 < count / len(ledgers) < 0.6 for count in rows.values())

    monkeypatch.chdir(tmp_path / "one")
    script = runpy.run_path(str(SCRIPT))
    script["shrink"](monkeypatch.setattr)
    expected = script["in_python"]()
    for own in range(2):
        pd.testing.assert_frame_equal(pd.read_parquet(f"../two/python{own}.parquet"), expected, rtol=1e-9)
    for out, words in script["JOBS"].items():
        assert main([*words, "report=false", f"out={out}"]) == 0
        for table in Path(out).glob("*.csv"):
            pd.testing.assert_frame_equal(pd.read_csv("../two" / table), pd.read_csv(table), rtol=1e-9)
    assert (tmp_path / "two/shards/report.html").exists()
