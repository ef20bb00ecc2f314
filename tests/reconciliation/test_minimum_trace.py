import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

from htsdl import Hierarchy, HtsdlError, reconcile
from htsdl.reconciliation.linalg.covariance import Covariance
from htsdl.reconciliation.linalg.projection import Projection
from htsdl.reconciliation.minimum_trace import ShrunkMinT
from htsdl.reconciliation.protocol import Evidence
from htsdl.reconciliation.robust import RobustMinT

PROJECTIONS = ["ols", "wls_struct", "wls_var", "mint_shrink", "mint_sample"]
EVERY_PROJECTION = [*PROJECTIONS, "mint_robust"]


@pytest.mark.parametrize("method", PROJECTIONS)
@pytest.mark.parametrize("shape", [(2, 2, 3), (3, 4, 5)])
def test_matches_hierarchicalforecast(cases, method, shape):
    from hierarchicalforecast.methods import MinTrace

    hierarchy = cases.crossed(*shape)
    base, residuals = cases.problem(hierarchy, dates=150 if method == "mint_sample" else 40)
    peer = MinTrace("mint_cov" if method == "mint_sample" else method).fit_predict(
        S=hierarchy.summing_matrix.toarray(), y_hat=base, y_insample=residuals, y_hat_insample=0 * residuals
    )
    np.testing.assert_allclose(reconcile(base, hierarchy, method, residuals=residuals), peer["mean"], rtol=1e-6)


@pytest.mark.parametrize(("shape", "dates"), [((2, 2, 3), 200), ((2, 2, 3), 8), ((3, 2, 90), 12)])
def test_uncentred_shrinkage_is_that_of_hts(cases, shape, dates):
    hierarchy = cases.crossed(*shape)
    base, residuals = cases.problem(hierarchy, dates)
    ours = reconcile(base, hierarchy, "mint_shrink", residuals=residuals, centre=False)
    np.testing.assert_allclose(ours, cases.dense(base, hierarchy, cases.shrunk(residuals)), atol=1e-7)


def test_the_two_conventions_agree_on_residuals_of_zero_mean(cases):
    hierarchy = cases.crossed()
    base, residuals = cases.problem(hierarchy)
    residuals -= residuals.mean(1, keepdims=True)
    results = [reconcile(base, hierarchy, "mint_shrink", residuals=residuals, centre=c) for c in (True, False)]
    np.testing.assert_allclose(*results, rtol=1e-10)


@pytest.mark.parametrize("dates", [6, 50])
def test_each_owner_is_reconciled_as_if_alone(cases, dates):
    hierarchy = cases.many()
    base, residuals = cases.problem(hierarchy, dates)
    residuals[hierarchy.owner == 3, :2] = np.nan
    units = 10.0 ** (5 * hierarchy.owner[:, None] - 12)
    together = reconcile(base * units, hierarchy, "mint_shrink", residuals=residuals * units, centre=False) / units
    for owner in range(6):
        own = hierarchy.owner == owner
        alone = Hierarchy.from_summing_matrix(hierarchy.summing_matrix[own][:, own[hierarchy.n_upper :]])
        W = cases.shrunk(residuals[own, 2 * (owner == 3) :])
        np.testing.assert_allclose(together[own], cases.dense(base[own], alone, W), atol=1e-8)


def test_a_worked_example_of_three_nodes():
    hierarchy = Hierarchy.from_summing_matrix(np.array([[1, 1], [1, 0], [0, 1]]))
    SP = reconcile(np.eye(3), hierarchy, "wls_var", covariance=np.diag([2.0, 1, 1]))
    np.testing.assert_allclose(SP, np.array([[2, 2, 2], [1, 3, -1], [1, -1, 3]]) / 4, atol=1e-10)


