import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from htsdl import Hierarchy, HtsdlError

FIGURE_1 = np.vstack([[1, 1, 1, 1, 1], [1, 1, 1, 0, 0], [0, 0, 0, 1, 1], np.eye(5)])
PARENTS = {"A": "total", "B": "total", "AA": "A", "AB": "A", "AC": "A", "BA": "B", "BB": "B"}


@pytest.mark.parametrize(
    "hierarchy",
    [
        Hierarchy.from_child_counts([2, [3, 2]]),
        Hierarchy.from_names(["A10", "A11", "A20", "B10", "B30"], [1, 2]),
        Hierarchy.from_groups([[1, 1, 1, 2, 2]]),
        Hierarchy.from_parents(PARENTS),
        Hierarchy.from_summing_matrix(FIGURE_1),
    ],
)
def test_every_notation_gives_the_papers_first_figure(hierarchy):
    np.testing.assert_array_equal(hierarchy.summing_matrix.toarray(), FIGURE_1)
    assert [len(level) for level in hierarchy.levels] == [1, 2, 5]
    assert len(set(hierarchy.ids)) == 8
    assert hierarchy.select([0, 2]).tolist() == [0, 3, 4, 5, 6, 7]


def test_child_counts_keep_their_order_past_nine():
    summing = Hierarchy.from_child_counts([12, list(range(1, 13))]).summing_matrix
    assert np.diff(summing.indptr)[1:13].tolist() == list(range(1, 13))


def test_crossed_names_and_groups_agree():
    named = Hierarchy.from_names(["NSWf", "NSWm", "VICf", "VICm"], [[3], [1]])
    grouped = Hierarchy.from_groups({"state": ["NSW", "NSW", "VIC", "VIC"], "sex": list("fmfm")})
    assert (named.summing_matrix != grouped.summing_matrix).nnz == 0
    assert list(named.ids) == list(grouped.ids)
    assert list(grouped.ids[grouped.select(sex="f")]) == ["*/f", "NSW/f", "VIC/f"]
    assert list(grouped.ids[grouped.select("state/sex", state=["VIC"])]) == ["VIC/f", "VIC/m"]


@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=25), st.randoms())
def test_parent_tables_of_any_depth_and_order(draws, random):
    parent = {node + 1: draw % (node + 1) for node, draw in enumerate(draws)}
    rows = [(0, None), *parent.items()]
    random.shuffle(rows)
    hierarchy = Hierarchy.from_parents(pd.DataFrame(rows, columns=["id", "up"]), "id", "up")
    nodes = [int(name) for name in hierarchy.ids]
    for column, leaf in zip(hierarchy.summing_matrix.toarray().T, nodes[hierarchy.n_upper :]):
        lineage = [leaf]
        while lineage[-1]:
            lineage.append(parent[lineage[-1]])
        assert leaf not in parent.values()
        assert {nodes[row] for row in np.flatnonzero(column)} == set(lineage)


def test_a_frame_names_its_nodes():
    frame = pd.DataFrame({"unique_id": ["total", "x/a", "x/b"], "x/a": [1, 1, 0], "x/b": [1, 0, 1]})
    hierarchy = Hierarchy.from_summing_matrix(frame)
    assert list(hierarchy.ids) == ["total", "x/a", "x/b"]
    assert hierarchy.node_indices(["x/b", 0, "level_1"]).tolist() == [2, 0, 1, 2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Hierarchy.from_child_counts([2, [3]]), "Level 1 has 2 nodes"),
        (lambda: Hierarchy.from_child_counts([2, [3, 0]]), "positive whole"),
        (lambda: Hierarchy.from_names(["A1", "A22"], [1, 1]), "'A22' has 3"),
        (lambda: Hierarchy.from_names(["A1", "A1"], [1, 1]), "more than once"),
        (lambda: Hierarchy.from_groups([[1, 2], [1]]), "one label for each"),
        (lambda: Hierarchy.from_groups([[1, None]]), "nulls"),
        (lambda: Hierarchy.from_parents({"a": "b", "b": "a", "c": "r"}), "circle"),
        (
            lambda: Hierarchy.from_parents(pd.DataFrame({"child": ["a", "a"], "parent": ["b", "c"]})),
            "different parents",
        ),
        (lambda: Hierarchy.from_parents(pd.DataFrame({"id": ["a"], "parent": ["b"]})), "no column 'child'"),
        (lambda: Hierarchy.from_summing_matrix(FIGURE_1[::-1]), "identity"),
        (lambda: Hierarchy.from_summing_matrix([["a"]]), "numbers"),
        (lambda: Hierarchy.from_parents(PARENTS).select(node="AD"), "No node has"),
        (lambda: Hierarchy.from_parents(PARENTS).node_indices([True]), "no node True"),
    ],
)
def test_bad_descriptions_are_explained(make, message):
    with pytest.raises(HtsdlError, match=message):
        make()
