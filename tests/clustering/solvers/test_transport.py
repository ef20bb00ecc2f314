import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from htsdl.clustering.solvers.measures import MeasureSpace, measures
from htsdl.clustering.solvers.series import Divergence
from htsdl.clustering.solvers.transport import entropic_wasserstein, transport_plans, wasserstein


def problem(seed, sources=5, atoms=4, ties=False):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(rng.integers(1, 30), rng.dirichlet(np.ones(sources)), size=6)
    cost = rng.integers(3, size=(3, sources, atoms)) if ties else rng.uniform(0, 5, (3, sources, atoms))
    return torch.tensor(counts / counts.sum(1, keepdims=True)), torch.tensor(cost, dtype=torch.float64)


def exact(masses, cost):
    return np.array([[ot.emd2(a, ot.unif(each.shape[1]), each) for each in cost.numpy()] for a in masses.numpy()])


@given(st.integers(0, 9999), st.integers(1, 20), st.integers(1, 14), st.booleans())
def test_exact_transport_matches_pot(seed, sources, atoms, ties):
    masses, cost = problem(seed, sources, atoms, ties)
    values = wasserstein(masses, cost)
    np.testing.assert_allclose(values, exact(masses, cost), atol=1e-10)
    labels = torch.arange(6) % 3
    plans = transport_plans(masses, cost, labels)
    assert plans.min() >= 0
    np.testing.assert_allclose(plans.sum(2), masses, atol=1e-10)
    np.testing.assert_allclose(plans.sum(1), 1 / atoms, atol=1e-10)
    np.testing.assert_allclose((plans * cost[labels]).sum((1, 2)), values[torch.arange(6), labels])


def test_batched_sinkhorn_comes_within_a_few_percent():
    masses, cost = problem(0)
    np.testing.assert_allclose(wasserstein(masses, cost, "sinkhorn"), exact(masses, cost), rtol=0.03)


def test_entropic_transport_matches_pot_and_finite_differences():
    masses, cost = problem(1)
    a, b = 0.9 * masses[0] + 0.02, torch.full((4,), 0.25, dtype=torch.float64)
    plan = ot.sinkhorn(a, b, cost[0], 0.7, stopThr=1e-13)
    expected = (plan * cost[0]).sum() + 0.7 * (plan * (plan / a.outer(b)).log()).sum()
    assert float(entropic_wasserstein(a[None], cost, 0.7, 300)[0, 0]) == pytest.approx(float(expected), rel=1e-8)
    inputs = (masses[:2].add(0.1).log().requires_grad_(), cost[:2].clone().requires_grad_())
    assert torch.autograd.gradcheck(lambda odds, c: entropic_wasserstein(odds.softmax(1), c, 1.0, 60), inputs)


@pytest.mark.parametrize("blur", [0.05, 1e-6])
def test_entropic_transport_stays_finite_on_empty_masses_and_little_blur(blur):
    masses, cost = (each.requires_grad_() for each in problem(2))
    values = entropic_wasserstein(masses, cost, blur, 300)
    assert all(each.isfinite().all() for each in (values, *torch.autograd.grad(values.sum(), (masses, cost))))
    assert (values.detach().numpy() <= exact(masses.detach(), cost.detach()) + blur * np.log(4) + 1e-9).all()


def test_a_measure_counts_the_children_in_each_cluster():
    children = torch.eye(3, dtype=torch.float64)[[0, 0, 2, 1, 1]]
    found = measures(children, torch.tensor([0, 0, 0, 1, -1]), 3)
    np.testing.assert_allclose(found, [[2 / 3, 0, 1 / 3], [0, 1, 0], [1 / 3] * 3])


def test_without_warping_the_barycenter_is_that_of_pot():
    support = torch.tensor([[0.0, 0.0], [1.0, 4.0], [5.0, 1.0], [7.0, 6.0]], dtype=torch.float64)
    masses = torch.tensor([[0.5, 0.0, 0.5, 0.0], [0.0, 0.5, 0.0, 0.5], [0.0, 0.5, 0.0, 0.5]], dtype=torch.float64)
    space = MeasureSpace(masses, support, Divergence(band=0), 2, 5, "exact")
    assert sorted(space.weights.tolist()) == [1, 2] and torch.equal(space.masses[space.points], masses)
    start = space.centres_at(space.points[:1])
    found = space.recentre(start, torch.zeros(2, dtype=torch.long))[0]
    expected = ot.lp.free_support_barycenter([support.numpy()] * 3, list(masses.numpy()), start[0].numpy())
    np.testing.assert_allclose(found, expected, atol=1e-5)
