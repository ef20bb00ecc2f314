"""Time `htsdl.read` on clean rows beside pyarrow's reader plus one group-by, and `write_table` beside pandas.

    python scripts/bench_reading.py [--rows 10000000] [--repeats 3]

The table has three text keys, a day and an amount. pyarrow reads the file and sums the amount by the three keys, the
cheapest group-by that finds the series. htsdl reads it to a checked panel. Each figure is the best of the repeats.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet

from htsdl.data.read import read
from htsdl.data.writing.tables import write_table

KEYS = ["state", "store", "item"]
DAYS, STORES = 500, 50
TARGET_RATIO = 2.0


def make_table(n_rows: int) -> pd.DataFrame:
    """Series by series."""
    n_items = max(1, n_rows // (DAYS * STORES))
    store, item, day = np.indices((STORES, n_items, DAYS), dtype=np.int32).reshape(3, -1)
    return pd.DataFrame(
        {
            "state": pd.Categorical.from_codes(store // 10, [f"state_{k}" for k in range(STORES // 10)]),
            "store": pd.Categorical.from_codes(store, [f"store_{k}" for k in range(STORES)]),
            "item": pd.Categorical.from_codes(item, [f"item_{k}" for k in range(n_items)]),
            "ds": pd.date_range("2023-01-01", periods=DAYS).to_numpy()[day],
            "y": np.random.default_rng(0).gamma(2, 50, len(day)).round(2),
        }
    )


def with_pyarrow(path: Path) -> None:
    table = pyarrow.csv.read_csv(path) if path.suffix == ".csv" else pyarrow.parquet.read_table(path)
    table.group_by(KEYS).aggregate([("y", "sum")])


def timed(calls: list[Callable[[], object]], repeats: int) -> np.ndarray:
    """`[call, (wall, cpu)]` seconds. The calls take turns, so that a busy spell falls on all alike."""
    best = np.full((len(calls), 2), np.inf)
    for _ in range(repeats):
        for k, call in enumerate(calls):
            wall, cpu = time.perf_counter(), time.process_time()
            call()
            best[k] = np.minimum(best[k], [time.perf_counter() - wall, time.process_time() - cpu])
    return best


def show(name: str, peer: str, seconds: np.ndarray) -> None:
    (wall, cpu), (peer_wall, peer_cpu) = seconds
    print(
        f"{name:<24} htsdl {wall:5.2f} s ({cpu:5.2f} CPU)   {peer} {peer_wall:5.2f} s ({peer_cpu:5.2f} CPU)   "
        f"ratio {wall / peer_wall:.2f} ({cpu / peer_cpu:.2f} CPU)",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()

    table = make_table(args.rows)
    print(f"{len(table):,} rows, {pyarrow.cpu_count()} threads; reading may take {TARGET_RATIO} times as long")
    with tempfile.TemporaryDirectory() as folder:
        for order in ("by series", "by date"):
            if order == "by date":
                table = table.take(np.arange(len(table)).reshape(-1, DAYS).T.ravel())
            csv, parquet = Path(folder, "sales.csv"), Path(folder, "sales.parquet")
            write_table(table, csv)
            # Without the stored schema the keys are plain strings, as in a warehouse's export.
            pyarrow.parquet.write_table(
                pyarrow.Table.from_pandas(table, preserve_index=False), parquet, store_schema=False
            )
            for path in (parquet, csv):
                ours = partial(read, path, "state/store*item", "ds", "y")
                show(
                    f"read {path.suffix[1:]}, {order}",
                    "pyarrow",
                    timed([ours, partial(with_pyarrow, path)], args.repeats),
                )
        sample = table.iloc[: args.rows // 20].assign(y=lambda frame: frame["y"] / 7)
        calls = [partial(write_table, sample, csv), partial(sample.to_csv, csv, index=False)]
        show(f"write {len(sample):,} rows", " pandas", timed(calls, 1))


if __name__ == "__main__":
    main()
