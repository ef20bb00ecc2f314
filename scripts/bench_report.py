"""The size of report.html, and the time that it adds to whole runs, start-up included.

    python scripts/bench_report.py [--data FOLDER] [--repeats 2] [--commands forecast backtest cluster]

Without a folder only the shipped example is run. With one, so are the forecasts of its `walmart_weekly.parquet` and
`m5_full_56d.parquet`. Runs with and without the report take turns, and the quickest of each counts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FILES = {
    "walmart_weekly": ["data.structure=dept", "data.per=store", "horizon=13"],
    "m5_full_56d": ["data.structure=state_id/store_id*cat_id/dept_id/item_id", "horizon=28"],
}


def timed(words: list[str]) -> tuple[float, float]:
    """Wall-clock and CPU seconds of one command."""
    start, before = time.perf_counter(), sum(os.times()[2:4])
    done = subprocess.run([sys.executable, "-m", "htsdl", *words], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return time.perf_counter() - start, sum(os.times()[2:4]) - before


def compare(name: str, words: list[str], repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out")
        runs = [timed([*words, f"out={out}", f"report={wanted}"]) for wanted in ("false", "true") * repeats]
        size = (out / "report.html").stat().st_size
    cells = [f"{name:<16} {words[0]:<9} {size / 1e6:4.1f} MB"]
    for clock, seconds in zip(("wall", "CPU"), zip(*runs)):
        without, with_report = min(seconds[::2]), min(seconds[1::2])
        cells.append(f"{clock} {without:5.1f} s -> {with_report:5.1f} s ({with_report / without - 1:+.0%})")
    print(*cells, sep="   ", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--commands", nargs="*", default=["forecast", "backtest", "cluster"])
    options = parser.parse_args()
    for command in options.commands:
        compare("example", [command], options.repeats)
    for name, keys in FILES.items() if options.data else ():
        compare(name, ["forecast", f"data.path={options.data / name}.parquet", *keys], options.repeats)


if __name__ == "__main__":
    main()
