"""The three modules under a user's own trainer."""

import os

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch.utils.data import DataLoader

import htsdl
from htsdl.errors import HtsdlError
from htsdl.lightning import ClusteringModule, EndToEndModule, ForecastingModule, PanelDataModule
from pretend_gpu import pretend_cuda

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")

CLUSTERS = {"n_clusters": 2, "min_nodes": 3, "window": 14}
NETWORK = {"name": "deepar", "hidden_size": 6, "context": 7, "batch_size": 16, "validation": 4}
STAGES = {"forecaster": NETWORK, "clusterer": {"name": "multilevel", **CLUSTERS}}
OPTIONS = {
    ClusteringModule: {"clusterer": {"name": "differentiable", **CLUSTERS}},
    ForecastingModule: STAGES,
    EndToEndModule: STAGES,
}
REST = {
    ClusteringModule: {"forecaster": "naive", "adapter": "mix"},
    ForecastingModule: {"adapter": "mix"},
    EndToEndModule: {},
}
each_kind = pytest.mark.parametrize("kind", OPTIONS)


def made(kind, panel, **options):
    data = PanelDataModule(panel, horizon=3, steps_per_epoch=3, **options)
    return kind.from_data(data, **OPTIONS[kind]), data


def trainer(steps=6, **options):
    quiet = {"logger": False, "enable_checkpointing": "callbacks" in options, "enable_progress_bar": False}
    quiet |= {"accelerator": "cpu", "enable_model_summary": False, "num_sanity_val_steps": 0}
    return pl.Trainer(max_steps=steps, **quiet | options)


def val_loss(module, data):
    return trainer().validate(module, data, verbose=False)[0]["val_loss"]


@each_kind
def test_a_module_learns_logs_and_comes_back_from_its_checkpoint_as_a_pipeline(kind, panel, tmp_path):
    module, data = made(kind, panel)
    before, best, logger = val_loss(module, data), ModelCheckpoint(monitor="val_loss"), CSVLogger(tmp_path)
    trainer(8, callbacks=[best, EarlyStopping("val_loss")], logger=logger, log_every_n_steps=1).fit(module, data)
    metrics = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert metrics["train_loss"].count() == 8 and metrics["val_loss"].count() == 3
    assert metrics["val_loss"].min() < before

    loaded = kind.load_from_checkpoint(best.best_model_path)
    assert val_loss(loaded, PanelDataModule(panel, 3)) == pytest.approx(metrics["val_loss"].min())
    (predicted,) = trainer().predict(loaded, data)
    model = loaded.to_pipeline(panel, **REST[kind])
    forecast = model.predict()
    torch.testing.assert_close(panel.hierarchy.aggregate(forecast.mean[4:]), forecast.mean)
    if kind is ClusteringModule:
        torch.testing.assert_close(forecast.clustering[2].memberships, predicted[2])
        assert predicted[2].argmax(1).view(3, 4).tolist() in ([[0, 0, 1, 1]] * 3, [[1, 1, 0, 0]] * 3)
    elif kind is EndToEndModule:
        model.adapter.shares_, shares = dict.fromkeys("012", 1.0), model.adapter.shares_
        whole, model.adapter.shares_ = model.predict(panel), shares
        torch.testing.assert_close(whole.base.mean, predicted["base_mean"][0], rtol=1e-5, atol=0)
    else:
        assert predicted["mean"].shape == (1 + sum(each.memberships.shape[1] for each in forecast.clustering[1:]), 3)
        assert torch.equal(model.forecaster.weights_["linear.weight"], loaded.network.linear.weight)
    model.save(tmp_path / "model")
    torch.testing.assert_close(htsdl.load(tmp_path / "model").predict().mean, forecast.mean)


@each_kind
@pytest.mark.parametrize("stop", [2, 3], ids=["within an epoch", "at its end"])
def test_a_resumed_run_ends_where_an_unbroken_one_does(kind, stop, panel, tmp_path):
    (whole, data), (broken, _), (resumed, _) = (made(kind, panel) for _ in range(3))
    unbroken = EarlyStopping("val_loss")
    trainer(5, callbacks=[unbroken], enable_checkpointing=False).fit(whole, data)
    last = ModelCheckpoint(tmp_path, monitor="val_loss", save_last=True)
    trainer(stop, callbacks=[last, EarlyStopping("val_loss")]).fit(broken, data)
    callbacks = [ModelCheckpoint(tmp_path, monitor="val_loss", save_last=True), EarlyStopping("val_loss")]
    trainer(5, callbacks=callbacks).fit(resumed, data, ckpt_path=last.last_model_path)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert stop == 2 or callbacks[1].wait_count == unbroken.wait_count


@each_kind
def test_ordinary_data_loaders_give_the_same_validation_loss(kind, panel):
    module, data = made(kind, panel)
    training, validation = data.train_dataloader().dataset, data.val_dataloader().dataset
    own = trainer(2)
    own.fit(
        module, DataLoader(training, batch_size=3, shuffle=True), DataLoader(validation, batch_size=len(validation))
    )
    assert float(own.callback_metrics["val_loss"]) == pytest.approx(val_loss(module, data), rel=1e-5)


