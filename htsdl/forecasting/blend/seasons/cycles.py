"""The cycles of a calendar, each as a few ways of averaging the same point of other cycles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numba import njit

from htsdl.forecasting.blend.clock import Clock
from htsdl.hierarchy.sparse import SparseMap
from htsdl.runtime.kernels import KERNEL

Source = Callable[[np.ndarray], np.ndarray]
"""`[column, count]`: for each column, the one at the same point so many cycles back."""

_TRIANGLE = (1, 2.0, -1.0)
"""The second differences of triangular weights are nearly all zero."""
_RESTART = 64
"""After so many dates an average is summed afresh, so that rounding cannot build up."""


@dataclass(frozen=True)
class Cycle:
    """Each of `averages` maps `[time, series]` to `[time + step, series]`; the longest memory comes first.

    A column's average leaves its own cycle out, unless the history has no other. It looks back only, except in the
    first cycles, which look ahead instead. With `events`, the first two averages may show single dates that stand out.
    An `expected` cycle is taken to be there until the history says otherwise. Each of `recurrences` is a lag, and the
    weights on an average's own results so far back, and twice as far, that make up most of it.
    """

    name: str
    period: int
    averages: tuple[SparseMap, ...]
    recurrences: tuple[tuple[float, ...], ...]
    events: bool = False
    expected: bool = False

    @cached_property
    def compared(self) -> np.ndarray:
        """`[time + step]`: whether a date and the one before have their like in another cycle. One pair is no test."""
        matrix = self.averages[0].matrix
        known = np.pad(matrix.diagonal() == 0, (0, matrix.shape[0] - matrix.shape[1]))
        return known & np.append(True, known[:-1]) & (known.sum() > 2)

    @cached_property
    def stacked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each date's terms start `[average, time + step + 1]`, and all the terms' sources and weights.

        A source is a column of the history or, past those, an earlier result of one average after another.
        """
        (total, length), parts = self.averages[0].matrix.shape, []
        for k, (average, (lag, *ratios)) in enumerate(zip(self.averages, self.recurrences, strict=True)):
            given = average.matrix.indptr.astype(np.int64), average.matrix.indices.astype(np.int64), average.matrix.data
            parts.append(_shortened(*given, int(lag), np.array(ratios, float), length + k * total))
        starts, sources, weights = zip(*parts)
        offsets = np.cumsum([0, *map(len, sources)])[:-1, None]
        return np.stack(starts) + offsets, np.concatenate(sources), np.concatenate(weights)


@dataclass(frozen=True)
class Cycles:
    """A cycle back weighs `decays` times the one after it, for a slow, a medium and a fast average.

    Cycles of twelve steps or more have one more, `blurred_decay`, that also takes in the neighbouring dates. Years of
    daily data have `year_decay`. Beyond the main season, cycles of more than `longest` steps are ignored, and one that
    is no whole number of seasons needs `least` cycles of history.
    """

    decays: tuple[float, float, float] = (0.95, 0.75, 0.3)
    blurred_decay: float = 0.85
    year_decay: float = 0.8
    longest: int = 2016
    least: float = 1.1

    def of(self, clock: Clock, length: int) -> tuple[Cycle, ...]:
        """The season and the calendar's longer cycles over the dates of `clock`, from its first `length` columns."""
        return _cycles(self, clock, length)


