"""Overrides with `min`, `max` and `until`, against cvxpy."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import htsdl
from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import BaseForecast
from htsdl.reconciliation.kalman.reconciler import Kalman

TREE, HORIZON = htsdl.Hierarchy.from_child_counts([2, [2, 3]]), 6
DAYS = Calendar("2024-01-01T00:00:00", "D")
SIZES = np.array([3.0, 100, 20, 1, 50])


@dataclass
class Fading:
    """The mean so far, with errors that fade by half a step. With `shut`, the second series is closed at step 2."""

    shut: bool = False

    def fit(self, series, horizon, runtime):
        return self.predict(series, horizon)

    def predict(self, series, horizon):
        values, impulse = series.values, 0.5 ** torch.arange(horizon).double().repeat(len(series.values), 1)
        mean, deviation = values.mean(1, keepdim=True), values.std(1, keepdim=True) * impulse.square().cumsum(1).sqrt()
        closed = torch.zeros_like(impulse, dtype=torch.bool)
        closed[4, 2] = self.shut
        return BaseForecast(mean.repeat(1, horizon), deviation, values - mean, None, impulse, closed=closed)


def fit(reconciler="bottom_up", sizes=SIZES, shut=False):
    values = np.random.default_rng(0).gamma(sizes[:, None] / 2, 2, (5, 40))
    panel = Panel.from_bottom(TREE, DAYS, torch.from_numpy(values))
    return htsdl.Pipeline(HORIZON, "none", Fading(shut), reconciler=reconciler).fit(panel)


@pytest.fixture(scope="module")
def model():
    return fit()


def plan(*rows):
    """Each row is a node, its first and last step, and its numbers."""
    dates = DAYS.dates(0, 60)
    ends = [None if first == last else dates[40 + last] for _, first, last, _ in rows]
    named = {"unique_id": [TREE.ids[row[0]] for row in rows], "ds": [dates[40 + row[1]] for row in rows], "until": ends}
    return pd.DataFrame([row[3] for row in rows]).assign(**named)


def optimum(forecast, rows):
    start, factors = forecast.mean[3:].numpy(), np.linalg.cholesky(forecast.base.step_covariance()[3:].numpy())
    shocks = cp.Variable(start.shape)
    bottom = start + cp.vstack([factor @ shocks[k] for k, factor in enumerate(factors)])
    nodes, constraints = TREE.summing_matrix @ bottom, [bottom >= 0]
    for node, first, last, numbers in rows:
        total = cp.sum(nodes[node, first : last + 1])
        asked = {"value": total.__eq__, "min": total.__ge__, "max": total.__le__}
        constraints += [asked[name](number) for name, number in numbers.items()]
    cp.Problem(cp.Minimize(cp.sum_squares(shocks)), constraints).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return None if shocks.value is None else nodes.value


def hold(values, rows):
    torch.testing.assert_close(values, TREE.aggregate(values[..., 3:, :]), rtol=1e-9, atol=1e-8)
    assert values.min() >= 0
    for node, first, last, numbers in rows:
        total, slack = values[..., node, first : last + 1].sum(-1), 1e-6 * (first < last)
        assert total.min() >= numbers.get("min", numbers.get("value", 0)) - slack
        assert total.max() <= numbers.get("max", numbers.get("value", np.inf)) + slack


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_any_rows_give_cvxpys_optimum_or_are_named_as_a_clash(model, seed):
    random, plain, rows = np.random.default_rng(seed), model.predict(), []
    for _ in range(random.integers(1, 9)):
        node, (first, last) = random.integers(8), np.sort(random.integers(HORIZON, size=2))
        name = random.choice(["min", "max", "max"] + ["value"] * int(first < last))
        share = random.choice([0, 0.3, 0.8, 0.9, 1.1, 1.2, 2])
        rows.append((node, first, last, {name: round(share * float(plain.mean[node, first : last + 1].sum()), 2)}))
    if (expected := optimum(plain, rows)) is None:
        with pytest.raises(HtsdlError, match="cannot all hold"):
            model.predict(overrides=plan(*rows))
        return
    smoothed, filtered = (model.predict(overrides=plan(*rows), smooth=smooth) for smooth in (True, False))
    np.testing.assert_allclose(smoothed.mean, expected, atol=2e-3)
    for values in (smoothed.mean, filtered.mean, smoothed.sample(100), filtered.sample(100)):
        hold(values, rows)


def test_pins_and_bounds_together_are_cvxpys_optimum(model):
    rows = [(0, 1, 1, {"value": 190}), (1, 0, 4, {"max": 480}), (7, 1, 1, {"min": 45, "max": 52})]
    forecast = model.predict(overrides=plan(*rows), smooth=True)
    np.testing.assert_allclose(forecast.mean, optimum(model.predict(), rows), atol=1e-4)
    hold(forecast.sample(50, "bootstrap"), rows)


def test_a_capacity_that_binds_acts_as_a_pin_and_one_that_does_not_only_cuts_the_quantiles(model):
    plain = model.predict()
    capped, pinned = (model.predict(overrides=plan((0, 2, 2, {name: 150}))) for name in ("max", "value"))
    torch.testing.assert_close(capped.mean, pinned.mean)
    assert not capped.columns["moved"][:, :2].any() and capped.columns["moved"][0, 3] < 0
    cap = float(plain.mean[0, 0]) + 2
    loose = model.predict(overrides=plan(*((0, step, step, {"max": cap}) for step in range(HORIZON))))
    assert not loose.columns["moved"].any()
    low, high = loose.quantiles([0.1, 0.9])[0].T
    assert (high == cap).all()
    torch.testing.assert_close(low, plain.quantiles([0.1])[0, :, 0], rtol=0.01, atol=0)


def test_a_target_has_no_spread_unless_it_has_an_sd(model):
    firm = model.predict(overrides=plan((0, 0, 5, {"value": 1100})))
    assert firm.summed(6).quantiles([0.1, 0.9])[0, 0].tolist() == pytest.approx([1100, 1100])
    assert (firm.quantiles([0.1, 0.9]).diff() > 0).all()
    torch.testing.assert_close(firm.sample(500).mean(0)[:3], firm.mean[:3], rtol=0.01, atol=0)
    before = model.predict().summed(6)
    sd, present = float(before.quantiles([0.158655, 0.841345])[0, 0].diff()) / 2, float(before.mean[0, 0])
    soft = model.predict(overrides=plan((0, 0, 5, {"value": present + 40, "sd": sd})))
    assert float(soft.mean[0].sum()) == pytest.approx(present + 20)
    assert float(soft.sample(1000)[:, 0].sum(1).std()) == pytest.approx(sd / 2**0.5, rel=0.15)


def test_a_sum_that_has_begun_counts_its_actuals_in_a_file_with_days_first(model, tmp_path):
    (tmp_path / "plan.csv").write_text("date,until,target,max\n01/02/2024,13/02/2024,2400,\n12/02/2024,,,170\n")
    forecast = model.predict(overrides=tmp_path / "plan.csv")
    assert float(model.panel_.values[0, 31:].sum() + forecast.mean[0, :4].sum()) == pytest.approx(2400)
    assert forecast.mean[0, 2] == 170


def test_closed_cells_dead_series_and_top_down_nodes_move_only_if_they_must():
    shut = fit(sizes=SIZES * [0, 1, 1, 1, 1], shut=True)
    forecast = shut.predict(overrides=plan((1, 0, 5, {"value": 700})))
    assert forecast.mean[4, 2] == 0 == forecast.mean[3].sum() == forecast.sample(20)[:, 4, 2].max()
    rows = [(4, 2, 2, {"min": 5}), (3, 0, 1, {"min": 8})]
    for values in ((opened := shut.predict(overrides=plan(*rows))).mean, opened.sample(20)):
        hold(values, rows)
    model = fit(Kalman(types={TREE.ids[1]: "top_down"}))
    assert model.predict(overrides=plan((0, 0, 5, {"max": 900}))).columns["moved"][1].abs().max() < 1e-8
    hold(model.predict(overrides=plan(row := (0, 0, 5, {"max": 100}))).mean, [row])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            [(0, 0, 1, {"min": 400}), (0, 0, 0, {"value": 150}), (0, 1, 1, {"max": 200}), (2, 1, 1, {"max": 50})],
            "hold: total = 150 on 2024-02-10; total >= 400 from 2024-02-10 to 2024-02-11; total <= 200 on 2024-02-11. ",
        ),
        ([(0, 0, 0, {"max": 10}), (1, 0, 0, {"min": 20})], "below zero.*total <= 10 on 2024-02-10; 1 >= 20"),
        ([(0, -3, 1, {"value": 10})], r"below zero.*total = 10 from 2024-02-07 to 2024-02-11 \(.* so far\)"),
        ([(0, 0, 0, {"value": 10, "max": 5})], "total = 10 on 2024-02-10; total <= 5 on"),
        ([(0, 0, 0, {"min": 2, "max": 1})], "min is above their max: total on 2024-02-10"),
        ([(0, 3, 1, {"value": 1})], "until lies before"),
        ([(0, 3, 6, {"value": 1})], "outside the horizon: total from 2024-02-13 to 2024-02-16"),
        ([(0, 0, 0, {"max": 1, "sd": 1})], "an sd but no value"),
        ([(0, 0, 1, {"value": None}), (0, 0, 0, {"max": 1})], "without a finite value"),
        ([(0, 0, 0, {"value": 1, "max": "lots"})], "'max' of the table must hold numbers"),
        ([(0, 0, 0, {"value": 1, "sd": 1})] * 2, "twice"),
    ],
)
def test_bad_rows_are_named(model, rows, message):
    with pytest.raises(HtsdlError, match=message):
        model.predict(overrides=plan(*rows))
