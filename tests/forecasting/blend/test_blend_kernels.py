"""The combiner's kernels against the PyTorch code, which runs wherever a gradient is wanted."""

from dataclasses import replace

import numba
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from htsdl.data.calendar import Calendar
from htsdl.forecasting.blend import combiner
from htsdl.forecasting.blend.clock import clock_of
from htsdl.forecasting.blend.combiner import Combiner, Task
from htsdl.forecasting.blend.errors import Errors
from htsdl.forecasting.blend.events import outliers
from htsdl.forecasting.blend.members.autoregression import Autoregression
from htsdl.forecasting.blend.members.smoothing import Smoothing
from htsdl.forecasting.blend.priors import Groups
from htsdl.forecasting.blend.seasons.profiles import Seasons
from htsdl.runtime.lanes import LANES, zero

MONTHLY = Calendar("2000-01-01", "MS", 12, (12,))
DAILY = Calendar("2015-01-01", "D", 7, (7, 30.4375, 365.25))
OTHER_SETTINGS = Combiner(
    Seasons(borrowed=5, ridge=1, huber=1, memory=3, least_factor=0.3),
    (
        Smoothing(alphas=tuple(np.linspace(0.05, 1, 11)), trends=((0, 0, 2), (0.2, 0.9, 5)), memories=0.3),
        Autoregression(rates=(1, 0.6, 0.3, 0.2, 0.1, 0.05), spike_rates=(0.5, 0.2), probes=2, huber=1, memory=2),
    ),
    Errors(power=0.5, memory=1),
)


def problem(count, cutoff, horizon, calendar, sides=2, seed=0):
    """Seasonal counts with spikes and holes. Some are young, dead, sparse, negative, all zero or never seen."""
    rng, length = np.random.default_rng(seed), cutoff + 4
    effect = rng.lognormal(0, 0.6, (count, length + horizon))
    season = 1 + 0.7 * np.sin(2 * np.pi * np.arange(length) / calendar.season + rng.normal(size=(count, 1)))
    values = rng.poisson(rng.lognormal(2, 2, (count, 1)) * season * rng.choice([1, 9], season.shape, p=[0.97, 0.03]))
    values = np.where(rng.random(values.shape) < 0.1, np.nan, values * rng.lognormal(0, 0.01, values.shape))
    values[1::9, : cutoff - 3], values[2::9, cutoff // 2 :], values[3::9, :cutoff] = np.nan, 0, np.nan
    values[4::18], values[5::18], values[6::9, cutoff // 4 : cutoff // 2] = 0, np.nan, np.nan
    values[7::9] -= 5
    origins, clock = torch.tensor([cutoff, cutoff + 1, length]), clock_of(calendar, length + horizon)
    task = Task(torch.tensor(values), torch.tensor(effect), clock, cutoff, origins, horizon)
    row = torch.arange(count)
    shares = torch.tensor(rng.dirichlet([0.3] * 3, count - 1))
    return task, Groups.of(row.clamp(max=1), [None, shares]), torch.stack([row // 3, row // 7], 1)[:, :sides]


def check(model, task, groups, parents, pooled):
    def run(task):
        return model.pooled(task, groups, parents, {}, True) if pooled else model.alone(task)

    expected = run(replace(task, values=task.values.clone().requires_grad_()))
    assert expected.paths.requires_grad
    torch.testing.assert_close(run(task), expected, rtol=1e-6, atol=1e-7, equal_nan=True)


@pytest.mark.parametrize("pooled", [True, False])
@pytest.mark.parametrize(
    ("model", "cutoff", "calendar"),
    [(Combiner(), 70, MONTHLY), (OTHER_SETTINGS, 50, MONTHLY), (Combiner(), 420, DAILY)],
)
def test_kernels_match_the_reference(model, cutoff, calendar, pooled):
    check(model, *problem(21, cutoff, 9, calendar), pooled)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 19), st.integers(1, 30), st.integers(1, 14), st.integers(1, 6), st.integers(0, 2), st.booleans())
def test_kernels_match_the_reference_in_any_shape(count, cutoff, horizon, season, sides, pooled):
    check(Combiner(), *problem(count, cutoff, horizon, Calendar(0, 1, season, (season,)), sides, count), pooled)


def test_a_series_depends_neither_on_its_chunk_nor_on_the_threads(monkeypatch):
    given, tables, threads = problem(700, 420, 3, DAILY), {}, torch.get_num_threads()
    whole = Combiner().pooled(*given, tables, True)
    monkeypatch.setattr(combiner, "CHUNK_CELLS", 1)
    torch.set_num_threads(3)
    try:
        parts = Combiner().pooled(*given, tables, False)
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(parts, whole, rtol=1e-9, atol=1e-9, equal_nan=True)


def test_a_chunk_holds_most_of_its_parents():
    item = torch.arange(600) % 200
    parents = torch.cat([torch.zeros(201, dtype=torch.long), 1 + item])[:, None]
    order = combiner._by_family(parents)
    assert sorted(order.tolist()) == list(range(801))
    assert all(len(combiner._with_ancestors(rows, parents, 3)[0]) <= len(rows) + 2 for rows in order.split(50))


def test_kernels_match_the_reference_where_all_series_start_late():
    task, *others = problem(20, 60, 5, MONTHLY)
    task.values[:, :10], task.values[8:, :45] = torch.nan, torch.nan
    check(Combiner(), task, *others, pooled=True)
    check(Combiner(), task, *others, pooled=False)


@pytest.mark.parametrize(("reach", "period", "length"), [(6, 12, 70), (10, 7, 90), (6, 0, 9)])
def test_running_medians_in_lanes_match_numpy(reach, period, length):
    random = np.random.default_rng(length)
    rows = random.poisson(6, (length, LANES)) * np.where(random.random((length, LANES)) < 0.2, np.nan, 1.0)
    found = _medians(rows, reach, period)
    for t, lane in np.argwhere(np.isfinite(rows)):
        near = min(reach, max(length - 1 - t, 2))
        window = rows[max(min(t - near, length - 2 * near - 1), 0) : t + near + 1, lane]
        median = np.nanquantile(window, 0.5, method="higher") + 0.5
        assert found[:2, t, lane] == pytest.approx([median, np.log((rows[t, lane] + 0.5) / median)], abs=1e-9)
        others = [k for k in t + period * np.arange(-3, 4) if k != t and 0 <= k < length and rows[k, lane] >= 0]
        assert found[2, t, lane] == pytest.approx(np.median(found[1, others, lane]) if others else 0)


@numba.njit
def _medians(rows, reach, period):
    found, window = np.empty((3, *rows.shape)), np.empty((2 * reach + 8, LANES))
    outliers._departures(rows, zero() + 0.5, reach, 2, window, found[0], found[1])
    outliers._usual(rows, found[1], period, -1.0, window, found[2])
    return found
