"""The distribution of an error in units of its scale, which depends on how noisy the forecast is."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.special import expit, logit, ndtri

from htsdl.intervals.calibration import NORMAL_SIZE

PROBABILITIES = expit(np.linspace(-10, 10, 1001))
_GRID = np.concatenate([[0.0], PROBABILITIES[1:-1], [1.0]])
NOISINESS = np.exp(np.linspace(-5, 4, 73))
"""Ratios of scale to forecast."""


@dataclass(frozen=True)
class Shape:
    """Quantile functions `table` `[noisiness, probability]`, each with a mean of exactly zero."""

    table: np.ndarray

    def at(self, probabilities: np.ndarray) -> np.ndarray:
        """`[noisiness, quantile]`."""
        return np.stack([np.interp(probabilities, _GRID, row) for row in self.table])

    def strata(self, count: int) -> np.ndarray:
        """`[noisiness, count]`: the means of equally likely slices, which keep the mean however long the tail is."""
        edges = np.linspace(0, 1, count + 1)
        sums = cumulative_trapezoid(self.table, _GRID, initial=0)
        return np.stack([np.diff(np.interp(edges, _GRID, row)) * count for row in sums])


@dataclass(frozen=True)
class Shapes:
    """Past errors are pooled within `reach` of each of the `knots`, which are logarithms of scale over forecast.

    So the shape is skewed for sparse demand, and long-tailed for spiky series. Up to the knot `symmetric`, errors count
    on both sides: the skew of a steady series comes from a few shared shocks, and the next may go the other way.
    A logistic counts for `prior` errors. Errors are cut off at `cap` scales, and about `most` of them are read.
    """

    knots: tuple[float, ...] = (-4.0, -2.5, -1.5, -0.75, 0.0, 0.75, 1.5, 3.0)
    reach: float = 0.75
    prior: float = 1000.0
    cap: float = 6.0
    symmetric: float = -1.5
    most: int = 400_000

    def fit(self, errors: np.ndarray, noisiness: np.ndarray, nonnegative: bool) -> Shape:
        """From past `errors` in scales, and the ratio of scale to forecast at each."""
        knots, logistic = np.arange(len(self.knots)), logit(PROBABILITIES) / np.log(4)
        position = np.interp(np.log(noisiness), self.knots, knots)
        rows = []
        for knot in knots:
            near = errors[np.abs(position - knot) < self.reach].clip(-self.cap, self.cap)
            weight = len(near) / (len(near) + self.prior)
            near = np.sort(np.concatenate([near, -near]) if self.knots[knot] <= self.symmetric else near)
            own = np.interp(PROBABILITIES * (len(near) + 1) - 1, np.arange(len(near)), near) if len(near) else 0.0
            rows.append(weight * own + (1 - weight) * logistic)
        weights = (1 - np.abs(np.interp(np.log(NOISINESS), self.knots, knots)[:, None] - knots)).clip(min=0)
        return Shape(_centred(weights @ np.stack(rows), nonnegative))


def normal(nonnegative: bool) -> Shape:
    return Shape(_centred(np.tile(ndtri(PROBABILITIES) / NORMAL_SIZE, (len(NOISINESS), 1)), nonnegative))


def _centred(table: np.ndarray, nonnegative: bool) -> np.ndarray:
    """With mean zero. If `nonnegative`, outcomes are floored and then scaled back to the forecast, so zeros stay."""
    if not nonnegative:
        return table - trapezoid(table, _GRID)[:, None]
    outcomes = (1 + NOISINESS[:, None] * table).clip(min=0)
    # Where nothing but zeros were seen, the mean has to lie in the far tail.
    outcomes[:, -1] += 1e-9
    return (outcomes / trapezoid(outcomes, _GRID)[:, None] - 1) / NOISINESS[:, None]
