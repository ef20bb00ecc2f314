"""The smart-meter study of the paper on sparse and smooth adjustments: skill by span, one cycle ahead."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.hierarchy.formula import parse_structure
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.temporal import TemporalHierarchies
from htsdl.options import check_count
from htsdl.pipeline.parts import build
from htsdl.pipeline.pipeline import Pipeline, span_models
from htsdl.pipeline.temporal.scores import SpanWindow, span_scores
from htsdl.progress import track
from htsdl.reconciliation.along_time import AlongTime
from htsdl.runtime.settings import Runtime

METHODS = ("bottom_up", "mint_block", "sparse_fused", "mint_robust")
PAPER_SPANS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
PAPER = {
    "bottom_up": (0.00, -1.72, -14.03, -26.54, -37.85, -41.80, -52.50, -43.83, -60.03),
    "mint_block": (5.21, 10.46, 9.35, 1.93, -3.47, -5.71, -8.19, -5.11, -9.27),
    "sparse_fused": (8.12, 11.51, 9.33, 1.54, -4.00, -6.18, -8.94, -5.28, -9.38),
}
"""Table 1, on 5,000 meters of another trial."""
PAPER_SPARSE_SERIES = 0.6
"""About this share of its meters had more than 10 of 48 half-hours left alone."""


@dataclass
class TemporalStudy:
    """Forecast each of the last cycles from its start, for each bottom series alone.

    Forecasters are fitted, and penalties chosen, before the first.

    Args:
        period: Steps in a cycle.
        cycles: Cycles to test on.
        refresh: Cycles between estimates of the covariance.
        series: Take only so many, evenly spaced through the table. None is all.
        forecaster: Its config's name.
        clusterer: Its config's name.
    """

    period: int = 48
    cycles: int = 21
    refresh: int = 10
    series: int | None = None
    forecaster: Any = "blend"
    clusterer: Any = "none"

    def __post_init__(self) -> None:
        for name in ("period", "cycles", "refresh"):
            check_count(f"study.{name}", getattr(self, name), 1)
        check_count("study.series", self.series, 1, None)

    def run(self, read: Callable[[], Panel], runtime: Runtime) -> dict[str, pd.DataFrame]:
        panel = _independent(read(), self.series)
        if (most := panel.length // self.period - 2) < self.cycles:
            raise HtsdlError(f"The data is too short to test {self.cycles} cycles. It has room for {max(most, 0)}.")
        origins = range(panel.length - self.cycles * self.period, panel.length, self.period)
        pipeline = Pipeline(self.period, self.clusterer, self.forecaster, temporal=self.period, seed=runtime.seed)
        models = span_models(pipeline, panel.until(origins[0]))
        hierarchies = TemporalHierarchies(models.spans, panel.hierarchy.ids)
        reconcilers = {method: build("reconciler", method) for method in METHODS}
        windows: dict[str, list[SpanWindow]] = {method: [] for method in METHODS}
        maps = {}
        for done, origin in enumerate(track(origins, "Cycles")):
            history = panel.until(origin)
            bases = {span: each.base for span, each in models.base_forecasts(history, runtime, not done).items()}
            time = AlongTime(hierarchies, bases, history.values)
            for method, reconciler in reconcilers.items():
                if not done:
                    maps[method] = reconciler.fit(hierarchies.hierarchy, time.evidence(reconciler), runtime)
                elif done % self.refresh == 0:
                    maps[method] = reconciler.prepare(hierarchies.hierarchy, time.evidence(reconciler))
                means = {span: mean.cpu() for span, mean in time.reconciled(maps[method], history.nonnegative).items()}
                windows[method].append(SpanWindow(means, {span: base.mean.cpu() for span, base in bases.items()}, {}))
        actual = torch.stack([panel.values[:, origin : origin + self.period] for origin in origins]).cpu()
        return self._tables(span_scores(panel.hierarchy, actual, windows, runtime.seed), windows)

    def _tables(self, scores: pd.DataFrame, windows: dict[str, list[SpanWindow]]) -> dict[str, pd.DataFrame]:
        skill, errors = (
            scores.pivot(index="span", columns="method", values=name) for name in ("skill", "standard_error")
        )
        columns = {}
        for method in METHODS:
            columns[method] = skill[method]
            if method in PAPER and self.period == 48:
                columns[f"{method} paper"] = pd.Series(PAPER[method], PAPER_SPANS)
        alone = torch.stack([window.mean[1] == window.base[1] for window in windows["sparse_fused"]]).double()
        unadjusted = {
            "series": alone.shape[1],
            "cycles": len(alone),
            "share unadjusted": float(alone.mean()),
            "series with over 10 in 48": float((alone.mean((0, 2)) > 10 / 48).double().mean()),
            "in the paper": PAPER_SPARSE_SERIES,
        }
        coherency = scores.loc[scores["method"] == METHODS[0], ["span", "coherency_error", "relative_coherency_error"]]
        return {
            "skill": pd.DataFrame(columns).rename_axis("span"),
            "standard_errors": errors[list(METHODS)],
            "coherency_errors": coherency,
            "unadjusted": pd.DataFrame([unadjusted]),
        }


def _independent(panel: Panel, count: int | None) -> Panel:
    """Up to `count` bottom series, with no total."""
    total = panel.hierarchy.n_bottom
    rows = np.linspace(0, total - 1, min(count or total, total)).round().astype(int)
    keys = pd.DataFrame({"series": panel.hierarchy.ids[panel.hierarchy.n_upper + rows]})
    return Panel.from_bottom(
        Hierarchy.from_keys(keys, parse_structure([]), "series"), panel.calendar, panel.bottom[rows]
    )
