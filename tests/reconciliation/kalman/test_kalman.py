import logging

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from htsdl.errors import HtsdlError
from htsdl.hierarchy.formula import parse_structure
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.kalman.held import floor_holding
from htsdl.reconciliation.kalman.pins import Pins, Scenario
from htsdl.reconciliation.kalman.reconciler import Kalman
from htsdl.reconciliation.kalman.system import Block
from htsdl.reconciliation.protocol import Evidence
from htsdl.reconciliation.reconcile import reconcile
from htsdl.reconciliation.sampling.samples import point_forecast, quantiles, sample_paths
from htsdl.statespace.arima import arima, vector_autoregression
from htsdl.statespace.ets import ets
from htsdl.statespace.filter import kalman_filter
from htsdl.statespace.inference import forecast, innovations
from htsdl.statespace.smoother import kalman_smoother
from htsdl.statespace.structural import structural
from htsdl.statespace.system import StateSpace, stack

STEPS = 4
KEYS = pd.DataFrame({"a": list("AAABB"), "b": list("xyzxy")})
TREE, CROSSED = (Hierarchy.from_keys(KEYS, parse_structure(formula)) for formula in ("a/b", "a*b"))


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def close(ours, theirs, tolerance=1e-8):
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def random_case(hierarchy, seed=0, steps=STEPS):
    generator = torch.Generator().manual_seed(seed)
    root = torch.randn(hierarchy.n_nodes, steps, steps + 2, generator=generator, dtype=torch.float64)
    bottom = 10 + torch.randn(hierarchy.n_bottom, steps, generator=generator, dtype=torch.float64)
    return hierarchy.aggregate(bottom) + 3 * root[..., 0].sin(), root @ root.mT


def kalman(base, hierarchy, covariance, **options):
    return reconcile(base, hierarchy, "kalman", step_covariance=covariance, **options)


def fitted_models(hierarchy, with_block):
    """Models of several kinds at the end of a history, with their forecasts, covariances and blocks."""
    generator = torch.Generator().manual_seed(0)
    history = hierarchy.aggregate(torch.randn(hierarchy.n_bottom, 20, generator=generator).double().cumsum(1))
    kinds = [
        arima(tensor([0.5, -0.3]), tensor([0.4]), tensor(2.0), differences=1),
        ets(tensor(1.5), tensor(0.4), tensor(0.1), damping=0.9),
        structural(tensor(0.7), tensor(0.3), season=tensor(0.1), frequencies=[0.25]),
    ]
    models = [kinds[node % 3] for node in range(hierarchy.n_nodes)]
    if with_block:
        models[2:4] = [vector_autoregression(tensor([[[0.5, 0.3], [-0.2, 0.6]]]), tensor([[2.0, 0.8], [0.8, 1.0]]))]
    parts = history.split([model.n_observed for model in models])
    predictions = [forecast(model, part.T[None], STEPS) for model, part in zip(models, parts)]
    base = torch.cat([each.mean[0] for each in predictions])
    covariance = torch.cat([each.covariance[0].diagonal(dim1=0, dim2=2).movedim(2, 0) for each in predictions])
    blocks = [Block([2, 3], predictions[2].covariance[0])] if with_block else []
    joint = stack(models)
    return joint.during(0, STEPS, innovations(joint, history.T[None]).state), base, covariance, blocks


def block_system(joint, hierarchy, base, types, smooth):
    """The paper's Eq. 6 and 7 in full: every node's states, observed through the constraints without noise."""
    joint = joint.with_correlated_noise(joint.noise[:, 0].diag_embed())
    summing = torch.from_numpy(hierarchy.summing_matrix.toarray())
    sums = summing @ joint.design[0, 0, hierarchy.n_upper :]
    reconciled = torch.from_numpy(types.T == 2)
    design = sums - reconciled[..., None] * joint.design[0, 0]
    values = torch.where(reconciled, 0.0, torch.where(torch.from_numpy(types.T == 1), base.T, torch.nan))
    system = StateSpace.of(joint.transition, joint.disturbance, design[None], joint.start)
    states = (kalman_smoother if smooth else kalman_filter)(system, values[None])
    return sums @ states.mean[0].T, (sums @ states.covariance[0] @ sums.T).diagonal(dim1=1, dim2=2).T


