"""Fitting and predicting so that of each shard only what the results need is kept."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from torch import Tensor

from htsdl.cli.job import Job
from htsdl.cli.tables import summed_weights
from htsdl.data.panel import Panel
from htsdl.intervals.sums import Sums
from htsdl.pipeline.backtest import INTERVAL
from htsdl.pipeline.forecast import Forecast, check_quantiles, forecast_table
from htsdl.pipeline.pipeline import Pipeline, by_shard
from htsdl.pipeline.sharding.distributions import Recorded
from htsdl.pipeline.sharding.joining import Means
from htsdl.reconciliation.protocol import Reconciler
from htsdl.report.scores import PastAccuracy, Scores, past_accuracy
from htsdl.runtime.memory import release_freed
from htsdl.runtime.sharing.tasks import together


class Made(NamedTuple):
    """A `forecast`, and the same before any overrides. `scores` are given where they cannot be found from that."""

    forecast: Forecast
    unpinned: Forecast
    scores: Scores | None = None


class _Kept(NamedTuple):
    means: Means
    answers: dict[Hashable, Tensor]
    accuracy: PastAccuracy | None


@dataclass(frozen=True)
class _Needs:
    """The `levels` of the quantiles, the `sums` `[step, period]`, and whether there is a `report` on `cells` means."""

    levels: list[float]
    sums: list[np.ndarray]
    report: bool
    cells: int
    reconciler: Reconciler

    def __call__(self, forecast: Forecast) -> _Kept:
        recorded = Recorded(forecast.distribution)
        recorded.quantiles([*self.levels, *INTERVAL])
        for weights in self.sums if self.levels else ():
            known = forecast.mean.new_zeros(len(forecast.mean), weights.shape[1])
            Sums(recorded, weights, known).quantiles(self.levels)
        accuracy = past_accuracy(forecast, self.reconciler, self.cells) if self.report else None
        return _Kept(Means.of(forecast).without_past(), recorded.answers, accuracy)


def main_table(job: Job, forecast: Forecast) -> pd.DataFrame:
    release_freed()
    if isinstance(forecast.distribution, Recorded) and job.config["format"] != "xlsx":
        return forecast_table(forecast, job.config["quantiles"], compact=True)
    return forecast.to_frame(job.config["quantiles"])


def make(job: Job, pipeline: Pipeline, panel: Panel | None, pins: object, learn: bool) -> Made:
    """The forecast of `panel`, or else of the fitted one. Overrides need sample paths, and so all shards at once."""
    whole = panel or cast(Panel, pipeline.panel_)
    levels, sums = check_quantiles(job.config["quantiles"]), summed_weights(job, whole, pipeline.horizon)
    if pins is None:
        cells = whole.hierarchy.n_nodes * pipeline.horizon
        needs = _Needs(levels, sums, job.config["report"], cells, pipeline.reconciler)
        if (found := by_shard(pipeline, whole, needs, learn)) is not None:
            whole, split, parts = found
            means, answers, accuracies = zip(*parts)
            dates = whole.calendar.dates(whole.length, pipeline.horizon)
            joined = *Means.joined(split, means), Recorded.joined(split, answers)
            forecast = Forecast(whole.hierarchy, dates, *joined, panel=whole)
            return Made(forecast, forecast, accuracies[0] and PastAccuracy.joined(split, accuracies).scores())
    if learn:
        together(partial(pipeline.fit, whole))
    given = None if learn else panel
    forecast = pipeline.predict(given, pins, job.config["smooth"])
    return Made(forecast, forecast if pins is None else pipeline.predict(given))
