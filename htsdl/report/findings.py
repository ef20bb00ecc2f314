"""What a run found, in the one form from which the plots and the page are drawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from htsdl.clustering.protocol import Clustering
from htsdl.data.panel import Panel, excerpt
from htsdl.data.spans import at_span
from htsdl.errors import HtsdlError
from htsdl.intervals.sums import Sums
from htsdl.pipeline.backtest import INTERVAL, Backtest
from htsdl.pipeline.forecast import Forecast, alerts_of
from htsdl.pipeline.sharding.distributions import Recorded
from htsdl.pipeline.temporal.forecast import by_span
from htsdl.reconciliation.protocol import Reconciler
from htsdl.report.periods import by_period
from htsdl.report.review import Review
from htsdl.report.scores import Scores, past_scores

_ENDS = [f"q{end}" for end in INTERVAL]
_MOST_WINDOWS = 6
_MOST_SUMMED = 200_000
"""Past this many nodes times steps, sums by period are drawn without intervals, which would cost more than the page."""


@dataclass(frozen=True, eq=False)
class Window:
    """A forecast from one origin. Its `arrays` are `[node, step]`: `mean`, and perhaps `low`, `high` and `base`."""

    dates: pd.Index
    arrays: dict[str, np.ndarray]

    @classmethod
    def of(cls, forecast: Forecast, rows: pd.DataFrame | None) -> Window:
        """`rows` of its table spare a second computation of the quantiles, if they have them."""
        arrays = {"mean": forecast.mean.numpy(force=True), "base": forecast.base.mean.numpy(force=True)}
        if rows is not None and set(_ENDS) <= set(rows):
            ends = rows[_ENDS].to_numpy().reshape(*forecast.mean.shape, 2)
        else:
            ends = forecast.quantiles(INTERVAL).numpy(force=True)
        return cls(forecast.dates, arrays | {"low": ends[..., 0], "high": ends[..., 1]})


@dataclass(frozen=True, eq=False)
class Outlook:
    """Every node's history, and the forecasts to draw over it or after it, earliest first."""

    panel: Panel
    windows: list[Window]


@dataclass(eq=False)
class Findings:
    """`kind` is the command: forecast, backtest or cluster. The costly parts are computed when first asked for.

    `forecast` is the latest one, and `unpinned` the same before any overrides.
    """

    kind: str
    panel: Panel
    clustering: Clustering = ()
    forecast: Forecast | None = None
    unpinned: Forecast | None = None
    cluster_scores: pd.DataFrame | None = None
    _windows: Callable[[int], list[Window]] = field(default=lambda span: [], repr=False)
    _scores: Callable[[], Scores | None] = field(default=lambda: None, repr=False)
    review: Review | None = None

    @classmethod
    def of_forecast(
        cls,
        forecast: Forecast,
        unpinned: Forecast | None = None,
        table: pd.DataFrame | None = None,
        reconciler: Reconciler | None = None,
        review: Review | None = None,
        scores: Scores | None = None,
    ) -> Findings:
        panel, plain = _history(forecast), unpinned or forecast

        def windows(span: int) -> list[Window]:
            return [Window.of(by_span(forecast)[span], None if table is None else _rows(table, span))]

        def scored() -> Scores | None:
            return scores or past_scores(plain, reconciler)

        return cls("forecast", panel, forecast.clustering, forecast, plain, None, windows, scored, review)

    @classmethod
    def of_backtest(cls, result: Backtest) -> Findings:
        last, count = result.last, len(result.origins)
        scores = Scores(result.by_level, result.by_node, result.origins, True, result.by_span, True)

        def windows(span: int) -> list[Window]:
            table, forecast = _rows(result.forecasts, span), by_span(last)[span]
            size, steps = forecast.mean.numel(), len(forecast.dates)
            found, end = [Window.of(forecast, table.iloc[-size:])], result.origins[-1]
            for index in reversed(range(count - 1)):
                if result.origins[index] + len(last.dates) <= end and len(found) < _MOST_WINDOWS:
                    rows, end = table.iloc[index * size :][:size], result.origins[index]
                    names = {"mean": "mean"} | (dict(zip(("low", "high"), _ENDS)) if set(_ENDS) <= set(rows) else {})
                    arrays = {name: rows[column].to_numpy().reshape(-1, steps) for name, column in names.items()}
                    found.append(Window(pd.Index(rows["ds"].iloc[:steps]), arrays))
            return found[::-1]

        return cls("backtest", result.panel, last.clustering, last, last, None, windows, lambda: scores)

    @property
    def spans(self) -> list[int]:
        """Finest first."""
        return [1] if self.forecast is None else sorted(by_span(self.forecast))

    @property
    def clustered_panel(self) -> Panel:
        """The history that the clusters were found in."""
        return self.panel if self.forecast is None else _history(self.forecast)

    def outlook(self, span: int = 1) -> Outlook:
        if span not in self.spans:
            raise HtsdlError(f"There is no span {span!r}. Use one of {self.spans}.")
        return Outlook(self.panel if span == 1 else at_span(self.panel, span), self._windows(span))

    @cached_property
    def periods(self) -> dict[str, Outlook]:
        """A forecast by longer calendar periods, under their names. One that has spans of its own has none."""
        forecast = self.forecast
        if forecast is None or self.kind != "forecast" or len(self.spans) > 1:
            return {}
        found = list(by_period(forecast, self.panel))
        sums = [forecast.summed(by) for _, by, _ in found]
        arrays = [{"mean": each.mean.numpy(force=True)} for each in sums]
        if sums and forecast.mean.numel() <= _MOST_SUMMED and not isinstance(forecast.distribution, Recorded):
            # One set of paths serves all the periods.
            weights = np.hstack([each.weights.numpy(force=True) for each in sums])
            known = torch.hstack([each.columns["actual"] for each in sums])
            ends = Sums(forecast.distribution, weights, known).quantiles(INTERVAL)
            for own, part in zip(arrays, ends.split([len(each.dates) for each in sums], 1)):
                own["low"], own["high"] = part.movedim(-1, 0).numpy(force=True)
        return {
            name: Outlook(history, [Window(each.dates, own)])
            for (name, _, history), each, own in zip(found, sums, arrays)
        }

    @cached_property
    def scores(self) -> Scores | None:
        return self._scores()

    @cached_property
    def alerts(self) -> pd.DataFrame | None:
        """Those of a forecast, as `find_alerts` gives them. A test of the past has none."""
        if self.forecast is None or self.kind != "forecast":
            return None
        return alerts_of(self.forecast)

    @cached_property
    def sizes(self) -> np.ndarray:
        """`[node]`: the mean absolute value over the latest seasons, by which nodes rank in importance."""
        recent = excerpt(self.panel, columns=slice(-max(2 * self.panel.calendar.season, 28), None))
        return (torch.cat([each.abs().nansum(1) for each in recent.split(2**14)]) / recent.shape[1]).numpy(force=True)


def _history(forecast: Forecast) -> Panel:
    if forecast.panel is None:
        raise HtsdlError("This forecast has no history of its own. Plot the whole forecast, and choose with span=.")
    return forecast.panel


def _rows(table: pd.DataFrame, span: int) -> pd.DataFrame:
    return table[table["span"] == span] if "span" in table else table
