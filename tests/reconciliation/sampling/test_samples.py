import numpy as np
import pytest
import torch

from htsdl import Hierarchy, HtsdlError
from htsdl.reconciliation.minimum_trace import OLS
from htsdl.reconciliation.protocol import Evidence
from htsdl.reconciliation.reconcile import configured
from htsdl.reconciliation.sampling.censoring import censored_normal
from htsdl.reconciliation.sampling.samples import point_forecast, quantiles, sample_paths

METHODS = ["bottom_up", "ols", "wls_struct", "wls_var", "mint_shrink", "none"]


def random_walks(cases, hierarchy, steps=3, level=1000.0):
    """Evidence from 250 dates, and 600 fresh error paths from the same law, accumulating over the steps."""
    base, errors = map(torch.tensor, cases.problem(hierarchy, 250 + 600 * steps, steps, level=level))
    errors -= errors.mean(1, keepdim=True)
    residuals, fresh = errors[:, :250], errors[:, 250:].unflatten(1, (600, steps)).cumsum(2).transpose(0, 1)
    lags = torch.arange(1, steps + 1)
    covariance = residuals.var(1)[:, None, None] * torch.minimum(lags, lags[:, None])
    return base, Evidence(residuals, history=base.abs(), step_covariance=covariance), fresh


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["gaussian", "bootstrap"])
def test_intervals_cover_at_every_level(cases, method, kind):
    hierarchy = cases.crossed()
    base, evidence, fresh = random_walks(cases, hierarchy)
    reconciliation = configured(method, {}).prepare(hierarchy, evidence)
    lower, upper = quantiles(reconciliation, hierarchy, base, evidence, [0.1, 0.9], kind=kind)
    truth = reconciliation(base) + reconciliation(fresh)
    inside = ((lower <= truth) & (truth <= upper)).double()
    for level in hierarchy.levels:
        assert 0.73 < inside[:, level.nodes].mean() < 0.87, level.name


@pytest.mark.parametrize("method", METHODS)
def test_exact_quantiles_are_those_of_the_paths(cases, method):
    hierarchy = cases.crossed()
    base, evidence, _ = random_walks(cases, hierarchy)
    reconciliation = configured(method, {}).prepare(hierarchy, evidence)
    paths = sample_paths(reconciliation, hierarchy, base, evidence, 4000)
    exact = quantiles(reconciliation, hierarchy, base, evidence, [0.1, 0.5, 0.9])
    assert ((paths.quantile(base.new_tensor([0.1, 0.5, 0.9]), 0) - exact).abs() < 0.12 * paths.std(0)).all()
    assert np.corrcoef(paths[:, 0, 0], paths[:, 0, 2])[0, 1] == pytest.approx(3**-0.5, abs=0.05)
    if method != "none":
        cases.coherent(paths, hierarchy)


def test_past_the_budget_variances_are_interpolated_closely(cases, monkeypatch):
    hierarchy = cases.crossed()
    base, residuals = map(torch.tensor, cases.problem(hierarchy, steps=12))
    steps, growth = torch.arange(12), torch.linspace(0, 1, len(base))[:, None]
    evidence = Evidence(
        residuals, deviation=residuals.std(1, keepdim=True) * (1 + growth * steps).sqrt() * (2 + steps.sin())
    )
    arguments = configured("mint_shrink", {}).prepare(hierarchy, evidence), hierarchy, 0 * base, evidence, [0.9]
    exact = quantiles(*arguments)
    monkeypatch.setattr("htsdl.reconciliation.sampling.samples._EXACT_VALUES", 0)
    rough = quantiles(*arguments)
    assert not torch.allclose(rough, exact)
    np.testing.assert_allclose(rough, exact, rtol=0.08)
    np.testing.assert_allclose(rough[..., [0, -1]], exact[..., [0, -1]])


def test_any_map_gets_quantiles_within_the_memory_budget(cases):
    hierarchy = cases.tree()
    base, evidence, _ = random_walks(cases, hierarchy)
    projection, seen = configured("ols", {}).prepare(hierarchy, evidence), []

    def opaque(values):
        seen.append(values[..., 0, 0].numel())
        return projection(values)

    sampled = quantiles(opaque, hierarchy, base, evidence, [0.1, 0.9], count=10**6, memory=4 * base.numel() * 3000)
    exact = quantiles(projection, hierarchy, base, evidence, [0.1, 0.9])
    assert max(seen) == 3000
    assert ((sampled - exact).abs() < 0.06 * (exact[1] - exact[0])).all()


