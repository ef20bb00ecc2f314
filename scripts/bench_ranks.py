"""One rank beside several, all under torchrun and of one thread, on the whole of `htsdl forecast`.

    python scripts/bench_ranks.py ledgers [--businesses 6000] [--ranks 2] [KEY=VALUE ...]
    python scripts/bench_ranks.py m5 [--items 600] [--ranks 2] [KEY=VALUE ...]
    python scripts/bench_ranks.py accuracy [--businesses 6000]

`ledgers` has a hierarchy for each business, and so shards. `m5` is one large hierarchy. Both print the wall time, each
rank's CPU time and peak memory, and how far the forecasts differ. Wall time needs an idle core for each rank,
and cores that share a cache or memory slow each other, so as many separate jobs are timed at once too.
`accuracy` scores the ledgers' held-out year with shards and without.
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from bench_scale import HORIZON, M5_HORIZON, M5_STRUCTURE, apart, write_ledgers, write_m5

STRUCTURE = "purpose/account/subaccount"
SETTINGS = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
RANK = """
import os, resource, sys
from htsdl.cli.main import main
status, usage = main(), resource.getrusage(resource.RUSAGE_SELF)
seconds, memory = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20
print(f"  rank {os.environ.get('RANK', 0)}: {seconds:.1f} s of CPU, {memory:.2f} GB")
sys.exit(status)
"""


def run(ranks: int, out: Path, keys: list[str]) -> float:
    """The wall time, start-up included."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        place = ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"]
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}", *place, "--no-python"]
    command += [sys.executable, "-c", RANK, "forecast", "trainer=cpu", "format=parquet", *keys, f"out={out}"]
    start = time.perf_counter()
    done = subprocess.run(command, env=os.environ | SETTINGS, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if done.returncode:
        raise SystemExit(done.stderr)
    usage = sorted(line for line in done.stdout.splitlines() if line.startswith("  rank "))
    print(f"{ranks} rank(s): {seconds:.1f} s", *usage, sep="\n", flush=True)
    return seconds


def compare(folder: Path, ranks: int, keys: list[str]) -> None:
    alone, together = (run(count, folder / str(count), keys) for count in (1, ranks))
    first, second = (pd.read_parquet(folder / f"{k}/forecast.parquet").select_dtypes("floating") for k in (1, ranks))
    print(f"speed-up: {alone / together:.2f}; largest difference: {(first - second).abs().max().max():g}")
    print(f"{ranks} separate jobs at once:")
    with ThreadPoolExecutor(ranks) as pool:
        apart_seconds = max(pool.map(lambda k: run(1, folder / f"separate{k}", keys), range(ranks)))
    print(f"these cores allow a speed-up of {ranks * alone / apart_seconds:.2f} at most")


def warm_up(folder: Path, keys: list[str]) -> None:
    """So that neither side compiles the kernels."""
    command = [sys.executable, "-m", "htsdl", "forecast", *keys, f"out={folder / 'warm'}"]
    subprocess.run(command, env=os.environ | SETTINGS, capture_output=True, check=True)


def accuracy(path: Path) -> None:
    from bench_forecasts import scores

    import htsdl
    from htsdl.metrics.distribution import covered, crps
    from htsdl.pipeline.sharding import split

    panel, levels = htsdl.read(path, STRUCTURE, "ds", "y", "business"), [0.1, 0.3, 0.5, 0.7, 0.9]
    history, actual = panel.until(panel.length - HORIZON), panel.values[:, -HORIZON:].nan_to_num(0.0)
    for most in (split.MOST_CELLS, sys.maxsize):
        split.MOST_CELLS = most
        forecast = htsdl.Pipeline(HORIZON).fit(history).predict()
        quantiles = forecast.quantiles(levels).movedim(-1, 0)
        loss = crps(actual, quantiles, levels).sum() / actual.abs().sum()
        print(
            "{} shard(s): RMSSE {:.4f}  WAPE {:.4f}".format(
                split.shard_count(history), *scores(history, actual, forecast.mean)
            ),
            f" scaled CRPS {loss:.4f}  coverage {covered(actual, quantiles[0], quantiles[-1]).mean():.3f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=("ledgers", "m5", "accuracy"))
    parser.add_argument("keys", nargs="*")
    for name, default in (("businesses", 6000), ("items", 600), ("ranks", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_intermixed_args()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path, small = folder / "history.parquet", folder / "sample.parquet"
        if arguments.part == "accuracy":
            apart(write_ledgers, folder, arguments.businesses, arguments.businesses)
            return accuracy(small)
        if arguments.part == "ledgers":
            apart(write_ledgers, folder, arguments.businesses, 40)
            keys = [f"data.structure={STRUCTURE}", "data.per=business", f"horizon={HORIZON}"]
        else:
            apart(write_m5, path, arguments.items)
            apart(write_m5, small, 10)
            keys = [f"data.structure={M5_STRUCTURE}", "data.covariates=[price]", f"horizon={M5_HORIZON}"]
        warm_up(folder, [f"data.path={small}", *keys, *arguments.keys])
        compare(folder, arguments.ranks, [f"data.path={path}", *keys, *arguments.keys])


if __name__ == "__main__":
    main()
