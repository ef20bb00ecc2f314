"""A lockdown, a strike or a boom: weeks or months on which most series left their usual year, and then came back."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from htsdl.forecasting.blend.clock import Clock


@dataclass(frozen=True)
class Shocks:
    """The index of the `top` nodes is compared with the same dates of other years, and with its median of two years.

    A shock departs from that by a factor of `least` and by `deviations` of its ordinary departures, and takes in the
    dates around that depart by half as much. It needs `years` of history to tell it from a season, and lasts `days`
    at least, as does the ordinary time after it.
    """

    top: int = 64
    least: float = 1.2
    deviations: float = 5.0
    years: float = 3.0
    days: int = 14

    def find(self, ordinary: Tensor, clock: Clock) -> np.ndarray:
        """The columns of `ordinary` `[node, time]` that say nothing of the future."""
        length, shortest = ordinary.shape[1], clock.steps(self.days)
        if clock.steps(1) > 1 or not 0 < self.years * clock.year <= length:
            return np.zeros(0, np.int64)
        departure = _departure(_index(ordinary[: self.top].numpy(force=True), clock), clock.year)
        limit = max(np.log(self.least), self.deviations * 1.48 * np.median(np.abs(departure)))
        sign = np.sign(departure) * (np.abs(departure) > limit / 2)
        run = np.cumsum(np.diff(sign, prepend=0) != 0)
        sizes, peaks = np.bincount(run), np.bincount(run, np.abs(departure) > limit)
        passed = (sizes >= shortest) & (peaks > 0) & (sizes.cumsum() <= length - max(shortest, 2))
        return np.flatnonzero(passed[run] & (run != run[0]))


def _index(values: np.ndarray, clock: Clock) -> pd.Series:
    """The logarithm of the series' mean, each over its own; for days, that of a week."""
    seen, values = np.isfinite(values), np.nan_to_num(values).clip(min=0)
    scaled = values * (seen.sum(1) / values.sum(1).clip(min=1e-300))[:, None].clip(max=1e100)
    mean = pd.Series(scaled.sum(0) / np.where(seen.any(0), seen.sum(0), np.nan))
    return np.log(mean.rolling(clock.steps(7), 1, center=True).mean() + 0.02)


def _departure(index: pd.Series, year: float) -> np.ndarray:
    place, rest = (np.arange(len(index)) % year).round() % round(year), index
    for _ in range(2):
        trend = rest.rolling(2 * round(year) + 1, 1, center=True).median()
        rest = index - (index - trend).groupby(place).transform("median")
    return np.asarray((rest - rest.rolling(2 * round(year) + 1, 1, center=True).median()).fillna(0.0))
