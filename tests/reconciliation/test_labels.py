import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from htsdl import Hierarchy, HtsdlError, reconcile

NAMES = ["total", "a", "b", "c"]
TREE = Hierarchy.from_summing_matrix(pd.DataFrame(np.vstack([np.ones(3), np.eye(3)]), NAMES, NAMES[1:]))
orders = st.permutations(NAMES)


def test_the_total_is_found_by_its_label():
    base = pd.DataFrame({"May": [3, 5, 1, 9]}, ["a", "b", "c", "total"])
    for each in (base, base.rename_axis("unique_id").reset_index()):
        assert reconcile(each, TREE, "top_down")["May"].to_dict() == pytest.approx({"total": 9, "a": 3, "b": 5, "c": 1})


@given(orders, orders, orders, st.integers(0, 99))
def test_the_order_of_labelled_rows_does_not_matter(first, second, third, seed):
    rng = np.random.default_rng(seed)
    base, past = (pd.DataFrame(rng.uniform(1, 9, (4, length)), NAMES) for length in (2, 12))
    covariance = past.T.cov()
    for method, name, table, shuffled, options in [
        ("mint_shrink", "residuals", past, past.loc[second], {}),
        ("top_down", "history", past, past.loc[second], {"proportions": "average_proportions"}),
        ("mint_sample", "covariance", covariance, covariance.loc[second, third], {}),
        ("mint_sample", "covariance", covariance, covariance.loc[third, third].reset_index(drop=True), {}),
    ]:
        expected = reconcile(base.to_numpy(), TREE, method, **{name: table.to_numpy()}, **options)
        np.testing.assert_allclose(reconcile(base.loc[first], TREE, method, **{name: shuffled}, **options), expected)


def test_other_labels_are_refused_and_a_frame_without_any_goes_by_position():
    values = np.arange(16.0).reshape(4, 4)
    np.testing.assert_array_equal(reconcile(pd.DataFrame(values), TREE, "ols"), reconcile(values, TREE, "ols"))
    for frame, message in [
        (pd.DataFrame(values, ["sum", "a", "b", "c"]), r"\['sum'\] are unknown, and \['total'\] are missing"),
        (pd.DataFrame(values, ["total", "a", "a", "c"]), "repeated"),
        (pd.DataFrame(values, columns=NAMES), "transpose"),
    ]:
        with pytest.raises(HtsdlError, match=message):
            reconcile(frame, TREE, "ols")
        with pytest.raises(HtsdlError, match=message):
            reconcile(values, TREE, "wls_var", residuals=frame)
