"""Scores of a temporal hierarchy's forecasts, span by span."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.temporal import block_sums
from htsdl.metrics.distribution import covered
from htsdl.metrics.skill import mean_and_error, skill
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.temporal.forecast import TemporalForecast, by_span


@dataclass(frozen=True)
class SpanWindow:
    """By span: a forecast's `mean` and its `base` `[node, block]`, and its `interval` `[2, node, block]`."""

    mean: dict[int, Tensor]
    base: dict[int, Tensor]
    interval: dict[int, Tensor]

    @classmethod
    def of(cls, forecast: Forecast, ends: Sequence[float]) -> "SpanWindow":
        spans = by_span(forecast)
        scored = spans if isinstance(forecast, TemporalForecast) else {}
        return cls(
            {span: each.mean.detach().cpu() for span, each in spans.items()},
            {span: each.base.mean.detach().cpu() for span, each in spans.items()},
            {span: each.quantiles(ends).detach().cpu().movedim(-1, 0) for span, each in scored.items()},
        )


def span_scores(
    hierarchy: Hierarchy, actual: Tensor, windows: Mapping[str, Sequence[SpanWindow]], seed: int = 0
) -> pd.DataFrame:
    """A row for each method and span, given `actual` `[origin, node, step]` and a window for each origin.

    `skill` is the mean over nodes of the percentage by which the base forecasts' squared error falls. `coherency_error`
    is the mean size of a base forecast minus the sum of the finest ones under it, and `relative_coherency_error` its
    share of the base forecasts' size. `unadjusted` is the share of bottom series' forecasts that equal their base.
    """
    rows = []
    for method, each in windows.items():
        finest = torch.stack([window.base[1] for window in each])
        for span in sorted(each[0].mean):
            mean, base = (torch.stack([getattr(window, name)[span] for window in each]) for name in ("mean", "base"))
            happened, gap = block_sums(actual, span), (base - block_sums(finest, span)).abs().mean()
            average, error = mean_and_error(skill(happened, mean, base), seed)
            row = {"method": method, "span": span, "skill": average, "standard_error": error}
            row["rmse"] = float((happened - mean).square().nanmean().sqrt())
            if each[0].interval:
                low, high = torch.stack([window.interval[span] for window in each], 1)
                row["coverage"] = float(covered(happened, low, high).nanmean())
            row["unadjusted"] = float((mean == base)[:, hierarchy.n_upper :].double().mean())
            rows.append(
                row | {"coherency_error": float(gap), "relative_coherency_error": float(gap / base.abs().mean())}
            )
    return pd.DataFrame(rows)
