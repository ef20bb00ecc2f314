"""Typos and one-off shocks, which must become neither a level nor a season."""

from dataclasses import dataclass

import numba
import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.blend.effects.holidays import nearest_holiday
from htsdl.forecasting.blend.family import sibling_mean
from htsdl.forecasting.blend.history import History, once


@dataclass(frozen=True)
class Outliers:
    """A value departs from the median of the dates around it, and from what its place in the season usually does.

    It is an outlier if it departs by a factor of `least`, and `times` as far as the largest share `rare` of the series'
    departures do, so lumpy demand keeps its lumps. On a date that a driver marks it must depart `marked` times as far
    again. It stays if it recurs in another year, or if its siblings share it and no two other years say otherwise.
    """

    least: float = 1.5
    times: float = 3.0
    rare: float = 0.02
    marked: float = 8.0

    def find(self, history: History) -> tuple[Tensor, Tensor, Tensor]:
        """The series and column of each outlier, and the value that stands in for it."""
        clock, device = history.clock, history.values.device
        period = clock.n_slots if clock.n_slots > 1 else 0
        reach = clock.steps(10, 6) if clock.steps(1) == 1 else clock.steps(0.5)
        values, slack = history.values.numpy(force=True), clock.steps(4, 0) * (clock.daily or clock.weekly)
        limits = np.log(self.least), self.times, self.rare, self.marked
        departure, stand_in, other_years = _scan(values, _marked(history), reach, period, clock.year, slack, *limits)
        series, column = np.nonzero(np.isfinite(stand_in))
        kept = np.ones(len(series), dtype=bool)
        if len(series):
            dates, place = np.unique(column, return_inverse=True)
            among, seen = torch.from_numpy(departure[:, dates]), torch.from_numpy(np.isfinite(values[:, dates]))
            unproven = (other_years[series, column] < 2) | (column >= history.length - 2)
            for side in history.family.siblings:
                others = sibling_mean(among, seen.float(), side.cpu()).numpy()[series, place]
                kept &= ~(unproven & (others / departure[series, column] > 0.4))
        found = series[kept], column[kept], stand_in[series[kept], column[kept]]
        return tuple(torch.from_numpy(each).to(device) for each in found)  # type: ignore[return-value]


def _marked(history: History) -> np.ndarray:
    """`[bottom, time]`: whether a holiday is near, or a covariate is out of the ordinary."""
    marked = torch.zeros_like(history.values, dtype=torch.bool)
    for name, covariate in history.covariates.items():
        values = once(covariate.values)[:, : history.length].detach()
        if covariate.kind in ("flag", "text"):
            marked |= values != history.ordinary(name)
        else:
            deviation = values.std(1, correction=0, keepdim=True) * (0.5 if covariate.kind == "price" else 2)
            marked |= (values - values.mean(1, keepdim=True)).abs() > deviation
    if history.holiday_days and (history.clock.daily or history.clock.weekly):
        marked |= history.by_region(np.abs(nearest_holiday(history)[1]) <= 1)[:, : history.length]
    return marked.numpy(force=True)


@numba.njit(cache=True, nogil=True)
def _scan(
    values: np.ndarray,
    marked: np.ndarray,
    reach: int,
    period: int,
    year: float,
    slack: int,
    least: float,
    times: float,
    rare: float,
    marked_times: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`[series, time]`: log departures, stand-ins or NaN, and how many other years saw a candidate's date."""
    n_series, length = values.shape
    departures, stand_in = np.zeros((n_series, length), np.float32), np.full((n_series, length), np.nan)
    other_years = np.zeros((n_series, length), np.int8)
    ordered, around, usual, odd = np.empty(length + 8), np.empty(length), np.empty(length), np.zeros(length)
    for i in range(n_series):
        row, departure, total, sales, count = values[i], departures[i], 0.0, 0, 0
        for t in range(length):
            count += row[t] == row[t]
            if row[t] > 0:
                total, sales = total + np.log(row[t]), sales + 1
        if sales < 8:
            continue
        floor = 0.1 * np.exp(total / sales)

        # The window narrows toward the end, so that a new level there is soon its own median.
        size, first, stop = 0, 0, 0
        for t in range(length):
            near = min(reach, max(length - 1 - t, 3 if period == 7 else 2))
            while stop < min(t + near + 1, length):
                size, stop = _insert(ordered, size, row[stop]), stop + 1
            while first < min(t - near, length - 2 * near - 1):
                size, first = _remove(ordered, size, row[first]), first + 1
            if row[t] == row[t]:
                around[t] = max(ordered[size // 2], 0) + floor
                departure[t] = np.log((max(row[t], 0) + floor) / around[t])

        for t in range(length):
            odd[t], usual[t] = abs(departure[t]), 0.0
            if period and odd[t] > 0.1 * least:
                size = 0
                for other in range(t - 3 * period, t + 3 * period + 1, period):
                    if other != t and 0 <= other < length and row[other] == row[other]:
                        size = _insert(ordered, size, np.float64(departure[other]))
                if size:
                    usual[t] = (ordered[size // 2] + ordered[(size - 1) // 2]) / 2
                    odd[t] = min(odd[t], abs(departure[t] - usual[t]))
        size, rank = 0, 3 + int(rare * sales)
        for t in range(length):
            if size < rank or -odd[t] < ordered[rank - 1]:
                size = min(_insert(ordered, size, -odd[t]), rank)
        # Sparse demand is the more skewed, the sparser it is.
        excess = times * (2 - sales / count) * np.expm1(-ordered[size - 1])
        limits = max(least, np.log1p(excess)), np.log1p(marked_times * max(excess, np.expm1(least)))

        for t in range(length):
            if odd[t] <= (limits[1] if marked[i, t] else limits[0]) or row[t] == 0:
                continue
            recurs, years = False, int(length / year) + 1 if year > 0 else 0
            for back in range(-years, years + 1):
                centre = t + round(back * year)
                if back and 0 <= centre < length and row[centre] == row[centre]:
                    other_years[i, t] = min(other_years[i, t] + 1, 9)
                    for other in range(max(centre - slack, 0), min(centre + slack + 1, length)):
                        recurs |= departure[other] / departure[t] > 0.5
            if not recurs:
                stand_in[i, t] = max(around[t] * np.exp(usual[t]) - floor, 0.0)
    return departures, stand_in, other_years


@numba.njit(cache=True, nogil=True, inline="always")
def _insert(ordered: np.ndarray, size: int, value: float) -> int:
    if value != value:
        return size
    place = size
    while place and ordered[place - 1] > value:
        ordered[place], place = ordered[place - 1], place - 1
    ordered[place] = value
    return size + 1


@numba.njit(cache=True, nogil=True, inline="always")
def _remove(ordered: np.ndarray, size: int, value: float) -> int:
    if value != value:
        return size
    for place in range(size - 1):
        ordered[place] = ordered[place + 1] if ordered[place] >= value else ordered[place]
    return size - 1
