"""A table of bottom-level rows to a `Panel`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.hierarchy.formula import parse_structure
from htsdl.hierarchy.hierarchy import Hierarchy

_CYCLES = {"D": (7, 365.25), "W": (52.18,), "M": (12,), "Q": (4,), "h": (24, 168, 8766), "3": (48, 336, 17532)}


def read(
    source: Any,
    structure: str | Sequence[str | Sequence[str]] | None = None,
    time: str | None = None,
    target: str | None = None,
    per: str | None = None,
    *,
    freq: str | int | None = None,
    season: int | None = None,
    end: str | int | None = None,
    gaps: str = "zero",
    duplicates: str = "error",
    totals: str = "auto",
    max_estimated: float = 0.5,
    covariates: Mapping[str, str] | Sequence[str] | None = None,
    covariates_path: Any = None,
    metadata: Sequence[str] | None = None,
    layout: str | None = None,
    split: str | Sequence[int] = "/",
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    limits: Mapping[str, float] | None = None,
) -> Panel:
    """Read a path or a data frame of bottom-level rows."""
    if not isinstance(source, pd.DataFrame):
        if not Path(source).exists():
            raise HtsdlError(f"There is no file {str(source)!r}.")
        source = pd.read_parquet(source) if str(source).endswith(".parquet") else pd.read_csv(source)
    time = time or next(name for name in ("ds", "date") if name in source)
    target = target or source.columns[-1]
    if structure is None:
        structure = "*".join(name for name in source if name not in (time, target, per))
    parsed = parse_structure(structure)
    keys = [*([per] if per else []), *parsed.keys]
    dates = pd.to_datetime(source[time])
    if end is not None:
        source, dates = source[dates <= end], dates[dates <= end]
    groups = source.groupby(keys, observed=True) if keys else None
    series = groups.ngroup().to_numpy() if groups else np.zeros(len(source), int)
    bottom = groups.size().index.to_frame(index=False).astype(str) if groups else pd.DataFrame(index=[0])
    distinct = pd.DatetimeIndex(dates.unique()).sort_values()
    step = str(freq or pd.infer_freq(distinct) or pd.infer_freq(distinct[-3:]))
    grid = pd.date_range(distinct[0], distinct[-1], freq=step)
    column = grid.get_indexer(dates)
    values, present = np.zeros((len(bottom), len(grid))), np.zeros((len(bottom), len(grid)), bool)
    values[series, column], present[series, column] = source[target].to_numpy(float), True
    start = present.argmax(1)
    values[np.arange(len(grid)) < start[:, None]] = np.nan
    if gaps == "missing":
        values[~present] = np.nan
    if per:
        last = pd.Series(len(grid) - 1 - present[:, ::-1].argmax(1)).groupby(bottom[per]).transform("max").to_numpy()
        values[np.arange(len(grid)) > last[:, None]] = np.nan
    cycles = _CYCLES.get(step[0], ())
    calendar = Calendar(grid[0].isoformat(), step, season or (round(cycles[0]) if cycles else 1), cycles)
    described = groups[list(metadata)].first().reset_index(drop=True) if metadata and groups else None
    hierarchy = Hierarchy.from_keys(bottom, parsed, per)
    return Panel(hierarchy, calendar, torch.from_numpy(values), torch.from_numpy(start), target, metadata=described)
