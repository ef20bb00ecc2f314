"""Newer or what-if data in the terms of the panel that a model was fitted on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.data.calendar import Calendar, show_date
from htsdl.data.drivers.covariate import Covariate
from htsdl.data.drivers.holidays import Holidays
from htsdl.data.drivers.kinds import is_blank
from htsdl.data.notes import few, quote
from htsdl.data.parsing.table import cell_text
from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy


def covariates_like(
    own: dict[str, Covariate], fitted: dict[str, Covariate], hierarchy: Hierarchy, calendar: Calendar
) -> dict[str, Covariate]:
    """The fit's covariates in its order, with its rules, kinds and labels. A fit without any leaves them alone."""
    if lacking := [name for name in fitted if name not in own]:
        raise HtsdlError(
            f"The model was fitted with the covariates {list(fitted)}, but the data lacks {few(lacking)}. "
            "Read it with the same data.covariates."
        )
    return {name: _like(name, own[name], each, hierarchy, calendar) for name, each in fitted.items()} or own


def _like(name: str, own: Covariate, fitted: Covariate, hierarchy: Hierarchy, calendar: Calendar) -> Covariate:
    if fitted.kind == "text":
        return _recoded(own, fitted)
    if own.kind == "text":
        raise HtsdlError(
            f"The covariate {quote(name)} held numbers when the model was fitted, but now holds text such as "
            f"{quote(max(own.labels, key=len))}. Give it as numbers, or fit a new model."
        )
    if fitted.kind == "price" and (wrong := (own.values <= 0).nonzero()).numel():
        series, column = wrong[0].tolist()
        raise HtsdlError(
            f"The price {quote(name)} is {float(own.values[series, column]):g} for "
            f"{quote(hierarchy.ids[hierarchy.n_upper + series])} on "
            f"{show_date(calendar.dates(column, 1)[0])}, but a price must be above zero. Correct it, or leave "
            "it empty if it is unknown."
        )
    return replace(fitted, values=own.values)


def _recoded(own: Covariate, fitted: Covariate) -> Covariate:
    known = own.values.isfinite()
    if own.kind == "text":
        codes, labels = own.values.nan_to_num(0.0).long(), list(own.labels)
    else:  # names that all look like numbers in this table
        numbers, codes = own.values.where(known, own.values.nanmedian()).unique(return_inverse=True)
        labels = [cell_text(number) for number in numbers.tolist()]
    if blank := [label for label in fitted.labels if is_blank(label)]:
        labels = [blank[0] if is_blank(label) else label for label in labels]
    joined = {label: code for code, label in enumerate(dict.fromkeys([*fitted.labels, *labels]))}
    values = own.values.new_tensor([joined[label] for label in labels])[codes].where(known, torch.nan)
    return replace(fitted, values=values, labels=tuple(joined))


def regions_like(
    own: Holidays | None, hierarchy: Hierarchy, saved: Holidays, fitted: Hierarchy
) -> tuple[list[str], Tensor]:
    """The codes, those that were `saved` first, and each bottom series' place among them.

    A series keeps its region. A new one takes that which it was read with, or else that of its nearest kin.
    """
    codes, region = list(saved.codes), saved.region.cpu().numpy()
    if len(codes) == 1 and (own is None or own.codes == saved.codes):
        region = np.zeros(hierarchy.n_bottom, dtype=np.int64)
    else:
        ids, known = (pd.Index(each.ids[each.n_upper :]) for each in (hierarchy, fitted))
        region = np.append(region, -1)[known.get_indexer(ids)]
    if (new := region < 0).any():
        if own is None:
            region[new] = _of_kin(hierarchy, region)[new]
        else:
            names = np.array(own.codes, dtype=object)[own.region.cpu().numpy()[new]]
            codes += sorted(set(names) - set(codes))
            region[new] = pd.Index(codes).get_indexer(names)
    return codes, torch.from_numpy(region)


def _of_kin(hierarchy: Hierarchy, region: np.ndarray) -> np.ndarray:
    """`[bottom]`: the region of an ancestor whose known series all share one, from the level where most do."""
    known = region >= 0
    candidates = []
    for level in range(len(hierarchy.levels) - 1):
        ancestor = hierarchy.ancestors(level)
        span = pd.Series(region[known]).groupby(ancestor[known]).agg(["min", "max"])
        agreed = span["min"].where(span["min"] == span["max"])
        candidates.append((agreed.notna().mean(), level, agreed.reindex(ancestor).fillna(-1).to_numpy(np.int64)))
    found = region.copy()
    for _, _, candidate in sorted(candidates, key=lambda each: each[:2], reverse=True):
        found = np.where(found < 0, candidate, found)
    if (found < 0).any():
        raise HtsdlError(
            f"The model has holidays by region, and does not know that of the new series "
            f"{quote(hierarchy.ids[hierarchy.n_upper + int(found.argmin())])}. Read the data with data.holidays."
        )
    return found
