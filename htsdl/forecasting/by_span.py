"""One forecaster for the finest spans of a temporal hierarchy, and another for the rest."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from htsdl.errors import HtsdlError
from htsdl.forecasting.log_scale import LogScale
from htsdl.forecasting.protocol import BaseForecast, Forecaster, SeriesBatch
from htsdl.options import check_count
from htsdl.runtime.settings import Runtime


@runtime_checkable
class SpanAware(Protocol):
    def for_span(self, position: int) -> Forecaster:
        """The forecaster of a span, counted from the finest."""


@dataclass
class BySpan:
    """One forecaster for the finest spans, and another for the rest. Without a temporal hierarchy there is one span.

    Args:
        fine: Forecasts the finest spans.
        coarse: Forecasts the others.
        finest: How many spans `fine` takes.
        log: Forecast logarithms. Going back adds half the variance, so that the forecast is a mean; the variance grows
            along the horizon only as far as past forecasts bear out. A series that touches zero is first lifted until
            its lowest value is a tenth of its mean size.
    """

    fine: Forecaster
    coarse: Forecaster
    finest: int = 2
    log: bool = True

    def __post_init__(self) -> None:
        check_count("forecaster.finest", self.finest, 0)
        for name in ("fine", "coarse"):
            if not hasattr(part := getattr(self, name), "predict"):
                raise HtsdlError(f"{name} must be a forecaster, or a mapping with its name, not {part!r}.")
            if self.log and not isinstance(part, LogScale):
                setattr(self, name, LogScale(part))

    def for_span(self, position: int) -> Forecaster:
        return self.fine if position < self.finest else self.coarse

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        return self.for_span(0).fit(series, horizon, runtime)

    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        return self.for_span(0).predict(series, horizon)


def for_span(forecaster: Forecaster, position: int) -> Forecaster:
    """What any forecaster uses at a span, counted from the finest."""
    return forecaster.for_span(position) if isinstance(forecaster, SpanAware) else forecaster
