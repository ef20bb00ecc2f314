"""Several jobs in one launch, since starting the ranks costs more than any of them. The last ones fail on one rank."""

import os
import sys
from pathlib import Path

import htsdl
from htsdl.cli.main import main
from htsdl.data.files import parquet
from htsdl.data.files.parquet import Piece
from htsdl.data.layout import batches
from htsdl.forecasting.blend import combiner
from htsdl.forecasting.neural import held_out
from htsdl.pipeline.sharding import split
from htsdl.pipeline.stages import Stages
from htsdl.runtime.sharing import parcels

KEYS = ["data.path=ledgers.csv", "data.covariates=[promo]", "horizon=3", "trainer=cpu"]
OWNERS, FEW = ["data.structure=dept/item", "data.per=shop"], ["clusterer.min_nodes=8", "clusterer.n_clusters=2"]
JOBS = {
    "shards": [*KEYS, *OWNERS, *FEW],
    "newer": ["predict", "model=shards", "data.path=ledgers.csv", "report=false"],
    "unsplit": [*KEYS, *OWNERS, "clusterer=none", "reconciler=ols", "reconciler.fixed=[s1]", "report=false"],
    "whole": [*KEYS, "data.structure=shop/dept/item", "clusterer=none", "report=false"],
}
JOBS |= {
    f"{name}_parquet": [*JOBS[name][1:], "data.path=ledgers.parquet", "report=false"] for name in ("shards", "whole")
}
JOBS["whole_copies"] = JOBS["whole_parquet"]
JOBS["elsewhere_parquet"] = JOBS["shards_parquet"]


def in_python():
    panel = htsdl.read("ledgers.csv", "dept/item", "ds", "y", "shop", covariates=["promo"])
    return htsdl.Pipeline(3, "none", trainer="cpu").fit(panel).predict().to_frame()


def shrink(set_to):
    """Several chunks of rows. Two ranks cannot share the combiner's three evenly."""
    set_to(combiner, "_chunks", lambda task, order: [rows.sort().values for rows in order.tensor_split(3)])
    set_to(held_out, "_CHUNK_STEPS", 500)
    set_to(parcels, "_LEAST_BYTES", 500)
    set_to(batches, "BATCH_ROWS", 100)


def refuse(*_):
    raise htsdl.HtsdlError("Only rank one saw this.")


if __name__ == "__main__":
    split.MOST_CELLS, split.LEAST_SERIES, split.LEAST_OWNERS = 1, 1, 3
    shrink(setattr)
    own = int(os.environ["RANK"])
    in_python().to_parquet(f"python{own}.parquet")
    original = Piece.batches

    def counted(piece, *arguments):
        with Path(f"{out}.rows{own}").open("a") as file:
            print(piece.n_rows, file=file)
        return original(piece, *arguments)

    Piece.batches = counted
    for out, words in JOBS.items():
        # A rank that is led needs no data.
        hidden = ["data.path=absent.csv"] if own and not out.startswith("whole") else []
        hidden += ["data.path=reversed.parquet"] * (own and out == "whole_copies")
        if own and out.startswith("elsewhere"):
            parquet._stamp = lambda file: None
        if status := main([*words, *hidden, f"out={out}"]):
            sys.exit(status)

    def fail(*words):
        with Path(f"status{own}").open("a") as file:
            file.write(str(main([*words, "quantiles=[0.3]"])))

    fail(*JOBS["whole"], "out=ledgers.csv/inside")
    fail(*JOBS["whole"], *["data.path=absent.csv"] * own, "out=whole")
    # The last is as silent as a kill, but its status keeps torchrun from ending the other rank, as on another machine.
    for fault in (refuse, lambda *_: os._exit(0)):
        if own:
            Stages.base = fault
        fail(*JOBS["shards"], "out=shards")
