"""A history and its forecast by calendar period, such as by week and by month."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
import torch

from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.hierarchy.sparse import SparseMap
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.periods import Periods

_PERIODS = {"D": ("Days", 1, 7), "W": ("Weeks", 7, 52), "MS": ("Months", 30, 12), "QS": ("Quarters", 91, 4)}
"""Each one's name, length in days and season."""
_MOST_PERIODS, _LONGEST, _CHUNK_CELLS = 2, 1100, 2**17


def by_period(forecast: Forecast, panel: Panel) -> Iterator[tuple[str, str, Panel]]:
    """The name, alias and summed history of the next longer periods of which the horizon finishes one."""
    if isinstance(panel.calendar.freq, int):
        return
    first, later = panel.calendar.dates(0, 6)[[0, -1]]
    days = (later - first) / pd.Timedelta(days=5)
    for by in [by for by, (_, length, _) in _PERIODS.items() if length > 1.5 * days][:_MOST_PERIODS]:
        try:
            Periods.of(by, forecast.dates, panel)
            history = _summed(panel, by)
        except HtsdlError:
            continue
        if history is not None:
            yield _PERIODS[by][0], by, history


def _summed(panel: Panel, by: str) -> Panel | None:
    """Whole periods only. One in which a series has a hole is unobserved."""
    first = max(panel.length - _LONGEST, 0)
    periods = Periods.of(by, panel.dates[first:], panel.until(first))
    begun = int(periods.behind.any() or any("lacks its start" in note for note in periods.notes))
    if not len(dates := periods.dates[begun:]):
        return None
    weights, recent = periods.ahead[:, begun:].T, panel.bottom[:, first:]
    last = weights.shape[1] - 1 - (weights[:, ::-1] > 0).argmax(1)
    periods_of, size, sums = SparseMap(weights), max(_CHUNK_CELLS // recent.shape[1], 1), []
    for values, start in zip(recent.split(size), panel.start.split(size)):
        waiting = torch.arange(first, panel.length, device=values.device) < start[:, None]
        # A hole spreads to its own periods alone, since the product is sparse.
        sums.append(periods_of(values.masked_fill(waiting, 0.0).T).T.masked_fill(waiting[:, last], torch.nan))
    freq = f"W-{dates[0].day_name()[:3].upper()}" if by == "W" else by
    calendar = Calendar(dates[0].tz_localize(None).isoformat(), freq, _PERIODS[by][2], (), panel.calendar.timezone)
    return Panel.from_bottom(panel.hierarchy, calendar, torch.cat(sums))
