"""Reconciling base forecasts that were made elsewhere and come as tables."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from htsdl.data.layout.assignment import Request
from htsdl.data.layout.layouts import read_rows
from htsdl.data.nodes import NodeTable, read_nodes, require_filled
from htsdl.data.notes import Notes
from htsdl.data.parsing.form import Form, column_names
from htsdl.data.parsing.paths import PATH
from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.pipeline.forecast import check_quantiles
from htsdl.pipeline.node_columns import node_columns
from htsdl.pipeline.parts import build
from htsdl.pipeline.tables.columns import find_deviation, find_history, find_models, find_residuals
from htsdl.reconciliation.inspection import adjustments
from htsdl.reconciliation.linalg.covariance import standardise
from htsdl.reconciliation.linalg.nonnegative import NonNegative
from htsdl.reconciliation.protocol import Evidence, Reconciler, method_of
from htsdl.reconciliation.sampling import samples
from htsdl.runtime.settings import Runtime

log = logging.getLogger(__name__)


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
    """Reconcile forecasts that come as tables, each a path or a data frame.

    Rows and columns are matched by name, and a missing or unknown node is an error. Your own `unique_id`s are kept.

    Args:
        base: Key columns, empty where a node sums over them, or a `unique_id` path; a date; and a column for each
            model. Columns such as `AutoETS-lo-80` or `q0.1` set the intervals' width. Without them every step has the
            residuals' width.
        residuals: The same nodes, with residuals under each model's name, or with `y` beside each model's fitted
            values, as statsforecast writes them.
        reconciler: An object, a config's name or a mapping.
        history: The bottom series' past values, for historical proportions.
        target: One model's column. None reconciles them all.
        quantiles: Probabilities between 0 and 1.
        runtime: The run's seed, device, logger and working folder.
        **reading: Keywords as for `read`, such as `structure` and `time`.

    Returns:
        The tables `forecast` and `adjustments`. With several `models`, both have a column `model`.
    """
    reconciler, runtime = build("reconciler", reconciler), runtime or Runtime()
    probabilities = check_quantiles(quantiles)
    table = read_nodes(base, **reading)
    hierarchy, models = table.hierarchy, find_models(table, target)
    method_of(reconciler).check(hierarchy, len(table.dates))
    errors = None if residuals is None else read_nodes(residuals, hierarchy, **reading)
    past = None if history is None else find_history(read_nodes(history, hierarchy, complete=False, **reading))
    ids = np.repeat(_given_ids(base, table, reading), len(table.dates))
    forecasts, changes = [], []
    for model in models:
        mean = require_filled(table, table.values[model])
        own, actual = (None, None) if errors is None else find_residuals(errors, model, len(models) == 1)
        evidence = _evidence(reconciler, mean, own, actual if past is None else past, find_deviation(table, model))
        reconciliation = reconciler.fit(hierarchy, evidence, runtime)
        numbers = {"mean": reconciliation(mean)}
        if isinstance(reconciliation, NonNegative) and reconciliation.convergence.converged:
            log.info(
                "%s reached the non-negative optimum in %d iterations.", model, reconciliation.convergence.iterations
            )
        if evidence.deviation is not None or (own is not None and own.shape[1] > 2):
            found = samples.quantiles(reconciliation, hierarchy, mean, evidence, probabilities, seed=runtime.seed)
            numbers.update(zip((f"q{p}" for p in probabilities), found))
        elif probabilities:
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


def _evidence(reconciler: Reconciler, mean: Any, residuals: Any, history: Any, deviation: Any) -> Evidence:
    steps = None
    if method_of(reconciler).needs_step_covariance and (deviation is not None or residuals is not None):
        if deviation is None:
            deviation = standardise(residuals)[1].nan_to_num(0.0).sqrt()[:, None].expand_as(mean)
        steps = BaseForecast(mean, deviation, residuals).step_covariance()
    return Evidence(residuals, history, step_covariance=steps, deviation=deviation)
