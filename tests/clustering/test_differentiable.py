import numpy as np
import pandas as pd
import pytest
import torch

from htsdl.clustering.differentiable import Differentiable, NodeBatches, Objective
from htsdl.clustering.multilevel import Multilevel
from htsdl.clustering.soft_clustering import SoftClustering, SoftClusters
from htsdl.runtime.settings import Runtime


def objective(clustering):
    return sum(level.objective[-1][-1] for level in clustering)


@pytest.fixture(scope="module")
def fitted(planted):
    panel, clusterer = (
        planted(length=24, noise=1.0, structure="aisle*item"),
        Multilevel(n_clusters=3, barycenter_steps=5),
    )
    return panel, clusterer, clusterer.fit(panel, Runtime())


def test_when_sharp_the_layer_is_the_fitted_clusterer(fitted):
    panel, clusterer, clustering = fitted
    layer, nodes = SoftClustering.of(clusterer, blur=0.01, measure_fuzziness=1.0001), clusterer.nodes(panel)
    levels = layer(nodes)
    assert layer.objective(nodes, levels, spread=False).item() == pytest.approx(objective(clustering), rel=0.01)
    for level, clusters in enumerate(clustering):
        np.testing.assert_allclose(levels[level].memberships.detach(), clusters.memberships, atol=1e-9)


def test_gradients_reach_every_barycenter_atom_and_series_under_autocast(fitted):
    panel, clusterer, _ = fitted
    layer, nodes = SoftClustering.of(clusterer), clusterer.nodes(panel)
    for weight in layer.parameters():
        weight.data += 0.1 * torch.randn(weight.shape, generator=torch.Generator().manual_seed(0))
    inputs = [each.series.values.requires_grad_() for each in nodes]
    with torch.autocast("cpu", torch.bfloat16):
        loss = layer.objective(nodes, layer(nodes))
    assert all(
        each.isfinite().all() and each.any() for each in torch.autograd.grad(loss, [*layer.parameters(), *inputs])
    )


def test_gradients_match_finite_differences():
    generator = torch.Generator().manual_seed(0)
    shapes = (4, 4), (2, 4), (2, 2, 4)
    inputs = [torch.randn(shape, generator=generator, dtype=torch.float64, requires_grad=True) for shape in shapes]
    bottom, top = SoftClusters(inputs[1], measure_fuzziness=2.0), SoftClusters(inputs[1], inputs[2], blur=5.0)

    def loss(series, means, atoms):
        below = torch.func.functional_call(bottom, {"barycenters": means}, series)
        masses = below.shares.reshape(2, 2, 2).mean(1)
        above = torch.func.functional_call(top, {"atoms": atoms}, (series.reshape(2, 2, 4).sum(1), masses, means))
        return below.cost.mean() + above.cost.mean()

    assert torch.autograd.gradcheck(loss, inputs, atol=1e-4)


def test_batches_average_to_the_whole_objective(planted):
    panel, clusterer = planted(shops=31, length=12), Multilevel()
    clusterer.fit(panel, Runtime())
    layer, nodes = SoftClustering.of(clusterer), clusterer.nodes(panel)
    samples = [torch.arange(len(each.series)) for each in nodes]
    examples = NodeBatches(nodes, samples, 32, np.random.default_rng(0))
    losses = [Objective(layer).loss(examples[part])["loss"] for part in torch.arange(len(examples)).split(25)]
    assert torch.cat(losses).mean().item() == pytest.approx(layer.objective(nodes, layer(nodes)).item())


def test_training_from_seeds_comes_within_two_percent_of_algorithm_one(fitted, tmp_path):
    panel, _, clustering = fitted
    clusterer = Differentiable(n_clusters=3, steps=60, batch_size=64)
    assert objective(clusterer.fit(panel, Runtime(workdir=str(tmp_path)))) <= 1.02 * objective(clustering)
    assert clusterer.history_[-1][1] < 0.8 * clusterer.history_[0][1]
    assert list(tmp_path.rglob("*.ckpt"))
    assert any("objective_level_0" in pd.read_csv(log).to_csv() for log in tmp_path.rglob("*.csv"))
