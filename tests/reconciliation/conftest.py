from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from htsdl.hierarchy.formula import parse_structure
from htsdl.hierarchy.hierarchy import Hierarchy


def crossed(regions=2, stores=2, items=3):
    keys = pd.MultiIndex.from_product(map(range, (regions, stores, items)), names=["region", "store", "item"])
    return Hierarchy.from_keys(keys.to_frame(index=False).astype(str), parse_structure("region/store*item"))


def tree(regions=2, stores=3):
    keys = pd.MultiIndex.from_product(map(range, (regions, stores)), names=["region", "store"])
    return Hierarchy.from_keys(keys.to_frame(index=False).astype(str), parse_structure("region/store"))


def many(sizes=(1, 2, 5, 6, 6, 40)):
    rows = [(f"o{owner}", str(k // 3), str(k)) for owner, size in enumerate(sizes) for k in range(size)]
    return Hierarchy.from_keys(pd.DataFrame(rows, columns=["who", "a", "b"]), parse_structure("a/b"), per="who")


def problem(hierarchy, dates=60, steps=4, seed=0, level=20.0):
    """Base forecasts, and residuals that nearly add up and share a common shock, as real ones do."""
    rng = np.random.default_rng(seed)
    S = hierarchy.summing_matrix
    size = np.sqrt(S @ np.ones(S.shape[1]))[:, None]
    shocks = rng.normal(size=(S.shape[1], dates)) * rng.uniform(0.5, 2, (S.shape[1], 1)) + rng.normal(size=dates) / 2
    residuals = S @ shocks + size * rng.normal(0.1, 0.7, (S.shape[0], dates))
    base = S @ rng.uniform(0, level, (S.shape[1], steps)) + size * rng.normal(size=(S.shape[0], steps))
    return base, residuals


def dense(base, hierarchy, W):
    S = hierarchy.summing_matrix.toarray()
    weighted = np.linalg.solve(W, S)
    return S @ np.linalg.solve(S.T @ weighted, weighted.T @ base)


def shrunk(residuals):
    """R's hts: the shrunk covariance of uncentred residuals, pair by pair."""
    n = residuals.shape[1]
    V = residuals @ residuals.T / n
    x = residuals / np.sqrt(np.diag(V))[:, None]
    products = x[:, None] * x
    off = ~np.eye(len(V), dtype=bool)
    if not off.any():
        return V
    intensity = np.clip((products.var(2, ddof=1) / n)[off].sum() / (products.mean(2) ** 2)[off].sum(), 0, 1)
    return np.where(off, (1 - intensity) * V, V)


def assert_coherent(values, hierarchy):
    values = np.asarray(values)
    assert np.isfinite(values).all()
    summed = hierarchy.summing_matrix.toarray() @ values[..., hierarchy.n_upper :, :]
    np.testing.assert_allclose(values, summed, rtol=1e-10, atol=1e-12 * np.abs(values).max())


@pytest.fixture(scope="session")
def cases():
    return SimpleNamespace(
        crossed=crossed, tree=tree, many=many, problem=problem, dense=dense, shrunk=shrunk, coherent=assert_coherent
    )
