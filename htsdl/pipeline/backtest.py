"""Rolling-origin evaluation, through the same `fit` and `predict` as any forecast."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.data.calendar import show_date
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.hierarchy.temporal import spans_of
from htsdl.metrics.distribution import crps
from htsdl.metrics.point import ratio
from htsdl.metrics.tables import Accuracy
from htsdl.options import check_count
from htsdl.pipeline.forecast import Forecast, check_quantiles
from htsdl.pipeline.parts import build
from htsdl.pipeline.pipeline import Pipeline
from htsdl.pipeline.temporal.forecast import beside
from htsdl.pipeline.temporal.models import LEAST_HISTORY
from htsdl.pipeline.temporal.scores import SpanWindow, span_scores
from htsdl.progress import track

OURS, BASELINE = "htsdl", "seasonal_naive"
INTERVAL = (0.1, 0.9)
_PERCENTILES = [k / 100 for k in range(1, 100)]
_CHUNK_CELLS = 2**24


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` found. With `temporal`, levels and nodes are scored at the finest span.

    Args:
        origins: The windows' first columns.
        by_level: The scores of `Accuracy` for each `method` and level. The level `all` is the mean over levels.
        by_node: The same for each method and node.
        forecasts: The pipeline's forecasts from each `cutoff`, the last date seen, beside the `actual` values.
        last: The forecast from the latest origin.
        panel: The series and their hierarchy.
        by_span: With `temporal`, the skill of each method and span against the base forecasts.
    """

    origins: tuple[int, ...]
    by_level: pd.DataFrame
    by_node: pd.DataFrame
    forecasts: pd.DataFrame
    last: Forecast
    panel: Panel
    by_span: pd.DataFrame | None = None

    def __repr__(self) -> str:
        return f"Backtest({len(self.origins)} windows of {', '.join(self.by_level['method'].unique())})"


def backtest(
    pipeline: Pipeline,
    panel: Panel,
    windows: int | None = None,
    stride: int | None = None,
    compare: Sequence[str] | Mapping[str, Any] = (),
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
) -> Backtest:
    """Fit a copy of the pipeline before each of several origins, and score it on what followed.

    The last window ends with the data, and no fit sees a value after its cutoff. The methods scored are `htsdl` (the
    pipeline), each of `compare`, and `seasonal_naive`. MASE and RMSSE are scaled by the seasonal naive error.

    Args:
        pipeline: Its settings are used, and it is left as it is.
        panel: The series and their hierarchy.
        windows: The number of origins. None is three, or as many as leave a third of the history for the first fit.
        stride: Steps between origins. None is the horizon.
        compare: More reconcilers, as names or labelled objects, each scored on the same base forecasts.
        quantiles: The quantile columns of `forecasts`.
    """
    horizon, quantiles = pipeline.horizon, check_quantiles(quantiles)
    origins = backtest_origins(panel.length, horizon, windows, stride, least_history(pipeline.temporal))
    reconcilers = _reconcilers(compare)
    naive = Pipeline(horizon, "none", BASELINE, "mix", "none", "cpu", seed=pipeline.seed)
    actual = torch.stack([panel.values[:, origin : origin + horizon] for origin in origins]).cpu()
    if actual.isnan().all():
        raise HtsdlError(
            f"The test windows, from {show_date(panel.dates[origins[0]])} on, hold no value to score. Set data.end to "
            "the last date that has one, or name the columns that run on past it in data.covariates."
        )
    scored: dict[str, list[_Window]] = {method: [] for method in (OURS, *reconcilers, BASELINE)}
    frames = []
    for origin, happened in track(zip(origins, actual), "Backtest", len(origins)):
        history = panel.until(origin)
        workdir = pipeline.workdir and str(Path(pipeline.workdir, f"origin-{origin}"))
        fitted = replace(pipeline, workdir=workdir).fit(history)
        forecast = fitted.predict()
        scored[OURS].append(_Window.of(forecast, happened))
        for method, reconciler in reconcilers.items():
            scored[method].append(_Window.of(fitted.reconciled(reconciler), happened))
        scored[BASELINE].append(_Window.of(naive.fit(history).predict(), happened))
        others = {f"mean_{method}": scored[method][-1].spans.mean for method in reconcilers}
        frame = beside(forecast, happened, others).to_frame(quantiles)
        frame = frame.rename(columns={"cutoff": "key_cutoff"})
        frame.insert(list(frame).index("ds"), "cutoff", panel.dates[origin - 1])
        frames.append(frame)

    tables = [_tables(method, panel, origins, actual, each) for method, each in scored.items()]
    by_level, by_node = (pd.concat(parts, ignore_index=True) for parts in zip(*tables))
    spans = {method: [window.spans for window in scored[method]] for method in (OURS, *reconcilers)}
    by_span = None if pipeline.temporal is None else span_scores(panel.hierarchy, actual, spans, pipeline.seed)
    return Backtest(origins, by_level, by_node, pd.concat(frames, ignore_index=True), forecast, panel, by_span)


