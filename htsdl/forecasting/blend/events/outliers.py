"""Typos and one-off shocks, which must become neither a level nor a season."""

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.blend.effects.holidays import nearest_holiday
from htsdl.forecasting.blend.history import History, once, row_blocks
from htsdl.forecasting.blend.kernels.blocks import block_count, if_known, logarithm, pack, unpack, vectors
from htsdl.runtime.kernels import INNER, KERNEL, launch
from htsdl.runtime.lanes import LANES, get, larger, put, smaller, where_above, zero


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
        values = np.ascontiguousarray(history.values.numpy(force=True), np.float64)
        slack, marked = clock.steps(4, 0) * (clock.daily or clock.weekly), _marked(history, self.holiday_days)
        limits = map(float, (np.log(self.least), self.times, self.rare, self.marked))
        (departure, usual), years_seen = np.zeros((2, *values.shape), np.float32), np.zeros(values.shape, np.int8)
        given = reach, period, float(clock.year), slack, *limits
        launch(_scan, block_count(len(values)), values.size, values, marked, *given, departure, usual, years_seen)
        series, column = np.divmod(np.flatnonzero(years_seen > 0), history.length)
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
    order = np.argsort(labels, kind="stable")
    cells, place = np.unique(labels[series] * departure.shape[1] + column, return_inverse=True)
    groups, dates = np.divmod(cells, departure.shape[1])
    first, stop = (labels[order].searchsorted(groups, side) for side in ("left", "right"))
    sums, counts = _group_totals(departure, values, order, first, stop, dates)[:, place]
    return np.asarray((sums - departure[series, column]) / np.maximum(counts - 1, 1))


@numba.njit(**KERNEL)
def _group_totals(
    departure: np.ndarray, values: np.ndarray, order: np.ndarray, first: np.ndarray, stop: np.ndarray, dates: np.ndarray
) -> np.ndarray:
    found = np.zeros((2, len(dates)))
    for k in range(len(dates)):
        for member in order[first[k] : stop[k]]:
            found[0, k] += departure[member, dates[k]]
            found[1, k] += abs(values[member, dates[k]]) < np.inf
    return found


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
    rows, around, departure, usual = vectors(length), vectors(length), vectors(length), vectors(length)
    all_departures = np.empty((LANES, length))
    sizes, window, all_odd, largest = (
        vectors(4),
        vectors(2 * reach + 8),
        np.empty((LANES, length)),
        np.empty(length + 8),
    )
    for block in range(start, end):
        pack(values, block, rows)
        _sizes(rows, sizes)
        _departures(rows, get(sizes, 3), reach, 3 if period == 7 else 2, window, around, departure)
        _usual(rows, departure, period, 0.1 * least, window, usual)
        for t in range(length):
            put(rows, t, smaller(abs(get(departure, t)), abs(get(departure, t) - get(usual, t))))
        unpack(rows, 0, all_odd)
        unpack(departure, 0, all_departures)
        for lane in range(min(LANES, len(values) - block * LANES)):
            odd, own = all_odd[lane], all_departures[lane]
            i, (count, sales, total, floor) = block * LANES + lane, sizes[:, lane]
            if sales < 8:
                continue
            rank = 3 + int(rare * sales)
            largest[:rank] = 0.0
            for t in range(length):
                departures[i, t] = own[t]
            for t in range(length):
                if odd[t] > largest[np.uintp(rank - 1)]:
                    place = rank - 1
                    while place and largest[place - 1] < odd[t]:
                        largest[place], place = largest[place - 1], place - 1
                    largest[place] = odd[t]
            # Sparse demand is the more skewed, the sparser it is. Counts can tie with the limit, and must not pass it.
            excess = times * (2 - sales / count) * np.expm1(largest[rank - 1]) + 1e-6
            limits = max(least, np.log1p(excess)), np.log1p(marked_times * max(excess, np.expm1(least)))

            for t in range(length):
                if odd[t] <= min(limits) or odd[t] <= (limits[1] if marked[i, t] else limits[0]) or values[i, t] == 0:
                    continue
                recurs, seen, years = False, 1, int(length / year) + 1 if year > 0 else 0
                for back in range(-years, years + 1):
                    centre = t + round(back * year)
                    if back and 0 <= centre < length and values[i, centre] == values[i, centre]:
                        seen = min(seen + 1, 9)
                        for other in range(max(centre - slack, 0), min(centre + slack + 1, length)):
                            recurs |= own[other] / own[t] > 0.5
                if not recurs:
                    stand_in[i, t] = max(around[t, lane] * np.exp(usual[t, lane]) - floor, 0.0) * count / total
                    years_seen[i, t] = seen


