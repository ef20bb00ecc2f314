"""A panel summed over blocks of consecutive dates."""

import math
from dataclasses import replace

import numpy as np
import torch
from pandas.tseries.frequencies import to_offset
from torch import Tensor

from htsdl.data.calendar import Calendar
from htsdl.data.estimates import carry, estimate
from htsdl.data.panel import Covariate, Panel
from htsdl.data.parsing.keys import most_common
from htsdl.hierarchy.temporal import block_sums

_CHUNK_CELLS = 2**21


def at_span(panel: Panel, span: int) -> Panel:
    """Sums of `span` dates that end with the panel's last. An incomplete first block of any series is dropped.

    A block sums an estimate in place of a hole, and is unobserved once those exceed the panel's `max_estimated`.
    """
    if span == 1:
        return panel
    first = panel.length % span
    start = (panel.start - first + span - 1).clamp(min=0) // span
    bottom = block_sums(panel.bottom[:, first:], span)
    begun = torch.arange(bottom.shape[1], device=bottom.device) >= start[:, None]
    for rows in (bottom.isnan() & begun).any(1).nonzero()[:, 0].split(max(1, _CHUNK_CELLS // panel.length)):
        if len(rows):
            values = panel.bottom[rows]
            filled = block_sums(
                values.where(values.isfinite(), estimate(values, panel.calendar.season))[:, first:], span
            )
            holes = block_sums(values[:, first:].isnan(), span)
            bottom[rows] = filled.where(begun[rows] & (holes <= panel.max_estimated * span) & (holes < span), torch.nan)
    covariates = {name: replace(each, values=_by_rule(each, first, span)) for name, each in panel.covariates.items()}
    calendar = span_calendar(panel.calendar.shifted(first), span)
    planned = None if panel.planned is None else ((panel.planned - first) // span).where(panel.planned >= 0, -1)
    return replace(
        panel, calendar=calendar, bottom=bottom, start=start, covariates=covariates, notes=(), planned=planned
    )


def span_calendar(calendar: Calendar, span: int) -> Calendar:
    """The calendar of blocks of `span` steps, with the cycles that are left. Days of half-hours have a season of 7."""
    freq = calendar.freq * span if isinstance(calendar.freq, int) else (to_offset(calendar.freq) * span).freqstr
    season = calendar.season // math.gcd(calendar.season, span)
    cycles = [cycle / span for cycle in calendar.cycles if round(cycle / span) >= max(season, 2)]
    if season == 1 and calendar.season > 1 and cycles:
        season = round(cycles[0])
    if season > 1 and not any(abs(cycle - season) <= 0.5 for cycle in cycles):
        cycles.insert(0, season)
    return replace(calendar, freq=freq, season=season, cycles=tuple(int(c) if c == int(c) else c for c in cycles))


def covering(panel: Panel, length: int) -> Panel:
    """The panel with each covariate's last value repeated up to column `length`, or a text's ordinary day."""
    covariates = {}
    for name, each in panel.covariates.items():
        last = torch.zeros_like(each.values[:, -1:]) if each.kind == "text" else carry(each.values)[:, -1:]
        rest = last.expand(-1, max(length - each.values.shape[1], 0))
        covariates[name] = replace(each, values=torch.cat([each.values, rest], 1))
    return replace(panel, covariates=covariates) if covariates else panel


def _by_rule(covariate: Covariate, first: int, span: int) -> Tensor:
    values = covariate.values
    count = (values.shape[1] - first) // span
    if covariate.kind == "text":
        return _most_common(values[:, first : first + count * span].reshape(-1, span)).view(len(values), count)
    blocks = carry(values)[:, first : first + count * span].unflatten(1, (count, span))
    reduced = getattr(blocks, {"size": "mean", "max": "amax", "min": "amin"}.get(covariate.rule, covariate.rule))(2)
    return reduced.where(block_sums(values.isfinite().cummax(1).values[:, first:], span) > 0, torch.nan)


def _most_common(blocks: Tensor) -> Tensor:
    """`[block]`: of the codes `[block, span]`, the most common that is not the ordinary day's zero, if there is one."""
    codes = blocks.nan_to_num(0.0).long().numpy(force=True)
    joined = np.zeros(len(codes))
    marked, winners = most_common(codes.nonzero()[0], codes[codes > 0])
    joined[marked] = winners
    return torch.from_numpy(joined).to(blocks)
