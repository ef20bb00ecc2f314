import numpy as np
import torch

from htsdl.clustering.solvers.membership import memberships


def test_it_is_equation_seven():
    divergences = np.random.default_rng(0).uniform(0.1, 9, (5, 4))
    expected = 1 / ((divergences[:, :, None] / divergences[:, None]) ** (2 / (1.7 - 1))).sum(2)
    np.testing.assert_allclose(memberships(torch.tensor(divergences), 1.7), expected)


def test_a_divergence_of_zero_takes_all_the_weight_with_finite_gradients():
    divergences = torch.tensor([[0, 2, 3], [-1e-7, 1, 1], [0, 0, 0]], dtype=torch.float64, requires_grad=True)
    weights = memberships(divergences, 2.0)
    np.testing.assert_allclose(weights.detach(), [[1, 0, 0], [1, 0, 0], [1 / 3] * 3], atol=1e-12)
    assert torch.autograd.grad(weights[:, 0].sum(), divergences)[0].isfinite().all()
