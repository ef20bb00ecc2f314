"""Reconciled fitted values, and the accuracy that they show."""

from dataclasses import dataclass

import pandas as pd
from torch import Tensor

from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import BaseForecast
from htsdl.metrics.tables import Accuracy
from htsdl.reconciliation.inspection import fitted_values
from htsdl.reconciliation.protocol import Evidence, Reconciler, method_of


@dataclass(frozen=True)
class InSample:
    """One-step fitted values, reconciled.

    Args:
        dates: `[date]`: those that the forecaster covers.
        fitted: `[node, date]`.
        residuals: `[node, date]`: actual minus fitted.
        accuracy: Their scores.
    """

    dates: pd.Index
    fitted: Tensor
    residuals: Tensor
    accuracy: Accuracy


def in_sample(panel: Panel, base: BaseForecast, reconciler: Reconciler) -> InSample:
    """Reconcile the fitted values behind `base` as its forecasts are reconciled."""
    if method_of(reconciler).needs_step_covariance:
        raise HtsdlError("This reconciler works on a whole horizon, so it has no fitted values. Use a backtest.")
    first = panel.length - base.residuals.shape[1]
    evidence = Evidence.of(base, panel.values, reconciler)
    fitted = fitted_values(reconciler.prepare(panel.hierarchy, evidence), panel.values, base.residuals)
    actual = panel.values[:, first:]
    accuracy = Accuracy(panel.hierarchy, actual, fitted, panel.values, panel.calendar.season)
    return InSample(panel.dates[first:], fitted, actual - fitted, accuracy)
