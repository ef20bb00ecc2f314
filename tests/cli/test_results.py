import errno
import itertools
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from htsdl.cli import results
from htsdl.cli.results import MANIFEST, check_destination, publish
from htsdl.errors import HtsdlError

NAMES = ("forecast.csv", "clusters.csv", "model/model.json")


def writers(text, names=NAMES):
    return {name: lambda path: path.write_text(text) for name in names}


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST]
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.fixture(params=["swapped", "renamed", "working directory"])
def out(request, tmp_path, monkeypatch):
    folder = tmp_path / "out"
    publish(folder, writers("old"), "forecast")
    if request.param == "renamed":
        monkeypatch.setattr(results, "swap", lambda first, second: False)
    elif request.param == "working directory":
        monkeypatch.chdir(folder)
    yield folder
    assert os.listdir(tmp_path) == ["out"]


def test_a_rerun_replaces_its_own_files_and_nothing_else(out):
    publish(out, writers("scores", ["metrics.csv"]), "backtest")
    (out / "notes.txt").write_text("mine")
    (out / "model" / "README").write_text("mine too")
    publish(out, writers("new", ["forecast.parquet"]), "forecast")
    expected = {"forecast.parquet": "new", "metrics.csv": "scores", "notes.txt": "mine", "model/README": "mine too"}
    assert contents(out) == expected


def test_foreign_folders_and_links_stay_as_they_are(out):
    (out / "mine" / "empty").mkdir(parents=True)
    (out / "link").symlink_to("nowhere")
    before = (out / "mine").stat().st_ino
    publish(out, writers("new"), "forecast")
    assert (out / "mine" / "empty").is_dir() and (out / "mine").stat().st_ino == before
    assert os.readlink(out / "link") == "nowhere"
    assert contents(out) == dict.fromkeys(NAMES, "new")


def test_an_edited_or_foreign_file_in_the_way_is_kept(out):
    (out / "forecast.csv").write_text("edited")
    (out / "report.html").write_text("mine")
    publish(out, writers("new", [*NAMES, "report.html"]), "forecast")
    kept = {"forecast.kept-1.csv": "edited", "report.kept-1.html": "mine"}
    assert contents(out) == dict.fromkeys([*NAMES, "report.html"], "new") | kept


def test_an_input_is_neither_replaced_nor_cleared_away(out):
    with pytest.raises(HtsdlError, match="input"):
        publish(out, writers("new"), "forecast", [out / "forecast.csv"])
    publish(out, writers("new", ["forecast.parquet"]), "forecast", [out / "forecast.csv"])
    assert contents(out) == {"forecast.csv": "old", "forecast.parquet": "new"}


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), HtsdlError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_full_disk_or_an_interrupt_changes_nothing(out, fault, raised):
    def fail(path):
        path.write_text("half")
        raise fault

    with pytest.raises(raised):
        publish(out, writers("new") | {"report.html": fail}, "forecast")
    assert contents(out) == dict.fromkeys(NAMES, "old")


def test_an_interrupt_between_renames_waits_for_the_last(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    publish(tmp_path, writers("old"), "forecast")
    replace = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (replace(*paths), signal.raise_signal(signal.SIGINT)))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, writers("new"), "forecast")
    signal.signal(signal.SIGINT, handler)
    assert contents(tmp_path) == dict.fromkeys(NAMES, "new")


def test_runs_at_once_do_not_mix(out):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda run: publish(out, writers(str(run)), "forecast"), range(12)))
    found = contents(out)
    assert sorted(found) == sorted(NAMES) and len(set(found.values())) == 1


def test_a_manifest_cannot_claim_files_elsewhere(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "mine").write_text("mine")
    entry = results.Entry("../mine", results._checksum(tmp_path / "mine"), "forecast")
    results._write_manifest(tmp_path / "out" / MANIFEST, [entry])
    (tmp_path / "out" / "folder").mkdir()
    publish(tmp_path / "out", writers("new"), "forecast")
    assert (tmp_path / "mine").read_text() == "mine"


def test_impossible_destinations_are_refused_up_front(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(HtsdlError, match="is a file"):
        check_destination(tmp_path / "file" / "out")
    with pytest.raises(HtsdlError, match="lies in the input"):
        check_destination(tmp_path / "out", [tmp_path])


KILLED_AT_A_STEP = """
import itertools, os, signal, sys
from pathlib import Path
from htsdl.cli.results import publish

def run(out, text):
    publish(out, {name: lambda path: path.write_text(text) for name in sys.argv[2:]}, "forecast")

for step in itertools.count():
    out = Path(sys.argv[1], str(step), "out")
    run(out, "old")
    (out / "notes.txt").write_text("mine")
    if os.fork() == 0:
        events = itertools.count()
        sys.addaudithook(lambda event, _: next(events) == step and os.kill(os.getpid(), signal.SIGKILL))
        run(out, "new")
        os._exit(0)
    if not os.WIFSIGNALED(os.wait()[1]):
        break
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and an atomic exchange of folders")
def test_a_kill_at_any_step_leaves_one_whole_run(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED_AT_A_STEP, tmp_path, *NAMES], check=True)
    seen = []
    for step in range(len(os.listdir(tmp_path))):
        out = tmp_path / str(step) / "out"
        seen.append((out / NAMES[0]).read_text())
        assert contents(out) == dict.fromkeys(NAMES, seen[-1]) | {"notes.txt": "mine"}
        publish(out, writers("next"), "forecast")
        assert os.listdir(out.parent) == ["out"]
        assert contents(out) == dict.fromkeys(NAMES, "next") | {"notes.txt": "mine"}
    assert [text for text, _ in itertools.groupby(seen)] == ["old", "new"] and len(seen) > 20
