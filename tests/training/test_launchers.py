"""Real processes on loopback, started as a user starts them."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.cli.main import main

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
KEYS = [
    "data.path=sales.csv",
    "data.structure=store/dept",
    "horizon=3",
    "clusterer.min_nodes=9",
    "clusterer.n_clusters=2",
]


@pytest.fixture(autouse=True)
def sales(tmp_path, monkeypatch):
    """Nine bottom series, which two ranks cannot share evenly."""
    monkeypatch.chdir(tmp_path)
    index = pd.MultiIndex.from_product([list("ABC"), list("xyz"), pd.date_range("2024-01-01", periods=70)])
    table = index.to_frame(index=False, name=["store", "dept", "date"])
    busy = (table["date"].dt.dayofweek > 4) == (table["dept"] == "x")
    table.assign(units=np.random.default_rng(0).normal(20 + 10 * busy, 2)).to_csv("sales.csv", index=False)


def offline_run(folder):
    """The run record, history and exit code in the one offline run under `folder`."""
    from wandb.proto.wandb_internal_pb2 import Record

    (path,) = Path(folder).rglob("*.wandb")
    data, position, payload, records = path.read_bytes(), 7, b"", []
    # LevelDB's log format: blocks of 32 KiB, and fragments that end a record if their type is 1 or 4.
    while position + 7 <= len(data):
        size, kind = int.from_bytes(data[position + 4 : position + 6], "little"), data[position + 6]
        payload += data[position + 7 : position + 7 + size]
        position += 7 + size
        position += left if (left := -position % 32768) < 7 else 0
        if kind in (1, 4):
            records.append(Record.FromString(payload))
            payload = b""
    assert not [record for record in records if record.HasField("stats") or record.environment.host]
    items = [item for record in records for item in record.history.item]
    history = [(item.key or item.nested_key[0], json.loads(item.value_json)) for item in items]
    run = next(record.run for record in records if record.HasField("run"))
    return run, history, next(record.exit.exit_code for record in records if record.HasField("exit"))


def test_a_joblib_sweep_with_ddp_loader_workers_and_wandb():
    words = ["forecast", "-m", *KEYS, "experiment=end_to_end", "trainer=ddp_cpu,cpu", "logger=wandb", "out=out"]
    words += ["trainer.max_steps=8", "trainer.workers=1", "forecaster.dropout=0", "end_to_end.batch_size=3"]
    words += ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    line = [sys.executable, "-m", "htsdl", *words]
    done = subprocess.run(line, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    assert sorted(os.listdir()) == ["out", "out.work", "sales.csv"]
    assert sorted(path.name for path in Path("out").iterdir() if path.is_dir()) == ["0", "1"]
    assert pd.read_csv("out/sweep.csv")["status"].tolist() == ["done", "done"]

    two, one = (htsdl.load(f"out/{job}/model") for job in (0, 1))
    assert (two.trainer.devices, one.trainer.devices) == (2, 1)
    torch.testing.assert_close(two.clusterer.barycenters_[-1], one.clusterer.barycenters_[-1], rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(two.predict().mean, one.predict().mean, rtol=1e-5, atol=0)

    (first, history, status), (second, _, _) = offline_run("out.work/0"), offline_run("out.work/1")
    assert status == 0
    assert first.run_group == second.run_group != ""
    assert (first.display_name, second.display_name) == ("out/0", "out/1")
    assert {item.key: json.loads(item.value_json) for item in first.config.update}["trainer"]["devices"] == 2
    # Two ranks, or a job that ran twice, would repeat these. A quarter of the steps is kept for the refit.
    assert [value for key, value in history if key == "deepar/step"] == [0, 6]
    curves = {"deepar/train_loss", "end_to_end/validation_loss", "end_to_end/train_clustering"}
    assert curves | {"clusters_store_dept/objective"} <= {key for key, _ in history}


def test_wandb_records_a_backtest_with_metrics_by_level_and_plots():
    import wandb

    try:
        assert main(["backtest", *KEYS, "windows=1", "logger=wandb", "logger.offline=true", "out=out"]) == 0
    finally:
        wandb.teardown()
    _, history, _ = offline_run("out.work")
    metrics = pd.read_csv("out/metrics.csv")
    assert dict(history)["rmsse"] == pytest.approx(metrics.query("method == 'htsdl'")["rmsse"].iloc[-1])
    (table,) = (json.loads(path.read_text()) for path in Path("out.work").rglob("metrics_[0-9]*.table.json"))
    assert [row[table["columns"].index("level")] for row in table["data"]] == metrics["level"].tolist()
    plots = {path.name.split("_")[0] for path in Path("out.work").rglob("*.plotly.json")}
    assert {"clusters", "forecasts"} <= plots


def test_two_torchrun_agents_share_the_work_and_only_the_first_writes():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    torchrun += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    words = ["backtest", *KEYS, "windows=2", "trainer=cpu"]
    agents = [
        subprocess.Popen(
            [*torchrun, f"--node-rank={node}", "-m", "htsdl", *words, f"out=node{node}"],
            env=os.environ | LOOPBACK,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for node in (0, 1)
    ]
    try:
        for agent in agents:
            printed, _ = agent.communicate(timeout=600)
            assert agent.returncode == 0, printed
    finally:
        for agent in agents:
            agent.terminate()
    assert not list(Path().glob("node1*"))
    assert main([*words, "report=false", "out=alone"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("node0/backtest.csv"), pd.read_csv("alone/backtest.csv"), rtol=1e-5)
