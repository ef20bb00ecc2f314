import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]

RUN = """
import sys
from importlib.metadata import distribution
import htsdl, htsdl.conf
assert htsdl.__file__.startswith(sys.argv[1]) and htsdl.conf.__file__.startswith(sys.argv[1])
assert distribution("htsdl").version == htsdl.__version__
main = distribution("htsdl").entry_points["htsdl"].load()
assert main(["data.structure=origin", "data.duplicates=sum", "out=example"]) == 0
assert main(["forecast", "data.path=sales.csv", "data.holidays=DE-BY", "horizon=7", "format=xlsx", "out=mine"]) == 0
"""


def test_the_wheel_holds_everything_and_runs_outside_the_checkout(tmp_path):
    source, installed, empty = (tmp_path / name for name in ("source", "installed", "empty"))
    for name in ("htsdl", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    files = [path.relative_to(source).as_posix() for path in source.glob("*/**/*") if path.is_file()]
    expected = {name if name.startswith("htsdl/") else f"htsdl/{name}" for name in files}

    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, cwd=tmp_path, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected >= {"htsdl/py.typed"}
        wheel.extractall(installed)
    # The checkout's compiled kernels spare a minute. Numba takes them for sources of the same size and time.
    for index in ROOT.glob("htsdl/**/__pycache__/*.nb[ic]"):
        module = index.parents[1] / f"{index.name.partition('.')[0]}.py"
        if module.exists():
            (copy := installed / index.relative_to(ROOT)).parent.mkdir(exist_ok=True)
            shutil.copy(index, copy)
            shutil.copystat(module, installed / module.relative_to(ROOT))

    empty.mkdir()
    # Bavaria keeps 6 January, on which these stores sell three times as much.
    days = pd.date_range("2021-01-01", "2024-01-02")
    rows = pd.MultiIndex.from_product([["a", "b"], days]).to_frame(index=False, name=["store", "date"])
    rows["units"] = np.random.default_rng(0).poisson(np.where(rows.date.dt.dayofyear == 6, 600, 200))
    rows.to_csv(empty / "sales.csv", index=False)
    environment = {**os.environ, "PYTHONPATH": str(installed)}
    subprocess.run([sys.executable, "-c", RUN, installed], cwd=empty, env=environment, check=True)
    assert (empty / "example/forecast.csv").exists()
    assert (empty / "example/report.html").exists()
    effects = pd.read_excel(empty / "mine/forecast.xlsx", "effects").query("unique_id == 'total'")
    assert effects.set_index("value")["effect"]["Epiphany"] == pytest.approx(2, abs=0.3)
