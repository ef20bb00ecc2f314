import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

from htsdl import Hierarchy, HtsdlError
from htsdl.hierarchy.formula import parse_structure

KEY = st.sampled_from(["a", "b", "a/b", "*", "total", "a\\", "\\/"])


@given(st.lists(st.tuples(KEY, KEY, KEY), min_size=1, max_size=12, unique=True), st.booleans())
def test_each_node_sums_the_series_that_share_its_keys(keys, per):
    bottom = pd.DataFrame(sorted(keys), columns=["x", "y", "z"])
    hierarchy = Hierarchy.from_keys(bottom, parse_structure("y*z" if per else "x/y*z"), "x" if per else None)
    nodes = hierarchy.nodes.astype(object).to_numpy()[:, None]
    np.testing.assert_array_equal(
        hierarchy.summing_matrix.toarray(), (pd.isna(nodes) | (nodes == bottom.to_numpy())).all(2)
    )
    for level in hierarchy.levels:
        assert len(level) == len({tuple(row[key] for key in level.keys) for _, row in bottom.iterrows()})
    assert len(set(hierarchy.ids)) == hierarchy.n_nodes
    assert hierarchy.owner.max() + 1 == (bottom.x.nunique() if per else 1)


def test_relations_between_levels():
    bottom = pd.DataFrame([(s[0], s, d) for s in ("a1", "a2", "b1") for d in "xy"], columns=["state", "store", "dept"])
    hierarchy = Hierarchy.from_keys(bottom, parse_structure("state/store*dept"))
    state, dept, store, state_dept = map(hierarchy.level_index, ("state", "dept", "state/store", "state/dept"))
    assert hierarchy.ancestors(dept).tolist() == [0, 1] * 3
    assert hierarchy.parents(store, state).tolist() == [0, 0, 1]
    assert hierarchy.parents(store, dept) is None
    assert (hierarchy.child_level(state), hierarchy.child_level(5)) == (state_dept, None)
    assert list(hierarchy.ids[hierarchy.levels[state_dept].nodes]) == ["a/*/x", "a/*/y", "b/*/x", "b/*/y"]


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor, sp.coo_matrix])
def test_from_a_summing_matrix(kind):
    summing = np.vstack([[1, 1, 1], [1, 1, 0], [0, 0, 1], np.eye(3)])
    hierarchy = Hierarchy.from_summing_matrix(kind(summing))
    np.testing.assert_array_equal(hierarchy.summing_matrix.toarray(), summing)
    assert [len(level) for level in hierarchy.levels] == [1, 2, 3]


@pytest.mark.parametrize("summing", [np.ones((3, 2)), np.ones((1, 2)), np.vstack([[np.nan, 1], np.eye(2)])])
def test_a_bad_summing_matrix(summing):
    with pytest.raises(HtsdlError, match="summing matrix"):
        Hierarchy.from_summing_matrix(summing)


def test_temporal():
    sums = Hierarchy.temporal(6).aggregate(torch.arange(6.0)[:, None])
    assert sums[:, 0].tolist() == [15, 3, 12, 1, 5, 9, 0, 1, 2, 3, 4, 5]
    with pytest.raises(HtsdlError, match="does not divide"):
        Hierarchy.temporal(6, [4])
