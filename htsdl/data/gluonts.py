"""Panels to and from GluonTS data sets, which are plain lists of dicts, so GluonTS itself is never imported."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from htsdl.data.panel import Panel
from htsdl.data.read import read
from htsdl.errors import HtsdlError
from htsdl.hierarchy.formula import parse_structure


def to_gluonts(panel: Panel, horizon: int = 0) -> list[dict[str, Any]]:
    """One entry for each node that has data, from its first value on, with NaN where it is unobserved.

    `item_id` is the node's `unique_id`, `feat_static_cat` its level, and `keys` its keys, None where summed over.
    `feat_dynamic_real` holds the covariates, and runs `horizon` steps further, as GluonTS's predictors need.
    Where time is a plain count, it becomes days since 1970.

    Args:
        panel: The series and their hierarchy.
        horizon: Steps past the history for which covariates are given.
    """
    hierarchy, values = panel.hierarchy, panel.values.numpy(force=True).astype(np.float32)
    covariates, periods = panel.covariate_values(panel.length + horizon), _periods(panel)
    keys = hierarchy.nodes.astype(object).where(hierarchy.nodes.notna(), None)
    observed, entries = np.isfinite(values), []
    for node, row in enumerate(keys.to_numpy()):
        if observed[node].any():
            first = int(observed[node].argmax())
            entry = {"item_id": hierarchy.ids[node], "start": periods[first], "target": values[node, first:]}
            entry |= {"feat_static_cat": hierarchy.level_of[node : node + 1], "keys": dict(zip(hierarchy.keys, row))}
            if covariates is not None:
                entry["feat_dynamic_real"] = covariates[node, first:].T.float().numpy(force=True)
            entries.append(entry)
    return entries


def from_gluonts(
    dataset: Iterable[Mapping[str, Any]],
    structure: str | Sequence[str | Sequence[str]],
    per: str | None = None,
    covariates: Mapping[str, str] | None = None,
    **options: Any,
) -> Panel:
    """A panel from univariate entries.

    An entry's keys are its `keys` field, or else its `item_id` split at each `/`, `per` first. Entries with a key of
    None are sums, and are left out.

    Args:
        dataset: Any GluonTS data set.
        structure: A formula or a list of levels, as for `read`.
        per: The key each of whose values has a hierarchy of its own.
        covariates: A name and a rule for each row of `feat_dynamic_real`.
        **options: Other keywords of `read`.
    """
    names, frames = [*([per] if per else []), *parse_structure(structure).keys], []
    for entry in dataset:
        keys = _keys(entry, names)
        if None not in keys.values():
            frames.append(_rows(entry, list(covariates or ())).assign(**keys))
    if not frames:
        raise HtsdlError("The data set has no bottom-level entry. Give it one for each combination of keys.")
    return read(pd.concat(frames, ignore_index=True), structure, "ds", "y", per, covariates=covariates, **options)


def _periods(panel: Panel) -> pd.PeriodIndex:
    dates = panel.dates
    if not isinstance(dates, pd.DatetimeIndex):
        return pd.period_range(pd.Period(ordinal=int(dates[0]), freq=f"{panel.calendar.freq}D"), periods=len(dates))
    offset = pd.tseries.frequencies.to_offset(panel.calendar.freq)
    # Steps shorter than a day are evenly spaced only in UTC.
    fixed = dates.tz is not None and isinstance(offset, pd.offsets.Tick) and not isinstance(offset, pd.offsets.Day)
    first = pd.date_range(
        dates[0].tz_convert(None) if fixed else dates[0].tz_localize(None), periods=1, freq=offset.base
    )
    try:
        start = first.to_period()[0]
        return pd.period_range(start.asfreq(start.freq * offset.n), periods=len(dates))
    except (ValueError, TypeError, AttributeError) as error:
        raise HtsdlError(
            f"GluonTS has no period for the frequency {offset.freqstr}. Read with another freq."
        ) from error


def _keys(entry: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    if set(names) <= set(entry.get("keys", ())):
        return {name: entry["keys"][name] for name in names}
    item = entry.get("item_id")
    parts = [] if item is None else str(item).split("/", len(names) - 1)
    if len(parts) != len(names):
        raise HtsdlError(f"The item_id {item!r} does not give the keys {names}. Write it as {'/'.join(names)!r}.")
    return dict(zip(names, parts))


def _rows(entry: Mapping[str, Any], covariates: list[str]) -> pd.DataFrame:
    target, start = np.asarray(entry["target"], dtype=np.float64), entry["start"]
    if target.ndim != 1 or not isinstance(start, pd.Period):
        raise HtsdlError(
            f"The entry {entry.get('item_id')!r} has a target of shape {target.shape} and the start {start!r}. "
            "Give one series an entry, and a pandas Period as its start."
        )
    features = np.asarray(entry.get("feat_dynamic_real", ()) if covariates else (), dtype=np.float64)
    if len(features) != len(covariates):
        raise HtsdlError(
            f"The entry {entry.get('item_id')!r} has {len(features)} rows of feat_dynamic_real, but covariates names "
            f"{len(covariates)}. Name each row."
        )
    frame = pd.DataFrame({name: pd.Series(row) for name, row in zip(("y", *covariates), (target, *features))})
    periods = pd.period_range(start, periods=len(frame))
    # pandas names a week for its last day, and every other period for its first.
    weekly = isinstance(start.freq, pd.offsets.Week)
    return frame.assign(
        ds=periods.asfreq(start.freq.base, "start").end_time.normalize() if weekly else periods.start_time
    )
