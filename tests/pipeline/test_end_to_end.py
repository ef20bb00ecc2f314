from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import htsdl
from htsdl.adapting.cluster_means import cluster_means
from htsdl.clustering.multilevel import Multilevel
from htsdl.errors import HtsdlError
from htsdl.forecasting.gate import Gate
from htsdl.forecasting.neural.deepar import DeepAR
from htsdl.forecasting.neural.lstnet import LSTNet
from htsdl.pipeline import end_to_end
from htsdl.pipeline.chain import Chain, normal_crps
from htsdl.pipeline.end_to_end import EndToEnd
from htsdl.runtime.settings import Runtime, Trainer


def sales(depts="wxyz", untidy=False):
    index = pd.MultiIndex.from_product([list("ABC"), list(depts), pd.date_range("2024-01-01", periods=83)])
    table = index.to_frame(index=False, name=["store", "dept", "ds"])
    rng = np.random.default_rng(0)
    table["promotion"] = (rng.random(len(table)) < 0.2).astype(float)
    busy = (table["ds"].dt.dayofweek > 4) == (table["dept"] < "y")
    table["y"] = rng.normal(20 + 10 * busy + 8 * table["promotion"], 1.5)
    if untidy:
        table.loc[(table["store"] == "B") & (table["dept"] == "w"), "y"] = 0.0
        table.loc[100:110, "y"] = np.nan
        table = table.iloc[40:].copy()
    table.loc[table["ds"] > "2024-03-20", "y"] = np.nan
    return htsdl.read(table, "store/dept", "ds", "y", covariates={"promotion": "mean"})


def stages(kind=DeepAR):
    return {"clusterer": Multilevel(n_clusters=2, min_nodes=10), "forecaster": kind(hidden_size=8, context=7)}


def pipeline(steps, precision="32-true", **options):
    options = stages() | {"end_to_end": EndToEnd(hidden_size=8, learning_rate=0.02)} | options
    return htsdl.Pipeline(3, trainer=Trainer("cpu", 1, precision, steps), **options)


def chain_of(panel, kind=DeepAR):
    return EndToEnd(hidden_size=8).chain(panel, 3, **stages(kind), runtime=Runtime(trainer=Trainer("cpu", max_steps=2)))


@pytest.mark.parametrize("kind", [DeepAR, LSTNet])
def test_the_coherent_score_alone_has_gradients_for_every_stage(kind):
    chain = chain_of(sales(untidy=True), kind).eval()
    origins = torch.tensor([20, 45])
    chain.loss(origins)["crps"].sum().backward()
    assert all(weight.grad.isfinite().all() for weight in chain.parameters() if weight.grad is not None)
    barycenters = chain.clusters.at(2).barycenters
    recurrent = chain.network.model.rnn if kind is DeepAR else chain.network.recurrent
    for weight in (barycenters, recurrent.weight_hh_l0, chain.adapter.highway, chain.level_weights):
        assert weight.grad.abs().sum() > 0
    # The reconciliation weights follow the deviations without a gradient, so only the means' path is compared.
    (gradient,) = torch.autograd.grad(chain([45])[0].base_mean.sum(), barycenters)
    with torch.no_grad():
        ends = []
        for move in (0.02, -0.04):
            barycenters += move * gradient / gradient.norm()
            ends.append(chain([45])[0].base_mean.sum())
    assert float(ends[0] - ends[1]) / 0.04 == pytest.approx(float(gradient.norm()), rel=0.1)


def test_an_example_is_coherent_and_sees_nothing_after_its_origin():
    panel = sales(untidy=True)
    chain = chain_of(panel).eval()
    other = replace(panel, bottom=torch.cat([panel.bottom[:, :50], 3 * panel.bottom[:, 50:].flip(0)], 1))
    twin = Chain(other, chain.clusterer, chain.forecaster, chain.members.layout, 8, "crps", 0.5, 0.1).eval()
    twin.load_state_dict(chain.state_dict())
    (result,) = chain([50])
    # The last two fields are what the forecasts are scored against.
    torch.testing.assert_close(twin([50])[0][:-2], result[:-2])
    torch.testing.assert_close(panel.hierarchy.aggregate(result.mean[4:]), result.mean, rtol=1e-9, atol=1e-9)


