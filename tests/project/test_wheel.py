import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]

RUN = """
import sys
from importlib.metadata import distribution
import htsdl, htsdl.conf
assert htsdl.__file__.startswith(sys.argv[1]) and htsdl.conf.__file__.startswith(sys.argv[1])
assert distribution("htsdl").version == htsdl.__version__
main = distribution("htsdl").entry_points["htsdl"].load()
# Stages without kernels, which would have to be compiled afresh here.
quick = ["clusterer=none", "forecaster=seasonal_naive", "adapter=mix", "reconciler=bottom_up"]
assert main([*quick, "out=example"]) == 0
assert main(["forecast", *quick, "data.path=sales.csv", "data.holidays=DE-BY", "horizon=2", "out=mine"]) == 0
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

    empty.mkdir()
    rows = [f"{store},2024-01-{day:02},{day % 7 + 1}" for store in "ab" for day in range(1, 29)]
    (empty / "sales.csv").write_text("\n".join(["store,date,units", *rows]))
    environment = {**os.environ, "PYTHONPATH": str(installed)}
    subprocess.run([sys.executable, "-c", RUN, installed], cwd=empty, env=environment, check=True)
    assert (empty / "example/forecast.csv").exists()
    assert len((empty / "mine/forecast.csv").read_text().splitlines()) == 1 + 3 * 2