MIXES = [
    {},
    {"default": "bottom_up", "types": {"total": "top_down"}},
    {"default": "bottom_up", "types": {"a": "top_down"}},
    {"types": {"total": ["reconciled", "top_down", "bottom_up", "top_down"], "B": "bottom_up", "A/y": "top_down"}},
]


@pytest.mark.parametrize("options", MIXES)
@pytest.mark.parametrize(
    ("hierarchy", "smooth", "with_block"), [(TREE, 0, 0), (CROSSED, 1, 0), (CROSSED, 0, 1), (TREE, 1, 1)]
)
def test_the_reduced_form_equals_the_full_block_system(hierarchy, smooth, with_block, options):
    joint, base, covariance, blocks = fitted_models(hierarchy, with_block)
    rule = Kalman(smooth=bool(smooth), **options)
    ours = rule.prepare(hierarchy, Evidence(step_covariance=covariance), blocks)
    mean, variance = block_system(joint, hierarchy, base, rule.node_types(hierarchy, STEPS), smooth)
    close(ours(base), mean)
    close(ours.system.own_variance(*np.indices(base.shape).reshape(2, -1)).view_as(base), variance)


@pytest.mark.parametrize("hierarchy", [TREE, CROSSED])
def test_one_step_equals_weighted_least_squares(hierarchy):
    base, covariance = random_case(hierarchy)
    summing, weights = hierarchy.summing_matrix.toarray(), np.diag(1 / covariance[:, 0, 0].numpy())
    expected = summing @ np.linalg.solve(summing.T @ weights @ summing, summing.T @ weights @ base[:, :1].numpy())
    close(kalman(base[:, :1], hierarchy, covariance[:, :1, :1]), expected, 1e-12)
    close(kalman(base, hierarchy, covariance)[:, :1], expected, 1e-12)


def test_two_opposite_autoregressions_keep_their_smooth_and_alternating_decay():
    hierarchy, none = Hierarchy.from_summing_matrix(np.array([[1, 1], [1, 0], [0, 1]])), tensor([])
    # The sum of the two is an AR(2) with the coefficients 0 and 0.64.
    model = arima(tensor([0, 0.64], [0.8, 0], [-0.8, 0]), none, tensor(2.0, 1.0, 1.0))
    predicted = forecast(model, hierarchy.aggregate(tensor([0.5, 3.0], [0.5, 2.0])), 12)
    base, covariance = predicted.mean[:, 0], predicted.covariance[:, 0, :, 0]
    paths, standard = kalman(base, hierarchy, covariance), reconcile(base, hierarchy, "ols")
    assert (paths[1] > 0).all() and (paths[1].diff() < 0).all()
    assert (paths[2, 1:] * paths[2, :-1] < 0).all() and (paths[2].abs().diff() < 0).all()
    ours, theirs = ((each[1:, 1:] - tensor([0.8], [-0.8]) * each[1:, :-1]).norm() for each in (paths, standard))
    assert ours < theirs / 2


@given(
    seed=st.integers(0, 999), smooth=st.booleans(), units=st.sampled_from([1e-7, 1.0, 1e8]), mix=st.sampled_from(MIXES)
)
def test_forecasts_add_up_in_any_units_and_coherent_ones_stay(seed, smooth, units, mix):
    base, covariance = random_case(CROSSED, seed)
    result = kalman(base, CROSSED, covariance, smooth=smooth, **mix)
    close(result, CROSSED.aggregate(result[CROSSED.n_upper :]), 1e-12)
    close(kalman(base * units, CROSSED, covariance * units**2, smooth=smooth, **mix) / units, result)
    close(kalman(torch.stack([base, result]), CROSSED, covariance, smooth=smooth, **mix), torch.stack([result] * 2))


