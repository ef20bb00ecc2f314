import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from htsdl import Hierarchy, reconcile
from htsdl.errors import HtsdlError
from htsdl.hierarchy.temporal import TemporalHierarchies, block_sums
from htsdl.reconciliation.block_shrinkage import BlockMinT
from htsdl.reconciliation.fused.lasso import fused_lasso
from htsdl.reconciliation.fused.sparse_fused import SparseFused
from htsdl.reconciliation.protocol import Evidence
from htsdl.runtime.settings import Runtime


def problem(period, seed=0, cycles=60):
    """A hierarchy, its summing matrix, residuals, their covariance, and base forecasts of three cycles."""
    hierarchy, random = Hierarchy.temporal(period), np.random.default_rng(seed)
    summing = hierarchy.summing_matrix.toarray()
    errors = summing @ random.normal(size=(period, cycles)) + random.normal(size=(len(summing), cycles))
    base = summing @ random.uniform(5, 9, (period, 3)) + 2 * random.normal(size=(len(summing), 3))
    return hierarchy, summing, errors, np.cov(errors) + np.eye(len(summing)), base


def excess(hessian, target, lasso, fusion, found):
    """How far the objective of `found` lies above cvxpy's, relatively. Infinite weights are constraints."""
    x, root, terms, held = cp.Variable(len(target)), np.linalg.cholesky(hessian), [], []
    for penalty, values, scale in ((lasso, x, target), (fusion, cp.diff(x), np.diff(target))):
        terms.append(
            penalty * cp.norm1(cp.multiply(np.divide(1, np.abs(scale), where=scale != 0, out=0 * scale), values))
        )
        if penalty and (scale == 0).any():
            held.append(values[np.flatnonzero(scale == 0)] == 0)
    objective = cp.sum_squares(root.T @ (x - target)) + sum(terms)
    best = cp.Problem(cp.Minimize(objective), held).solve(cp.CLARABEL)
    x.value = found
    assert all(each.violation().max() == 0 for each in held)
    return (objective.value - best) / max(best, 1e-2)


@pytest.mark.parametrize("seed", range(8))
def test_a_path_of_penalties_matches_cvxpy(seed):
    random, size = np.random.default_rng(seed), (2, 7, 12, 48)[seed % 4]
    design, target = random.normal(size=(size + 3, size)).cumsum(1), random.normal(size=size)
    if seed >= 4:
        target = np.repeat(target * (random.random(size) > 0.3), random.integers(1, 3, size))[:size]
    penalties = [(3, 3), (0.3, 1), (0.02, 0.01), (1, 0.1), (0, 0.5), (0.5, 0), (0, 0)]
    given = (
        torch.tensor(design.T @ design)[None],
        torch.tensor(target)[None, None],
        *torch.tensor([penalties]).unbind(2),
    )
    for (lasso, fusion), found in zip(penalties, fused_lasso(*(each.double() for each in given))[0, 0].numpy()):
        assert abs(excess(design.T @ design, target, lasso, fusion, found)) < 1e-6


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 24), st.sampled_from([0, 2, 4]))
def test_no_interval_of_the_solution_can_move_to_advantage(seed, size, decades):
    random = np.random.default_rng(seed)
    design = random.normal(size=(size + 1, size)) * 10 ** random.uniform(0, decades, (size + 1, 1))
    hessian, target = design.T @ design, random.normal(size=size)
    penalties = 10 ** random.uniform(-3, 2 + decades, (2, 1, 5)) * (random.random((2, 1, 5)) > 0.2)
    found = fused_lasso(torch.tensor(hessian)[None], torch.tensor(target)[None, None], *torch.tensor(penalties))
    first, last = np.triu_indices(size)
    moves = 1e-6 * ((np.arange(size) >= first[:, None]) & (np.arange(size) <= last[:, None]))
    for x, (lasso, fusion) in zip(found[0, 0].numpy(), penalties[:, 0].T):
        tried = x + np.concatenate([0 * moves[:1], moves, -moves])
        values = np.square((tried - target) @ design.T).sum(1) + lasso * np.abs(tried / target).sum(1)
        values += fusion * np.abs(np.diff(tried) / np.diff(target)).sum(1)
        assert values[0] <= values.min() * (1 + 1e-10) + 1e-12


def test_reconcile_minimises_the_papers_objective():
    hierarchy, summing, _, covariance, base = problem(12)
    hessian = summing.T @ np.linalg.solve(covariance, summing)
    mint = np.linalg.solve(hessian, summing.T @ np.linalg.solve(covariance, base)) - base[-12:]
    found = reconcile(base, hierarchy, "sparse_fused", covariance=covariance, lasso=0.2, fusion=0.05)
    np.testing.assert_allclose(found, summing @ found[-12:], rtol=1e-12)
    assert 0 < (found == base)[-12:].sum() < 36
    for cycle in range(3):
        assert abs(excess(hessian, mint[:, cycle], 0.2, 0.05, (found - base)[-12:, cycle])) < 1e-6


