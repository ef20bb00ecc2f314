"""Tables 1 and 2 of the clustering paper, and the clustering times of its Table 4, on simulated hierarchies."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from htsdl.clustering.anchored import Anchored
from htsdl.clustering.concat import Concat
from htsdl.clustering.dtcr import DTCR
from htsdl.clustering.levelwise import Levelwise
from htsdl.clustering.multilevel import Multilevel
from htsdl.clustering.two_level import TwoLevel
from htsdl.data.panel import Panel
from htsdl.data.simulated.arma import SPACING, simulate_arma
from htsdl.metrics.agreement import SCORES, agreement_by_level
from htsdl.options import check_choice, check_count
from htsdl.progress import track
from htsdl.runtime.settings import Runtime

METHODS = ("dtcr", "levelwise", "concat", "hts_cluster", "anchored")
_CLUSTERS = 4

# NMI, AMI and ARI on the simulated data, for each level from the top, by the number of levels.
PAPER = {
    2: {
        "dtcr": [(0.325, 0.257, 0.210), (0.392, 0.313, 0.284)],
        "levelwise": [(0.412, 0.326, 0.277), (0.411, 0.342, 0.304)],
        "concat": [(0.436, 0.342, 0.314), (0.411, 0.342, 0.304)],
        "hts_cluster": [(0.455, 0.354, 0.302), (0.424, 0.366, 0.321)],
    },
    4: {
        "dtcr": [(0.280, 0.243, 0.221), (0.298, 0.271, 0.236), (0.272, 0.234, 0.217), (0.303, 0.275, 0.264)],
        "levelwise": [(0.313, 0.277, 0.265), (0.317, 0.282, 0.259), (0.324, 0.295, 0.268), (0.369, 0.341, 0.316)],
        "concat": [(0.342, 0.301, 0.285), (0.357, 0.314, 0.302), (0.364, 0.322, 0.307), (0.369, 0.341, 0.316)],
        "hts_cluster": [(0.356, 0.322, 0.304), (0.375, 0.346, 0.317), (0.372, 0.330, 0.309), (0.369, 0.341, 0.316)],
    },
}
# Table 1 gives its times no unit. Table 4 gives clustering and forecasting together, against no clustering.
PAPER_TIME = {
    2: {"dtcr": 132, "levelwise": 67, "concat": 186, "hts_cluster": 37},
    4: {"dtcr": 0.39, "levelwise": 0.27, "concat": 0.57, "hts_cluster": 0.16},
}


@dataclass
class ArmaClustering:
    """Han et al., Efficient Forecasting of Large Scale Hierarchical Time Series via Multilevel Clustering, section 4.1.

    Every method is told k, and sees whole, unscaled series without a band. The paper's financial records are not
    public, so those halves of its tables are left out.

    Args:
        levels: 2 or 4.
        seeds: Simulations, whose scores are averaged.
        members: Hierarchies in each of four clusters.
        lengths: The shortest and the longest history, in steps.
        spacing: The step in the offset from one cluster to the next.
        methods: Clusterers. `hts_cluster` is `two_level` on two levels and `multilevel` on four.
        dtcr_hidden: The sizes of `dtcr`'s layers.
        dtcr_steps: Its steps of training.
        scores: False gives only the times.
    """

    levels: int = 2
    seeds: int = 10
    members: int = 30
    lengths: Sequence[int] = (80, 300)
    spacing: float = SPACING
    methods: Sequence[str] = METHODS[:4]
    dtcr_hidden: Sequence[int] = (16, 8, 8)
    dtcr_steps: int = 40
    scores: bool = True

    def __post_init__(self) -> None:
        check_count("study.seeds", self.seeds, 1)
        for method in self.methods:
            check_choice("method", method, METHODS)

    def run(self, read: Callable[[], Panel], runtime: Runtime) -> dict[str, pd.DataFrame]:
        # A tiny run first, so that no method's time holds an import or a compilation.
        self._trial(simulate_arma(self.levels, _CLUSTERS, 2, (8, 8)), replace(runtime, workdir=None))
        runs = []
        for seed in track(range(runtime.seed, runtime.seed + self.seeds), "Seeds"):
            lengths = min(self.lengths), max(self.lengths)
            panel = simulate_arma(self.levels, _CLUSTERS, self.members, lengths, self.spacing, seed)
            # Without a folder no network resumes from a checkpoint, which would spoil its time.
            runs += self._trial(panel, replace(runtime, seed=seed, workdir=None))
        table = pd.concat(runs)
        times = {"cpu_seconds": self._times(table)}
        return {"agreement": self._agreement(table), **times} if self.scores else times

    def _trial(self, panel: Panel, runtime: Runtime) -> list[pd.DataFrame]:
        tables = []
        for method in self.methods:
            clusterer, start = self._clusterer(method), time.process_time()
            clustering = clusterer.fit(panel, runtime)
            total, levels = time.process_time() - start, range(self.levels)
            table = agreement_by_level(panel, [level.labels if level else None for level in clustering], "label")
            seconds = [clusterer.seconds(level) for level in levels]
            tables.append(table.assign(method=method, level=np.add(levels, 1), seconds=seconds, total=total))
        return tables

    def _clusterer(self, method: str) -> Levelwise:
        options: dict[str, Any] = {"n_clusters": _CLUSTERS, "min_nodes": 1, "max_iter": 10, "barycenter_steps": 3}
        options |= {"scaling": "none", "window": "all", "band": None}
        if method == "dtcr":
            return DTCR(**options, hidden=tuple(self.dtcr_hidden), steps=self.dtcr_steps, batch_size=32)
        kinds = {"levelwise": Levelwise, "concat": Concat, "hts_cluster": TwoLevel if self.levels == 2 else Multilevel}
        return (kinds | {"anchored": Anchored})[method](**options)

    def _agreement(self, runs: pd.DataFrame) -> pd.DataFrame:
        rows = []
        for level in range(1, self.levels + 1):
            for method in self.methods:
                own = runs[(runs["level"] == level) & (runs["method"] == method)]
                row = {"level": level, "method": method}
                published = PAPER[self.levels].get(method, [(np.nan,) * 3] * self.levels)
                for name, paper in zip(SCORES, published[level - 1]):
                    row |= {name: own[name].mean(), f"{name}_sd": own[name].std(), f"paper_{name}": paper}
                rows.append(row)
        return pd.DataFrame(rows)

    def _times(self, runs: pd.DataFrame) -> pd.DataFrame:
        """`relative` is against the fastest method. A network's training counts in the total alone."""
        table = runs.pivot_table("seconds", "method", "level").add_prefix("level_").rename_axis(columns=None)
        table = table.assign(total=runs.groupby("method")["total"].mean()).loc[list(self.methods)]
        paper = pd.Series(PAPER_TIME[self.levels]).reindex(table.index)
        relative = {"relative": table["total"] / table["total"].min(), "paper_relative": paper / paper.min()}
        return table.assign(**relative).reset_index()