def least_history(temporal: int | Sequence[int] | None) -> int:
    """The steps that the first fit needs."""
    return 2 if temporal is None else LEAST_HISTORY * spans_of(temporal)[0]


def backtest_origins(
    length: int, horizon: int, windows: int | None, stride: int | None, least: int = 2
) -> tuple[int, ...]:
    """The first column of each window, the last of which ends with the data.

    By default there are three, or as many as leave a third of the history, and `least` steps, for the first fit.
    """
    check_count("windows", windows, 1, None)
    check_count("stride", stride, 1, None)
    last, stride = length - horizon, stride or horizon
    if last < 2:
        remedy = f"Use horizon={length - 2} or less." if length > 2 else "It needs at least 3."
        raise HtsdlError(f"The data has {length} steps, too few to test a horizon of {horizon}. {remedy}")
    if windows is None:
        windows = min(3, 1 + max(last - max(length // 3, least), 0) // stride)
    if windows > (most := 1 + max(last - least, 0) // stride):
        raise HtsdlError(
            f"The data has {length} steps, too few for {windows} windows of {horizon} that start {stride} apart. "
            f"Use windows={most} or fewer, or a smaller stride."
        )
    return tuple(range(last - (windows - 1) * stride, last + 1, stride))


@dataclass(frozen=True)
class _Window:
    """What scoring needs of one forecast: `mean` and `crps` `[node, step]`, and `interval` `[2, node, step]`."""

    mean: Tensor
    interval: Tensor
    crps: Tensor
    spans: SpanWindow

    @classmethod
    def of(cls, forecast: Forecast, actual: Tensor) -> _Window:
        size = max(1, _CHUNK_CELLS // actual.numel())
        total, ends = torch.zeros_like(actual), []
        for start in range(0, len(_PERCENTILES), size):
            chunk = _PERCENTILES[start : start + size]
            quantiles = forecast.quantiles(chunk).detach().cpu().movedim(-1, 0)
            total += len(chunk) * crps(actual, quantiles, chunk)
            ends += [quantiles[chunk.index(end)].clone() for end in INTERVAL if end in chunk]
        return cls(
            forecast.mean.detach().cpu(),
            torch.stack(ends),
            total / len(_PERCENTILES),
            SpanWindow.of(forecast, INTERVAL),
        )


def _reconcilers(compare: Sequence[str] | Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(compare, Mapping):
        listed = [compare] if isinstance(compare, str) else compare
        if not isinstance(listed, Sequence) or not all(isinstance(name, str) for name in listed):
            raise HtsdlError(f"compare must list reconcilers by name, such as [ols,bottom_up], not {compare!r}.")
        compare = {name: name for name in listed}
    reconcilers = {label: build("reconciler", part) for label, part in compare.items()}
    if taken := {OURS, BASELINE} & reconcilers.keys():
        raise HtsdlError(f"The label {taken.pop()!r} in compare is taken by the backtest itself. Choose another.")
    return reconcilers


def _tables(
    method: str, panel: Panel, origins: Sequence[int], actual: Tensor, windows: Sequence[_Window]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    hierarchy, mean = panel.hierarchy, torch.stack([window.mean for window in windows])
    interval = torch.stack([window.interval for window in windows], 1)
    accuracy = Accuracy(hierarchy, actual, mean, panel.values.cpu(), panel.calendar.season, interval, INTERVAL, origins)
    by_level, by_node = accuracy.by_level(), accuracy.by_node()

    # All 99 quantiles of all windows would not fit in memory, so the CRPS is pooled here from its sums.
    loss, size = torch.stack([window.crps for window in windows]).nansum((0, 2)), actual.abs().nansum((0, 2))
    pooled = np.array([float(ratio(loss[level.nodes].sum(), size[level.nodes].sum())) for level in hierarchy.levels])
    for table, score in ((by_node, ratio(loss, size).numpy()), (by_level, [*pooled, pd.Series(pooled).mean()])):
        table["scaled_crps"] = np.where(table["mae"].isna(), np.nan, score)
        table.insert(0, "method", method)
    return by_level, by_node
