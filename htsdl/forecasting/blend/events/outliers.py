"""Typos and one-off shocks, which must become neither a level nor a season."""

from dataclasses import dataclass

import numba
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.forecasting.blend.effects.holidays import nearest_holiday
from htsdl.forecasting.blend.history import History, once, row_blocks
from htsdl.runtime.kernels import KERNEL, launch


@dataclass(frozen=True)
class Outliers:
    """A value departs from the median of the dates around it, and from what its place in the season usually does.

    It is an outlier if it departs by a factor of `least`, and `times` as far as the largest share `rare` of the series'
    departures do, so lumpy demand keeps its lumps. On a date that a driver marks, or `holiday_days` from a holiday,
    it must depart `marked` times as far again. It stays if it recurs in another year, or if its siblings share it and
    no two other years say otherwise.
    """

    least: float = 1.5
    times: float = 3.0
    rare: float = 0.02
    marked: float = 8.0
    holiday_days: int = 3

    def find(self, history: History) -> tuple[Tensor, Tensor, Tensor]:
        """The series and column of each outlier, and the value that stands in for it."""
        clock, device = history.clock, history.values.device
        period = clock.n_slots if clock.n_slots > 1 else 0
        reach = clock.steps(10, 6) if clock.steps(1) == 1 else clock.steps(0.5)
        values, slack = (
            np.ascontiguousarray(history.values.numpy(force=True)),
            clock.steps(4, 0) * (clock.daily or clock.weekly),
        )
        limits = np.log(self.least), self.times, self.rare, self.marked
        departure, usual = np.zeros((2, *values.shape), np.float32)
        years_seen, given = (
            np.zeros(values.shape, np.int8),
            (reach, period, float(clock.year), slack, *map(float, limits)),
        )
        launch(
            _scan,
            len(values),
            values.size,
            values,
            _marked(history, self.holiday_days),
            *given,
            departure,
            usual,
            years_seen,
        )
        series, column = np.nonzero(years_seen)
        kept = np.ones(len(series), dtype=bool)
        if len(series):
            unproven = (years_seen[series, column] < 3) | (column >= history.length - 2)
            for side in history.family.siblings:
                others = _among_siblings(departure, values, side.numpy(force=True), series, column)
                kept &= ~(unproven & (others / departure[series, column] > 0.4))
        series, column = series[kept], column[kept]
        found = series, column, usual[series, column] * history.size.numpy(force=True)[series, 0]
        return tuple(torch.from_numpy(each).to(device) for each in found)  # type: ignore[return-value]


def _among_siblings(
    departure: np.ndarray, values: np.ndarray, labels: np.ndarray, series: np.ndarray, column: np.ndarray
) -> np.ndarray:
    """The mean departure of the other series that have the label of each of `series`, at its `column`."""
    groups, place = np.unique(labels[series], return_inverse=True)
    members = sp.csr_matrix((np.ones(len(labels), np.float32), (labels, np.arange(len(labels)))))[groups]
    sums, counts = ((members @ each)[place, column] for each in (departure, np.isfinite(values).astype(np.float32)))
    return (sums - departure[series, column]) / np.maximum(counts - 1, 1)


def _marked(history: History, holiday_days: int) -> np.ndarray:
    """`[bottom, time]`: whether a holiday is near, or a covariate is out of the ordinary."""
    marked = torch.zeros(history.values.shape, dtype=torch.bool, device=history.values.device)
    for name, covariate in history.covariates.items():
        values = once(covariate.values)[:, : history.length].detach()
        if covariate.kind in ("flag", "text"):
            marked |= values != history.ordinary(name)
            continue
        for rows in row_blocks(*values.shape) if len(values) > 1 else [slice(None)]:
            squares = (values[rows] - values[rows].mean(1, keepdim=True)).square_()
            marked[rows] |= squares > squares.mean(1, keepdim=True) * (0.25 if covariate.kind == "price" else 4)
    if history.holiday_days and (history.clock.daily or history.clock.weekly):
        near = np.abs(nearest_holiday(history)[1]) <= (holiday_days if history.clock.daily else 1)
        marked |= history.by_region(near)[:, : history.length]
    return marked.numpy(force=True)


@numba.njit(**KERNEL)
def _scan(
    start: int,
    end: int,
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
    departures: np.ndarray,
    stand_in: np.ndarray,
    years_seen: np.ndarray,
) -> None:
    """Fills in log departures, and for each outlier its stand-in over the mean and how many years saw its date."""
    length = values.shape[1]
    ordered, around, usual, odd = np.empty(length + 8), np.empty(length), np.empty(length), np.zeros(length)
    for i in range(start, end):
        row, departure, total, sales, count, mean, product = values[i], departures[i], 0.0, 0, 0, 0.0, 1.0
        for t in range(length):
            if row[t] == row[t]:
                count, mean = count + 1, mean + abs(row[t])
            if row[t] > 0:
                product, sales = product * row[t], sales + 1
                if not 1e-100 < product < 1e100:
                    total, product = total + np.log(product), 1.0
        if sales < 8:
            continue
        floor = 0.1 * np.exp((total + np.log(product)) / sales)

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
                departure[t] = np.log(np.float32((max(row[t], 0) + floor) / around[t]))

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
            recurs, seen, years = False, 1, int(length / year) + 1 if year > 0 else 0
            for back in range(-years, years + 1):
                centre = t + round(back * year)
                if back and 0 <= centre < length and row[centre] == row[centre]:
                    seen = min(seen + 1, 9)
                    for other in range(max(centre - slack, 0), min(centre + slack + 1, length)):
                        recurs |= departure[other] / departure[t] > 0.5
            if not recurs:
                stand_in[i, t], years_seen[i, t] = max(around[t] * np.exp(usual[t]) - floor, 0.0) * count / mean, seen


@numba.njit(inline="always")
def _insert(ordered: np.ndarray, size: int, value: float) -> int:
    if value != value:
        return size
    place = size
    while place and ordered[place - 1] > value:
        ordered[place], place = ordered[place - 1], place - 1
    ordered[place] = value
    return size + 1


@numba.njit(inline="always")
def _remove(ordered: np.ndarray, size: int, value: float) -> int:
    if value != value:
        return size
    for place in range(size - 1):
        ordered[place] = ordered[place + 1] if ordered[place] >= value else ordered[place]
    return size - 1
