"""Coherent forecasts for every node, and the table that holds them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.clustering.protocol import Clustering
from htsdl.data.notes import Notes
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.protocol import Predictive
from htsdl.intervals.sums import Sums
from htsdl.pipeline.explaining.alerts import alerts_table, find_alerts
from htsdl.pipeline.explaining.explanation import Explanation
from htsdl.pipeline.node_columns import node_columns, node_table
from htsdl.pipeline.periods import Periods

_ALERTS: WeakKeyDictionary[Forecast, pd.DataFrame] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Forecasts of every node, in the target's units. `Pipeline.predict` makes one.

    Args:
        hierarchy: The nodes and their sums.
        dates: `[step]`.
        mean: Float64 `[node, step]`, which adds up.
        base: The forecast before reconciliation.
        clustering: Each level's `LevelClusters`, or None where it has no clusters.
        distribution: The model of the errors, from which quantiles and paths come.
        columns: Further `[node, step]` columns for the table.
        panel: The history that the forecast follows.
    """

    hierarchy: Hierarchy
    dates: pd.Index
    mean: Tensor
    base: BaseForecast
    clustering: Clustering
    distribution: Predictive
    columns: dict[str, Tensor] = field(default_factory=dict)
    panel: Panel | None = field(default=None, kw_only=True)

    def quantiles(self, quantiles: Sequence[float]) -> Tensor:
        """`[node, step, quantile]`. Quantiles never cross; unlike means and samples, they do not add up.

        Args:
            quantiles: Probabilities between 0 and 1.
        """
        return self.distribution.quantiles(check_quantiles(quantiles))

    def sample(self, count: int, kind: str = "gaussian") -> Tensor:
        """Paths `[sample, node, step]`, each of which adds up.

        Args:
            count: The number of paths.
            kind: `gaussian` mixes the residuals' dates at random, and `bootstrap` takes blocks of consecutive dates.
        """
        return self.distribution.sample(count, kind)

    def to_frame(self, quantiles: Sequence[float] = (0.1, 0.5, 0.9)) -> pd.DataFrame:
        """One row a node and date: the keys, `level`, `unique_id`, `ds`, `mean`, then `q0.1` and so on.

        Args:
            quantiles: Probabilities between 0 and 1.
        """
        return forecast_table(self, quantiles)

    def summed(self, by: int | str) -> SummedForecast:
        """The forecast of sums over a calendar period, such as `W` or `MS`, or over so many steps from the origin.

        Means are exact sums, and quantiles are those of the sum. `dates` are the periods' first. A period that has
        begun includes its actuals, and one that the horizon does not finish is left out.

        Unobserved actuals are estimated. A step that lies in two periods is shared out by days, with a note. Weekly
        dates are taken as last days, except Mondays.

        Args:
            by: A number of steps, or a pandas period: `h`, `D`, `W` (Monday to Sunday), `W-SAT`, `MS`, `QS`, `YS-APR`.
        """
        periods, notes = Periods.of(by, self.dates, self.panel), Notes()
        for note in periods.notes:
            notes.guess(note)
        weights = self.mean.new_tensor(periods.ahead)
        ahead = self.mean @ weights
        actual = torch.zeros_like(ahead) if self.panel is None else periods.actuals(self.panel, notes).to(ahead)
        columns = {"actual": actual, "forecast": ahead}
        columns |= {name: column @ weights for name, column in self.columns.items() if name == "moved"}
        sums = Sums(self.distribution, periods.ahead, actual)
        parts = self.hierarchy, periods.dates, actual + ahead, self.base, self.clustering, sums, columns
        return SummedForecast(*parts, steps=self, weights=weights, notes=tuple(notes))

    def summed_again(self) -> Forecast:
        """With any longer spans brought into line, after the finest has changed. A plain forecast has none."""
        return self

    def explain(self) -> pd.DataFrame:
        """One row a node and date: the keys, `unique_id`, `ds`, `mean`, and the parts that sum to it.

        They are `baseline`, `season`, `holidays`, one for each covariate, `network` and `reconciliation`, in the
        target's units. A parent's are the sums of its children's. Only the default forecaster splits its baseline.

        A covariate whose name another column has gets the prefix `covariate_`. With `reconciler=none` the means do
        not add up, and a parent's `reconciliation` holds the gap. With `temporal`, the table describes the finest
        span, and `reconciliation` includes the changes along time.
        """
        return Explanation.of(self.hierarchy, self.mean, self.base, self.panel).to_frame(self.dates)

    def alerts(self) -> pd.DataFrame:
        """The nodes that a person should look at, largest first: the keys, `unique_id`, `alert` and `detail`.

        `alert` is `new`, `ended`, `level_shift`, `outlier`, `unseen_driver` or `unusual_forecast`.
        """
        _ALERTS.pop(self, None)
        return alerts_table(self.hierarchy, alerts_of(self))

    def __repr__(self) -> str:
        first, last = self.dates[[0, -1]].astype(str)
        return f"Forecast({self.hierarchy.n_nodes:,} nodes, {len(self.dates)} steps from {first} to {last})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SummedForecast(Forecast):
    """A forecast of sums over time. `base` is still that of the single steps.

    `mean` is where a period will land: the column `actual`, which has happened, plus the column `forecast`.

    Args:
        steps: The forecast of single steps.
        weights: `[step, period]`: the share of each step that falls into each period.
        notes: What was assumed.
    """

    steps: Forecast
    weights: Tensor
    notes: tuple[str, ...]

    def summed(self, by: int | str) -> SummedForecast:
        raise HtsdlError(f"This forecast holds sums already. Call summed({by!r}) on the forecast of single steps.")

    def explain(self) -> pd.DataFrame:
        """As for single steps, with one more part: `actual`."""
        steps = self.steps
        parts = Explanation.of(self.hierarchy, steps.mean, steps.base, steps.panel).parts()
        numbers = {"mean": self.mean, "actual": self.columns["actual"]}
        numbers |= {name: part @ self.weights for name, part in parts}
        node, period = np.divmod(np.arange(self.mean.numel()), len(self.dates))
        columns = {name: part.numpy(force=True).ravel() + 0.0 for name, part in numbers.items()}
        return node_table(self.hierarchy, node, {"ds": self.dates[period], **columns})

    def alerts(self) -> pd.DataFrame:
        """Those of the single steps."""
        return self.steps.alerts()


