"""The main configurations on a pretend GPU, which refuses what CUDA would and counts what it is asked to do."""

import pytest
import torch

import htsdl
from htsdl.data.simulated.arma import simulate_arma
from htsdl.runtime.placement import accelerated
from pretend_gpu import pretend_cuda

SMALL = {"n_clusters": 2, "min_nodes": 4, "max_iter": 1}
NETWORK = {"hidden_size": 4, "context": 6, "batch_size": 4, "validation": 4, "refit": False}


@pytest.fixture(scope="module")
def panel():
    return simulate_arma(members=1, lengths=(30, 32))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x: x + torch.ones(3), "same device"),
        (lambda x: x + x.to("cuda:1"), "same device"),
        (lambda x: x.numpy(), "numpy"),
        (lambda x: x.normal_(generator=torch.Generator()), "generator"),
        (lambda x: x.long() @ x.long(), "no CUDA kernel"),
    ],
)
def test_the_pretend_device_refuses_what_cuda_does(mistake, message):
    with pretend_cuda(strict=True), pytest.raises(RuntimeError, match=message):
        mistake(torch.ones(3, device="cuda"))


def test_the_pretend_device_counts_launches_and_reads():
    with pretend_cuda(strict=True) as log:
        assert (torch.ones(4).cuda().view(2, 2) * torch.tensor(2.0)).sum().item() == 8
    assert [log.totals()[name] for name in ("launches", "syncs", "uploads")] == [2, 1, 1]


def test_only_large_float32_sweeps_leave_the_cpu():
    x = torch.randn(40, 30, generator=torch.Generator().manual_seed(0))
    for series, leaves in ((x, True), (x[:2], False), (x.double(), False)):
        with pretend_cuda(strict=True) as log, accelerated(torch.device("cuda", 0)):
            found = htsdl.pairwise_divergence(series, series)
            assert found.is_cpu and bool(log.triton) == leaves
        assert torch.equal(found, htsdl.pairwise_divergence(series, series))


def test_the_default_job_asks_little_of_a_gpu_and_gives_the_cpus_result():
    example = htsdl.example().until(120)
    expected = htsdl.Pipeline(7, trainer="cpu").fit(example).predict()
    with pretend_cuda(strict=True) as log:
        found = htsdl.Pipeline(7).fit(example).predict()
    counts = log.totals()
    assert 0 < counts["triton"] <= counts["launches"] <= 10_000 and counts["syncs"] <= 500
    assert counts["largest_float64"] < example.values.numel()
    assert torch.equal(found.clustering[-1].labels, expected.clustering[-1].labels)
    torch.testing.assert_close(found.mean, expected.mean)


@pytest.mark.parametrize(
    "parts",
    [
        {"forecaster": {"name": "deepar", **NETWORK}, "clusterer": {"name": "two_level", **SMALL}},
        {"forecaster": {"name": "lstnet", **NETWORK}, "clusterer": "none", "reconciler": "learned"},
        {"clusterer": {"name": "differentiable", **SMALL}, "reconciler": "kalman"},
        {"forecaster": "boosted", "adapter": "finetune"},
        {"clusterer": {"name": "dtcr", "hidden": [2], **SMALL}},
        {"forecaster": {"name": "deepar", **NETWORK}, "end_to_end": "crps"},
    ],
    ids=["deepar", "lstnet", "differentiable", "best", "dtcr", "end_to_end"],
)
def test_networks_train_on_the_gpu_and_their_model_forecasts_without_one(panel, parts, tmp_path):
    parts = {"forecaster": "naive", "adapter": "mix", "clusterer": {"name": "multilevel", **SMALL}} | parts
    with pretend_cuda(strict=True) as log:
        model = htsdl.Pipeline(2, trainer={"name": "gpu", "max_steps": 2}, **parts).fit(panel)
        mean = model.predict(panel).mean
        assert mean.is_cpu
        model.save(tmp_path / "model")
    assert log.launches.total() > 100
    torch.testing.assert_close(htsdl.load(tmp_path / "model").predict().mean, mean, rtol=1e-4, atol=1e-4)
