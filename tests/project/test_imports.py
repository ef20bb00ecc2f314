import ast
import csv
import os
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import htsdl
from htsdl.moved import MOVED

PACKAGE = Path(htsdl.__file__).parent

# A folder imports only from those before it.
LAYERS = [
    "runtime",
    "hierarchy",
    "data",
    "metrics",
    "training",
    "softdtw",
    "clustering",
    "statespace",
    "forecasting",
    "adapting",
    "reconciliation",
    "intervals",
    "boosting",
    "saving",
    "pipeline",
    "lightning",
    "report",
    "experiments",
    "cli",
]
FRAMEWORKS = {
    "hydra": {"cli"},
    "omegaconf": {"cli"},
    "pytorch_lightning": {"runtime", "training", "lightning", "report"},
    "lightning": set(),
}


def imports():
    """Each folder, file and imported name, those inside functions included."""
    for path in PACKAGE.glob("*/**/*.py"):
        folder = path.relative_to(PACKAGE).parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((folder, path.name, prefix + alias.name) for alias in node.names)


def test_imports_run_one_way_and_frameworks_stay_at_the_edges():
    wrong = []
    for folder, file, name in imports():
        top, *inner = name.split(".")
        allowed = {"errors", "options", "progress", "__version__", *LAYERS[: LAYERS.index(folder) + 1]}
        if (top == "htsdl" and not allowed.intersection(inner[:1])) or folder not in FRAMEWORKS.get(top, LAYERS):
            wrong.append(f"{folder}/{file} imports {name}")
    assert not wrong


def modules():
    """The tree of each module, by its name."""
    paths = {path: path.relative_to(PACKAGE.parent).with_suffix("").parts for path in PACKAGE.rglob("*.py")}
    return {
        ".".join(parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8")) for path, parts in paths.items()
    }


def imported(tree, known):
    """The `known` modules that a module imports anywhere: at its top, in a function, or for type checking alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in known)
        elif isinstance(node, ast.ImportFrom) and node.module in known:
            for alias in node.names:
                if (name := f"{node.module}.{alias.name}") != "htsdl.__version__":
                    yield name if name in known else node.module


def test_no_import_runs_in_a_circle():
    trees = modules()
    graph = {name: set(imported(tree, trees)) for name, tree in trees.items()}
    assert "htsdl.training.lightning" in graph["htsdl.training.train"]
    TopologicalSorter(graph).prepare()


def test_the_source_uses_todays_paths_and_leaves_format_1_to_the_loader():
    trees = modules()
    assert set(MOVED.values()) <= trees.keys() and not MOVED.keys() & trees.keys()
    for name, tree in trees.items():
        assert not list(imported(tree, MOVED)), name
        frozen = [each for each in imported(tree, trees) if each.startswith("htsdl.saving.format1")]
        assert not frozen or name.startswith("htsdl.saving."), name


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(path.parent.relative_to(PACKAGE.parent).parts) for path in PACKAGE.rglob("*.py")}
    assert set(listed) == folders | {"htsdl.conf"}


def loaded_by(code, folder):
    report = "\nimport sys; print(*{name.split('.')[0] for name in sys.modules})"
    done = subprocess.run([sys.executable, "-c", code + report], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_help_loads_nothing_heavy(tmp_path):
    code = "from htsdl.cli.main import main; main(['--help']); main(['backtest', '-h']); main(['--version'])"
    assert not loaded_by(code, tmp_path) & {"torch", "numpy", "pandas", "hydra"}


def test_a_mistake_in_a_small_file_is_reported_without_torch(tmp_path):
    (tmp_path / "sales.csv").write_text("key,ds,y,price\na,1,5,2\na,2,6,-1\n")
    words = ["data.path=sales.csv", "data.covariates={price:price}"]
    assert "torch" not in loaded_by(f"from htsdl.cli.main import main; assert main({words}) == 1", tmp_path)


def test_the_default_forecast_loads_no_slow_library(tmp_path):
    loaded = loaded_by("from htsdl.cli.main import main; assert main([]) == 0", tmp_path)
    assert not loaded & {"pytorch_lightning", "lightning", "gluonts", "wandb", "statsforecast", "ot", "sklearn"}
    out = tmp_path / "runs/forecast"
    assert {"forecast.csv", "clusters.csv", "model", "report.html", "config.yaml"} <= set(os.listdir(out))
    with (out / "clusters.csv").open() as file:
        assert len({row["level"] for row in csv.DictReader(file) if row["cluster"]}) > 1


def test_kernels_find_a_cache_when_nothing_is_writable(monkeypatch):
    from htsdl.runtime import kernel_cache

    monkeypatch.setattr(os, "environ", {})
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    kernel_cache.ensure_kernel_cache()
    assert not os.environ
    monkeypatch.setattr(kernel_cache, "_is_writable", lambda folder: False)
    kernel_cache.ensure_kernel_cache()
    assert sys.platform != "linux" or os.stat(os.environ["NUMBA_CACHE_DIR"]).st_mode & 0o777 == 0o700