def test_only_smoothing_lets_a_later_step_move_an_earlier_one():
    base, covariance = random_case(TREE)
    later = base.clone()
    later[0, -1] += 5
    close(kalman(later, TREE, covariance)[:, :-1], kalman(base, TREE, covariance)[:, :-1])
    assert not kalman(later, TREE, covariance, smooth=True)[0, 0].isclose(
        kalman(base, TREE, covariance, smooth=True)[0, 0]
    )


def test_independent_hierarchies_equal_their_separate_results():
    keys = pd.concat([KEYS.assign(shop="one"), KEYS[:2].assign(shop="two")])
    many = Hierarchy.from_keys(keys, parse_structure("a/b"), "shop")
    base, covariance = random_case(many)
    together = kalman(base, many, covariance)
    for owner, own in enumerate([TREE, Hierarchy.from_keys(KEYS[:2], parse_structure("a/b"))]):
        rows = many.owner == owner
        close(together[rows], kalman(base[rows], own, covariance[rows]))


def test_all_bottom_up_sums_the_bottom_and_top_down_nodes_that_follow_give_way(caplog):
    base, covariance = random_case(TREE)
    close(kalman(base, TREE, covariance, default="bottom_up"), TREE.aggregate(base[3:]))
    with caplog.at_level(logging.WARNING):
        result = kalman(base, TREE, covariance, default="top_down")
    close(result[:3], torch.stack([base[0], base[1], base[0] - base[1]]))
    assert "keep their own forecasts: B" in caplog.text


@pytest.mark.parametrize("kind", ["none", "some", "rank one"])
def test_degenerate_covariances_give_finite_forecasts_that_keep_fixed_nodes(kind):
    base, covariance = random_case(CROSSED)
    covariance = {
        "none": 0 * covariance,
        "some": covariance * (torch.arange(len(base)) % 3 == 0)[:, None, None],
        "rank one": torch.ones_like(covariance),
    }[kind]
    result = kalman(base, CROSSED, covariance, fixed=["total"])
    close(result[0], base[0], 1e-7)
    assert (result - base).abs().max() < 30


def test_gradients_reach_the_forecasts_and_their_covariance():
    base, covariance = random_case(TREE, steps=2)

    def run(base, covariance):
        return Kalman().prepare(TREE, Evidence(step_covariance=covariance + covariance.mT))(base)

    assert torch.autograd.gradcheck(run, (base.requires_grad_(), covariance.requires_grad_()), fast_mode=True)


def test_a_floor_keeps_top_down_nodes():
    base, covariance = random_case(TREE)
    base[3] = -40
    prepared = Kalman(fixed=["total"]).prepare(TREE, Evidence(step_covariance=covariance))
    for result in (
        point_forecast(prepared, TREE, base, True),
        kalman(base, TREE, covariance, fixed=[0], nonnegative=True),
    ):
        assert result.min() == 0
        close(result[0], base[0])


