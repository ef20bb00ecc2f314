"""Forecasts at several spans that add up in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pandas as pd
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast, PastForecasts
from htsdl.hierarchy.temporal import block_sums
from htsdl.intervals.protocol import Predictive
from htsdl.pipeline.forecast import Forecast


@dataclass(frozen=True, eq=False, repr=False)
class TemporalForecast(Forecast):
    """The forecast at the finest span, with one for each longer span.

    Args:
        coarser: The longer spans' forecasts, coarsest first.
        sparse: Whether the reconciler sets out to leave some base forecasts alone.
    """

    coarser: dict[int, Forecast] = field(default_factory=dict)
    sparse: bool = False

    @property
    def spans(self) -> dict[int, Forecast]:
        """The forecast of each span, coarsest first. A step is a block, and `dates` are the blocks' first."""
        finest = self.hierarchy, self.dates, self.mean, self.base, self.clustering, self.distribution, self.columns
        return {**self.coarser, 1: Forecast(*finest)}

    @property
    def unadjusted(self) -> Tensor:
        """`[bottom, step]`: which forecasts at the finest span are exactly their base forecasts."""
        return (self.mean == self.base.mean)[self.hierarchy.n_upper :]

    def summary(self) -> str:
        """A line on the spans, and on how many forecasts a sparse reconciler left alone."""
        kept, spans = self.unadjusted, ", ".join(map(str, reversed(self.spans)))
        alone = f"{int(kept.sum()):,} of {kept.numel():,} forecasts at span 1 ({kept.double().mean():.0%})"
        return f"Spans: {spans}." + (f" {alone} are left unchanged." if self.sparse else "")

    def to_frame(self, quantiles: Sequence[float] = (0.1, 0.5, 0.9)) -> pd.DataFrame:
        """As any forecast's, span by span, with a column `span`: how many steps a row sums from `ds` on.

        Args:
            quantiles: Probabilities between 0 and 1.
        """
        frames = []
        for span, forecast in self.spans.items():
            frames.append(frame := forecast.to_frame(quantiles))
            frame.insert(list(frame).index("ds") + 1, "span", span)
        return pd.concat(frames, ignore_index=True)

    def summed_again(self) -> TemporalForecast:
        """With every longer span taken from the finest one's mean, columns and samples, after those have changed."""

        def summed(span: int, forecast: Forecast) -> Forecast:
            paths = self.summed(span).distribution
            columns = {name: block_sums(column, span) for name, column in self.columns.items()}
            return replace(forecast, mean=block_sums(self.mean, span), distribution=paths, columns=columns)

        return replace(self, coarser={span: summed(span, forecast) for span, forecast in self.coarser.items()})


@dataclass(frozen=True, eq=False)
class SpanDistribution:
    """The first `steps` blocks of a span. Quantiles are its `own`, and samples are sums of the `finest` span's."""

    own: Predictive
    finest: Predictive
    span: int
    steps: int

    def quantiles(self, probabilities: Sequence[float]) -> Tensor:
        return self.own.quantiles(probabilities)[:, : self.steps]

    def sample(self, count: int, kind: str) -> Tensor:
        return block_sums(self.finest.sample(count, kind), self.span)[..., : self.steps]


def first_steps(base: BaseForecast, steps: int) -> BaseForecast:
    past = base.past and PastForecasts(base.past.origins, base.past.mean[..., :steps])
    mean, deviation = base.mean[:, :steps], base.deviation[:, :steps]
    impulse, closed = (None if part is None else part[:, :steps] for part in (base.impulse, base.closed))
    account = base.account and base.account.first(steps)
    return BaseForecast(mean, deviation, base.residuals, past, impulse, closed=closed, account=account)


def beside(forecast: Forecast, actual: Tensor, others: dict[str, dict[int, Tensor]]) -> Forecast:
    """Any forecast with more columns: `actual`, given at the finest span, and `others`, given for each span."""

    def extended(span: int, each: Forecast) -> Forecast:
        columns = {"actual": block_sums(actual, span), **{name: by_span[span] for name, by_span in others.items()}}
        return replace(each, columns=each.columns | columns)

    if isinstance(forecast, TemporalForecast):
        forecast = replace(forecast, coarser={span: extended(span, each) for span, each in forecast.coarser.items()})
    return extended(1, forecast)


def by_span(forecast: Forecast) -> dict[int, Forecast]:
    """Any forecast's spans."""
    return forecast.spans if isinstance(forecast, TemporalForecast) else {1: forecast}
