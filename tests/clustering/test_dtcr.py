import numpy as np
import pytest
import torch

from htsdl.clustering.dtcr import DTCR, Autoencoder, _dilated, shuffled
from htsdl.clustering.solvers.series import Series
from htsdl.metrics.agreement import agreement_by_level
from htsdl.runtime.settings import Runtime
from htsdl.training.train import seeded


def test_a_fake_series_moves_about_a_fifth_of_its_own_points():
    values = torch.arange(200.0).repeat(20, 1)
    with seeded(0):
        fake = shuffled(Series(values, torch.full((20,), 150)))
    assert torch.equal(fake.sort(1).values, values) and torch.equal(fake[:, 150:], values[:, 150:])
    assert (fake != values)[:, :150].float().mean() == pytest.approx(0.2, abs=0.03)


def test_a_dilated_layer_runs_over_every_fourth_step():
    with seeded(0), torch.no_grad():
        layer, states = torch.nn.GRU(2, 3, batch_first=True), torch.randn(2, 10, 2)
        np.testing.assert_allclose(_dilated(layer, states, 4)[:, 1::4], layer(states[:, 1::4])[0], atol=1e-6)


def test_padding_does_not_reach_the_code_and_the_kmeans_loss_is_the_spectral_one():
    with seeded(0), torch.no_grad():
        network, values, lengths = Autoencoder((4, 3), 0.1, [2]), torch.randn(9, 12), torch.full((9,), 7)
        codes = network.encode(Series.whole(values[:, :7]))
        np.testing.assert_allclose(network.encode(Series(values, lengths)), codes, atol=1e-6)
        loss = network.loss((values, lengths, torch.zeros(9, dtype=torch.long)))["kmeans"].sum()
    assert float(loss) == pytest.approx(np.linalg.eigvalsh(codes @ codes.T)[:-2].sum(), rel=1e-3)


def test_it_learns_and_finds_planted_clusters(planted):
    panel, clusterer = planted(length=12, noise=0.2), DTCR(n_clusters=3, hidden=(12, 6), steps=60, learning_rate=0.01)
    clustering = clusterer.fit(panel, Runtime())
    assert clusterer.history_[-1][1] < 0.7 * clusterer.history_[0][1]
    assert agreement_by_level(panel, [level.labels for level in clustering], "kind")["ari"].min() > 0.9
