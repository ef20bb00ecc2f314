"""How accurate a forecast has been: from a backtest, or from its own past origins."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
import torch

from htsdl.data.panel import Panel
from htsdl.forecasting.naive import Naive
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.intervals.distribution import Distribution
from htsdl.metrics.tables import Accuracy
from htsdl.pipeline.backtest import BASELINE, INTERVAL, OURS
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.temporal.forecast import SpanDistribution

_MOST_ORIGINS, _MOST_VALUES = 4, 1_500_000


@dataclass(frozen=True, eq=False)
class Scores:
    """A backtest's two tables, for windows that start at the columns `origins`. `tested` says that it was refitted."""

    by_level: pd.DataFrame
    by_node: pd.DataFrame
    origins: tuple[int, ...]
    tested: bool
    by_span: pd.DataFrame | None = None

    @property
    def methods(self) -> list[str]:
        return list(self.by_level["method"].unique())

    def levels(self, name: str, method: str = OURS) -> np.ndarray:
        """One score of each level, and last their mean."""
        return self.by_level[name].to_numpy()[self.by_level["method"] == method]

    def nodes(self, name: str, method: str = OURS) -> np.ndarray:
        """`[node]`: one score."""
        return self.by_node[name].to_numpy()[self.by_node["method"] == method]


def past_scores(forecast: Forecast, panel: Panel) -> Scores | None:
    """The scores of the forecasts from the latest past origins, beside seasonal naive with normal intervals.

    Each saw only the values before its origin, but under weights and widths that were chosen knowing the outcomes.
    None where the forecaster made no such forecasts, or the distribution is known only by its samples.
    """
    spread = forecast.distribution.own if isinstance(forecast.distribution, SpanDistribution) else forecast.distribution
    if not isinstance(spread, Distribution) or spread.base.past is None:
        return None
    horizon, values = len(forecast.dates), panel.values
    count = min(_MOST_ORIGINS, max(1, _MOST_VALUES // forecast.mean.numel()))
    origins = _apart(spread.base.past.origins, panel.length, horizon)[-count:]
    replays = [replay for origin in origins if (replay := spread.replayed(origin, INTERVAL)) is not None]
    if not replays:
        return None
    steps = min(horizon, panel.length - origins[-1])
    mean, interval = (torch.stack([part[:, :steps] for part in parts]) for parts in zip(*replays))
    actual = torch.stack([values[:, origin : origin + steps] for origin in origins]).where(mean.isfinite(), torch.nan)

    centres, deviations = torch.stack([_seasonal_naive(panel, origin, steps) for origin in origins], 1)
    ends = mean.new_tensor([NormalDist().inv_cdf(end) for end in INTERVAL])
    methods = {OURS: (mean, interval), BASELINE: (centres, centres[..., None] + deviations[..., None] * ends)}

    by_level, by_node = [], []
    for method, (centre, quantiles) in methods.items():
        given = actual, centre, values, panel.calendar.season, quantiles.movedim(-1, 0), INTERVAL, origins
        accuracy = Accuracy(panel.hierarchy, *given)
        by_level.append(accuracy.by_level().assign(method=method))
        by_node.append(accuracy.by_node().assign(method=method))
    # Two quantiles are too few for a CRPS.
    levels, nodes = (pd.concat(each, ignore_index=True).drop(columns="scaled_crps") for each in (by_level, by_node))
    return Scores(levels, nodes, tuple(origins), tested=False)


def _seasonal_naive(panel: Panel, origin: int, steps: int) -> torch.Tensor:
    """`[2, node, step]`: the mean and deviation. Nodes go in blocks, so that their residuals are never all held."""
    blocks = panel.values[:, :origin].split(max(_MOST_VALUES // origin, 1))
    naives = (Naive(seasonal=True).predict(SeriesBatch.of(block, panel.calendar), steps) for block in blocks)
    return torch.cat([torch.stack([naive.mean, naive.deviation]) for naive in naives], 1)


def _apart(origins: tuple[int, ...], length: int, horizon: int) -> list[int]:
    """The latest origins whose windows are whole and do not overlap, or else the one with the longest window."""
    chosen, end = [], length
    for origin in reversed(origins):
        if origin + horizon <= end:
            chosen.append(end := origin)
    return chosen[::-1] or list(origins[:1])
