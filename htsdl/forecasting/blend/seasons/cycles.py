"""The cycles of a calendar, each as a few ways of averaging the same point of other cycles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import pandas as pd
import scipy.sparse as sp

from htsdl.data.calendar import Calendar
from htsdl.hierarchy.sparse import SparseMap

_LONGEST = 400
"""Beyond the main season, longer cycles than this many steps are ignored: too few of them fit in the window."""


@dataclass(frozen=True)
class Cycle:
    """Each of `averages` maps `[time, series]` to `[time + step, series]`; the longest memory comes first.

    A column's average never includes its own cycle. It looks back only, except in the first cycles, which have no
    past and look ahead instead. With `events`, the first two averages may show single dates that stand out.
    """

    name: str
    period: int
    averages: tuple[SparseMap, ...]
    events: bool = False


def history_window(calendar: Calendar, horizon: int) -> int:
    """How many of the latest columns are worth filtering. The cap keeps the cost flat in the length beyond it."""
    longer = [min(8 * cycle, 2700) for cycle in calendar.cycles if calendar.season + 1 < cycle <= _LONGEST]
    return int(max(120, min(40 * horizon, 2000), min(20 * calendar.season, 2000), 4 * calendar.season, *longer))


@lru_cache(maxsize=8)
def cycles_of(calendar: Calendar, length: int, horizon: int) -> tuple[Cycle, ...]:
    """The season, the month of daily data, and the calendar's longer cycles, where the history can show them."""
    column, season = np.arange(length + horizon), calendar.season

    def lags(period: float, multiple: int = 1) -> Callable[[int], np.ndarray]:
        return lambda back: column - multiple * round(back * period / multiple)

    def whole(name: str, period: float) -> Cycle:
        steps = round(period)
        ahead = min(2 * steps, length - steps) if length < 4 * steps else steps
        shapes = [(0.95, 0), (0.75, 0), (0.3, 0)] + ([(0.85, 1 if steps < 24 else 2)] if steps >= 12 else [])
        return Cycle(name, steps, tuple(_average(lags(period), length, steps, ahead, *shape) for shape in shapes))

    @cache
    def months(back: int) -> np.ndarray:
        dates = calendar.dates(0, length + horizon).tz_localize(None)
        return (dates - pd.DateOffset(months=back) - dates[0]).days.to_numpy()

    found = []
    if 1 < season < length - 2:
        found.append(whole("season", next((cycle for cycle in calendar.cycles if abs(cycle - season) < 0.5), season)))
    if calendar.freq == "D" and season < 28 and length > 180:
        found.append(Cycle("month", 30, tuple(_average(months, length, 28, 30, *s) for s in ((0.93, 0), (0.85, 1)))))
    for period in calendar.cycles:
        if season > 1 and season + 1 < period <= min(_LONGEST, length / 1.5):
            name, steps = f"cycle_{round(period)}", round(period)
            if period % season == 0:
                found.append(whole(name, period))
            else:
                # Some yearly events keep their date and others their weekday; the third average is the slow swell.
                same_date = (lambda back: months(12 * back)) if calendar.freq == "D" else lags(period)
                ways = (same_date, 0), (lags(period, season), 0), (lags(period), steps // 36)
                averages = tuple(_average(source, length, steps, steps, 0.8, blur) for source, blur in ways)
                found.append(Cycle(name, steps, averages, events=True))
    return tuple(found)


def _average(
    source: Callable[[int], np.ndarray], length: int, period: int, ahead: int, decay: float, blur: int
) -> SparseMap:
    """Weights on the columns `source(1)`, `source(2)`, ... and `blur` neighbours; `ahead` columns also look forward."""
    depth = min(int(np.log(0.05) / np.log(decay)) + 1, length // period + 1) + (len(source(1)) - length) // period
    back = np.array([-2, -1, *range(1, depth + 1)])
    offset = np.arange(-blur, blur + 1)
    columns = np.stack([source(cycles) for cycles in back.tolist()], 1)[:, :, None] + offset
    weights = np.broadcast_to(decay ** (np.abs(back) - 1.0)[:, None] * (blur + 1 - np.abs(offset)), columns.shape)
    rows = np.broadcast_to(np.arange(len(columns))[:, None, None], columns.shape)
    kept = (columns >= 0) & (columns < length) & ((back > 0)[:, None] | (rows < ahead))
    return SparseMap(sp.csr_matrix((weights[kept], (rows[kept], columns[kept])), shape=(len(columns), length)))
