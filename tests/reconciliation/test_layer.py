import copy

import numpy as np
import pytest
import torch

from htsdl import HtsdlError, ReconciliationLayer, reconcile
from htsdl.forecasting.protocol import PastForecasts
from htsdl.reconciliation.inspection import fitted_values, matrices
from htsdl.reconciliation.learned import Learned
from htsdl.reconciliation.minimum_trace import OLS, VarianceWLS
from htsdl.reconciliation.protocol import Evidence
from htsdl.reconciliation.top_down import TopDown
from htsdl.runtime.settings import Runtime
from htsdl.saving.codec import Encoder, decode


@pytest.mark.parametrize("options", [{}, {"fixed": [1, 7]}, {"nonnegative": True}, {"nonnegative": True, "fixed": [0]}])
def test_gradients_reach_forecasts_and_weights(cases, options):
    hierarchy = cases.tree()
    base = torch.tensor(cases.problem(hierarchy, steps=2, level=3)[0]).index_fill(0, torch.tensor(4), -4.0)
    layer = ReconciliationLayer(hierarchy, **options)
    weights = torch.linspace(-1, 1, 9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(layer, (base.requires_grad_(), weights), eps=1e-3, atol=1e-5, fast_mode=True)


def test_the_sparse_path_is_batched_differentiable_and_can_be_copied(cases):
    hierarchy = cases.crossed(3, 2, 90)
    base = torch.tensor(np.stack([cases.problem(hierarchy, steps=2, seed=seed)[0] for seed in range(3)]))
    layer = ReconciliationLayer(hierarchy)
    torch.testing.assert_close(layer(base), reconcile(base, hierarchy, "wls_struct"))
    torch.testing.assert_close(copy.deepcopy(layer)(base), layer(base))
    assert torch.autograd.gradcheck(layer, (base.requires_grad_(), layer.log_variance), eps=1e-4, fast_mode=True)


def test_a_network_trains_through_the_layer_under_autocast(cases):
    hierarchy, generator = cases.tree(), torch.Generator().manual_seed(0)
    truth = hierarchy.aggregate(torch.randn(64, 6, 2, generator=generator))
    noisy = truth + torch.randn(truth.shape, generator=generator) * torch.tensor([9.0] + [0.5] * 8)[:, None]
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), ReconciliationLayer(hierarchy))
    torch.nn.init.eye_(network[0].weight), torch.nn.init.zeros_(network[0].bias)
    optimiser, losses = torch.optim.Adam(network.parameters(), 0.1), []
    for _ in range(40):
        with torch.autocast("cpu", torch.bfloat16):
            output = network(noisy)
        optimiser.zero_grad()
        losses.append((output - truth).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 4 and network[1].log_variance.argmax() == 0
    torch.testing.assert_close(output[:, 0], output[:, 3:].sum(1))
    with pytest.raises(HtsdlError, match="shape"):
        network[1](truth[:, :5])


def test_learned_weights_distrust_the_level_that_fails_validation(cases):
    hierarchy, generator = cases.tree(), torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    history, noise = hierarchy.aggregate(normal(6, 60)), torch.tensor([1.0, 8, 8, *[1] * 6])[:, None]
    past = PastForecasts(tuple(range(20, 56, 3)), torch.zeros(12, 9, 4))
    past = PastForecasts(past.origins, past.actuals(history) + noise * normal(12, 9, 4))
    evidence, learned, fresh = Evidence(normal(9, 60), history, past=past), Learned(), noise * normal(9, 500)
    trained = learned.fit(hierarchy, evidence, Runtime())(fresh)
    assert trained.std() < 0.5 * VarianceWLS().prepare(hierarchy, evidence)(fresh).std()
    assert max(learned.levels_, key=learned.levels_.get) == "region"
    encoder = Encoder()
    reloaded = decode(encoder(learned), encoder.arrays)
    torch.testing.assert_close(reloaded.prepare(hierarchy, Evidence(evidence.residuals))(fresh), trained)
    larger = cases.tree(3, 3)
    base, residuals = cases.problem(larger)
    cases.coherent(reconcile(base, larger, reloaded, residuals=residuals), larger)


def test_learned_is_unit_free_and_survives_holes_and_constants(cases):
    hierarchy = cases.many()
    base, residuals = cases.problem(hierarchy)
    residuals[-1], residuals[-2], residuals[-3, :40] = 0.0, np.nan, np.nan
    result = reconcile(base, hierarchy, "learned", residuals=residuals, steps=5)
    cases.coherent(result, hierarchy)
    rescaled = reconcile(base * 1e6, hierarchy, "learned", residuals=residuals * 1e6, steps=5)
    np.testing.assert_allclose(rescaled / 1e6, result, atol=1e-5)


def test_matrices_and_fitted_values(cases):
    hierarchy = cases.tree()
    S, projection = hierarchy.summing_matrix.toarray(), OLS().prepare(hierarchy, Evidence())
    P, SP = matrices(projection, hierarchy)
    np.testing.assert_allclose(P, np.linalg.pinv(S), atol=1e-10)
    assert list(SP.index) == list(SP.columns) == list(hierarchy.ids)
    with pytest.raises(HtsdlError, match="not one matrix"):
        matrices(TopDown().prepare(hierarchy, Evidence()), hierarchy)
    history, residuals = map(torch.tensor, cases.problem(hierarchy, dates=5, steps=8))
    residuals[4, 0] = torch.nan
    fitted = fitted_values(projection, history, residuals)
    np.testing.assert_allclose(fitted[:, 1:], SP.to_numpy() @ (history[:, 4:] - residuals[:, 1:]).numpy())
    assert fitted.isnan().nonzero().tolist() == [[4, 0]]