def test_dense_sparse_and_low_rank_parts_combine(cases):
    hierarchy = cases.crossed()
    base, residuals = cases.problem(hierarchy, dates=5)
    band = sp.diags([0.3, 1.0, 0.3], [-1, 0, 1], shape=(len(base), len(base)))
    for matrix in (band, band.toarray()):
        covariance = Covariance(torch.ones(len(base)).double(), torch.tensor(residuals), matrix)
        expected = cases.dense(base, hierarchy, np.eye(len(base)) + band.toarray() + residuals @ residuals.T)
        np.testing.assert_allclose(Projection(hierarchy, covariance)(torch.tensor(base)), expected, atol=1e-8)
        W = covariance.dense(hierarchy)
        np.testing.assert_allclose(reconcile(base, hierarchy, "mint_sample", covariance=W), expected, atol=1e-7)


@pytest.mark.parametrize("method", [*EVERY_PROJECTION, "bottom_up"])
def test_shared_properties(cases, method):
    @given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.integers(1, 40), st.integers(-9, 9))
    def check(seed, stores, items, dates, power):
        hierarchy = cases.crossed(2, stores, items)
        base, residuals = cases.problem(hierarchy, dates, seed=seed)
        result = reconcile(base, hierarchy, method, residuals=residuals)
        cases.coherent(result, hierarchy)
        np.testing.assert_allclose(reconcile(result, hierarchy, method, residuals=residuals), result, atol=1e-7)
        rescaled = reconcile(base * 10.0**power, hierarchy, method, residuals=residuals * 10.0**power)
        np.testing.assert_allclose(rescaled / 10.0**power, result, atol=1e-3 if method == "mint_sample" else 1e-7)

    check()


@pytest.mark.parametrize("method", ["wls_var", "mint_shrink", "mint_sample", "mint_robust"])
def test_a_series_without_errors_keeps_its_forecast(cases, method):
    hierarchy = cases.tree()
    base, residuals = cases.problem(hierarchy)
    base[-1], residuals[-2:] = 0.0, 0.0
    result = reconcile(base, hierarchy, method, residuals=residuals)
    cases.coherent(result, hierarchy)
    np.testing.assert_allclose(result[-2:], base[-2:], atol=1e-9)
    silent = reconcile(base, hierarchy, method, residuals=0 * residuals)
    np.testing.assert_allclose(silent, reconcile(base, hierarchy, "ols"))


@pytest.mark.parametrize("method", ["mint_shrink", "mint_sample"])
def test_duplicate_nodes_work_although_the_covariance_is_singular(cases, method):
    plain = cases.tree()
    base, residuals = cases.problem(plain)
    rows = [0, 0, 1, 2, 8, *range(3, 9)]
    doubled = Hierarchy.from_summing_matrix(plain.summing_matrix[rows])
    result = reconcile(base[rows], doubled, method, residuals=residuals[rows])
    cases.coherent(result, doubled)
    if method == "mint_sample":
        np.testing.assert_allclose(result, reconcile(base, plain, method, residuals=residuals)[rows], atol=1e-5)


@pytest.mark.parametrize("method", EVERY_PROJECTION)
@pytest.mark.parametrize("S", [[[1]], [[1], [1], [1]], [[1, 0], [0, 1]], [[1, 1, 1], [1, 1, 0], *np.eye(3)]])
def test_single_leaves_flat_and_uneven_hierarchies(cases, method, S):
    hierarchy = Hierarchy.from_summing_matrix(np.array(S))
    base, residuals = cases.problem(hierarchy)
    for nonnegative in (False, True):
        result = reconcile(base - 10, hierarchy, method, residuals=residuals, nonnegative=nonnegative)
        cases.coherent(result, hierarchy)


def test_variances_use_each_series_own_count(cases):
    hierarchy = cases.tree()
    base, residuals = cases.problem(hierarchy)
    residuals[4, :50] = residuals[7, ::2] = np.nan
    expected = cases.dense(base, hierarchy, np.diag(np.nanmean(residuals**2, 1)))
    np.testing.assert_allclose(reconcile(base, hierarchy, "wls_var", residuals=residuals), expected)
    diagonal = reconcile(base, hierarchy, "mint_shrink", residuals=residuals, centre=False, intensity=1)
    np.testing.assert_allclose(diagonal, expected)
    residuals[5] = np.nan
    result = reconcile(base, hierarchy, "mint_shrink", residuals=residuals)
    cases.coherent(result, hierarchy)
    assert np.abs(result - base)[5].min() > 1e-4


