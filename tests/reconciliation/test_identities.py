"""Identities with signs and weights, against cvxpy."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import htsdl
from htsdl import Hierarchy
from htsdl.errors import HtsdlError
from htsdl.reconciliation.minimum_trace import ShrunkMinT
from htsdl.reconciliation.protocol import Evidence
from htsdl.reconciliation.reconcile import configured

NAMES = ["gdp", "balance", "spending", "exports", "imports", "net", "tax"]
ACCOUNTS = pd.DataFrame(
    [[1, -1, -1, 0, 0, 0, 0], [0, 1, 0, -1, 1, 0, 0], [0, 0, 2, 0, 0, -2.4, -0.5]], columns=NAMES, dtype=float
)
MIXED = ACCOUNTS[["exports", "imports", "net", "tax", "balance", "gdp", "spending"]]
LINEAR = ["ols", "wls_struct", "wls_var", "mint_sample", "mint_shrink", "mint_robust", "mint_block", "learned"]
both_orders = pytest.mark.parametrize("C", [ACCOUNTS, MIXED], ids=["bottom last", "mixed"])


def nearest(base, C, covariance, more=lambda y: []):
    y = cp.Variable(base.shape)
    miss = np.linalg.inv(np.linalg.cholesky(covariance)) @ (y - base)
    cp.Problem(cp.Minimize(cp.sum_squares(miss)), [np.asarray(C) @ y == 0, *more(y)]).solve("CLARABEL")
    return y.value


def data(nodes=7, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(size=(nodes, 3)), (np.eye(nodes) + 0.3) @ random.normal(size=(nodes, 60)) * 3


@both_orders
@pytest.mark.parametrize("method", LINEAR)
def test_every_projection_is_cvxpys_optimum_under_its_own_covariance(C, method):
    (base, residuals), hierarchy = data(), Hierarchy.from_constraints(C)
    assert list(hierarchy.ids) == list(C.columns)
    ordered = getattr(hierarchy, "ordered", hierarchy)
    order = C.columns.get_indexer(ordered.ids)
    projection = configured(method, {}).prepare(ordered, Evidence(torch.from_numpy(residuals[order])))
    covariance = projection.covariance.dense(ordered).numpy()[np.argsort(order)][:, np.argsort(order)]
    ours = htsdl.reconcile(base, hierarchy, method, residuals=residuals)
    np.testing.assert_allclose(ours, nearest(base, C, covariance), atol=1e-6)


@both_orders
def test_a_given_covariance_fixed_nodes_the_floor_and_the_filter(C):
    (base, residuals), hierarchy = data(), Hierarchy.from_constraints(C)
    base[0], covariance = np.abs(base[0]), np.cov(residuals)
    bottom = C.columns.get_indexer(getattr(hierarchy, "ordered", hierarchy).ids[3:])
    for method, options in (("mint_shrink", {"fixed": [0]}), (ShrunkMinT(fixed=[C.columns[0]]), {})):
        ours = htsdl.reconcile(base, hierarchy, method, covariance=covariance, nonnegative=True, **options)
        expected = nearest(base, C, covariance, lambda y: [y[0] == base[0], y[bottom] >= 0])
        np.testing.assert_allclose(ours, expected, atol=1e-5)
    steps = covariance.diagonal()[:, None, None] * np.eye(3)
    filtered = htsdl.reconcile(base, hierarchy, "kalman", step_covariance=steps)
    np.testing.assert_allclose(filtered, nearest(base, C, np.diag(covariance.diagonal())), atol=1e-6)
    filtered = htsdl.reconcile(base, hierarchy, "kalman", step_covariance=steps, nonnegative=True, fixed=[0])
    assert filtered[bottom].min() == 0 and filtered[0] == pytest.approx(base[0])
    summed = htsdl.reconcile(pd.DataFrame(base, C.columns).iloc[::-1], hierarchy, "bottom_up")
    np.testing.assert_allclose(C @ summed, 0, atol=1e-12)
    np.testing.assert_allclose(summed.iloc[bottom], base[bottom])


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(2, 12))
def test_any_identities_in_any_units_give_the_orthogonal_projection(seed, nodes):
    random = np.random.default_rng(seed)
    C = random.integers(-3, 4, (random.integers(1, nodes), nodes)) * (random.random(nodes) < 0.9)
    C = C * (random.random(C.shape) < 0.5) / 10
    C, units, base = np.vstack([C, 0.7 * C[0] - C[-1] / 3]), 10.0 ** random.integers(-2, 3, nodes), data(nodes, seed)[0]
    C = C[: len(C) - seed % 2]
    hierarchy = Hierarchy.from_constraints(sp.csr_matrix(C / units))
    assert hierarchy.n_bottom == nodes - np.linalg.matrix_rank(C)
    ours = htsdl.reconcile(base * units[:, None], hierarchy, "wls_var", covariance=np.diag(units**2))
    np.testing.assert_allclose(ours / units[:, None], base - np.linalg.pinv(C, 1e-10) @ C @ base, atol=1e-7)


def test_a_large_hierarchy_comes_back_from_its_identities():
    tree = Hierarchy.from_child_counts([8000, [3] * 8000])
    children = sp.csr_matrix((np.ones(8000), (np.zeros(8000), np.arange(1, 8001))), (8001, tree.n_nodes))
    children += sp.hstack(
        [sp.csr_matrix((8001, 8001)), sp.diags(np.sign(np.arange(8001.0))) @ tree.summing_matrix[:8001]]
    )
    again = Hierarchy.from_constraints(sp.eye(8001, tree.n_nodes) - children)
    assert not (again.summing_matrix != tree.summing_matrix).nnz


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: Hierarchy.from_constraints(ACCOUNTS.T), "Only zeros meet"),
        (lambda: Hierarchy.from_constraints([[1, np.nan]]), "NaN"),
        (lambda: Hierarchy.from_constraints([["a", "b"]]), "hold numbers"),
        (lambda: Hierarchy.from_constraints(ACCOUNTS[["gdp", "gdp", "tax"]]), "'gdp' is given more than once"),
        (lambda: htsdl.reconcile(data()[0], Hierarchy.from_constraints(ACCOUNTS), "top_down"), "has weights"),
        (lambda: htsdl.ReconciliationLayer(Hierarchy.from_constraints(MIXED))(torch.ones(7, 1)), "first: exports, net"),
    ],
)
def test_mistakes_are_named(use, message):
    with pytest.raises(HtsdlError, match=message):
        use()