@given(seed=st.integers(0, 999))
def test_the_floor_that_holds_nodes_is_the_constrained_optimum(seed):
    random = np.random.default_rng(seed)
    nodes, variance = np.array([0, 1, 3]), 10 ** random.uniform(-3, 3, 5)
    rows = CROSSED.summing_matrix[nodes].toarray()
    targets = rows @ (random.exponential(size=5) * (random.random(5) < 0.8))
    start = 3 * random.standard_normal(5)
    start += np.linalg.lstsq(rows, targets - rows @ start, rcond=None)[0]
    start_, variance_ = (torch.from_numpy(each)[:, None] for each in (start, variance))
    ours, unmet = floor_holding(CROSSED, start_, variance_, (nodes, 0 * nodes), torch.from_numpy(targets))
    best = np.inf
    for free in np.indices([2] * 5).reshape(5, -1).T:
        weighted = rows * free * variance**0.5
        trial = free * (
            start + variance**0.5 * np.linalg.lstsq(weighted, targets - rows @ (free * start), rcond=None)[0]
        )
        if trial.min() > -1e-9 and np.allclose(rows @ trial, targets, rtol=0, atol=1e-9):
            best = min(best, ((trial - start) ** 2 / variance).sum())
    assert not unmet and ours.min() >= 0
    close(rows @ ours[:, 0].numpy(), targets)
    close(((ours - start_) ** 2 / variance_).sum(), best, 1e-6)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_pin_is_a_top_down_node_of_the_block_system(smooth):
    joint, base, covariance, _ = fitted_models(TREE, False)
    coherent, types = TREE.aggregate(base[3:]), np.zeros(base.shape, dtype=int)
    pins = Pins(np.array([0, 4]), np.array([2, 1]), np.array([25.0, -3.0]), np.zeros(2), "abcd")
    types[pins.node, pins.step], base[pins.node, pins.step] = 1, torch.from_numpy(pins.value)
    ours = Scenario(TREE, coherent, covariance, pins, np.zeros(2), Kalman("bottom_up", smooth=smooth), False)
    close(ours.mean, block_system(joint, TREE, base, types, smooth)[0])


def test_intervals_cover_and_the_filters_own_do_not():
    steps, count = 5, 4000
    keys = pd.DataFrame(np.indices([2, 2, 2]).reshape(3, -1).T, columns=list("abc"))
    hierarchy = Hierarchy.from_keys(keys, parse_structure("a/b/c"))
    generator = torch.Generator().manual_seed(0)

    def shocks(*shape):
        return hierarchy.aggregate(torch.randn(*shape, generator=generator, dtype=torch.float64))

    walk = torch.arange(1.0, steps + 1).double()
    covariance = hierarchy.aggregate(torch.ones(8, 1).double())[..., None] * torch.minimum(walk, walk[:, None])
    evidence, mean = Evidence(shocks(8, 256), step_covariance=covariance), torch.zeros(15, steps).double()
    prepared, actual = Kalman().prepare(hierarchy, evidence), shocks(count, 8, steps).cumsum(2)

    def coverage(low, high):
        return ((actual >= low) & (actual <= high)).double().mean((0, 2))

    assert ((coverage(*quantiles(prepared, hierarchy, mean, evidence, [0.1, 0.9])) - 0.8).abs() < 0.07).all()
    paths = sample_paths(prepared, hierarchy, mean, evidence, 500)
    assert abs(torch.corrcoef(paths[:, 0].T)[3, 4] - 0.8**0.5) < 0.04
    own = prepared.own_errors(count, 0)
    close(own[:, 0].var(0) / covariance[0].diagonal(), [0.25] * steps, 0.03)
    assert coverage(*own.quantile(tensor(0.1, 0.9), 0))[0] < 0.55


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"default": "topdown"}, "Did you mean 'top_down'"),
        ({"types": {"C": "top_down"}}, "no node or level 'C'"),
        ({"types": {"total": ["top_down"]}}, "1 types for 4 steps"),
        ({"types": ["total"]}, "must map"),
        ({"intervals": "own"}, "no reconciler.intervals 'own'"),
        ({"limit": 11}, "12 constraints.*reconciler=mint_shrink"),
    ],
)
def test_bad_options_are_named(options, message):
    base, covariance = random_case(TREE)
    with pytest.raises(HtsdlError, match=message):
        kalman(base, TREE, covariance, **options)


def test_a_bad_covariance_is_refused():
    base, covariance = random_case(TREE)
    for wrong, message in [
        (None, "Pass step_covariance"),
        (-covariance, "'total'"),
        (covariance + 99 * (1 - torch.eye(4)), "semi-definite"),
    ]:
        with pytest.raises(HtsdlError, match=message):
            kalman(base, TREE, wrong)
