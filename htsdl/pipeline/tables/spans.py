"""Reconciling base forecasts at several spans that were made elsewhere and come as tables."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from torch import Tensor

from htsdl.data.files.sources import load_table
from htsdl.data.nodes import NodeTable, read_nodes, require_filled
from htsdl.data.notes import Notes
from htsdl.data.parsing.form import Form
from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.temporal import TemporalHierarchies, block_sums, spans_of
from htsdl.pipeline.forecast import check_quantiles
from htsdl.pipeline.node_columns import node_columns
from htsdl.pipeline.parts import build
from htsdl.pipeline.tables.columns import find_models, find_residuals
from htsdl.pipeline.tables.forecasts import ReconciledTables
from htsdl.reconciliation.along_time import both_ways
from htsdl.reconciliation.bottom_up import Identity
from htsdl.reconciliation.inspection import adjustments
from htsdl.reconciliation.linalg.covariance import completed, standardise
from htsdl.reconciliation.protocol import Evidence, Reconciler, method_of
from htsdl.reconciliation.sampling.base_errors import BaseErrors
from htsdl.runtime.settings import Runtime

log = logging.getLogger(__name__)

_LEAST_SAMPLES, _MOST_SAMPLES, _VALUES = 100, 1000, 2**24


def reconcile_spans(
    base: Any,
    residuals: Any,
    reconciler: Any,
    temporal: int | Sequence[int],
    *,
    target: str | None = None,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
    runtime: Runtime | None = None,
    **reading: Any,
) -> ReconciledTables:
    """As `reconcile_tables`, for one model and tables with a column `span`, like those that a pipeline writes.

    Forecasts cover whole cycles from one date on. All spans' residuals end together, and their whole cycles count.
    """
    spans, runtime, probabilities = spans_of(temporal), runtime or Runtime(), check_quantiles(quantiles)
    tables = _read(base, spans, None, reading)
    hierarchy, dates, (model, *others) = tables[1].hierarchy, tables[1].dates, find_models(tables[1], target)
    if others:
        raise HtsdlError(f"With temporal, name one of the models {[model, *others]} with data.target.")
    for span, table in tables.items():
        if len(dates) % spans[0] or not table.dates.equals(dates[::span]):
            raise HtsdlError(
                f"The base forecasts have {len(dates)} dates at span 1 and {len(table.dates)} at span {span}. Give "
                f"every span the same whole cycles of {spans[0]} steps, with each block under its first date."
            )
    given = {span: require_filled(table, table.pick(model)) for span, table in tables.items()}
    hierarchies = TemporalHierarchies(spans, hierarchy.ids)
    mean, by_cycle, finest = hierarchies.join(given), None, None
    if residuals is not None:
        errors = {
            s: find_residuals(table, model, True)[0] for s, table in _read(residuals, spans, hierarchy, reading).items()
        }
        if not (cycles := min(each.shape[1] * span for span, each in errors.items()) // spans[0]):
            raise HtsdlError(f"The residuals do not cover a whole cycle of {spans[0]} steps at every span. Give more.")
        by_cycle = hierarchies.join({span: each[:, -cycles * spans[0] // span :] for span, each in errors.items()})
        finest = errors[1]
    parts = both_ways(build("reconciler", reconciler), hierarchy, spans)
    evidence = _evidence(parts[0], hierarchies.hierarchy, by_cycle, mean.shape[1])
    along = parts[0].fit(hierarchies.hierarchy, evidence, runtime)
    across = parts[1].fit(hierarchy, _evidence(parts[1], hierarchy, finest, len(dates)), runtime)

    def reconciled(forecasts: Tensor) -> dict[int, Tensor]:
        by_span = hierarchies.split(along(forecasts))
        steps = across(by_span[1])
        return by_span | {1: steps} if isinstance(across, Identity) else {s: block_sums(steps, s) for s in spans}

    means, paths = reconciled(mean), None
    if probabilities and by_cycle is not None and by_cycle.shape[1] > 2:
        count = min(_MOST_SAMPLES, max(_LEAST_SAMPLES, _VALUES // mean.numel()))
        drawn = BaseErrors(
            hierarchies.hierarchy, replace(evidence, step_covariance=None), mean, runtime.seed, "gaussian"
        )
        paths = reconciled(mean + drawn.draw(count))
    elif probabilities:
        log.info("%s gets no quantiles, since it has no residuals for three cycles.", model)
    kept = (means[1] == given[1])[hierarchy.n_upper :]
    log.info("%d of %d forecasts at span 1 are left unchanged.", kept.sum(), kept.numel())
    forecasts, changes = [], []
    for span, table in tables.items():
        numbers = {"mean": means[span].numpy()}
        if paths is not None:
            numbers |= dict(
                zip((f"q{p}" for p in probabilities), np.quantile(paths[span].numpy(), probabilities, axis=0))
            )
        changes.append(change := adjustments(given[span], means[span], hierarchy, table.dates))
        change.insert(list(change).index("ds") + 1, "span", span)
        names = {
            name: np.repeat(each, len(table.dates)) for name, each in node_columns(hierarchy, list(numbers)).items()
        }
        values = {name: each.ravel() for name, each in numbers.items()}
        forecasts.append(pd.DataFrame(names | {"ds": change["ds"], "span": span} | values))
    joined = (pd.concat(frames, ignore_index=True) for frames in (forecasts, changes))
    return ReconciledTables(hierarchy, dates, [model], *joined)


def _evidence(reconciler: Reconciler, hierarchy: Hierarchy, residuals: Tensor | None, steps: int) -> Evidence:
    if residuals is None or not method_of(reconciler).needs_step_covariance:
        return Evidence(residuals)
    variance = completed(standardise(residuals)[1], hierarchy)
    return Evidence(residuals, step_covariance=torch.diag_embed(variance[:, None].expand(-1, steps)))


def _read(
    source: Any, spans: tuple[int, ...], hierarchy: Hierarchy | None, reading: dict[str, Any]
) -> dict[int, NodeTable]:
    """The rows of each span, coarsest first. Without a `hierarchy`, the finest span's rows define it."""
    form = Form.of({name: value for name, value in reading.items() if name not in ("structure", "per", "time")})
    table = load_table(source, form, Notes())
    column, tables = table.find("span", "temporal"), {}
    codes, texts = table.texts(column)
    found = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy()
    if set(found) != set(spans):
        raise HtsdlError(f"{table.name} has the spans {texts}, but temporal stands for {sorted(spans)}. Match them.")
    others = [k for k in range(len(table.names)) if k != column]
    for span in spans[::-1]:
        rows = table.select(found[codes] == span)
        frame = pa.table([rows.columns[k] for k in others], [rows.names[k] for k in others]).to_pandas()
        tables[span] = replace(read_nodes(frame, hierarchy, **reading), name=f"span {span} of {table.name}")
        hierarchy = tables[span].hierarchy
    return {span: tables[span] for span in spans}
