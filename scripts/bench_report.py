"""The size of report.html, and the time that it adds to whole runs, start-up included.

    python scripts/bench_report.py [--data FOLDER] [--commands forecast backtest cluster]

Without a folder only the shipped example is run. With one, so are the forecasts of its `walmart_weekly.parquet` and
`m5_full_56d.parquet`. Each run has a fresh process, inside which making the report is timed: the difference between
two runs would be mostly noise.
"""

import argparse
import contextlib
import io
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any

FILES = {
    "walmart_weekly": ["data.structure=dept", "data.per=store", "horizon=13"],
    "m5_full_56d": ["data.structure=state_id/store_id*cat_id/dept_id/item_id", "horizon=28"],
}


def clocks() -> tuple[float, float]:
    return time.perf_counter(), time.process_time()


def measure(name: str, words: list[str]) -> str:
    marks = [clocks()]
    command = import_module(f"htsdl.cli.commands.{words[0]}")
    report = command.report

    def timed(*arguments: Any) -> Any:
        marks.append(clocks())
        files = report(*arguments)
        marks.append(clocks())
        return files

    command.report = timed
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        if import_module("htsdl.cli.main").main([*words, f"out={folder}/out"]):
            raise SystemExit("the run failed")
        marks.append(clocks())
        size = Path(folder, "out", "report.html").stat().st_size
    cells = [f"{name:<16} {words[0]:<9} {size / 1e6:4.1f} MB"]
    for clock, (start, before, after, end) in zip(("wall", "CPU"), zip(*marks)):
        rest = end - start - (added := after - before)
        cells.append(f"{clock} {rest:5.1f} s + {added:4.1f} s ({added / rest:+.0%})")
    return "   ".join(cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--commands", nargs="*", default=["forecast", "backtest", "cluster"])
    options = parser.parse_args()
    runs = [("example", [command]) for command in options.commands]
    for name, keys in FILES.items() if options.data else ():
        runs.append((name, ["forecast", f"data.path={options.data / name}.parquet", *keys]))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for run in runs:
            print(pool.submit(measure, *run).result(), flush=True)


if __name__ == "__main__":
    main()
