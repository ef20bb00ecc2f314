"""Many small hierarchies are solved one at a time. That must be the sparse solution, and the dense formula's."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from htsdl import Hierarchy, reconcile
from htsdl.hierarchy.formula import parse_structure
from htsdl.reconciliation.linalg import small_owners
from htsdl.reconciliation.linalg.covariance import Covariance
from htsdl.reconciliation.linalg.projection import Projection


def owners(rng, structure):
    keys = pd.DataFrame(rng.integers(0, [5, 3, 4], (25, 3)), columns=["who", "a", "b"]).drop_duplicates()
    return Hierarchy.from_keys(keys.astype(str), parse_structure(structure), per="who")


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from(["a/b", "a*b"]), st.integers(0, 9))
def test_the_gain_is_the_dense_formula(cases, seed, structure, rank):
    hierarchy = owners(rng := np.random.default_rng(seed), structure)
    size, base = rng.lognormal(0, 1, (hierarchy.n_nodes, 1)), rng.normal(size=(hierarchy.n_nodes, 3))
    factor = torch.tensor(size * rng.normal(size=(hierarchy.n_nodes, rank))) if rank else None
    projection = Projection(hierarchy, covariance := Covariance(torch.tensor(size[:, 0] ** 2), factor))
    assert projection._gain is not None
    expected = cases.dense(base, hierarchy, covariance.dense(hierarchy).numpy())
    np.testing.assert_allclose(projection(torch.tensor(base)), expected, atol=1e-7)


@pytest.mark.parametrize("method", ["wls_var", "mint_shrink", "mint_sample", "mint_robust"])
def test_holes_and_dead_series_give_what_the_sparse_path_gives(method, monkeypatch):
    hierarchy = owners(rng := np.random.default_rng(0), "a/b")
    bottom = torch.tensor(rng.normal(size=(hierarchy.n_bottom, 30)) * (np.arange(hierarchy.n_bottom)[:, None] % 5 > 0))
    residuals = hierarchy.aggregate(bottom).numpy() * rng.normal(1, 0.3, (hierarchy.n_nodes, 30))
    residuals[hierarchy.owner == 1, :12], residuals[-2, 5:] = np.nan, np.nan
    base = hierarchy.aggregate(bottom[:, :2]).numpy() * rng.normal(1, 0.1, (hierarchy.n_nodes, 2))
    found = reconcile(base, hierarchy, method, residuals=residuals)
    monkeypatch.setattr(small_owners, "_MOST_NODES", 0)
    np.testing.assert_allclose(found, reconcile(base, hierarchy, method, residuals=residuals), atol=1e-6)
    assert np.abs(found - base).max() > 0.01
