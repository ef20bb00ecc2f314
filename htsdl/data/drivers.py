"""A panel's covariates without gaps, for its bottom series or for every node."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from htsdl.data.calendar import show_date
from htsdl.data.estimates import carry
from htsdl.data.notes import quote
from htsdl.errors import HtsdlError

if TYPE_CHECKING:
    from htsdl.data.panel import Panel

_REMEDY = (
    "Add rows for those dates with the covariate filled in and the target empty, or give them in data.covariates_path."
)


def bottom_driver(panel: Panel, name: str, length: int) -> Tensor:
    """`[bottom, length]`, as `Panel.driver` describes it."""
    kind, values = panel.covariates[name].kind, _known(panel, name, length)
    if kind == "text":
        values = values.nan_to_num(0.0)
    holed = values.sum(1).isnan().nonzero()[:, 0]
    short = holed[values[holed, -1].isnan()] if length else holed
    if len(short) and length > panel.length:
        _refuse_short(panel, name, short, length)
    if (shared := _shared_row(values, panel.start)) is not None:
        return shared.expand_as(values)
    if not len(holed):
        return values
    part = values[holed]
    filled = carry(part)
    if kind in ("flag", "price") and len(short):
        # A series whose rows stop during a promotion does not stay on it.
        after = part.isfinite().flip(1).cumsum(1).flip(1) == 0
        filled = part.nanmedian(1, keepdim=True).values.where(after, filled)
    if filled[:, 0].isnan().any():
        filled = filled.nan_to_num(float(values.nanmedian().nan_to_num(float(kind == "price"))))
    return values.index_copy(0, holed, filled)


def node_driver(panel: Panel, name: str, length: int) -> Tensor:
    """`[node, length]`, by the covariate's rule. Of a text, it is the share that is not ordinary."""
    covariate, hierarchy = panel.covariates[name], panel.hierarchy
    values = bottom_driver(panel, name, length) if covariate.rule == "size" else _known(panel, name, length)
    shared = covariate.rule == "size" and values.stride(0) == 0
    if covariate.kind == "text":
        values = ((values[:1] if shared else values) > 0).to(values.dtype)
    if shared:
        return values[:1].expand(hierarchy.n_nodes, -1)
    if covariate.rule == "size":
        size = panel.bottom.abs().nanmean(1, keepdim=True).nan_to_num(0.0).to(values.dtype)
        # Children that have sold nothing count alike where no sibling has either.
        size = (size / size.max()).nan_to_num(1.0).clamp(min=1e-12)
        upper = (hierarchy.aggregate(size * values) / hierarchy.aggregate(size))[: hierarchy.n_upper]
        return torch.cat([upper, values])
    begun = values.isfinite().cummax(1).values
    values = carry(values)
    if covariate.rule in ("sum", "mean"):
        count = hierarchy.aggregate(begun.to(values.dtype))
        nodes = hierarchy.aggregate(values.masked_fill(~begun, 0.0))
        nodes = (nodes / count if covariate.rule == "mean" else nodes).masked_fill(count == 0, torch.nan)
    else:
        neutral = -torch.inf if covariate.rule == "max" else torch.inf
        node, member = (torch.from_numpy(i).long().to(values.device) for i in hierarchy.summing_matrix.nonzero())
        members = values.masked_fill(~begun, neutral)[member]
        nodes = values.new_full((hierarchy.n_nodes, length), neutral)
        nodes.scatter_reduce_(0, node[:, None].expand_as(members), members, f"a{covariate.rule}")
    return carry(nodes).nan_to_num(0.0, 0.0, 0.0)


def _known(panel: Panel, name: str, length: int) -> Tensor:
    values = panel.covariates[name].values
    if values.shape[1] < length:
        raise HtsdlError(
            f"The covariate {name!r} ends on {_date(panel, values.shape[1] - 1)}, but the forecast needs it until "
            f"{_date(panel, length - 1)}. {_REMEDY}"
        )
    return values[:, :length]


def _shared_row(values: Tensor, start: Tensor) -> Tensor | None:
    """`[1, time]` without gaps, if all series have the same value wherever they have started and have one."""
    first = values[:1]
    if not values.shape[1] or (first.isfinite().all() and torch.equal(values, first.expand_as(values))):
        return first
    time = torch.arange(values.shape[1], device=values.device)
    # A few series are enough to show that most covariates differ.
    for rows in (slice(None, None, len(values) // 16 + 1), slice(None)):
        unknown = values[rows].isnan() | (time < start[rows, None])
        high = values[rows].masked_fill(unknown, -torch.inf).amax(0, keepdim=True)
        if ((values[rows] != high) & ~unknown).any():
            return None
    return carry(high) if high.isfinite().any() else None


def _refuse_short(panel: Panel, name: str, short: Tensor, length: int) -> None:
    """Of the series `short`, which lack the last value, those that still sell need it."""
    values = panel.covariates[name].values[short]
    time = torch.arange(values.shape[1], device=values.device)
    last = torch.where(values.isfinite(), time, -1).amax(1)
    sold = panel.bottom[short].nan_to_num(0.0) != 0
    latest = torch.where(sold, time[: panel.length], -1).cummax(1).values
    silence = (time[: panel.length] - latest).masked_fill(latest < 0, 0)
    longest = silence.masked_fill(latest == latest[:, -1:], 0).amax(1)
    alive = sold.any(1) & (silence[:, -1] <= longest.clamp(min=panel.calendar.season // 4))
    if panel.stopped is not None:
        alive &= ~panel.stopped[short]
    if panel.planned is not None:
        alive |= (panel.planned[short] >= 0) & (last >= 0)
    if (lacking := (alive & (last < length - 1)).nonzero()[:, 0]).numel():
        node = quote(panel.hierarchy.ids[panel.hierarchy.n_upper + int(short[lacking[0]])])
        others = f" and stops short for {len(lacking) - 1:,} more series" if len(lacking) > 1 else ""
        raise HtsdlError(
            f"The covariate {name!r} ends on {_date(panel, int(last[lacking[0]]))} for {node}{others}, but the "
            f"forecast needs it until {_date(panel, length - 1)}. {_REMEDY}"
        )


def _date(panel: Panel, column: int) -> str:
    return show_date(panel.calendar.dates(column, 1)[0])