@pytest.mark.parametrize("kind", ["gaussian", "bootstrap"])
def test_the_floor_does_not_lift_the_total(cases, kind):
    hierarchy = cases.tree(4, 50)
    base, evidence, _ = random_walks(cases, hierarchy, level=1.0)
    reconciliation = configured("wls_var", {}).prepare(hierarchy, evidence)
    paths = sample_paths(reconciliation, hierarchy, base, evidence, 1000, kind=kind, floor=True)
    point = point_forecast(reconciliation, hierarchy, base, floor=True)
    cases.coherent(paths, hierarchy)
    assert paths.min() == 0
    np.testing.assert_allclose(paths[:, 0].mean(0), point[0], rtol=0.12)
    levels = quantiles(reconciliation, hierarchy, base, evidence, [0.05, 0.3, 0.5, 0.95], kind=kind, floor=True)
    assert levels.min() == 0 and (levels.diff(dim=0) >= 0).all()
    assert (levels[0, 0] < point[0]).all() and (point[0] < levels[-1, 0]).all()


def test_the_censored_normal_has_the_moments_asked_for():
    mean, deviation = torch.tensor([[0.2, 1, 3, 50, 0, 4], [1, 1, 1, 1, 1, 0]], dtype=torch.float64)
    location, scale = censored_normal(mean, deviation)
    draws = (location + scale * torch.special.ndtri((torch.arange(10**5).double() + 0.5) / 10**5)[:, None]).clamp(min=0)
    np.testing.assert_allclose(draws.mean(0), mean, atol=1e-3)
    np.testing.assert_allclose(draws.std(0), [1, 1, 1, 1, 0, 0], atol=2e-3)


def test_the_bootstrap_takes_one_block_of_dates_for_all_nodes(cases):
    hierarchy = cases.tree()
    base, residuals = map(torch.tensor, cases.problem(hierarchy, dates=12, steps=3))
    residuals -= residuals.mean(1, keepdim=True)
    evidence = Evidence(residuals)
    paths = sample_paths(
        configured("none", {}).prepare(hierarchy, evidence), hierarchy, base, evidence, 30, 1, "bootstrap"
    )
    blocks = torch.stack([residuals.roll(-start, 1)[:, :3] for start in range(12)])
    assert ((paths - base)[:, None] - blocks).abs().amax((2, 3)).amin(1).max() < 1e-9


@pytest.mark.parametrize("kind", ["gaussian", "bootstrap"])
def test_holes_constants_and_new_series(cases, kind):
    hierarchy = cases.tree()
    base, residuals = map(torch.tensor, cases.problem(hierarchy, dates=100))
    residuals[3, :70], residuals[4], residuals[5] = torch.nan, torch.nan, 0.0
    deviation = torch.ones_like(base).index_fill(0, torch.tensor(5), 0.0)
    evidence = Evidence(residuals, deviation=deviation)
    arguments = configured("bottom_up", {}).prepare(hierarchy, evidence), hierarchy, base, evidence, 2000
    paths = sample_paths(*arguments, kind=kind)
    np.testing.assert_allclose(paths.std(0)[3:], deviation[3:], atol=0.1)
    assert torch.equal(paths, sample_paths(*arguments, kind=kind))
    assert not torch.equal(paths, sample_paths(*arguments, kind=kind, seed=1))


def test_without_residuals_the_levels_are_not_taken_as_independent(cases):
    hierarchy = cases.crossed()
    deviation = hierarchy.aggregate(torch.ones(hierarchy.n_bottom, 1).double()).sqrt()
    evidence = Evidence(deviation=deviation)
    reconciliation = configured("wls_struct", {}).prepare(hierarchy, evidence)
    upper = quantiles(reconciliation, hierarchy, 0 * deviation, evidence, [0.8413])
    np.testing.assert_allclose(upper[0], deviation, rtol=0.1)
    with pytest.raises(HtsdlError, match="need residuals"):
        quantiles(reconciliation, hierarchy, deviation, Evidence(), [0.5])


def test_floored_bootstrap_paths_of_rare_sales_average_to_the_mean():
    tree = Hierarchy.from_child_counts([100])
    history = tree.aggregate(torch.from_numpy(np.random.default_rng(0).poisson(0.3, (100, 365))).double())
    mean = history.mean(1, keepdim=True)
    evidence = Evidence(history - mean)
    paths = sample_paths(OLS().prepare(tree, evidence), tree, mean, evidence, 1000, kind="bootstrap", floor=True)
    torch.testing.assert_close(paths.mean(0), mean, rtol=1e-3, atol=0)
