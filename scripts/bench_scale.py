"""Time and peak memory of whole `htsdl forecast` runs, from a Parquet file to the written results.

    python scripts/bench_scale.py production [--businesses 18568] [--sample 25] [--against COMMIT]
    python scripts/bench_scale.py m5 [--items 3049] [--sample 200]
    python scripts/bench_scale.py file PATH STRUCTURE HORIZON
    python scripts/bench_scale.py growth

`production` simulates the ledgers of Han et al. with a further year, which is held out. The peer runs on a random
sample of the businesses; its time is scaled up by the number of nodes, and both sides are scored on that sample.
`m5` has the shape of the M5 competition, with simulated sales and prices; the peer runs on a random sample of nodes.
`--sample 0` leaves the peer out. `--against` also times an earlier commit of this clone on the same file.
`growth` multiplies the number of series by ten, and then their length.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peer

HORIZON = 12
M5_STRUCTURE, M5_DAYS, M5_HORIZON = "state/store*category/department/item", 1941, 28
M5_STORES = {"CA": 4, "TX": 3, "WI": 3}
M5_ITEMS = {"FOODS": (216, 398, 823), "HOBBIES": (416, 149), "HOUSEHOLD": (532, 515)}


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in a fresh process, so that its memory is its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run_command(path: Path, out: Path, *keys: str, code: Path | None = None) -> tuple[float, float]:
    """Seconds and peak gigabytes of one run, start-up included. `code` is a folder with another version of htsdl."""
    command = [sys.executable, "-m", "htsdl", "forecast", f"data.path={path}", f"out={out}", "format=parquet", *keys]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=code).pid, 0)
    if status:
        raise SystemExit("the run failed")
    seconds, memory = time.perf_counter() - start, usage.ru_maxrss / 2**20
    print(f"{path.name}: {seconds:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} s of CPU, {memory:.2f} GB", flush=True)
    return seconds, memory


def checked_out(commit: str, folder: Path) -> Path:
    """`folder`, from which `python -m htsdl` then runs that commit."""
    folder.mkdir()
    command = ["git", "-C", str(Path(__file__).parents[1]), "archive", commit, "htsdl", "conf"]
    subprocess.run(["tar", "-x"], input=subprocess.check_output(command), cwd=folder, check=True)
    (folder / "conf").rename(folder / "htsdl" / "conf")
    return folder


def write_ledgers(folder: Path, businesses: int, sample: int) -> None:
    from htsdl.data.simulated.businesses import simulate_businesses

    table = simulate_businesses(businesses, min_months=24 + HORIZON, max_months=120 + HORIZON).drop(columns="kind")
    table[table["ds"] <= table["ds"].max() - pd.DateOffset(months=HORIZON)].to_parquet(folder / "history.parquet")
    chosen = np.random.default_rng(0).choice(np.asarray(table["business"].unique()), sample, replace=False)
    table[table["business"].isin(chosen)].to_parquet(folder / "sample.parquet")


def production(folder: Path, arguments: argparse.Namespace) -> None:
    apart(write_ledgers, folder, arguments.businesses, arguments.sample or 25)
    structure = "purpose/account/subaccount"
    keys = f"data.structure={structure}", "data.per=business", f"horizon={HORIZON}"

    def timed(out: str, code: Path | None = None) -> tuple[float, float]:
        """The sample goes first, so that the kernels are compiled."""
        run_command(folder / "sample.parquet", folder / "warm", *keys, code=code)
        return run_command(folder / "history.parquet", folder / out, *keys, code=code)

    seconds, memory = timed("out")
    if arguments.against:
        earlier = timed("earlier", checked_out(arguments.against, folder / "code"))
        speed, share = earlier[0] / seconds, memory / earlier[1]
        print(f"beside {arguments.against}: {speed:.2f} times the speed, and {share:.2f} of the memory")
    if not arguments.sample:
        return

    import torch
    from bench_forecasts import scores

    import htsdl

    panel = htsdl.read(folder / "sample.parquet", structure, "ds", "y", "business")
    history, actual = panel.until(panel.length - HORIZON), panel.values[:, -HORIZON:].nan_to_num(0.0)
    hierarchy, written = (
        panel.hierarchy,
        pd.read_parquet(folder / "out" / "forecast.parquet", columns=["unique_id", "mean"]),
    )
    ours = pd.DataFrame(
        written["mean"].to_numpy().reshape(-1, HORIZON), written["unique_id"].iloc[::HORIZON].astype(str)
    )
    means = {"htsdl": ours.reindex(hierarchy.ids, fill_value=0.0).to_numpy()}

    started = history.values.isfinite().any(1).numpy()
    base, residuals, peer_seconds = peer.auto_ets(history.values.numpy(), panel.calendar.season, HORIZON)
    for method in ("mint_shrink", "wls_var"):
        means[method] = mean = np.zeros_like(base)
        for owner in np.unique(hierarchy.owner):
            rows = np.flatnonzero((hierarchy.owner == owner) & started)
            summing = hierarchy.summing_matrix[rows][:, rows[rows >= hierarchy.n_upper] - hierarchy.n_upper].toarray()
            mean[rows] = peer.min_trace(summing, base[rows], residuals[rows], method)
    estimate = peer_seconds * len(ours) / started.sum()
    print(f"htsdl: {len(ours):,} nodes in {seconds:.0f} s and {memory:.2f} GB")
    print(f"peer: {started.sum():,} nodes in {peer_seconds:.0f} s, so about {estimate:,.0f} s for all")
    print(f"speed-up: {estimate / seconds:.0f}")
    for name, mean in means.items():
        print("{:12} RMSSE {:.4f}  WAPE {:.4f}".format(name, *scores(history, actual, torch.from_numpy(mean))))


def write_m5(path: Path, items: int) -> None:
    """Sparse counts with a week, a year, a drifting level and weekly discounts. Half of the series start late."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng, dates = np.random.default_rng(0), pd.date_range("2011-01-29", periods=M5_DAYS + M5_HORIZON)
    departments = [f"{name}_{k + 1}" for name, sizes in M5_ITEMS.items() for k, n in enumerate(sizes) for _ in range(n)]
    department = np.array(departments)[np.linspace(0, len(departments) - 1, items).astype(int)]
    keys = {"category": [each[:-2] for each in department], "department": department}
    keys["item"] = [f"{each}_{k:04}" for k, each in enumerate(department)]
    day, weeks = np.arange(len(dates)), len(dates) // 7 + 1
    size, usual, elasticity = (rng.lognormal(*each, (items, 1)) for each in ((-0.4, 1.2), (1.2, 0.8), (0, 0.4)))
    year = np.sin(2 * np.pi * (day / 365.25 + rng.random((items, 1))))
    season = np.exp(0.3 * (dates.dayofweek >= 5) + 0.3 * rng.random((items, 1)) * year)
    launch = rng.integers(-1500, 1500, (items, 1))

    def store(state: str, number: int) -> pa.Table:
        discount = np.where(rng.random((items, weeks)) < 0.06, rng.uniform(0.6, 0.95, (items, weeks)), 1)[:, day // 7]
        drift = np.exp(rng.normal(0, 0.03, (items, weeks)).cumsum(1))[:, day // 7]
        rate = size * rng.lognormal(0, 0.4, (items, 1)) * season * drift * discount**-elasticity
        sales = np.where(day < M5_DAYS, rng.poisson(rate * rng.gamma(3, 1 / 3, rate.shape)), np.nan)
        row, column = np.nonzero(day >= launch + rng.integers(0, 30, (items, 1)))
        named = {"state": [state] * items, "store": [f"{state}_{number}"] * items, **keys}
        columns = {name: pa.array(each).dictionary_encode().take(row) for name, each in named.items()}
        price = (usual * discount).round(2)
        return pa.table({**columns, "ds": dates[column], "y": sales[row, column], "price": price[row, column]})

    pq.write_table(pa.concat_tables(store(state, k + 1) for state, n in M5_STORES.items() for k in range(n)), path)


def sample_of_m5(path: Path, count: int) -> tuple[np.ndarray, int]:
    import htsdl

    values = htsdl.read(path, M5_STRUCTURE, "ds", "y", covariates=["price"]).values.numpy()
    return values[np.random.default_rng(0).choice(len(values), count, replace=False)], len(values)


def m5(folder: Path, arguments: argparse.Namespace) -> None:
    path = folder / "sales.parquet"
    apart(write_m5, path, arguments.items)
    keys = f"data.structure={M5_STRUCTURE}", "data.covariates=[price]", f"horizon={M5_HORIZON}"
    apart(write_m5, small := folder / "warm.parquet", 10)
    run_command(small, folder / "warm", *keys)
    seconds, memory = run_command(path, folder / "out", *keys)
    if not arguments.sample:
        return
    sample, nodes = apart(sample_of_m5, path, arguments.sample)
    print(f"htsdl: {nodes:,} nodes in {seconds:.0f} s and {memory:.2f} GB")
    peer_seconds = peer.auto_ets(sample, 7, M5_HORIZON)[2]
    estimate = peer_seconds * nodes / len(sample)
    print(f"peer: {len(sample):,} nodes in {peer_seconds:.0f} s, so about {estimate:,.0f} s for all")
    print(f"speed-up: {estimate / seconds:.0f}")


def measure_shape(series: int, length: int) -> tuple[float, float]:
    """Seconds and peak gigabytes above the warmed-up interpreter's, from a frame of daily counts to a table."""
    import htsdl

    htsdl.Pipeline(7).fit(htsdl.example().until(60)).predict().to_frame()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    rng, item, day = np.random.default_rng(0), np.arange(series).repeat(length), np.tile(np.arange(length), series)
    rate = rng.lognormal(2, 1, series)[item] * (1 + 0.4 * np.sin(2 * np.pi * (day + item % 5) / 7))
    dates = pd.date_range("1990-01-01", periods=length)[day]
    table = pd.DataFrame({"store": item // 50, "item": item % 50, "ds": dates, "y": rng.poisson(rate)})
    start = time.perf_counter()
    htsdl.Pipeline(14).fit(htsdl.read(table, "store*item", "ds", "y")).predict().to_frame()
    return time.perf_counter() - start, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**20


def growth() -> None:
    for small, large in (((2000, 100), (20_000, 100)), ((2000, 100), (2000, 1000)), ((500, 1000), (500, 10_000))):
        (seconds, memory), (more_seconds, more_memory) = apart(measure_shape, *small), apart(measure_shape, *large)
        print(
            f"series by length {small} to {large}: {seconds:.1f} to {more_seconds:.1f} s "
            f"({more_seconds / seconds:.1f} times), "
            f"{memory:.2f} to {more_memory:.2f} GB ({more_memory / memory:.1f} times)"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = parser.add_subparsers(dest="part", required=True)
    ledgers = parts.add_parser("production")
    ledgers.add_argument("--businesses", type=int, default=18_568)
    ledgers.add_argument("--sample", type=int, default=25)
    ledgers.add_argument("--against")
    retail = parts.add_parser("m5")
    retail.add_argument("--items", type=int, default=3049)
    retail.add_argument("--sample", type=int, default=200)
    one_file = parts.add_parser("file")
    for name in ("path", "structure", "horizon"):
        one_file.add_argument(name)
    one_file.add_argument("keys", nargs="*")
    parts.add_parser("growth")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        if arguments.part == "production":
            production(Path(folder), arguments)
        elif arguments.part == "m5":
            m5(Path(folder), arguments)
        elif arguments.part == "file":
            keys = f"data.structure={arguments.structure}", f"horizon={arguments.horizon}", *arguments.keys
            run_command(Path(arguments.path).resolve(), Path(folder, "out"), *keys)
        else:
            growth()


if __name__ == "__main__":
    main()
