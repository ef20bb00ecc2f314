"""A covariate, and its values without gaps for the bottom series or for every node."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from htsdl.data.calendar import Calendar, show_date
from htsdl.data.estimates import carry
from htsdl.data.notes import quote
from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy

_CHUNK_CELLS = 2**18
_REMEDY = (
    "Add rows for those dates with the covariate filled in and the target empty, or give them in data.covariates_path."
)


@dataclass(frozen=True)
class Covariate:
    """A driver known in advance, `[bottom, time]`. It may run past the target's end, over the horizon.

    `rule` says how a parent gets its value from its bottom series: their mean weighted by `size`, or their sum,
    mean, max or min. `kind` is flag, price, number or text. The `values` of a text are codes into `labels`, of which
    the first is the ordinary day. They are NaN where there was no row.
    """

    values: Tensor
    rule: str = "mean"
    kind: str = "number"
    labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Driver:
    """A covariate beside the series that it drives, whose fields are those of their `Panel`."""

    name: str
    covariate: Covariate
    hierarchy: Hierarchy
    calendar: Calendar
    bottom: Tensor
    start: Tensor
    planned: Tensor | None
    stopped: Tensor | None

    def of_bottom(self, length: int) -> Tensor:
        """`[bottom, length]`, as `Panel.driver` describes it."""
        kind, values = self.covariate.kind, self._known(length)
        if values.stride(0) == 0 and (kind == "text" or values[0].isfinite().all()):
            return values[:1].nan_to_num(0.0).expand_as(values)
        if kind == "text":
            values = values.nan_to_num(0.0)
        holed = values.sum(1).isnan().nonzero()[:, 0]
        short = holed[values[holed, -1].isnan()] if length else holed
        if len(short) and length > self.bottom.shape[1]:
            self._refuse_short(short, length)
        if (shared := _shared_row(values, self.start)) is not None:
            return shared.expand_as(values)
        if not len(holed):
            return values
        filled = values.clone(memory_format=torch.contiguous_format)
        for rows in holed.split(_CHUNK_CELLS // length + 1):
            filled[rows] = carry(values[rows])
        for rows in short.split(_CHUNK_CELLS // length + 1) if kind in ("flag", "price") and len(short) else ():
            # A series whose rows stop during a promotion does not stay on it.
            after = values[rows].isfinite().flip(1).cumsum(1).flip(1) == 0
            filled[rows] = values[rows].nanmedian(1, keepdim=True).values.where(after, filled[rows])
        if (empty := filled[:, 0].isnan()).any():
            filled[empty] = float(values.nanmedian().nan_to_num(float(kind == "price")))
        return filled

    def of_nodes(self, length: int) -> Tensor:
        """`[node, length]`, by the covariate's rule. Of a text, it is the share that is not ordinary."""
        covariate, hierarchy = self.covariate, self.hierarchy
        values = self.of_bottom(length) if covariate.rule == "size" else self._known(length)
        shared = covariate.rule == "size" and values.stride(0) == 0
        if covariate.kind == "text":
            values = ((values[:1] if shared else values) > 0).to(values.dtype)
        if shared:
            return values[:1].expand(hierarchy.n_nodes, -1)
        if covariate.rule == "size":
            size = self.bottom.abs().nanmean(1, keepdim=True).nan_to_num(0.0).to(values.dtype)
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

    def check(self, length: int) -> None:
        """Refuse what `of_nodes` would."""
        short = self._known(length)[:, -1:].isnan().nonzero()[:, 0]
        if (
            self.covariate.rule == "size"
            and self.covariate.kind != "text"
            and len(short)
            and length > self.bottom.shape[1]
        ):
            self._refuse_short(short, length)

    def _known(self, length: int) -> Tensor:
        values = self.covariate.values
        if values.shape[1] < length:
            raise HtsdlError(
                f"The covariate {self.name!r} ends on {self._date(values.shape[1] - 1)}, but the forecast needs it "
                f"until {self._date(length - 1)}. {_REMEDY}"
            )
        return values[:, :length]

    def _refuse_short(self, short: Tensor, length: int) -> None:
        """Of the series `short`, which lack the last value, those that still sell need it."""
        values = self.covariate.values[short]
        time = torch.arange(values.shape[1], device=values.device)
        last = torch.where(values.isfinite(), time, -1).amax(1)
        sold = self.bottom[short].nan_to_num(0.0) != 0
        past = torch.arange(sold.shape[1], device=sold.device)
        latest = torch.where(sold, past, -1).cummax(1).values
        silence = (past - latest).masked_fill(latest < 0, 0)
        longest = silence.masked_fill(latest == latest[:, -1:], 0).amax(1)
        alive = sold.any(1) & (silence[:, -1] <= longest.clamp(min=self.calendar.season // 4))
        if self.stopped is not None:
            alive &= ~self.stopped[short]
        if self.planned is not None:
            alive |= (self.planned[short] >= 0) & (last >= 0)
        if (lacking := (alive & (last < length - 1)).nonzero()[:, 0]).numel():
            node = quote(self.hierarchy.ids[self.hierarchy.n_upper + int(short[lacking[0]])])
            others = f" and stops short for {len(lacking) - 1:,} more series" if len(lacking) > 1 else ""
            raise HtsdlError(
                f"The covariate {self.name!r} ends on {self._date(int(last[lacking[0]]))} for {node}{others}, "
                f"but the forecast needs it until {self._date(length - 1)}. {_REMEDY}"
            )

    def _date(self, column: int) -> str:
        return show_date(self.calendar.dates(column, 1)[0])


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