@pytest.mark.parametrize("method", ["mint_shrink", "mint_sample", "mint_robust", "mint_block"])
@pytest.mark.parametrize(("count", "size"), [(60, 1e-14), (3, 1e-4)])
def test_a_nearly_exact_branch_that_does_not_add_up_disturbs_no_other(cases, method, count, size):
    hierarchy, branch = cases.tree(), [2, 6, 7, 8]
    base, residuals = cases.problem(hierarchy)
    residuals[branch] *= size
    residuals[branch, : 60 - count] = np.nan
    assert np.abs(reconcile(base, hierarchy, method, residuals=residuals) - base).max() < 15


def test_the_default_keeps_a_gap_of_a_thousand_deviations_to_itself(cases):
    hierarchy = cases.tree()
    base, residuals = cases.problem(hierarchy)
    method = RobustMinT()
    W = method.covariance(hierarchy, Evidence(torch.tensor(residuals))).dense(hierarchy).numpy()
    np.testing.assert_allclose(reconcile(base, hierarchy, method, residuals=residuals), cases.dense(base, hierarchy, W))
    residuals[[2, 6, 7, 8]] *= 3e-4
    assert np.abs(reconcile(base, hierarchy, "mint_shrink", residuals=residuals) - base).max() > 100
    assert np.abs(reconcile(base, hierarchy, method, residuals=residuals) - base).max() < 10


def test_huge_totals_add_up(cases):
    hierarchy = cases.crossed(3, 4, 5)
    base, residuals = cases.problem(hierarchy)
    result = reconcile(base * 1e7 + 0.01, hierarchy, "mint_shrink", residuals=residuals * 1e7)
    np.testing.assert_allclose(result[0], result[hierarchy.n_upper :].sum(0), rtol=1e-14)


def test_kind_shape_and_gradients_are_kept(cases):
    hierarchy = cases.many((2, 3, 3))
    base, residuals = cases.problem(hierarchy, steps=2)
    batch = np.stack([base, 2 * base, 3 * base]).astype(np.float32)[None]
    result = reconcile(batch, hierarchy, ShrunkMinT(), residuals=residuals)
    assert (type(result), result.dtype, result.shape) == (np.ndarray, np.float32, batch.shape)
    np.testing.assert_allclose(result[0, 1], 2 * reconcile(base, hierarchy, residuals=residuals), atol=1e-4)
    leaf = torch.tensor(base, requires_grad=True)
    assert torch.autograd.gradcheck(lambda y: reconcile(y, hierarchy, residuals=residuals), leaf, fast_mode=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "mint_shrunk"}, "Did you mean 'mint_shrink'"),
        ({"residuals": None}, "no residuals"),
        ({"residuals": np.ones((5, 9))}, r"residuals has shape \(5, 9\)"),
        ({"residuals": np.full((9, 3), np.nan)}, "no finite value"),
        ({"base": np.ones(9)}, r"\[..., node, step\]"),
        ({"base": np.full((9, 1), np.nan)}, "total"),
        ({"base": [["a"]] * 9}, "numbers"),
        ({"hierarchy": np.eye(9)}, "from_summing_matrix"),
        ({"covariance": np.tril(np.ones((9, 9)))}, "not symmetric"),
        ({"covariance": 2 * np.eye(9) - 1}, "positive semi-definite"),
        ({"fixed": [9]}, "no node 9"),
        ({"lasso": 1.0}, "no option 'lasso'"),
        ({"intensity": 2}, "from 0 to 1"),
        ({"window": 0}, "window"),
    ],
)
def test_bad_input_is_explained(cases, change, message):
    base, residuals = cases.problem(cases.tree())
    with pytest.raises(HtsdlError, match=message):
        reconcile(**{"base": base, "hierarchy": cases.tree(), "residuals": residuals} | change)
