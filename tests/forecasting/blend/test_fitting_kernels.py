"""The kernels of the effects' fit and of restating, against PyTorch's own path or dense NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from htsdl.data.calendar import Calendar
from htsdl.data.panel import Covariate
from htsdl.forecasting.blend.clock import clock_of
from htsdl.forecasting.blend.effects.covariates import Prices
from htsdl.forecasting.blend.family import Family
from htsdl.forecasting.blend.fitting import sums
from htsdl.forecasting.blend.fitting.ridges import Equations, Ridges
from htsdl.forecasting.blend.history import History
from htsdl.forecasting.blend.restating import dividing
from htsdl.forecasting.blend.restating.parents import Inheritance
from htsdl.forecasting.blend.seasons.cycles import Cycles
from htsdl.hierarchy.sparse import SparseMap

DAILY = Calendar("2015-01-01", "D", 7, (7, 365.25))
quick = settings(max_examples=30, deadline=None, derandomize=True)


def crossed(count):
    """A total, and two sides of two and three groups."""
    series = np.arange(count)
    upper = np.vstack([np.ones(count), series % 2 == np.c_[:2], series % 3 == np.c_[:3]])
    parents = np.vstack([np.zeros((6, 2), int), np.c_[1 + series % 2, 3 + series % 3]])
    return Family(SparseMap(sp.csr_matrix(upper)), torch.tensor(parents), ())


@quick
@given(st.integers(1, 60), st.integers(0, 9), st.integers(1, 20))
def test_restating_matches_its_reference(length, ahead, width):
    rng, count, total = np.random.default_rng([length, width]), 7, length + ahead
    raw = torch.tensor(np.where(rng.random((count, length)) < 0.2, np.nan, rng.normal(3, 3, (count, length))))
    season, effect = torch.tensor(rng.lognormal(-1, 1, (2, count, total)))
    start, end, date = torch.tensor(rng.integers(0, total + 1, (3, count)) * [[1], [2], [1]] // [[3], [1], [1]])
    silent, lift = torch.tensor(rng.random((count, total)) < 0.15), torch.tensor(rng.random((count, 1)))
    life = dividing.Life(silent, start[:, None], end[:, None], date, torch.tensor(rng.lognormal(0, 1, count)))

    def run(raw):
        values = dividing.lifted(raw, lift, silent, life.end)
        levels = dividing.levels(*dividing.exposed(values, season, effect), effect, life, width)
        inheritance, ordinary = Inheritance(crossed(count), raw, total), raw.nan_to_num(1.0)
        for rows in (slice(0, 3), slice(3, count)):
            inheritance.add(rows, dividing.Levels(*(each[rows] for each in levels)), season[rows])
        dividing.divide(ordinary, raw, levels.factor, silent.roll(1))
        return values, *levels, ordinary, *inheritance.factors(slice(1, 6), length)

    expected = run(raw.clone().requires_grad_())
    assert all(expected[k].requires_grad for k in (0, 1, 5, 6, 7))
    torch.testing.assert_close(run(raw), expected, rtol=1e-9, atol=1e-9, equal_nan=True)


@quick
@given(st.integers(2, 70), st.integers(0, 9), st.integers(1, 30))
def test_the_columns_of_a_price_match_their_reference(length, after_days, regular_days):
    rng, count = np.random.default_rng([length, regular_days]), 7
    values, prices = torch.tensor(rng.random((count, length - 1))), rng.choice([1, 1, 1, 0.7, 9], (count, length))

    def terms(prices):
        covariates, clock = {"price": Covariate(prices, kind="price")}, clock_of(DAILY, length)
        history = History(values, np.arange(count), clock, crossed(count), covariates, None, torch.full((count,), -1))
        return next(Prices(after_days, regular_days=regular_days).terms(history, lambda _, estimate: estimate))

    expected = torch.stack(terms(torch.tensor(prices, requires_grad=True)).columns(slice(2, 6)), 1)
    fused, block = terms(torch.tensor(prices)), torch.zeros(4, 6, length - 1, dtype=torch.float32)
    assert expected.requires_grad
    torch.testing.assert_close(torch.stack(fused.columns(slice(2, 6)), 1), expected)
    fused.fill(slice(2, 6), 1, block)
    torch.testing.assert_close(block[:, 1:], expected[..., :-1].float())
    assert not block[:, 0].any()


@quick
@given(st.integers(1, 40), st.integers(1, 6), st.integers(1, 12), st.sampled_from([0.0, 0.6]))
def test_a_newton_step_has_the_sums_of_dense_algebra(length, terms, width, share):
    rng, count, width = np.random.default_rng([length, terms]), 3, min(width, length)
    columns = rng.normal(size=(count, terms, length)).astype(np.float32)
    values, factor, level, weights = rng.lognormal(0, 0.5, (4, count, length)).astype(np.float32)
    factor *= (seen := rng.random((count, length)) > 0.2)
    slot, half = np.arange(length) % 3, rng.integers(0, 2, length)
    order, found = np.argsort(half, kind="stable").astype(np.uint32), np.empty_like(columns)
    sums.partial_out(0, count, columns, factor, slot, 3, width, share, order, found)

    date = np.arange(length)
    firsts = (np.clip(date - reach, 0, length - width)[:, None] for reach in (width // 2, (width - 1) // 2))
    window = sum((date >= first) & (date < first + width) for first in firsts) / 2
    rest = (columns - (columns * seen[:, None]) @ window.T / (seen @ window.T + 1e-6)[:, None]) * seen[:, None]
    alike = (slot == slot[:, None]) * 1.0
    rest -= share * rest @ alike / (seen @ alike + 1e-6)[:, None]
    np.testing.assert_allclose(found, rest[..., order], atol=1e-5)

    recent, noise = rng.random(length, np.float32), rng.lognormal(size=(count, 1))
    moments, by_date = np.zeros((2, count + 1, terms + 1, terms + 1)), np.zeros((2 * terms + 1, length))
    given = values, factor, level, weights, recent, noise, order, int((half == 0).sum())
    sums.add_moments(found, *given, 1, moments, by_date)
    mean = level * factor
    weighted = np.hstack([rest, (values / np.where(seen, mean, 1) - 1)[:, None]])
    weighted *= np.sqrt(mean * weights * recent / noise)[:, None]
    expected = np.stack([weighted[..., half == k] @ weighted[..., half == k].swapaxes(1, 2) for k in range(2)])
    np.testing.assert_allclose(moments[:, 1:, :-1], expected[:, :, :-1], rtol=1e-4, atol=1e-4)
    scores = np.vstack([(weighted[:, :-1] * weighted[:, -1:]).sum(0), weighted.sum(0)])
    np.testing.assert_allclose(by_date, scores[:, order], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("count", "terms", "spread"), [(21, 1, 1.0), (40, 5, 0.4), (13, 11, 3.0)])
def test_departures_are_the_ridge_solution_that_best_forecasts_the_other_half(count, terms, spread):
    rng, ridges, prior = np.random.default_rng(count), Ridges(), 0.1 * np.eye(terms) + 0.02
    design = rng.normal(size=(2, count, 30, terms)) * rng.lognormal(0, 0.5, (count, 1, 1))
    target = design @ rng.normal(0, spread, (count, terms, 1)) + rng.normal(size=(2, count, 30, 1))
    gram, right = design.swapaxes(2, 3) @ design, design.swapaxes(2, 3) @ target
    precision = gram.diagonal(axis1=2, axis2=3)
    ratios, noise, signal = right[..., 0] / precision, (0.5 / precision).sum(0), 0.0
    for _ in range(3):
        weights = (noise + np.maximum(signal, 0)) ** -2
        signal = np.average(ratios.prod(0), 0, weights)
    error = np.linalg.norm(weights * (ratios.prod(0) - signal), axis=0) / weights.sum(0)
    clear = (ratios.prod(0) > 0) & ((ratios**2 * precision).min(0) > ridges.alone**2)
    signal = np.maximum((signal - error / 2).clip(1e-14), (ratios**2).min(0) * clear)

    def solution(gram, right, scale):
        return np.linalg.solve(gram + prior + np.eye(terms) / (scale * signal[..., None]), right)

    best = min(ridges.scales[1:], key=lambda scale: ((target - design @ solution(gram, right, scale)[::-1]) ** 2).sum())
    found = ridges._departures(Equations(torch.tensor(gram), torch.tensor(right[..., 0])), torch.tensor(prior))
    np.testing.assert_allclose(found, solution(gram.sum(0), right.sum(0), best)[..., 0], rtol=1e-8, atol=1e-12)
    opposed = Equations(torch.tensor(gram[[0, 0]]), torch.tensor(np.stack([right[0], -right[0]])[..., 0]))
    assert not ridges._departures(opposed, torch.tensor(prior)).any()


@pytest.mark.parametrize(
    ("calendar", "length"),
    [(DAILY, 1500), (Calendar("2020-02-01", "h", 24, (24, 168), "Europe/Berlin"), 2400)],
)
def test_averages_that_build_on_earlier_ones_are_the_same_in_fewer_terms(calendar, length):
    values = np.random.default_rng(0).normal(size=length)
    for cycle in Cycles().of(clock_of(calendar, length + 30), length):
        (starts, sources, weights), found = (
            cycle.stacked,
            np.append(values, np.zeros(len(cycle.averages) * (length + 30))),
        )
        for place, (first, stop) in enumerate(zip(starts[:, :-1].ravel(), starts[:, 1:].ravel()), length):
            found[place] = weights[first:stop] @ found[sources[first:stop]]
        expected = np.concatenate([average.matrix @ values for average in cycle.averages])
        np.testing.assert_allclose(found[length:], expected, atol=1e-9)
        assert len(sources) < 0.7 * sum(average.matrix.nnz for average in cycle.averages)
