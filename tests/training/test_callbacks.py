"""A user's Lightning callbacks and loggers in a pipeline, and its limit of time."""

from datetime import timedelta
from itertools import count
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, timer
from pytorch_lightning.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import htsdl
from htsdl.cli.main import main
from htsdl.errors import HtsdlError
from htsdl.runtime import clock
from htsdl.runtime.settings import Trainer

NETWORK = {"name": "lstnet", "hidden_size": 4, "context": 4, "batch_size": 8}


class Steps(pl.Callback):
    def __init__(self):
        self.taken = []

    def on_train_end(self, trainer, module):
        self.taken.append(trainer.global_step)


def table():
    index = pd.MultiIndex.from_product([list("abc"), pd.date_range("2020-01-01", periods=40, freq="MS")])
    return index.to_frame(index=False, name=["store", "ds"]).assign(y=np.random.default_rng(0).normal(20, 2, 120))


def fit(logger="csv", **trainer):
    model = htsdl.Pipeline(2, forecaster=NETWORK, trainer={"name": "cpu", **trainer}, logger=logger)
    return model.fit(htsdl.read(table(), "store", "ds", "y"))


def test_the_users_own_logger_and_callbacks_see_the_training_and_the_model_still_saves(tmp_path):
    logger, steps, best = CSVLogger(tmp_path), Steps(), ModelCheckpoint(tmp_path / "best", monitor="val_loss")
    model = fit(logger, max_steps=16, callbacks=[steps, best, EarlyStopping("val_loss")])
    assert steps.taken == [12, 4]
    metrics = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert metrics["train_loss"].notna().any()
    assert metrics["val_loss"].min() == pytest.approx(float(best.best_model_score))
    assert metrics["lstnet/validation_loss"].dropna().iloc[-1] == pytest.approx(metrics["val_loss"].min())
    model.save(tmp_path / "model")
    assert htsdl.load(tmp_path / "model").predict().mean.equal(model.predict().mean)


def test_all_the_trainings_of_a_fit_share_max_time(monkeypatch):
    ticks, now = count(1), SimpleNamespace(seconds=0)
    for module in (clock, timer):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now.seconds))

    class SecondAStep(Steps):
        def on_train_batch_start(self, *_):
            now.seconds = next(ticks)

    steps = SecondAStep()
    fit(max_steps=10**6, max_time="20s", callbacks=[steps])
    assert len(steps.taken) == 2 and steps.taken[0] > steps.taken[1] and 15 <= sum(steps.taken) <= 20


def test_max_time_is_read_in_each_of_its_forms():
    forms = [90, "90s", "1.5m", "00:01:30", "00:00:01:30", timedelta(seconds=90), {"minutes": 1, "seconds": 30}]
    assert {Trainer(max_time=form).max_time for form in forms} == {90}
    for wrong in ("soon", 0, -1, True):
        with pytest.raises(HtsdlError, match="trainer.max_time"):
            Trainer(max_time=wrong)
    with pytest.raises(HtsdlError, match="no pytorch_lightning.Callback"):
        fit(callbacks=[EarlyStopping])


def test_the_command_line_takes_callbacks_and_tensorboard(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table().to_csv("sales.csv", index=False)
    words = ["forecast", "data.path=sales.csv", "horizon=2", "forecaster=lstnet", "trainer.max_steps=4", "report=false"]
    more = ["callbacks=[learning_rate_monitor,model_checkpoint]", "trainer.callbacks.model_checkpoint.dirpath=kept"]
    assert main([*words, *more, "logger=tensorboard", "out=out"]) == 0
    events = EventAccumulator("out.work/tensorboard/version_0").Reload()
    assert {"train_loss", "val_loss", "lstnet/validation_loss"} <= set(events.Tags()["scalars"])
    log = pd.read_csv("out.work/log.csv").query("name == 'validation_loss'")
    assert events.Scalars("val_loss")[-1].value == pytest.approx(log["value"].iloc[-1])
    assert list(tmp_path.glob("kept/*.ckpt"))
    assert main([*words, "callbacks=early_stoping"]) != 0
    assert "early_stopping" in capsys.readouterr().err