def alerts_of(forecast: Forecast) -> pd.DataFrame:
    """As `find_alerts` gives them. The latest are kept, since a run's report wants them after its table."""
    if forecast.panel is None:
        raise HtsdlError("This forecast has no history of its own. Ask the whole forecast for its alerts.")
    if forecast not in _ALERTS:
        _ALERTS[forecast] = find_alerts(forecast.panel, forecast.mean, forecast.base)
    return _ALERTS[forecast].copy()


def forecast_table(forecast: Forecast, quantiles: Sequence[float], compact: bool = False) -> pd.DataFrame:
    """In a `compact` table the text is categorical, which takes a fraction of the memory and the time to write."""
    probabilities = check_quantiles(quantiles)
    hierarchy, horizon = forecast.hierarchy, len(forecast.dates)
    numbers = {"mean": forecast.mean, **forecast.columns}
    if probabilities:
        numbers.update(zip((f"q{each}" for each in probabilities), forecast.quantiles(probabilities).unbind(-1)))
    table = {
        name: (pd.Categorical.from_codes(*pd.factorize(column)) if compact else column).repeat(horizon)
        for name, column in node_columns(hierarchy, list(numbers)).items()
    }
    table["ds"] = forecast.dates[np.tile(np.arange(horizon), hierarchy.n_nodes)]
    table.update({name: column.numpy(force=True).flatten() for name, column in numbers.items()})
    return pd.DataFrame(table, copy=not compact)


def check_quantiles(quantiles: Sequence[float]) -> list[float]:
    try:
        probabilities = [float(each) for each in quantiles]
    except (TypeError, ValueError):
        probabilities = [np.nan]
    if not all(0 < each < 1 for each in probabilities):
        raise HtsdlError(f"quantiles must be a list of numbers between 0 and 1, such as [0.1, 0.9], not {quantiles!r}.")
    return probabilities
