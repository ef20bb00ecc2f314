"""Empirical Bayes: how far to believe an estimate for the panel, for a group of series, and for one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from htsdl.runtime.kernels import INNER, KERNEL

_NONE = 1e12
"""The variance of an estimate for which there is no evidence."""


class Group(NamedTuple):
    """`labels` `[series]`, and the correlation between the errors of two series that share one."""

    labels: np.ndarray
    correlation: float


class Estimate(NamedTuple):
    """A `value` and the variance of its `noise`, each `[series, term]`."""

    value: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, value: np.ndarray, precision: np.ndarray) -> "Estimate":
        return cls(value, 1 / np.maximum(precision, 1 / _NONE))


@dataclass(frozen=True)
class Pooling:
    """An effect is the sum of the panel's, of those of the series' groups, and of its own.

    Each is shrunk toward zero by `signal / (signal + noise)`. The signal is the variance by which estimates of its
    kind differ beyond their noise. An estimate that stands out by more than `alone` standard errors is a signal by
    itself. Series that err together are less evidence than their number.

    The noise is checked against how two halves of the history disagree: on the term itself, and `borrowed` times as
    much on all its like. A term that only one half has seen is `unconfirmed` times as noisy.
    """

    alone: float = 3.0
    borrowed: float = 3.0
    unconfirmed: float = 1.5

    def __call__(self, estimate: Estimate, disagreement: Estimate, groups: Sequence[Group]) -> np.ndarray:
        """`[series, term]`. The first of `groups` is the whole panel, and without any each series stands alone.

        The terms have effects of about the same size.
        """
        rest, placebo, total = estimate.value, disagreement.value, np.zeros_like(estimate.value)
        if groups:
            weights = _weights(*estimate, float(self.alone))
            matched = weights * estimate.noise / disagreement.noise
        for labels, correlation in groups:
            found = _mean(rest, estimate.noise, weights, labels, correlation)
            check = _mean(placebo, disagreement.noise, matched, labels, correlation)
            total += self._believed(*found, *check)[labels]
            rest, placebo = rest - found[0][labels], placebo - check[0][labels]
        own = rest, estimate.noise, placebo, disagreement.noise
        if groups:
            return total + self._believed(*own)
        return np.concatenate([self._believed(*(part[i : i + 1] for part in own)) for i in range(len(rest))])

    def _believed(self, *found: np.ndarray) -> np.ndarray:
        return _shrunk(*found, float(self.alone), float(self.borrowed), float(self.unconfirmed))


@njit(**KERNEL)
def _weights(value: np.ndarray, noise: np.ndarray, alone: float) -> np.ndarray:
    """A series counts by its precision, up to that of the panel's variation, and hardly if it is a case apart."""
    (count, terms), weights, apart = value.shape, np.empty_like(value), np.empty_like(value)
    sums, signal = np.zeros((2, terms)), np.zeros(terms)
    for done in range(3):
        centre, sums = sums, np.zeros((2, terms))
        if done:
            for i in range(count):
                for k in range(terms):
                    apart[i, k] = value[i, k] - centre[0, k] / centre[1, k]
            signal = _signal(apart, noise, False)
        for i in range(count):
            for k in range(terms):
                weights[i, k] = 1 / max(noise[i, k] + signal[k], (apart[i, k] / alone) ** 2 if done else 0.0)
                sums[0, k] += weights[i, k] * value[i, k]
                sums[1, k] += weights[i, k]
    return weights


@njit(**KERNEL)
def _mean(
    value: np.ndarray, noise: np.ndarray, weights: np.ndarray, labels: np.ndarray, correlation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's weighted mean and its noise, `[group, term]`."""
    groups = 0
    for label in labels:
        groups = max(groups, label + 1)
    shape = groups, value.shape[1]
    total, mean, together, apart = np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape)
    for i, group in enumerate(labels):
        for k in range(shape[1]):
            shock = weights[i, k] * np.sqrt(noise[i, k])
            total[group, k] += weights[i, k]
            mean[group, k] += weights[i, k] * value[i, k]
            together[group, k] += shock
            apart[group, k] += shock * shock
    for group in range(groups):
        for k in range(shape[1]):
            variance = (1 - correlation) * apart[group, k] + correlation * together[group, k] ** 2
            mean[group, k], apart[group, k] = mean[group, k] / total[group, k], variance / total[group, k] ** 2
    return mean, apart


@njit(**KERNEL)
def _shrunk(
    value: np.ndarray,
    noise: np.ndarray,
    placebo: np.ndarray,
    placebo_noise: np.ndarray,
    alone: float,
    borrowed: float,
    unconfirmed: float,
) -> np.ndarray:
    """The rows are each other's like."""
    (count, terms), checked, out = value.shape, np.empty_like(value), np.empty_like(value)
    squares, confirmed = 2.0, 2
    for i in range(count):
        for k in range(terms):
            both = placebo_noise[i, k] < 1e4 * noise[i, k] and noise[i, k] < 1e-3 * _NONE
            out[i, k] = placebo[i, k] ** 2 / placebo_noise[i, k] if both else -1.0
            squares, confirmed = squares + min(max(out[i, k], 0.0), 100.0), confirmed + both
    usual = squares / confirmed
    for i in range(count):
        for k in range(terms):
            scale = (borrowed * max(usual, 0.25) + out[i, k]) / (borrowed + 1)
            checked[i, k] = noise[i, k] * (scale if out[i, k] >= 0 else unconfirmed * max(usual, 1.0))
    overall, by_term = _signal(value, checked, True), _signal(value, checked, count == 1)
    for i in range(count):
        for k in range(terms):
            # A rise brings noise of its own, or one stray sale of a slow mover would be a certain effect.
            variance = checked[i, k] * (1 + max(value[i, k], 0.0))
            signal = max((overall[k] + by_term[k]) / 2, value[i, k] ** 2 - alone**2 * variance)
            out[i, k] = value[i, k] * signal / (signal + variance)
    return out


@njit(**INNER)
def _signal(value: np.ndarray, noise: np.ndarray, joint: bool) -> np.ndarray:
    """`[term]`: the variance of the true values, of each term or of all, less half its standard error."""
    count, terms = value.shape
    signal, mass = np.zeros(terms), np.zeros(terms)
    for done in range(3):
        excess, mass, cap = np.zeros(terms), np.zeros(terms), 12.0 if done else np.inf
        for i in range(count):
            for k in range(terms):
                total = noise[i, k] + signal[k]
                weight = 1 / (total * total)
                excess[k] += weight * (min(value[i, k] ** 2, cap * total) - noise[i, k])
                mass[k] += weight
        all_excess, all_mass = 0.0, 0.0
        for k in range(terms):
            all_excess, all_mass = all_excess + excess[k], all_mass + mass[k]
        for k in range(terms):
            mass[k] = all_mass if joint else mass[k]
            signal[k] = max((all_excess if joint else excess[k]) / mass[k], 0.0)
    for k in range(terms):
        signal[k] = max(signal[k] - np.sqrt(0.5 / mass[k]), 0.0)
    return signal
