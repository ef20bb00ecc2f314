import numpy as np
import pytest
import torch

from htsdl import Hierarchy, HtsdlError, reconcile
from htsdl.reconciliation.protocol import Evidence
from htsdl.reconciliation.sampling.samples import sample_paths
from htsdl.reconciliation.top_down import PROPORTIONS, MiddleOut, TopDown


@pytest.mark.parametrize("proportions", PROPORTIONS)
@pytest.mark.parametrize("middle", [False, True])
def test_matches_hierarchicalforecast(cases, proportions, middle):
    from hierarchicalforecast import methods

    hierarchy = cases.tree(3, 4)
    base, history = (
        cases.problem(hierarchy)[0] + 5,
        hierarchy.summing_matrix @ np.random.default_rng(1).random((12, 30)),
    )
    tags = {level.name: np.arange(level.start, level.stop) for level in hierarchy.levels}
    peer = methods.MiddleOut("region", proportions) if middle else methods.TopDown(proportions)
    expected = peer.fit_predict(S=hierarchy.summing_matrix.toarray(), y_hat=base, tags=tags, y_insample=history)["mean"]
    ours = reconcile(base, hierarchy, "middle_out" if middle else "top_down", history=history, proportions=proportions)
    np.testing.assert_allclose(ours, expected, rtol=1e-6)


@pytest.mark.parametrize("proportions", PROPORTIONS)
def test_zero_sums_give_equal_shares(proportions):
    hierarchy = Hierarchy.from_child_counts([3])
    base, history = np.array([[6.0], [0.1], [0.2], [-0.3]]), np.zeros((4, 5))
    result = reconcile(base, hierarchy, "top_down", history=history, proportions=proportions)
    np.testing.assert_allclose(result[:, 0], [6, 2, 2, 2])


@pytest.mark.parametrize("proportions", PROPORTIONS[1:])
def test_zero_totals_and_holes_are_skipped_and_a_window_follows_drift(proportions):
    hierarchy = Hierarchy.from_child_counts([2])
    history = hierarchy.summing_matrix @ np.array([[9, 9, 1, 0, np.nan, 1], [1, 1, 3, 0, 3, 3]])
    result = reconcile(np.full((3, 1), 8.0), hierarchy, "top_down", history=history, proportions=proportions, window=4)
    np.testing.assert_allclose(result[:, 0], [8, 2, 6])


@pytest.mark.parametrize("method", ["top_down", "middle_out"])
def test_a_crossed_structure_asks_for_a_path_that_then_works(cases, method):
    hierarchy = cases.crossed()
    base = cases.problem(hierarchy)[0]
    with pytest.raises(HtsdlError, match=r"reconciler\.path=\[") as caught:
        reconcile(base, hierarchy, method)
    path = str(caught.value).split("path=[")[1].split("]")[0].split(",")
    result = reconcile(base, hierarchy, method, path=path)
    cases.coherent(result, hierarchy)
    kept = hierarchy.select(0 if method == "top_down" else path[0])
    np.testing.assert_allclose(result[kept], base[kept])
    with pytest.raises(HtsdlError, match="do not nest"):
        reconcile(base, hierarchy, method, path=["region", "item"])


@pytest.mark.parametrize("level", range(6))
def test_middle_out_at_any_level_of_a_crossed_structure(cases, level):
    hierarchy = cases.crossed()
    base = cases.problem(hierarchy)[0]
    result = reconcile(base, hierarchy, "middle_out", level=level, path=[])
    np.testing.assert_allclose(result[hierarchy.select(level)], base[hierarchy.select(level)])


def test_uneven_depth_and_many_hierarchies(cases):
    uneven = Hierarchy.from_parents({"A": "T", "b": "T", "a1": "A", "a2": "A"})
    base = np.array([[100.0], [30], [10], [1], [2]])
    np.testing.assert_allclose(reconcile(base, uneven, "top_down")[:, 0], [100, 75, 25, 25, 50])
    np.testing.assert_allclose(reconcile(base, uneven, "middle_out")[:, 0], [40, 30, 10, 10, 20])
    many = cases.many()
    base = np.stack([cases.problem(many, seed=seed)[0] for seed in range(2)])
    np.testing.assert_allclose(reconcile(base, many, "top_down")[:, :6], base[:, :6])
    assert reconcile(base - 15, many, "top_down", nonnegative=True).min() == 0


@pytest.mark.parametrize("reconciler", [TopDown(), TopDown("average_proportions"), MiddleOut()])
def test_samples_keep_the_uncertainty_of_the_shares(cases, reconciler):
    hierarchy = cases.tree(2, 8)
    base, residuals = map(torch.tensor, cases.problem(hierarchy, 200))
    evidence = Evidence(residuals, base.abs())
    paths = sample_paths(reconciler.prepare(hierarchy, evidence), hierarchy, base, evidence, 1000)
    cases.coherent(paths, hierarchy)
    np.testing.assert_allclose(paths.std(0).mean(1), residuals.std(1), rtol=0.25)


def test_bad_options_are_explained(cases):
    base = np.ones((9, 1))
    with pytest.raises(HtsdlError, match="needs the history"):
        reconcile(base, cases.tree(), "top_down", proportions="average_proportions")
    with pytest.raises(HtsdlError, match="no reconciler.proportions"):
        reconcile(base, cases.tree(), "top_down", proportions="tdfp")
    with pytest.raises(HtsdlError, match="Did you mean 'region'"):
        reconcile(base, cases.tree(), "middle_out", level="regions")