def test_the_extreme_penalties():
    hierarchy, summing, errors, covariance, base = problem(12)

    def solved(**penalties):
        return reconcile(base, hierarchy, "sparse_fused", covariance=covariance, **penalties)

    np.testing.assert_allclose(solved(lasso=0, fusion=0), reconcile(base, hierarchy, covariance=covariance), rtol=1e-8)
    estimated = reconcile(base, hierarchy, "sparse_fused", residuals=errors, lasso=0, fusion=0)
    np.testing.assert_allclose(estimated, reconcile(base, hierarchy, "mint_block", residuals=errors), rtol=1e-8)
    for huge in (1e12, np.inf):
        assert (solved(lasso=huge)[-12:] == base[-12:]).all()
        moves = (solved(lasso=0, fusion=huge) - base)[-12:]
        assert np.ptp(moves, axis=0).max() < 1e-12 < np.abs(moves).min()
    base = summing @ base[-12:]
    assert (solved(lasso=0.1, fusion=0.1)[-12:] == base[-12:]).all()


def test_units_and_nodes_that_are_never_wrong():
    hierarchy, _, errors, _, base = problem(6)
    errors[[3, 6, 7]], base[3] = 0, base[6] + base[7]
    found = reconcile(base, hierarchy, "sparse_fused", residuals=errors)
    scaled = reconcile(base * 1e9, hierarchy, "sparse_fused", residuals=errors * 1e9)
    np.testing.assert_allclose(scaled, found * 1e9, rtol=1e-5)
    np.testing.assert_allclose(found[6:8], base[6:8], rtol=1e-5)
    assert np.isfinite(reconcile(base, hierarchy, "sparse_fused", residuals=0 * errors)).all()


def test_gradients_match_finite_differences():
    hierarchy, _, _, covariance, base = problem(4)
    for lasso, fusion in ((0.2, 0.2), (0, 0.2), (0.2, 0)):
        options = {"covariance": covariance, "lasso": lasso, "fusion": fusion}
        given = torch.tensor(base[:, :2], requires_grad=True)
        assert torch.autograd.gradcheck(lambda x: reconcile(x, hierarchy, "sparse_fused", **options), given)  # noqa: B023


def test_each_series_chooses_its_own_penalties_and_keeps_them():
    hierarchies, noise = (
        TemporalHierarchies((6, 3, 2, 1), np.array(["fine", "coarse"])),
        torch.Generator().manual_seed(0),
    )
    # The first series' longer spans only add noise to its finest, and the second's are far better than its finest.
    errors = {span: torch.randn(2, 360 // span, generator=noise).double() for span in hierarchies.spans}
    for span in (6, 3, 2):
        errors[span][0] += block_sums(errors[1][0], span)
        errors[span][1] *= 0.02
    errors = hierarchies.join(errors)
    reconciler = SparseFused()
    adjustment = reconciler.fit(hierarchies.hierarchy, Evidence(errors), Runtime())
    before, after = (hierarchies.split(each)[1].square().mean(1) for each in (errors, adjustment(errors)))
    assert after[0] < 1.05 * before[0] and after[1] < 0.6 * before[1]
    kept = hierarchies.split((adjustment(errors) == errors).double())[1].mean(1)
    assert kept[0] > 0.5 > kept[1]
    again = reconciler.prepare(hierarchies.hierarchy, Evidence(errors[:, :20]))
    assert torch.equal(again.penalties, adjustment.penalties)


@pytest.mark.parametrize("within", [0, None])
def test_block_shrinkage_matches_the_dense_formula(within):
    hierarchy, _, errors, _, _ = problem(6, cycles=25)
    sample, same = np.cov(errors, bias=True), hierarchy.level_of[:, None] == hierarchy.level_of
    scores = (errors - errors.mean(1, keepdims=True)) / errors.std(1, ddof=1, keepdims=True)
    variance, correlation = 25**2 / 24**3 * (scores[:, None] * scores).var(2), np.corrcoef(errors)
    between, inside = (
        min(variance[k].sum() / np.square(correlation[k]).sum(), 1) for k in (~same, same ^ np.eye(12, dtype=bool))
    )
    expected = sample * np.where(same, 1 - (0 if within == 0 else min(inside, between)), 1 - between)
    np.fill_diagonal(expected, sample.diagonal())
    found = BlockMinT(within=within).covariance(hierarchy, Evidence(torch.tensor(errors))).dense(hierarchy)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "options", [{"lasso": -1}, {"fusion": np.nan}, {"lasso": "big"}, {"validation": 0}, {"within": 2}]
)
def test_bad_options_are_named(options):
    with pytest.raises(HtsdlError, match=next(iter(options))):
        SparseFused(**options)
