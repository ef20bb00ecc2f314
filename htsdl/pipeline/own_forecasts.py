"""Reconciling base forecasts that were made elsewhere and come as tables."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.data.form import Form, column_names
from htsdl.data.layouts import Request, read_rows
from htsdl.data.nodes import NodeTable, read_nodes, require_filled
from htsdl.data.notes import Notes
from htsdl.data.paths import PATH
from htsdl.data.table import fold
from htsdl.errors import HtsdlError, choices
from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.pipeline.forecast import check_quantiles, node_columns
from htsdl.pipeline.parts import build
from htsdl.reconciliation import samples
from htsdl.reconciliation.covariance import standardise
from htsdl.reconciliation.inspection import adjustments
from htsdl.reconciliation.nonnegative import NonNegative
from htsdl.reconciliation.protocol import Evidence
from htsdl.training.runtime import Runtime

log = logging.getLogger(__name__)

_INTERVAL = re.compile(r"(?P<model>.+)-(?P<side>lo|hi)-(?P<level>\d+(\.\d+)?)")
_QUANTILE = re.compile(r"q(?P<probability>0?\.\d+)")
_RESIDUALS = ("residual", "residuals", "resid", "error", "errors")
_ACTUALS = ("y", "actual", "actuals")


@dataclass(frozen=True)
class ReconciledTables:
    """The forecast table, and each node's adjustment. With several `models`, both have a column `model`."""

    hierarchy: Hierarchy
    dates: pd.Index
    models: list[str]
    forecast: pd.DataFrame
    adjustments: pd.DataFrame


def reconcile_tables(
    base: Any,
    residuals: Any = None,
    reconciler: Any = "mint_shrink",
    *,
    history: Any = None,
    target: str | None = None,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
    runtime: Runtime | None = None,
    **reading: Any,
) -> ReconciledTables:
    """Reconcile each model's column of `base`, or only `target`. Each table is a path or a data frame.

    `base` has a row for each node and date. `residuals` has either residuals, or actual values `y` beside each model's
    fitted values. `history` has the bottom series' past values. `reading` takes the keywords of `read_nodes`.
    Quantiles follow from the base forecasts' own intervals where `base` has some, and else from the residuals.
    """
    reconciler, runtime = build("reconciler", reconciler), runtime or Runtime()
    levels, device = check_quantiles(quantiles), runtime.trainer.device()
    table = read_nodes(base, **reading)
    hierarchy, models = table.hierarchy, find_models(table, target)
    if hasattr(reconciler, "check"):
        reconciler.check(hierarchy, len(table.dates))
    errors = None if residuals is None else read_nodes(residuals, hierarchy, **reading)
    past = None if history is None else _history(read_nodes(history, hierarchy, complete=False, **reading))
    ids = np.repeat(_given_ids(base, table, reading), len(table.dates))
    forecasts, changes = [], []
    for model in models:
        mean = require_filled(table, table.values[model])
        own, actual = (None, None) if errors is None else find_residuals(errors, model, len(models) == 1)
        known = [mean, own, actual if past is None else past, _deviation(table, model)]
        mean, evidence = mean.to(device), _evidence(reconciler, *(x if x is None else x.to(device) for x in known))
        reconciliation = reconciler.fit(hierarchy, evidence, runtime)
        numbers = {"mean": reconciliation(mean)}
        if isinstance(reconciliation, NonNegative) and reconciliation.convergence.converged:
            log.info(
                "%s reached the non-negative optimum in %d iterations.", model, reconciliation.convergence.iterations
            )
        if evidence.deviation is not None or (own is not None and own.shape[1] > 2):
            spread = samples.quantiles(reconciliation, hierarchy, mean, evidence, levels, seed=runtime.seed)
            numbers.update(zip((f"q{level}" for level in levels), spread))
        elif levels:
            log.info("%s gets no quantiles, since it has neither intervals nor enough residuals.", model)
        label = {"model": model} if len(models) > 1 else {}
        change = adjustments(mean, numbers["mean"], hierarchy, table.dates).assign(unique_id=ids, **label)
        names = {k: np.repeat(v, len(table.dates)) for k, v in node_columns(hierarchy, [*numbers, *label]).items()}
        values = {name: each.cpu().numpy().ravel() for name, each in numbers.items()}
        forecasts.append(pd.DataFrame(names | {"unique_id": ids, "ds": change["ds"]} | label | values))
        changes.append(change)
    joined = (pd.concat(tables, ignore_index=True) for tables in (forecasts, changes))
    return ReconciledTables(hierarchy, table.dates, models, *joined)


def _given_ids(base: Any, table: NodeTable, reading: dict[str, Any]) -> np.ndarray:
    """`[node]`: the table's own `unique_id`s where those name its nodes, so that the result joins back; else ours."""
    hierarchy = table.hierarchy
    form = {name: value for name, value in reading.items() if name not in ("structure", "per", "time", "columns")}
    request = Request("nodes", hierarchy.keys, time=column_names("data.time", reading.get("time")), whole_paths=True)
    with suppress(HtsdlError):
        keys = read_rows(base, request, Form.of(form), Notes(table.notes)).keys
        if list(keys) == [PATH]:
            paths = keys[PATH].to_numpy(dtype=object)
            numbered = pd.DataFrame({PATH: paths, "ds": pd.Timestamp(2000, 1, 1), "y": np.arange(len(paths))})
            split = {name: value for name, value in form.items() if name in ("split", "limits")}
            return paths[read_nodes(numbered, hierarchy, time="ds", columns=["y"], **split).pick()[:, 0].long().numpy()]
    return hierarchy.ids


def _evidence(reconciler: Any, mean: Any, residuals: Any, history: Any, deviation: Any) -> Evidence:
    steps = None
    if getattr(reconciler, "needs_step_covariance", False) and (deviation is not None or residuals is not None):
        if deviation is None:
            deviation = standardise(residuals)[1].nan_to_num(0.0).sqrt()[:, None].expand_as(mean)
        steps = BaseForecast(mean, deviation, residuals).step_covariance()
    return Evidence(residuals, history, step_covariance=steps, deviation=deviation)


def _points(table: NodeTable) -> list[str]:
    return [name for name in table.values if not _INTERVAL.fullmatch(name) and not _QUANTILE.fullmatch(name)]


def _find(table: NodeTable, names: Sequence[str]) -> str | None:
    return next((each for name in names for each in table.values if fold(each) == fold(name)), None)


def find_models(table: NodeTable, target: str | None) -> list[str]:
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


def _history(table: NodeTable) -> Tensor:
    bottom = table.pick(_find(table, _ACTUALS), "a column named y")[table.hierarchy.n_upper :]
    values = table.hierarchy.aggregate(bottom.nan_to_num(0.0))
    return values.where(table.hierarchy.aggregate(bottom.isfinite().double()) > 0, torch.nan)


def _deviation(table: NodeTable, model: str) -> Tensor | None:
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
