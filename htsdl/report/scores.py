"""How accurate a forecast has been: from a backtest, or from its own past origins.

A backtest refits for each window. A forecast's report replays up to three past origins instead, or one on the
largest data: the default forecaster's weights, the reconciliation and the interval widths each come from earlier
values alone, so the figures are out of sample. Only the earlier one-step residuals come from the whole fit. Other
forecasters' parameters may have seen those dates, and the page then says "in-sample". Seasonal naive has normal
intervals there. The Kalman filter's own intervals give no such figures.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.naive import Naive
from htsdl.forecasting.protocol import BaseForecast, SeriesBatch
from htsdl.forecasting.validation import Validation
from htsdl.intervals.closures import all_closed, reconciled
from htsdl.intervals.distribution import Distribution
from htsdl.metrics.tables import Accuracy
from htsdl.pipeline.backtest import BASELINE, INTERVAL, OURS
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.sharding.distributions import ByShard
from htsdl.pipeline.sharding.split import Split
from htsdl.pipeline.temporal.forecast import SpanDistribution
from htsdl.reconciliation.protocol import Evidence, Reconciler

_MOST_ORIGINS, _MOST_VALUES = 3, 1_500_000


@dataclass(frozen=True, eq=False)
class Scores:
    """A backtest's two tables, for windows that start at the columns `origins`.

    `tested` says that the model was refitted for each, and `unseen` that no forecast drew on its own window.
    """

    by_level: pd.DataFrame
    by_node: pd.DataFrame
    origins: tuple[int, ...]
    tested: bool
    by_span: pd.DataFrame | None = None
    unseen: bool = False

    @property
    def methods(self) -> list[str]:
        return list(self.by_level["method"].unique())

    def levels(self, name: str, method: str = OURS) -> np.ndarray:
        """One score of each level, and last their mean."""
        return self.by_level[name].to_numpy()[self.by_level["method"] == method]

    def nodes(self, name: str, method: str = OURS) -> np.ndarray:
        """`[node]`: one score."""
        return self.by_node[name].to_numpy()[self._rows.get(method, [])]

    @cached_property
    def _rows(self) -> dict[str, np.ndarray]:
        return dict(self.by_node.groupby("method", observed=True).indices)


class PastAccuracy(NamedTuple):
    """Each method's errors, from which `Scores` follow. Unlike those, they can be joined over shards."""

    methods: dict[str, Accuracy]
    origins: tuple[int, ...]
    unseen: bool

    @classmethod
    def joined(cls, split: Split, parts: Sequence[PastAccuracy]) -> PastAccuracy:
        methods = {name: [each.methods[name] for each in parts] for name in parts[0].methods}
        joined = {name: Accuracy.joined(split.hierarchy, own, split.joined) for name, own in methods.items()}
        return parts[0]._replace(methods=joined)

    def scores(self) -> Scores:
        by_level = [accuracy.by_level().assign(method=method) for method, accuracy in self.methods.items()]
        by_node = [accuracy.by_node().assign(method=method) for method, accuracy in self.methods.items()]
        # Two quantiles are too few for a CRPS.
        levels, nodes = (pd.concat(each, ignore_index=True).drop(columns="scaled_crps") for each in (by_level, by_node))
        return Scores(levels, nodes, self.origins, tested=False, unseen=self.unseen)


def past_scores(forecast: Forecast, reconciler: Reconciler | None = None) -> Scores | None:
    found = past_accuracy(forecast, reconciler, forecast.mean.numel())
    return found and found.scores()


