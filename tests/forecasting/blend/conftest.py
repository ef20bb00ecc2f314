from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import htsdl

WEEK = np.array([0.9, 0.85, 0.9, 1.0, 1.2, 1.4, 0.75])
MONTHS = np.array([0.8, 0.8, 0.9, 1.0, 1.05, 1.1, 1.1, 1.0, 0.95, 1.0, 1.1, 1.4])
SHAPES = {
    "h": (24 * 56, 48, lambda d: (1 + 0.6 * np.sin((d.hour.to_numpy() - 8) * np.pi / 12)) * WEEK[d.dayofweek]),
    "D": (330, 14, lambda d: WEEK[d.dayofweek]),
    "W-MON": (170, 13, lambda d: 1 + 0.25 * np.sin(d.dayofyear.to_numpy() / 58.13)),
    "MS": (60, 12, lambda d: MONTHS[d.month - 1]),
    "QS": (40, 4, lambda d: np.array([0.8, 1, 0.9, 1.3])[d.quarter - 1]),
}


@dataclass
class Shop:
    """Items in three groups, whose expected sales `truth` `[item, date]` cover the horizon too."""

    rng: np.random.Generator
    dates: pd.DatetimeIndex
    truth: np.ndarray
    horizon: int

    @property
    def length(self):
        return len(self.dates) - self.horizon

    def sales(self, noise=0.05):
        return self.truth * (1 + noise * self.rng.standard_normal(self.truth.shape)).clip(0)

    def panel(self, sales=None, holidays=None, **covariates):
        """NaN is an absent row."""
        sales, (count, total) = self.sales() if sales is None else sales, self.truth.shape
        item, column = np.divmod(np.arange(count * total), total)
        rows = pd.DataFrame({"group": item * 3 // count, "item": 1000 + item, "ds": self.dates[column]})
        rows["y"] = np.where(column < self.length, sales.ravel(), np.nan)
        rows = rows.assign(**{name: np.broadcast_to(each, sales.shape).ravel() for name, each in covariates.items()})
        rows = rows[rows.y.notna() | ((column >= self.length) & bool(covariates))]
        return htsdl.read(rows, "group/item", "ds", "y", covariates=list(covariates) or None, holidays=holidays)

    def fit(self, sales=None, holidays=None, **covariates):
        return htsdl.Pipeline(self.horizon).fit(self.panel(sales, holidays, **covariates))

    def items(self, forecast):
        return forecast.mean[-len(self.truth) :].numpy()

    def error(self, forecast, items=slice(None)):
        """Against the truth, as a share of it."""
        truth = self.truth[items, self.length :]
        return np.abs(self.items(forecast)[items] - truth).sum() / truth.sum()

    def total_error(self, forecast):
        truth = self.truth[:, self.length :].sum(0)
        return np.abs(forecast.mean[0].numpy() - truth).sum() / truth.sum()


@pytest.fixture(scope="session")
def make_shop():
    def make(freq, seed=0, count=12, length=None, horizon=None, end=None, tz=None):
        usual, steps, shape = SHAPES[freq]
        rng, horizon = np.random.default_rng(seed), horizon or steps
        edge = {"end": end} if end else {"start": "2016-01-04" if freq in ("h", "D", "W-MON") else "2010-01-01"}
        dates = pd.date_range(periods=(length or usual) + horizon, freq=freq, tz=tz, **edge)
        return Shop(rng, dates, rng.uniform(50, 300, (count, 1)) * shape(dates), horizon)

    return make