@each_kind
def test_a_module_runs_on_a_gpu(kind, panel, tmp_path):
    module, data = made(kind, panel)
    expected = val_loss(module, data)
    with pretend_cuda(strict=True) as log:
        own = trainer(2, accelerator="gpu", devices=[1], precision="32-true", callbacks=[ModelCheckpoint(tmp_path)])
        assert own.validate(module, data, verbose=False)[0]["val_loss"] == pytest.approx(expected, rel=1e-5)
        own.fit(module.eval(), data)
        module.cuda(1).to_pipeline(panel, **REST[kind])
    assert log.launches.total() > 100


def test_an_end_to_end_step_asks_little_of_a_gpu():
    data = PanelDataModule(htsdl.example().until(121), 7)
    module, counts = EndToEndModule.from_data(data), []

    class Count(pl.Callback):
        def on_train_batch_start(self, *_):
            counts.append(log.totals())

    with pretend_cuda(strict=True) as log:
        trainer(
            3, accelerator="gpu", devices=1, limit_val_batches=0, callbacks=[Count()], enable_checkpointing=False
        ).fit(module, data)
    step = {name: counts[2][name] - counts[1][name] for name in ("triton", "launches", "syncs")}
    assert 0 < step["triton"] < step["launches"] <= 2000 and step["syncs"] <= 20
    assert counts[2]["largest_float64"] < 4 * data.panel.values.numel()


def test_end_to_end_training_can_start_from_a_forecasting_module(panel):
    first, data = made(ForecastingModule, panel)
    trainer(2).fit(first, data)
    second = EndToEndModule.from_data(data, first, STAGES["clusterer"])
    assert torch.equal(second.network.network.linear.weight, first.network.linear.weight)


def test_a_subclass_changes_the_loss_and_keeps_its_own_options(panel, tmp_path):
    class Aimed(EndToEndModule):
        def __init__(self, aim, **options):
            super().__init__(**options)
            self.save_hyperparameters("aim")

        def loss(self, origins):
            return (self(origins)["mean"][:, 0] - self.hparams.aim).abs().mean()

    data, last = PanelDataModule(panel, 3), ModelCheckpoint(tmp_path)
    module = Aimed.from_data(data, **STAGES, aim=0.0)
    before = val_loss(module, data)
    trainer(5, callbacks=[last]).fit(module, data)
    assert 250 < val_loss(Aimed.load_from_checkpoint(last.best_model_path), data) < before - 1


def test_a_pipeline_trains_these_modules_and_its_checkpoints_are_theirs(panel, tmp_path):
    class Kinds(pl.Callback):
        def on_fit_start(self, trainer, module):
            kinds.append(type(module))

    kinds, stages = [], {"forecaster": NETWORK | {"refit": False}, **OPTIONS[ClusteringModule], "end_to_end": "crps"}
    settings = {"name": "cpu", "max_steps": 2, "callbacks": [Kinds()]}
    model = htsdl.Pipeline(3, **stages, trainer=settings, workdir=str(tmp_path)).fit(panel)
    assert kinds == list(OPTIONS)
    (path,) = tmp_path.glob("checkpoints/end_to_end-*/best.ckpt")
    torch.testing.assert_close(
        EndToEndModule.load_from_checkpoint(path).to_pipeline(panel).predict().mean, model.predict().mean
    )
    with pytest.raises(HtsdlError, match="checkpoint of a EndToEndModule"):
        ForecastingModule.load_from_checkpoint(path)

    class Planted:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({**torch.load(path), "extra": Planted()}, path)
    with pytest.raises(HtsdlError, match="holds code"):
        EndToEndModule.load_from_checkpoint(path)
    assert not (tmp_path / "ran").exists()


def test_a_clustering_module_hands_its_forecaster_on(panel):
    module = ClusteringModule.from_data(PanelDataModule(panel, 3), forecaster="seasonal_naive")
    stages = [module.to_pipeline(panel, **other).forecaster for other in ({}, {"forecaster": "ets"})]
    assert [type(stage).__name__ for stage in stages] == ["Naive", "ETS"]


def test_mistakes_are_named(panel):
    module, data = made(ForecastingModule, panel)
    for mistake, message in [
        (lambda: PanelDataModule(panel.to_frame(), 3), "htsdl.read"),
        (lambda: PanelDataModule(panel, 3, validation=70), "only 70 dates"),
        (lambda: EndToEndModule.from_data(panel), "takes a PanelDataModule"),
        (lambda: ForecastingModule.from_data(data, forecaster="naive"), "no network"),
        (lambda: ClusteringModule.from_data(data, clusterer="multilevel"), "min_nodes"),
        (lambda: trainer().validate(module, PanelDataModule(panel, 5)), "horizon of 3"),
        (lambda: module.to_pipeline(panel, forecaster="naive"), "cannot take forecaster"),
    ]:
        with pytest.raises(HtsdlError, match=message):
            mistake()
