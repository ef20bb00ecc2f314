"""Tables 3 and 4 of the clustering paper: one-step forecasts with and without clusters.

Han et al., Efficient Forecasting of Large Scale Hierarchical Time Series via Multilevel Clustering, section 4.2 and
Appendix C. The dates are split 0.6, 0.2 and 0.2 into training, validation and test. Nothing is fitted again in the
test span, and MinT takes its covariance from the validation span. MASE is in percent, as the paper's appears to be.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from htsdl.adapting.cluster_means import cluster_means
from htsdl.clustering.concat import Concat
from htsdl.clustering.dtcr import DTCR
from htsdl.clustering.levelwise import Levelwise
from htsdl.clustering.multilevel import Multilevel
from htsdl.clustering.unclustered import Unclustered
from htsdl.data.panel import Panel
from htsdl.data.simulated.arma import simulate_arma
from htsdl.errors import HtsdlError
from htsdl.forecasting.neural.forecaster import NeuralForecaster
from htsdl.forecasting.validation import Validation
from htsdl.metrics.point import mase
from htsdl.options import check_choice, check_count
from htsdl.pipeline.parts import build
from htsdl.pipeline.pipeline import Pipeline
from htsdl.progress import track
from htsdl.reconciliation.protocol import Evidence
from htsdl.runtime.settings import Runtime

# By data set, network and whether it is clustered: the last five of the paper's levels, coarsest first.
TABLE_3 = {
    "wiki": {
        ("lstnet", False): (76.36, 76.89, 79.65, 81.13, 86.22),
        ("lstnet", True): (76.33, 76.56, 77.68, 78.07, 95.16),
        ("deepar", False): (73.98, 74.54, 77.42, 79.12, 84.77),
        ("deepar", True): (74.21, 74.37, 77.36, 77.56, 89.67),
    },
    "m5": {
        ("lstnet", False): (63.74, 69.43, 73.35, 76.46, 82.36),
        ("lstnet", True): (62.48, 69.14, 71.11, 76.52, 98.78),
        ("deepar", False): (59.36, 67.18, 72.04, 76.41, 80.24),
        ("deepar", True): (58.74, 65.46, 74.39, 75.04, 90.49),
    },
}
# MASE at each level from the top, and the relative time.
TABLE_4 = {
    "none": (62.39, 76.26, 78.25, 84.14, 1.0),
    "dtcr": (82.35, 96.09, 104.85, 104.33, 0.39),
    "levelwise": (78.61, 93.04, 93.12, 96.76, 0.27),
    "concat": (74.24, 84.65, 83.73, 96.76, 0.57),
    "hts_cluster": (72.99, 80.07, 85.29, 96.76, 0.16),
}
_CLUSTERERS = {"dtcr": DTCR, "levelwise": Levelwise, "concat": Concat, "hts_cluster": Multilevel}


@dataclass
class OneHierarchy:
    """Table 3 of Han et al.: one-step forecasts of one large hierarchy, with and without clusters.

    Args:
        paper: `wiki` or `m5`, whose published figures are shown.
        levels: The names of the five that the paper shows.
        depth: How many of the largest levels are clustered.
        forecasters: Their configs' names.
        adapter: `finetune`, or `mix` for the memberships' mix of the clusters' forecasts alone.
        reconciler: Its config's name.
        origins: Test dates, evenly spaced. None is all.
    """

    paper: str
    levels: Sequence[str]
    depth: int
    forecasters: Sequence[str] = ("lstnet", "deepar")
    adapter: str = "finetune"
    reconciler: str = "mint_shrink"
    origins: int | None = None

    def __post_init__(self) -> None:
        check_choice("study.paper", self.paper, tuple(TABLE_3))
        check_count("study.origins", self.origins, 1, None)
        if len(self.levels) != 5:
            raise HtsdlError(f"study.levels must name the five levels that the paper shows, not {self.levels!r}.")
        for name in self.forecasters:
            check_choice("study.forecasters", name, ("lstnet", "deepar"))

    def run(self, read: Callable[[], Panel], runtime: Runtime) -> dict[str, pd.DataFrame]:
        panel, rows = read(), []
        shown = [panel.hierarchy.level_index(name) for name in self.levels]
        dates = _test_dates(panel, self.origins)
        naive = _mase(panel, dates, panel.values[:, [date - 1 for date in dates]])
        for name, clustered in track([(name, each) for name in self.forecasters for each in (False, True)], "Table 3"):
            clusterer = Multilevel(depth=self.depth, min_nodes=10) if clustered else Unclustered()
            scores, seconds = one_step_trial(
                panel, clusterer, name, self.adapter, runtime, self.origins, self.reconciler
            )
            for level, paper in zip(shown, TABLE_3[self.paper][name, clustered]):
                row = {"forecaster": name, "clustered": clustered, "level": panel.hierarchy.levels[level].name}
                rows.append(
                    row
                    | {"mase": scores[level], "paper_mase": paper, "naive_mase": naive[level], "cpu_seconds": seconds}
                )
        return {"mase": pd.DataFrame(rows)}


@dataclass
class ManyHierarchies:
    """Table 4 of Han et al.: one-step forecasts of simulated hierarchies of four levels, under each clusterer.

    Time is the processor time of the whole fit, clustering included, against that of the same forecaster without
    clusters.

    Args:
        seeds: Simulations, whose scores are averaged.
        members: Hierarchies in each of four clusters.
        lengths: The shortest and the longest history, in steps.
        passes: Each network's passes over its own series' windows, with no early stop.
        methods: Clusterers. `hts_cluster` is `multilevel`.
        forecasters: Their configs' names.
        adapter: `finetune`, or `mix` for the memberships' mix of the clusters' forecasts alone.
        origins: Test dates, evenly spaced. None is all.
    """

    seeds: int = 10
    members: int = 30
    lengths: Sequence[int] = (80, 300)
    passes: float = 5.0
    methods: Sequence[str] = tuple(TABLE_4)
    forecasters: Sequence[str] = ("deepar", "lstnet", "dlm")
    adapter: str = "finetune"
    origins: int | None = None

    def __post_init__(self) -> None:
        check_count("study.seeds", self.seeds, 1)
        check_count("study.origins", self.origins, 1, None)
        for method in self.methods:
            check_choice("study.methods", method, tuple(TABLE_4))

    def run(self, read: Callable[[], Panel], runtime: Runtime) -> dict[str, pd.DataFrame]:
        # Without a folder no network resumes from a checkpoint, which would spoil its time.
        runtime = replace(runtime, workdir=None)
        # A tiny run first, so that no method's time holds an import or a compilation.
        self._trials(
            simulate_arma(4, 4, 1, (30, 30)), replace(runtime, trainer=replace(runtime.trainer, max_steps=1)), 1
        )
        rows = []
        for seed in track(range(runtime.seed, runtime.seed + self.seeds), "Seeds"):
            panel = simulate_arma(4, 4, self.members, (min(self.lengths), max(self.lengths)), seed=seed)
            rows += self._trials(panel, replace(runtime, seed=seed), self.origins)
        each = pd.DataFrame(rows).groupby(["forecaster", "method"], sort=False).mean()
        each["time"] = each["cpu_seconds"] / each["cpu_seconds"].groupby("forecaster").transform("first")
        table = each.groupby("method", sort=False).mean()
        table["time"] = table["cpu_seconds"] / table["cpu_seconds"].iloc[0]
        shown = table.columns.drop("cpu_seconds")
        paper = pd.DataFrame.from_dict(TABLE_4, orient="index", columns=[f"paper_{name}" for name in shown])
        return {"mase": table[shown].join(paper).reset_index(), "by_forecaster": each.reset_index()}

    def _trials(self, panel: Panel, runtime: Runtime, origins: int | None) -> list[dict[str, Any]]:
        rows = []
        for name in self.forecasters:
            forecaster = build("forecaster", name)
            if isinstance(forecaster, NeuralForecaster):
                forecaster = replace(forecaster, passes=self.passes, patience=runtime.trainer.max_steps)
            for method in dict.fromkeys(("none", *self.methods)):
                scores, seconds = one_step_trial(panel, _clusterer(method), forecaster, self.adapter, runtime, origins)
                levels = {f"level_{k}": score for k, score in enumerate(scores, 1)}
                rows.append({"forecaster": name, "method": method, **levels, "cpu_seconds": seconds})
        return rows


def one_step_trial(
    panel: Panel,
    clusterer: Any,
    forecaster: Any,
    adapter: str,
    runtime: Runtime,
    count: int | None,
    reconciler: str = "mint_shrink",
) -> tuple[list[float], float]:
    """Each level's MASE over `count` dates of the test span, and the processor seconds that the fit took."""
    test, forecaster = round(0.8 * panel.length), build("forecaster", forecaster)
    if isinstance(forecaster, NeuralForecaster):
        forecaster = replace(forecaster, validation=test - round(0.6 * panel.length), refit=False)
    options: dict[str, Any] = {"trainer": runtime.trainer, "logger": runtime.logger, "workdir": runtime.workdir}
    pipeline = Pipeline(1, clusterer, forecaster, adapter, reconciler, seed=runtime.seed, **options)
    start = time.process_time()
    history = panel.until(test)
    base = pipeline.fit(history).predict().base
    seconds = time.process_time() - start

    origins = _test_dates(panel, count)
    for network in (pipeline.forecaster, getattr(pipeline.forecaster, "members_", None)):
        if isinstance(network, NeuralForecaster):
            # Only means are wanted from here on, and the held-out errors are nearly all of a forecast's cost.
            network.held_out_ = 1
    means = torch.cat([_base_mean(pipeline, panel.until(origin)) for origin in origins], 1)
    evidence = Evidence(base.residuals, history.values, deviation=base.deviation, past=base.past)
    reconciliation = pipeline.reconciler.prepare(panel.hierarchy, evidence)
    reconciled = reconciliation(means.T[..., None])[..., 0].T
    return _mase(panel, origins, reconciled), seconds


