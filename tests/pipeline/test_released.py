"""What has been released keeps working: saved models, import paths and `_target_`s."""

import inspect
import json
import runpy
from pathlib import Path
from pkgutil import resolve_name

import pandas as pd
import pytest
import torch

import htsdl
from htsdl.forecasting.blend import Blend
from htsdl.forecasting.log_scale import LogScale
from htsdl.runtime.settings import Trainer
from htsdl.saving.store import FORMAT

MODELS = Path(__file__).with_name("models")
forecast = runpy.run_path(str(MODELS / "record.py"))["forecast"]


@pytest.mark.parametrize("folder", sorted(MODELS.glob("format-*")), ids=lambda folder: folder.name)
def test_a_recorded_model_gives_its_forecast(folder):
    expected = pd.read_csv(folder / "expected.csv", parse_dates=["ds"])
    pd.testing.assert_frame_equal(forecast(folder), expected, rtol=1e-4, check_dtype=False)


def test_every_released_name_resolves_and_takes_the_calls_that_it_took():
    """A line is a path, with a callable's arguments in order: `=` marks a default, and keywords follow `*`."""
    for line in (MODELS.parent / "released_paths.txt").read_text().split():
        path, called, arguments = line.removesuffix(")").partition("(")
        found = resolve_name(path)
        if not called:
            continue
        signature, released = inspect.signature(found), [each for each in arguments.split(",") if each]
        instance = [None] * (next(iter(signature.parameters), None) == "self")
        names = [each.rstrip("=") for each in released]
        ordered = names[: names.index("*")] if "*" in names else names
        assert list(signature.bind_partial(*instance, *ordered).arguments)[len(instance) :] == ordered, line
        assert set(names) - {"*"} <= set(signature.parameters), line
        signature.bind(*instance, **{each: None for each in released if each[-1] not in "=*"})


@pytest.mark.parametrize("name", ["format-1-weekly", "format-1-temporal"])
def test_an_older_model_can_be_saved_again(name, tmp_path):
    htsdl.load(MODELS / name).save(tmp_path)
    assert json.loads((tmp_path / "model.json").read_text())["format"] == FORMAT
    pd.testing.assert_frame_equal(forecast(tmp_path), forecast(MODELS / name))


@pytest.mark.parametrize("wrapped", [False, True])
def test_an_older_model_is_refitted_with_todays_stages(wrapped, tmp_path):
    old = htsdl.load(MODELS / "format-1-unclustered")
    new = htsdl.Pipeline(old.horizon, old.clusterer, Blend(pooled=False), reconciler=old.reconciler)
    if wrapped:
        old.forecaster, new.forecaster = LogScale(old.forecaster), LogScale(new.forecaster)
    panel = old.panel_
    pd.testing.assert_frame_equal(*(htsdl.backtest(each, panel, 1).forecasts for each in (old, new)))
    pd.testing.assert_frame_equal(*(each.fit(panel).predict().to_frame() for each in (old, new)))
    old.save(tmp_path)
    assert "format1" not in (tmp_path / "model.json").read_text()


def test_a_model_from_a_gpu_predicts_without_one(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    model = htsdl.load(MODELS / "format-1-temporal")
    for each in (model, *model.spans_.models):
        each.trainer = Trainer("gpu", devices=4)
    model.save(tmp_path)
    pd.testing.assert_frame_equal(forecast(tmp_path), forecast(MODELS / "format-1-temporal"))
    with pytest.raises(htsdl.HtsdlError, match="needs a CUDA GPU"):
        htsdl.load(tmp_path).fit(model.panel_)
