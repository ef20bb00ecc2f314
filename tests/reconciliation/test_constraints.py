import logging

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from htsdl import HtsdlError, reconcile
from htsdl.reconciliation.linalg.nonnegative import NonNegative
from htsdl.reconciliation.minimum_trace import OLS
from htsdl.reconciliation.protocol import Evidence
from htsdl.reconciliation.reconcile import configured
from htsdl.reconciliation.sampling.samples import point_forecast, sample_paths

PROJECTIONS = ["ols", "wls_struct", "wls_var", "mint_shrink", "mint_sample", "mint_robust"]


def whitening(method, hierarchy, residuals):
    W = configured(method, {}).covariance(hierarchy, Evidence(torch.tensor(residuals))).dense(hierarchy).numpy()
    return np.linalg.inv(np.linalg.cholesky(W))


@pytest.mark.parametrize("method", PROJECTIONS)
@pytest.mark.parametrize("many", [False, True])
def test_nonnegative_is_the_constrained_optimum(cases, method, many):
    hierarchy = cases.many() if many else cases.crossed(2, 3, 8)
    base, residuals = cases.problem(hierarchy, 150, level=3)
    S = hierarchy.summing_matrix.toarray()
    base -= S.sum(1, keepdims=True)
    root = whitening(method, hierarchy, residuals)
    expected = S @ np.stack([nnls(root @ S, root @ column)[0] for column in base.T], 1)
    for units in (1.0, 1e-7, 1e8):
        result = reconcile(base * units, hierarchy, method, residuals=residuals * units, nonnegative=True) / units
        np.testing.assert_allclose(result, expected, atol=1e-7)
        assert result.min() == 0


@pytest.mark.parametrize("method", PROJECTIONS)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_fixed_nodes_match_cvxpy(cases, method, nonnegative):
    import cvxpy as cp

    hierarchy, fixed = cases.crossed(), [0, 3, 20]
    base, residuals = cases.problem(hierarchy, level=2, steps=3)
    base[fixed] = [[6], [1], [0.5]]
    S, bottom = hierarchy.summing_matrix.toarray(), cp.Variable((hierarchy.n_bottom, 3))
    loss = cp.sum_squares(whitening(method, hierarchy, residuals) @ (S @ bottom - base))
    constraints = [S[fixed] @ bottom == base[fixed], *[bottom >= 0] * nonnegative]
    cp.Problem(cp.Minimize(loss), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    result = reconcile(base, hierarchy, method, residuals=residuals, fixed=fixed, nonnegative=nonnegative)
    np.testing.assert_allclose(result, S @ bottom.value, atol=1e-6)
    np.testing.assert_allclose(result[fixed], base[fixed], rtol=1e-9)


@pytest.mark.parametrize("method", PROJECTIONS)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_redundant_fixed_nodes_work_and_contradictory_ones_are_named(cases, method, nonnegative):
    hierarchy = cases.crossed(3, 2, 90) if method == "wls_var" else cases.crossed()
    base, residuals = cases.problem(hierarchy)
    options = {"residuals": residuals, "nonnegative": nonnegative, "fixed": ["total", "region", "item"]}
    regions, items = hierarchy.select("region"), hierarchy.select("item")
    base[0] = base[regions].sum(0)
    base[items] *= base[0] / base[items].sum(0)
    result = reconcile(base, hierarchy, method, **options)
    np.testing.assert_allclose(result[: items[-1] + 1], base[: items[-1] + 1], rtol=1e-9)
    base[0] *= 1.001
    with pytest.raises(HtsdlError, match="contradict each other.*'total'"):
        reconcile(base, hierarchy, method, **options)


@pytest.mark.parametrize("method", PROJECTIONS)
def test_fixed_nodes_at_the_edge_of_what_is_feasible(cases, method):
    hierarchy = cases.tree()
    base, residuals = cases.problem(hierarchy)
    base[1] = 0.0
    result = reconcile(base, hierarchy, method, residuals=residuals, fixed=[1], nonnegative=True)
    np.testing.assert_allclose(result[[1, 3, 4, 5]], 0, atol=1e-7)
    base[1], base[3] = 5.0, 6.0
    for fixed in ([1, 3], [8]):
        base[8] = -1.0
        with pytest.raises(HtsdlError, match="no room for non-negative"):
            reconcile(base, hierarchy, method, residuals=residuals, fixed=fixed, nonnegative=True)


def test_a_fixed_parent_moves_children_that_never_erred(cases):
    hierarchy = cases.tree()
    base, residuals = cases.problem(hierarchy)
    residuals[3:6] = 0.0
    result = reconcile(base, hierarchy, "mint_shrink", residuals=residuals, fixed=[1])
    np.testing.assert_allclose(result[1], base[1])


@pytest.mark.parametrize("method", ["wls_var", "mint_shrink"])
def test_a_negative_series_that_never_erred_is_lifted(cases, method, caplog):
    hierarchy = cases.tree()
    base, residuals = cases.problem(hierarchy, level=1)
    base[3], residuals[3] = -2.0, 0.0
    result = reconcile(base, hierarchy, method, residuals=residuals, nonnegative=True)
    base[3] = 0.0
    np.testing.assert_allclose(
        result, reconcile(base, hierarchy, method, residuals=residuals, nonnegative=True), atol=1e-6
    )
    assert not caplog.text


def test_feasible_input_is_skipped_and_a_time_limit_is_reported(cases, caplog):
    hierarchy = cases.crossed()
    base, projection = torch.tensor(cases.problem(hierarchy, level=1)[0]), OLS().prepare(hierarchy, Evidence())
    solver, lifted = NonNegative(projection), base + hierarchy.aggregate(torch.full((12, 1), 50.0))
    assert torch.equal(solver(lifted), projection(lifted)) and solver.convergence.iterations == 0
    solver(base)
    assert solver.convergence.converged and solver.convergence.iterations > 0
    hurried = NonNegative(projection, max_seconds=-1.0)
    with caplog.at_level(logging.WARNING):
        result = hurried(base)
    assert not hurried.convergence.converged and "short of the optimum" in caplog.text
    assert result.min() >= 0
    cases.coherent(result, hierarchy)


@pytest.mark.parametrize("exact", [False, True])
def test_samples_are_nonnegative_too(cases, exact):
    hierarchy = cases.crossed()
    base, residuals = map(torch.tensor, cases.problem(hierarchy, level=2))
    evidence = Evidence(residuals)
    paths = sample_paths(OLS(nonnegative=True).prepare(hierarchy, evidence), hierarchy, base, evidence, 50, exact=exact)
    assert paths.min() == 0
    cases.coherent(paths, hierarchy)


def test_the_floor_leaves_fixed_nodes_alone(cases):
    hierarchy = cases.tree()
    base = torch.tensor(cases.problem(hierarchy)[0]).index_fill(0, torch.tensor(4), -30.0)
    result = point_forecast(OLS(fixed=["total"]).prepare(hierarchy, Evidence()), hierarchy, base, floor=True)
    assert result.min() == 0
    np.testing.assert_allclose(result[0], base[0])
