"""Dates on which a series is shut: those of a kind on which it has stopped selling, or never sold."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.blend.effects.holidays import nearest_holiday
from htsdl.forecasting.blend.effects.protocol import HOLIDAYS, SEASON, Cause
from htsdl.forecasting.blend.history import History, once
from htsdl.runtime.kernels import KERNEL, launch

ANY = ""
"""The kind that all holidays are of."""
_NEVER = np.iinfo(np.int32).max


class Closure(NamedTuple):
    """`dates` `[bottom, time]` are shut for this `cause`, and `kinds` `[bottom, kind]` says which of `names` are."""

    cause: Cause
    dates: Tensor
    names: tuple[str, ...]
    kinds: np.ndarray


class _Kinds(NamedTuple):
    """`codes` `[bottom or 1, time]` count from 1. A kind needs `least` occurrences, in silences of up to `longest`.

    Where a date has an `earlier` one, in the shape of `codes`, a zero on both is no news.
    """

    cause: Cause
    codes: np.ndarray
    names: tuple[str, ...]
    least: int
    longest: int
    yearly: bool = False
    earlier: np.ndarray | None = None


@dataclass(frozen=True)
class Closures:
    """Kinds are flags' and texts' values, a number's zero, places in the week, holidays, and days of month and year.

    A kind is shut if its latest zeros are less likely than `exp(-evidence)`, given the series' other zeros and the
    number of kinds. What a parent is shut on, its children are too, and a flag that shuts the whole panel, bar a share
    of `exceptions`, shuts a series that has never had it. A sixth of the year that has twice been silent is an off
    season, if under `in_season_zeros` of the other dates are.
    """

    evidence: float = 4.5
    exceptions: float = 0.01
    in_season_zeros: float = 0.15

    def find(self, history: History, uppers: Tensor) -> Iterator[Closure]:
        """`uppers` `[upper, time]` are the parents' values. Dates that one closure explains are no evidence of more."""
        if not (history.values == 0).any():
            return
        values, n_upper = torch.cat([uppers, history.values]).numpy(force=True), len(uppers)
        above = history.family.upper.matrix
        for kinds in _kinds(history):
            inherited = len(kinds.codes) == 1 and not kinds.cause.covariate
            since = self._since(values if inherited else values[n_upper:], kinds)
            shut = since < _NEVER
            if not shut.any():
                continue
            dates = _dates(since, kinds.codes)
            if inherited:
                rows = np.flatnonzero(shut[:n_upper].any(1))
                down = above[rows].T.astype(bool)
                dates, shut = (each[n_upper:] | down @ each[rows] for each in (dates, shut))
            past, bottom = dates[:, : history.length], values[n_upper:]
            if kinds.earlier is None:
                bottom[past] = np.nan
                values[:n_upper][~history.family.any_below(torch.from_numpy(np.isfinite(bottom))).numpy()] = np.nan
            yield Closure(kinds.cause, torch.from_numpy(dates).to(history.values.device), kinds.names, shut[:, 1:])

    def _since(self, values: np.ndarray, kinds: _Kinds) -> np.ndarray:
        """`[series, 1 + kind]`: the column from which each kind is shut."""
        count = len(kinds.names) + 1
        if kinds.earlier is not None:
            earlier = kinds.earlier[:, : values.shape[1]]
            known = (values == 0) & (earlier >= 0) & (np.take_along_axis(values, earlier, 1) == 0)
            values = np.where(known, np.nan, values)
        tallies, chance = np.zeros((4, len(values), count), np.int32), np.empty(len(values))
        codes, limits = np.ascontiguousarray(kinds.codes, np.int32), (kinds.least, kinds.longest)
        launch(_tally, len(values), values.size // 8, values, codes, *limits, tallies, chance)
        since, runs, sold, zeros = tallies
        surprise, needed = -np.log(chance)[:, None] * runs, self.evidence + np.log(count)
        shut = (runs >= kinds.least) & (surprise > needed)
        if kinds.cause.covariate:
            expected = ((zeros + sold) * (1 - chance[:, None])).sum(0)
            everywhere = (expected > self.evidence / 2) & (sold.sum(0) <= self.exceptions * expected)
            everywhere &= (-np.log(chance)[:, None] * zeros).sum(0) > needed
            shut = (sold == 0) & (surprise > needed + self.evidence) | everywhere & (sold <= zeros)
            since[:] = 0
        elif kinds.yearly:
            silent = (sold == 0) & (runs >= 2) & (chance < self.in_season_zeros)[:, None]
            rows = np.flatnonzero(silent.sum(1) >= count / 6)
            shut[rows, 1:] |= _long_runs(silent[rows, 1:], sold[rows, 1:] == 0, max(count // 6, 4))
        shut[:, 0] = False
        return np.where(shut, since, _NEVER)


def _kinds(history: History) -> Iterator[_Kinds]:
    clock, season = history.clock, Cause(SEASON)
    for name, covariate in history.covariates.items():
        if covariate.kind in ("flag", "text"):
            values, names = once(covariate.values).numpy(force=True), covariate.labels or ("0", "1")
            codes = np.where(values == values.round(), values + 1, 0).astype(np.int32).clip(0, len(names))
            yield _Kinds(Cause(name, covariate=True), codes, names, 1, _NEVER)
        elif covariate.kind == "number" and (values := once(covariate.values).numpy(force=True)).min() == 0:
            yield _Kinds(Cause(name, covariate=True), (values == 0).astype(np.int32), ("0",), 1, _NEVER)
    count = clock.n_slots
    if count > 1:
        yield _Kinds(season, clock.slot[None] + 1, _numbered(count), 2, count - 1, yearly=not clock.daily)
    if not clock.daily:
        return
    if history.holiday_days:
        nearest, offset = nearest_holiday(history)
        known, codes = np.unique(np.where(offset == 0, nearest, "").astype(str), return_inverse=True)
        codes = codes.reshape(nearest.shape) + (known[0] != "")
        earlier = history.by_region(_earlier(codes, clock.steps(1))).numpy(force=True)
        codes = history.by_region(codes).numpy(force=True)
        # A business that has begun to shut on holidays will also shut on those that have not come round since.
        # Sundays have rules of their own.
        weekdays = (codes > 0) * (clock.local.dayofweek.to_numpy() < 6).astype(np.int64)
        yield _Kinds(Cause(HOLIDAYS), weekdays, (ANY,), 3, clock.steps(14), earlier=earlier)
        yield _Kinds(Cause(HOLIDAYS), codes, tuple(known[known != ""].tolist()), 1, clock.steps(14))
    day, month = clock.local.day.to_numpy(np.int64), clock.local.month.to_numpy(np.int64)
    yield _Kinds(season, day[None], _numbered(31), 3, clock.steps(14))
    if history.length > clock.year:
        before = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
        yield _Kinds(season, (before[month - 1] + day)[None], _numbered(366), 2, clock.steps(365), yearly=True)


def _earlier(codes: np.ndarray, day: int) -> np.ndarray:
    """`[region, time]`: the same time of day when its code last came up, or -1."""
    earlier = np.full_like(codes, -1)
    for region, row in enumerate(codes):
        dates = np.flatnonzero(row)
        dates = dates[np.argsort(row[dates], kind="stable")]
        same = row[dates[day:]] == row[dates[:-day]]
        earlier[region, dates[day:][same]] = dates[:-day][same]
    return earlier


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def _dates(since: np.ndarray, codes: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero((since < _NEVER).any(1))
    dates = np.zeros((len(since), codes.shape[1]), dtype=bool)
    own = codes if len(codes) == 1 else codes[rows]
    dates[rows] = np.take_along_axis(since[rows], own, 1) <= np.arange(codes.shape[1])
    return dates


def _long_runs(silent: np.ndarray, unsold: np.ndarray, least: int) -> np.ndarray:
    """`[series, kind]`: the runs of `unsold` kinds around the year in which `least` or more are `silent`."""
    count, inside = silent.shape[1], np.tile(unsold, 3)
    place = np.arange(3 * count)
    start = np.maximum.accumulate(np.where(inside, -1, place), 1)
    stop = np.minimum.accumulate(np.where(inside, 3 * count, place)[:, ::-1], 1)[:, ::-1]
    running = np.pad(np.tile(silent, 3).cumsum(1), ((0, 0), (1, 0)))
    within = np.take_along_axis(running, stop, 1) - np.take_along_axis(running, start + 1, 1)
    return (within >= least)[:, count:-count] & unsold


@numba.njit(**KERNEL)
def _tally(
    start: int,
    stop: int,
    values: np.ndarray,
    codes: np.ndarray,
    least: int,
    longest: int,
    tallies: np.ndarray,
    chance: np.ndarray,
) -> None:
    """For each series and kind: the column after its last sale, the occurrences since, and its sales and zeros.

    `chance` is that of a zero outside those runs. Silences beyond the `longest` count only there, and only in part.
    """
    length, count = values.shape[1], tallies.shape[2]
    since, runs, sold, zeros = tallies[0], tallies[1], tallies[2], tallies[3]
    latest, previous = np.empty(count, np.int64), np.empty(count, np.int64)
    for i in range(start, stop):
        code, silent_until, ignored = codes[i if len(codes) > 1 else 0], 0, False
        latest[:], previous[:], other = 0, -2, 0.5
        for t in range(length):
            value, kind = values[i, t], code[t]
            if value == 0:
                if t >= silent_until:
                    silent_until = t
                    while silent_until < length and not abs(values[i, silent_until]) > 0:
                        silent_until += 1
                    ignored = silent_until - t > longest
                    other += min(silent_until - t, 3 * longest) if ignored and t else 0
                if not ignored:
                    runs[i, kind] += previous[kind] < 0 or (previous[kind] < t - 1 and code[t - 1] != kind)
                    zeros[i, kind] += 1
                    latest[kind] += 1
                    previous[kind] = t
            elif value == value:
                sold[i, kind] += 1
                since[i, kind], runs[i, kind], latest[kind], previous[kind] = t + 1, 0, 0, -2
        total = other + 0.5
        for kind in range(count):
            kept = zeros[i, kind] - (latest[kind] if kind > 0 and runs[i, kind] >= least else 0)
            other, total = other + kept, total + kept + sold[i, kind]
        chance[i] = other / total