@lru_cache(maxsize=16)
def _cycles(settings: Cycles, clock: Clock, length: int) -> tuple[Cycle, ...]:
    calendar, column = clock.calendar, np.arange(clock.length)
    season, moved = calendar.season, _clock_changes(clock)

    def lags(period: float, multiple: int = 1) -> Source:
        def source(back: np.ndarray) -> np.ndarray:
            found = column[:, None] - multiple * np.round(back * period / multiple).astype(np.int64)
            return found + moved[:, None] - moved[found.clip(0, clock.length - 1)] if moved.any() else found

        return source

    def whole(name: str, period: float, together: int = 1) -> Cycle:
        steps = round(period)
        ahead = min(2 * steps, length - steps) if length < 4 * steps else steps
        shapes = [(decay, 0) for decay in settings.decays]
        shapes += [(settings.blurred_decay, 1 if steps < 24 else 2)] * (steps >= 12)
        averages = tuple(_average(lags(period), length, steps, ahead, *shape, together) for shape in shapes)
        recurrences = tuple((steps * together, decay**together) for decay, _ in shapes)
        return Cycle(name, steps, averages, recurrences, expected=name != "latest")

    def same_date(back: np.ndarray) -> np.ndarray:
        month = clock.day.astype("datetime64[M]")
        then, day = month[:, None] - 12 * back, (clock.day - month)[:, None]
        # The 29th of February falls back to the 28th.
        return (np.minimum(then + day, (then + 1).astype("datetime64[D]") - 1) - clock.day[0]).astype(np.int64)

    if not 1 < season <= length:
        return ()
    longer = [each for each in calendar.cycles if season + 1 < each <= settings.longest]
    longer = [each for each in longer if length >= each * (settings.least if each % season else 1)]
    # Days are averaged over whole weeks, or Sunday's shape would be carried on to every day of the horizon.
    together = max([round(each) // season for each in longer if each % season == 0], default=1)
    found = [whole("season", next((each for each in calendar.cycles if abs(each - season) < 0.5), season), together)]
    for period in longer:
        name, steps = f"cycle_{round(period)}", round(period)
        if period % season == 0:
            found.append(whole(name, period))
        else:
            # Some yearly events keep their date and others their weekday; the third average is the slow swell.
            by_date = same_date if calendar.freq == "D" else lags(period)
            ways = (by_date, 0), (lags(period, season), 0), (lags(period), steps // 36)
            averages = tuple(_average(each, length, steps, steps, settings.year_decay, blur) for each, blur in ways)
            found.append(Cycle(name, steps, averages, (_TRIANGLE,) * 3, events=True))
    if together > 1:
        # What is left is how the latest days differ from the usual ones of their kind.
        found.append(whole("latest", season))
    return tuple(found)


def _clock_changes(clock: Clock) -> np.ndarray:
    """`[time]`: how many steps the wall clock is ahead of elapsed time."""
    if not clock.calendar.timezone or clock.steps(1) == 1:
        return np.zeros(clock.length, dtype=np.int64)
    shown = (clock.local - clock.local[0]) / pd.Timedelta(days=clock.step)
    return np.round(shown.to_numpy() - np.arange(clock.length)).astype(np.int64)


def _average(
    source: Source, length: int, period: int, ahead: int, decay: float, blur: int, together: int = 1
) -> SparseMap:
    """Weights on the `source`'s columns and `blur` neighbours; `ahead` columns also look forward.

    For a date past the history, the cycles are counted from the latest that the history holds. So many cycles
    `together` weigh the same.
    """
    total = len(source(np.array([1])))
    depth = min((int(np.log(0.05) / np.log(decay) / together) + 1) * together, length // period + 1)
    skipped = (total - length) // period + 1
    sources = source(np.array([-2, -1, *range(1, depth + skipped + 1)]))
    back = np.array([-2, -1, *range(1, depth + 1)])
    place = np.arange(len(back)) + (sources[:, 2:] >= length).sum(1, keepdims=True).clip(max=skipped) * (back > 0)
    offset = np.arange(-blur, blur + 1)
    centres = np.take_along_axis(sources, place, 1)
    counted = (back > 0) | (np.arange(total) < ahead)[:, None]
    alone = np.flatnonzero(~(counted & (centres >= 0) & (centres < length))[:length].any(1))
    centres[alone, 2] = alone
    columns = centres[:, :, None] + offset
    age = (np.abs(back) - 1) // together * together
    weights = np.broadcast_to(float(decay) ** age[:, None] * (blur + 1 - np.abs(offset)), columns.shape)
    kept = (columns >= 0) & (columns < length) & counted[..., None]
    starts = np.concatenate([[0], kept.sum((1, 2)).cumsum()])
    return SparseMap(sp.csr_matrix((weights[kept], columns[kept], starts), shape=(total, length)))


@njit(**KERNEL)
def _shortened(
    starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, lag: int, ratios: np.ndarray, first: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sparse matrix whose rows build on earlier ones where that takes fewer terms. Row 0 is the column `first`."""
    room = 3 * len(columns) + 3
    bounds, sources, shares = np.zeros(len(starts), np.int64), np.empty(room, np.int32), np.empty(room)
    rest = np.zeros(first)
    for t in range(len(starts) - 1):
        at, own = bounds[t], starts[t + 1] - starts[t]
        if recurs := t >= lag * len(ratios) and t // lag % _RESTART >= len(ratios):
            for back in range(len(ratios) + 1):
                for k in range(starts[t - back * lag], starts[t - back * lag + 1]):
                    rest[columns[k]] += weights[k] * (-ratios[back - 1] if back else 1.0)
            for back in range(len(ratios) + 1):
                for k in range(starts[t - back * lag], starts[t - back * lag + 1]):
                    sources[at], shares[at], rest[columns[k]] = columns[k], rest[columns[k]], 0.0
                    at += abs(shares[at]) > 1e-13
                if back:
                    sources[at], shares[at], at = first + t - back * lag, ratios[back - 1], at + 1
        if not recurs or at - bounds[t] >= own:
            at = bounds[t] + own
            for k in range(own):
                sources[bounds[t] + k], shares[bounds[t] + k] = columns[starts[t] + k], weights[starts[t] + k]
        bounds[t + 1] = at
    return bounds, sources[: bounds[-1]], shares[: bounds[-1]]
