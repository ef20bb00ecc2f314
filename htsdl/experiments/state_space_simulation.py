"""Table 1 of Villegas and Pedregal, A unified approach for hierarchical time series forecasting."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter
from scipy.stats import ttest_rel
from torch import Tensor

from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.experiments.state_space_methods import PUBLISHED, approaches
from htsdl.forecasting.per_series.arima import Arima
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.hierarchy.formula import parse_structure
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.options import check_choice, check_count
from htsdl.runtime.settings import Runtime
from htsdl.statespace.arima_search import search_arima
from htsdl.statespace.inference import forecast

_PAPER = {
    "Total": (28.59, 24.30, 28.59, 28.59, 26.66, 24.63),
    "A": (18.50, 16.64, 35.28, 18.50, 17.97, 16.89),
    "B": (18.93, 16.88, 34.95, 18.74, 18.42, 17.24),
    "AA": (11.19, 10.58, 24.89, 11.43, 11.05, 10.62),
    "AB": (10.78, 9.86, 25.05, 10.83, 10.70, 10.09),
    "BA": (11.18, 10.59, 26.60, 11.64, 11.35, 10.77),
    "BB": (10.58, 9.71, 28.95, 10.37, 10.54, 9.88),
    "AAA": (6.01, 6.01, 15.92, 6.42, 6.32, 6.11),
    "AAB": (6.54, 6.54, 21.39, 6.99, 6.77, 6.48),
    "ABA": (5.88, 5.88, 16.28, 6.39, 6.30, 5.93),
    "ABB": (5.76, 5.76, 17.52, 6.18, 6.23, 5.95),
    "BAA": (6.25, 6.25, 19.85, 6.76, 6.61, 6.33),
    "BAB": (6.19, 6.19, 22.43, 6.72, 6.59, 6.28),
    "BBA": (5.69, 5.69, 29.05, 6.00, 6.12, 5.77),
    "BBB": (5.72, 5.72, 24.85, 6.02, 6.12, 5.77),
    "Average": (10.52, 9.77, 24.77, 10.77, 10.52, 9.91),
}
_COVARIANCE = np.kron(np.eye(2), [[7, 3, 2, 1], [3, 7, 2, 1], [2, 2, 6, 3], [1, 1, 3, 6]])
_LENGTH, _HORIZON, _BURN_IN = 90, 7, 200
_IDENTIFICATIONS = ("grid", "statsforecast")


@dataclass
class StateSpaceSimulation:
    """Eight correlated ARIMA(p, 1, q) series summed in pairs, fitted on 90 dates and forecast for 7.

    A node's RMSE is taken over the steps, then averaged over the repetitions.

    Args:
        repetitions: Simulated hierarchies.
        identification: `statsforecast` is its stepwise AutoARIMA, which takes hours. `grid` takes its choice of
            differences, and then `search_arima`.
        most: The grid's largest AR and MA order.
    """

    repetitions: int = 1000
    identification: str = "grid"
    most: int = 2

    def __post_init__(self) -> None:
        check_count("study.repetitions", self.repetitions, 2)
        check_count("study.most", self.most, 1)
        check_choice("study.identification", self.identification, _IDENTIFICATIONS)

    def run(self, read: Callable[[], Panel], runtime: Runtime) -> dict[str, pd.DataFrame]:
        count = self.repetitions
        keys = pd.DataFrame(product(range(count), "AB", "AB", "AB"), columns=["repetition", "a", "b", "c"])
        hierarchy = Hierarchy.from_keys(keys, parse_structure("a/b/c"), "repetition")
        bottom = np.concatenate([simulate(np.random.default_rng([runtime.seed, k])) for k in range(count)])
        history, actual = hierarchy.aggregate(torch.from_numpy(bottom)).split([_LENGTH, _HORIZON], 1)
        by_repetition = np.argsort(hierarchy.owner, kind="stable").reshape(count, -1)
        errors = {
            name: (each - actual).square().mean(1).sqrt().numpy()[by_repetition]
            for name, each in approaches(hierarchy, *self._base(history, runtime), history).items()
        }
        paper = pd.DataFrame(_PAPER, index=PUBLISHED).T.rename_axis("node")
        ours = pd.DataFrame({name: [*rmse.mean(0), rmse.mean()] for name, rmse in errors.items()}, index=paper.index)
        means = pd.DataFrame({name: rmse.mean(1) for name, rmse in errors.items()})
        others = means.drop(columns="reconciled_kalman")
        summary = {
            "rmse": means.mean(),
            "paper": paper.loc["Average"],
            "standard_error": means.sem(),
            "median": means.median(),
            "p_against_reconciled_kalman": others.apply(
                lambda each: ttest_rel(each, means["reconciled_kalman"]).pvalue
            ),
        }
        return {
            "average_rmse": pd.DataFrame(summary, index=means.columns.rename("approach")),
            "rmse_by_node": ours,
            "paper_rmse_by_node": paper,
        }

    def _base(self, history: Tensor, runtime: Runtime) -> tuple[Tensor, Tensor]:
        """Every node's forecast and its covariance across steps."""
        if self.identification == "statsforecast":
            base = Arima().fit(SeriesBatch.of(history, Calendar(0, 1)), _HORIZON, runtime)
            return base.mean, base.step_covariance()
        from statsforecast.arima import ndiffs

        with warnings.catch_warnings(action="ignore"):
            differences = torch.tensor([ndiffs(series) for series in history.numpy()])
        mean, covariance = (
            history.new_empty(len(history), _HORIZON),
            history.new_empty(len(history), _HORIZON, _HORIZON),
        )
        for order in differences.unique().tolist():
            for rows in (differences == order).nonzero()[:, 0].split(2048):
                predicted = forecast(search_arima(history[rows], order, self.most), history[rows], _HORIZON)
                mean[rows], covariance[rows] = predicted.mean[:, 0], predicted.covariance[:, 0, :, 0]
        return mean, covariance


def simulate(random: np.random.Generator) -> np.ndarray:
    """`[bottom, time]`. Each order is 0, 1 or 2, and coefficients are uniform over the stationary or invertible set."""

    def polynomial() -> list[float]:
        # These laws of the partial autocorrelations are uniform on the triangle of stationary AR(2) models.
        first, second = np.array([random.uniform(-1, 1), 2 * random.beta(1, 2) - 1]) * (
            random.integers(3) > np.arange(2)
        )
        return [1.0, -first * (1 - second), -second]

    shocks = np.linalg.cholesky(_COVARIANCE) @ random.standard_normal((8, _BURN_IN + _LENGTH + _HORIZON))
    return np.stack([lfilter(polynomial(), polynomial(), each)[_BURN_IN:].cumsum() for each in shocks])
