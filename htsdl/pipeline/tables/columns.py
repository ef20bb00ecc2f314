"""Which columns of a user's tables hold each model's forecasts, intervals, residuals and history."""

import logging
import re
from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor

from htsdl.data.nodes import NodeTable
from htsdl.data.parsing.table import fold
from htsdl.errors import HtsdlError, choices

log = logging.getLogger(__name__)

_INTERVAL = re.compile(r"(?P<model>.+)-(?P<side>lo|hi)-(?P<level>\d+(\.\d+)?)")
_QUANTILE = re.compile(r"q(?P<probability>0?\.\d+)")
_RESIDUALS = ("residual", "residuals", "resid", "error", "errors")
_ACTUALS = ("y", "actual", "actuals")


def _points(table: NodeTable) -> list[str]:
    return [name for name in table.values if not _INTERVAL.fullmatch(name) and not _QUANTILE.fullmatch(name)]


def _find(table: NodeTable, names: Sequence[str]) -> str | None:
    return next((each for name in names for each in table.values if fold(each) == fold(name)), None)


def find_models(table: NodeTable, target: str | None) -> list[str]:
    """The columns to reconcile: `target`, or else `mean`, or else all that hold point forecasts."""
    if name := _find(table, ["mean" if target is None else str(target)]):
        return [name]
    if target is not None:
        raise HtsdlError(f"{table.name} has no column {target!r} of numbers. {choices(str(target), table.values)}")
    if not (points := _points(table)):
        raise HtsdlError(f"{table.name} holds only intervals or quantiles. Add the means, or set data.target.")
    return [name for name in points if fold(name) not in _ACTUALS] or points


def find_residuals(table: NodeTable, model: str, alone: bool) -> tuple[Tensor, Tensor | None]:
    """The residuals of `model`, and the actual values if the table has them."""
    points, stated = _points(table), _find(table, _RESIDUALS) if alone else None
    actual = _find(table, _ACTUALS) if len(points) > 1 else None
    others = [name for name in points if name != actual]
    column = stated or next((name for name in others if fold(name) == fold(model)), None)
    if column is None and not (alone and len(others) == 1):
        raise HtsdlError(
            f"{table.name} has no column for {model!r} among {', '.join(points)}. Name its residuals, or its fitted "
            "values beside y, as in the base forecasts."
        )
    column = column or others[0]
    if actual is None and "fit" in fold(column):
        raise HtsdlError(f"{table.name} has fitted values in {column!r} but no actual ones. Add them as a column y.")
    values, history = table.values[column], None if actual is None else table.values[actual]
    if history is not None and not stated:
        log.info("Took the residuals to be %s minus %s.", actual, column)
        values = history - values
    if not values.isfinite().any():
        raise HtsdlError(f"{table.name} holds no residual for {model!r}. Fill in its column {column!r}.")
    return values, history


def find_history(table: NodeTable) -> Tensor:
    """`[node, time]`, summed from the bottom series."""
    bottom = table.pick(_find(table, _ACTUALS), "a column named y")[table.hierarchy.n_upper :]
    values = table.hierarchy.aggregate(bottom.nan_to_num(0.0))
    return values.where(table.hierarchy.aggregate(bottom.isfinite().double()) > 0, torch.nan)


def find_deviation(table: NodeTable, model: str) -> Tensor | None:
    """The standard deviation that the outermost interval or quantiles of `model` imply for a normal, if any."""
    bounds = {}
    for name, values in table.values.items():
        if (found := _INTERVAL.fullmatch(name)) and found["model"] == model:
            bounds[0.5 + float(found["level"]) / (200 if found["side"] == "hi" else -200)] = values
        elif found := _QUANTILE.fullmatch(name):
            bounds[float(found["probability"])] = values
    bounds = {p: values for p, values in bounds.items() if 0 < p < 1 and values.isfinite().all()}
    if len(bounds) < 2:
        return None
    low, high = min(bounds), max(bounds)
    return (bounds[high] - bounds[low]).abs() / (NormalDist().inv_cdf(high) - NormalDist().inv_cdf(low))