def _test_dates(panel: Panel, count: int | None) -> list[int]:
    test = round(0.8 * panel.length)
    return np.unique(np.linspace(test, panel.length - 1, count or panel.length - test).round().astype(int)).tolist()


def _mase(panel: Panel, origins: list[int], forecasts: torch.Tensor) -> list[float]:
    scores = 100 * mase(panel.values[:, origins], forecasts, panel.values[:, : origins[0]])
    return [float(scores[level.nodes].nanmean()) for level in panel.hierarchy.levels]


def _base_mean(pipeline: Pipeline, history: Panel) -> torch.Tensor:
    # Nothing is learned here, so no stage needs forecasts from earlier origins.
    clustering, unvalidated = pipeline.clusterer.assign(history), Validation(count=0)
    means = cluster_means(history, clustering, 1, pipeline.adapter.barycenters, unvalidated)
    return pipeline.adapter.adapt(means, pipeline.forecaster.predict(means.series, 1)).mean


def _clusterer(method: str) -> Any:
    if method == "none":
        return Unclustered()
    # The offsets are the simulation's only signal, so series are compared unscaled.
    options: dict[str, Any] = {"n_clusters": 4, "min_nodes": 1, "scaling": "none"}
    if method == "dtcr":
        options |= {"hidden": (16, 8, 8), "steps": 40, "batch_size": 32}
    return _CLUSTERERS[method](**options)