def past_accuracy(forecast: Forecast, reconciler: Reconciler | None, cells: int) -> PastAccuracy | None:
    """That of the forecasts from the latest past origins, beside seasonal naive with normal intervals.

    Each is reconciled and given its widths from the errors before its origin. The default forecaster's weights are as
    they stood there too. Without a `reconciler`, today's reconciliation is used. The more `cells` (nodes times steps)
    the whole job has, the fewer origins are scored.
    None where the forecaster made no such forecasts, or the distribution is known only by its samples.
    """
    if isinstance(shards := forecast.distribution, ByShard):
        parts = [found for each in shards.forecasts if (found := past_accuracy(each, reconciler, cells))]
        unseen = forecast.base.account is not None
        return PastAccuracy.joined(shards.split, parts)._replace(unseen=unseen) if parts else None
    distribution = (
        forecast.distribution.own if isinstance(forecast.distribution, SpanDistribution) else forecast.distribution
    )
    if (
        not isinstance(distribution, Distribution)
        or distribution.base.past is None
        or (panel := forecast.panel) is None
    ):
        return None
    if distribution is not forecast.distribution:
        reconciler = None
    horizon, values = len(forecast.dates), panel.values
    count = min(_MOST_ORIGINS, max(1, _MOST_VALUES // cells))
    origins = _apart(distribution.base.past.origins, panel.length, horizon)[-count:]
    replays = [_replayed(distribution, values, origin, reconciler) for origin in origins]
    if not replays:
        return None
    steps = min(horizon, panel.length - origins[-1])
    mean, interval = (torch.stack([part[:, :steps] for part in parts]) for parts in zip(*replays))
    actual = torch.stack([values[:, origin : origin + steps] for origin in origins]).where(mean.isfinite(), torch.nan)

    centres, deviations = torch.stack([_seasonal_naive(panel, origin, steps) for origin in origins], 1)
    ends = mean.new_tensor([NormalDist().inv_cdf(end) for end in INTERVAL])
    methods = {OURS: (mean, interval), BASELINE: (centres, centres[..., None] + deviations[..., None] * ends)}

    accuracies = {
        method: Accuracy(
            panel.hierarchy, actual, centre, values, panel.calendar.season, bounds.movedim(-1, 0), INTERVAL, origins
        )
        for method, (centre, bounds) in methods.items()
    }
    return PastAccuracy(accuracies, tuple(origins), distribution.base.account is not None)


def _replayed(
    distribution: Distribution, values: torch.Tensor, origin: int, reconciler: Reconciler | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """The mean and the interval as they would have been at a past origin. The mean is NaN where there was none."""
    base, past, history = distribution.base, distribution.base.past, values[:, :origin]
    assert past is not None
    k, seen = past.origins.index(origin), base.residuals.shape[1] - (values.shape[1] - origin)
    closed = None if past.closed is None else all_closed(distribution.hierarchy, past.closed[k])
    deviation = base.deviation if past.deviation is None else past.deviation[k].nan_to_num(0.0)
    earlier, residuals = past.select(slice(k)) if k else None, base.residuals[:, : max(seen, 0)]
    then = BaseForecast(past.mean[k].nan_to_num(0.0), deviation, residuals, earlier, base.impulse, closed=closed)
    evidence, reconciliation = (
        Evidence(residuals, history, deviation=deviation, past=earlier),
        distribution.reconciliation,
    )
    if reconciler is not None:
        # A history too short for this reconciler at that origin keeps today's.
        with suppress(HtsdlError):
            reconciliation = reconciler.prepare(distribution.hierarchy, Evidence.of(then, history, reconciler))
    mean = reconciled(reconciliation, distribution.hierarchy, then.mean, closed, distribution.nonnegative)
    interval = replace(distribution, reconciliation=reconciliation, base=then, evidence=evidence, mean=mean).quantiles(
        INTERVAL
    )
    return mean.where(past.mean[k].isfinite(), torch.nan), interval


def _seasonal_naive(panel: Panel, origin: int, steps: int) -> torch.Tensor:
    """`[2, node, step]`: the mean and deviation. Nodes go in blocks, so that their residuals are never all held."""
    blocks = panel.values[:, :origin].split(max(_MOST_VALUES // origin, 1))
    batches = (SeriesBatch.of(block, panel.calendar) for block in blocks)
    naives = (Naive(seasonal=True).predict(replace(each, validation=Validation(count=0)), steps) for each in batches)
    return torch.cat([torch.stack([naive.mean, naive.deviation]) for naive in naives], 1)


def _apart(origins: tuple[int, ...], length: int, horizon: int) -> list[int]:
    """The latest origins whose windows are whole and do not overlap, or else the one with the longest window."""
    chosen, end = [], length
    for origin in reversed(origins):
        if origin + horizon <= end:
            chosen.append(end := origin)
    return chosen[::-1] or list(origins[:1])