@numba.njit(**INNER)
def _sizes(rows: np.ndarray, out: np.ndarray) -> None:
    """The count of values and of sales, the sum of sizes, and a tenth of the typical sale."""
    count, sales, total, logs = zero(), zero(), zero(), zero()
    for t in range(len(rows)):
        value = get(rows, t)
        count, sales = count + if_known(value, 1.0, 0.0), sales + where_above(value, 0.0, 1.0, 0.0)
        total, logs = total + if_known(value, abs(value), 0.0), logs + logarithm(where_above(value, 0.0, value, 1.0))
    put(out, 0, count)
    put(out, 1, sales)
    put(out, 2, total)
    put(out, 3, logs / larger(sales, 1.0))
    for lane in range(LANES):
        out[3, lane] = 0.1 * np.exp(out[3, lane])


@numba.njit(**INNER)
def _departures(
    rows: np.ndarray, floor: Any, reach: int, least: int, window: np.ndarray, around: np.ndarray, out: np.ndarray
) -> None:
    """From the median `around` each date. Its window narrows toward the end, so that a new level there is its own."""
    length, count, first, stop = len(rows), zero(), 0, 0
    for t in range(length):
        near = min(reach, max(length - 1 - t, least))
        if first < min(t - near, length - 2 * near - 1) and stop < min(t + near + 1, length):
            count += _exchange(window, stop - first, get(rows, first), get(rows, stop))
            first, stop = first + 1, stop + 1
        while stop < min(t + near + 1, length):
            count, stop = count + _insert(window, stop - first, get(rows, stop)), stop + 1
        while first < min(t - near, length - 2 * near - 1):
            count, first = count + _exchange(window, stop - first, get(rows, first), zero() + np.nan), first + 1
        value, median = get(rows, t), larger(_middle(window, stop - first, count), 0.0) + floor
        put(around, t, median)
        put(out, t, logarithm(if_known(value, (larger(value, 0.0) + floor) / median, 1.0)))


@numba.njit(**INNER)
def _usual(
    rows: np.ndarray, departure: np.ndarray, period: int, least: float, window: np.ndarray, out: np.ndarray
) -> None:
    """The median departure of the three cycles on either side, where a date itself departs by more than `least`."""
    for t in range(len(rows)):
        count, size = zero(), 0
        for back in range(-3, 4):
            other = t + back * period
            if other != t and 0 <= other < len(rows):
                value = if_known(get(rows, other), get(departure, other), np.nan)
                count, size = count + _insert(window, size, value), size + 1
        median = (_middle(window, size, count) + _middle(window, size, count - 1.0)) * 0.5
        put(out, t, where_above(abs(get(departure, t)), least, where_above(count, 0.0, median, 0.0), 0.0))


@numba.njit(**INNER, forceinline=True)
def _insert(window: np.ndarray, size: int, value: Any) -> Any:
    """Into `size` ascending vectors, with NaN as infinity. Returns one where the value was known."""
    carried = if_known(value, value, np.inf)
    for k in range(size):
        held = get(window, k)
        put(window, k, smaller(held, carried))
        carried = larger(held, carried)
    put(window, size, carried)
    return if_known(value, 1.0, 0.0)


@numba.njit(**INNER, forceinline=True)
def _exchange(window: np.ndarray, size: int, leaving: Any, value: Any) -> Any:
    """As `_insert`, in place of the value that is `leaving`. Returns the change in the count of known values."""
    old, new, before = if_known(leaving, leaving, np.inf), if_known(value, value, np.inf), zero() - np.inf
    for k in range(size - 1):
        held = where_above(old, get(window, k), get(window, k), get(window, k + 1))
        put(window, k, larger(before, smaller(held, new)))
        before = held
    put(window, size - 1, larger(before, new))
    return if_known(value, 1.0, 0.0) - if_known(leaving, 1.0, 0.0)


@numba.njit(**INNER, forceinline=True)
def _middle(window: np.ndarray, size: int, count: Any) -> Any:
    """Each lane's value at `count // 2`."""
    found = zero()
    for k in range(min(size // 2 + 1, size)):
        found = where_above(count, 2 * k - 0.5, get(window, k), found)
    return found