def test_training_lowers_held_out_loss_and_the_model_saves_and_predicts(tmp_path, monkeypatch):
    monkeypatch.setattr(Gate, "shares", lambda self, explained, energy: torch.full_like(energy[0], 0.5))
    model = pipeline(25).fit(sales())
    (_, first), *_, (_, last) = model.end_to_end.validation_
    assert last < 0.7 * first
    assert any(model.reconciler.levels_.values())
    model.save(tmp_path / "model")
    loaded = htsdl.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict().to_frame([0.1, 0.9]), model.predict().to_frame([0.1, 0.9]))
    with pytest.raises(HtsdlError, match="covariates .'promotion'."):
        loaded.predict(replace(sales(), covariates={"price": sales().covariates["promotion"]}))
    newer = loaded.predict(sales("vwxyz").until(77))
    assert (newer.mean - sales("vwxyz").values[:, 77:])[4:].abs().mean() < 3


def test_a_chain_that_has_earned_nothing_leaves_the_default():
    model = pipeline(1).fit(sales())
    assert not any(model.adapter.shares_.values())
    default = htsdl.Pipeline(3, clusterer=stages()["clusterer"]).fit(sales())
    torch.testing.assert_close(model.predict().mean, default.predict().mean, rtol=5e-3, atol=0)


def test_the_stages_repeat_the_trained_network_and_a_second_run_resumes(tmp_path, monkeypatch):
    panel, trained, loss = sales(untidy=True), [], Chain.loss
    monkeypatch.setattr(Chain, "loss", lambda self, origins: trained.append(self) or loss(self, origins))
    model = pipeline(4, workdir=str(tmp_path)).fit(panel)
    means = cluster_means(panel, model.predict().clustering, 3)
    alone = model.adapter.alone(means, model.forecaster.predict(means.series, 3))
    torch.testing.assert_close(alone.mean, trained[-1]([80])[0].base_mean, rtol=1e-5, atol=1e-5)
    trained.clear()
    again = pipeline(4, workdir=str(tmp_path)).fit(panel)
    assert not trained
    assert torch.equal(again.predict().mean, model.predict().mean)


@pytest.mark.parametrize("options", [{"precision": "bf16-mixed"}, {"clusterer": "none", "end_to_end": "squared_error"}])
def test_other_settings_add_up(options):
    panel = sales(untidy=True)
    mean = pipeline(2, **options).fit(panel).predict().mean
    torch.testing.assert_close(panel.hierarchy.aggregate(mean[4:]), mean, rtol=1e-9, atol=1e-9)


def test_a_batch_has_an_origin_for_every_device(monkeypatch):
    sizes, loss = [], Chain.loss
    monkeypatch.setattr(Chain, "loss", lambda self, batch: sizes.append(len(batch)) or loss(self, batch))
    monkeypatch.setattr(end_to_end, "in_group", lambda: True)
    monkeypatch.setattr(end_to_end, "world_size", lambda: 4)
    pipeline(1, forecaster=DeepAR(hidden_size=8, context=7, validation=0)).fit(sales())
    assert sizes == [4]


def test_normal_crps_is_its_integral():
    expected = integrate.quad(lambda x: (stats.norm.cdf(x, 1, 2) - (x >= 2.5)) ** 2, -30, 30, points=[2.5])[0]
    found = normal_crps(*torch.tensor([[2.5, 2.5, 1], [1, 1, 1], [2, 0, 0]], dtype=torch.float64))
    assert found.tolist() == pytest.approx([expected, 1.5, 0])


def test_mistakes_are_named_before_training():
    with pytest.raises(HtsdlError, match="needs a network.*forecaster=deepar"):
        pipeline(10**9, forecaster="naive").fit(sales())
    with pytest.raises(HtsdlError, match="needs 5 dates"):
        pipeline(10**9).fit(sales().until(4))
    with pytest.raises(HtsdlError, match="promotion"):
        replace(pipeline(10**9), horizon=4).fit(sales())
    with pytest.raises(HtsdlError, match="Did you mean 'crps'"):
        EndToEnd("crsp")
