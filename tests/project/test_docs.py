"""The manual's code. Each page's blocks run in order, in one folder that holds small tables under the names it uses.

`python` blocks run as written, and a block with a `title` is saved as that file. Every line of a `bash` or `sh` block,
and every command in a `text` block, runs in the nearest form that a test can afford:

    htsdl ...              as written, in this process, with two steps of training; a report only in one guide
    ... on GPUs            composed by Hydra as written, then run on the CPU
    ... -m                 every job composed as written, with its launcher, and the first one run
    ... experiment=STUDY   composed, and the study built; tests/experiments runs studies at a small size
    torchrun, docker run   torchrun's flags parsed by torchrun; the htsdl command inside run as above
    python scripts/...     imported and run until it has parsed its arguments
    tensorboard            flags parsed by TensorBoard, and the folder holds events
    make                   a dry run
    pip, pytest, docker build, source   only checked: the files and extras that they name exist

tests/cli/test_sweep.py and tests/training/test_launchers.py start real sweeps, DDP and torchrun on CPU processes.
"""

import argparse
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.utils import instantiate

from htsdl.cli.config import compose, hydra_session
from htsdl.cli.main import main
from htsdl.cli.overrides import translate

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/**/*.md")) - set(ROOT.glob("docs/reference/*")))]
BLOCK = re.compile(r'^( *)```(\w*)(?: title="(.*?)")?\n(.*?)^\1```', re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"(htsdl|python|torchrun|make|pip|pytest|docker)\b")


def blocks(page):
    """Pairs of a kind (`python`, `command` or a file's name) and its text."""
    for indent, kind, title, code in BLOCK.findall(page.read_text("utf-8")):
        code = re.sub(f"(?m)^{indent}", "", code)
        if title or kind == "python":
            yield title or kind, code
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if COMMAND.match(line) or (kind in ("bash", "sh") and shlex.split(line, comments=True)):
                yield "command", line


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    random, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=98)
    index = pd.MultiIndex.from_product([["CA", "TX"], ["s1", "s2"], ["food", "toys"], dates])
    rows = index.to_frame(index=False, name=["state", "store", "dept", "date"])
    rows["price"], rows["promo"] = random.choice([1.6, 2.0], len(rows)), random.binomial(1, 0.1, len(rows))
    rows["units"] = pd.Series(random.poisson(20 + 10 * (rows.date.dt.dayofweek > 4))).where(rows.date < dates[84])
    rows.to_csv("sales.csv", index=False)
    levels = [[], ["state"], ["dept"], ["state", "store"], ["state", "dept"], ["state", "store", "dept"]]
    nodes = pd.concat([rows.groupby([*keys, "date"], as_index=False)["units"].sum() for keys in levels])
    nodes = nodes.rename(columns={"units": "y"}).assign(AutoETS=lambda t: t.y + random.normal(size=len(t)))
    nodes[nodes.date < dates[80]].to_csv("fitted.csv", index=False)
    nodes[nodes.date.isin(dates[80:84])].drop(columns="y").to_csv("forecasts.csv", index=False)
    yield tmp_path
    sys.modules.pop("mine", None)


def run_htsdl(words, report=False):
    config_dir = words[words.index("--config-dir") + 1] if "--config-dir" in words else None
    keys, rest, sweep = [w for w in words if "=" in w], [w for w in words if "=" not in w and w != "-m"], "-m" in words
    with hydra_session(config_dir) as hydra:
        jobs = [[translate(key, sweep) for key in keys]]
        if sweep:
            (jobs,) = BasicSweeper.split_arguments(OverridesParser.create().parse_overrides(jobs[0]), None)
            keys = [key for key in jobs[0] if not key.startswith("hydra")]
        config, *_ = [compose(hydra, job) for job in jobs]
    if config["study"] is not None:
        assert callable(instantiate(config["study"], _recursive_=False).run)
        return
    small = {} if report or "reconcile" in rest else {"report": "false"}
    if {"forecast", "backtest"} & set(rest):
        small |= {"trainer.max_steps": 2}
    if "backtest" in rest and config["windows"] is None:
        small |= {"windows": 1}
    if config["trainer"]["accelerator"] == "gpu" or config["trainer"]["devices"] != 1:
        small |= {"trainer.accelerator": "cpu", "trainer.devices": 1, "trainer.precision": "32-true"}
    keys = [key for key in keys if key.partition("=")[0] not in small] + [f"{k}={v}" for k, v in small.items()]
    assert main([*rest, *keys]) == 0, words


def parse_script(words, monkeypatch):
    class Parsed(Exception):
        pass

    def stopping(parse):
        def stop(*given):
            raise Parsed(parse(*given))

        return stop

    with monkeypatch.context() as patch, pytest.raises(Parsed):
        for method in ("parse_args", "parse_intermixed_args"):
            patch.setattr(argparse.ArgumentParser, method, stopping(getattr(argparse.ArgumentParser, method)))
        patch.setattr(sys, "argv", words)
        patch.setattr(torch, "set_num_threads", lambda count: None)
        runpy.run_path(str(ROOT / words[0]), run_name="__main__")


def run_command(line, monkeypatch, report):
    # "..." stands for the keys that name the data.
    words = ["data.path=sales.csv" if word == "..." else word for word in shlex.split(line, comments=True)]
    match [word for word in words if word != "PYTHONPATH=."]:
        case ["htsdl", *rest]:
            run_htsdl(rest, report)
        case ["torchrun", *rest]:
            from torch.distributed.run import parse_args

            launch = parse_args(rest)
            assert launch.module and launch.training_script == "htsdl"
            run_htsdl(launch.training_script_args)
        case ["docker", "run", *rest]:
            assert 'ENTRYPOINT ["htsdl"]' in (ROOT / "Dockerfile").read_text()
            run_htsdl(rest[rest.index("htsdl") + 1 :])
        case ["python", *rest]:
            parse_script(rest, monkeypatch)
        case ["tensorboard", *rest]:
            from tensorboard.plugins.core.core_plugin import CorePluginLoader

            CorePluginLoader().define_flags(parser := argparse.ArgumentParser())
            assert list(Path(parser.parse_args(rest).logdir).rglob("events.out.*"))
        case ["make", *targets]:
            subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)
        case ["pip", "install", "-c", constraints, package]:
            extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
            assert (ROOT / constraints).is_file() and set(re.findall(r"\w+", package)) <= extras.keys()
        case ["pytest", path]:
            assert (ROOT / path).exists()
        case ["docker", "build", "-t", _, context]:
            assert (ROOT / context / "Dockerfile").is_file()
        case ["source", script]:
            assert script == ".venv/bin/activate" and "-m venv .venv" in (ROOT / "Makefile").read_text()
        case _:
            pytest.fail(f"No test knows how to run this line of the manual: {line}")


def run_page(page, monkeypatch):
    namespace = {"__name__": "__main__"}
    for kind, code in blocks(page):
        if kind == "python":
            exec(compile(code, name(page), "exec"), namespace)
        elif kind == "command":
            run_command(code, monkeypatch, report=page.name == "planner.md")
        else:
            Path(kind).parent.mkdir(parents=True, exist_ok=True)
            Path(kind).write_text(code, "utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if list(blocks(page)) and page.stem != "planner"], ids=name)
def test_examples_run(page, folder, monkeypatch):
    run_page(page, monkeypatch)


def test_the_planners_guide_gives_what_it_says(folder, monkeypatch):
    run_page(ROOT / "docs/guides/planner.md", monkeypatch)
    plan, agreed, weekly = (pd.read_excel(f"runs/{out}/forecast.xlsx", None) for out in ("plan", "agreed", "weekly"))
    effects = plan["effects"].query("unique_id == 'total'").groupby("driver")["effect"].first()
    assert effects["price"] == pytest.approx(-2, abs=0.2) and effects["promo"] == pytest.approx(0.5, abs=0.1)
    assert agreed["forecast_W"]["mean"][0] == pytest.approx(1.1 * plan["forecast_W"]["mean"][0])
    assert "explanation" in plan and len(weekly["accuracy"]) and len(weekly["changes"])
    assert Path("runs/plan/report.html").is_file()
