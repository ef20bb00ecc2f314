import pytest

from htsdl import Pipeline
from htsdl.errors import HtsdlError
from htsdl.forecasting.ets import ETS
from htsdl.forecasting.naive import Naive
from htsdl.pipeline.parts import build
from htsdl.runtime.settings import Logger, Runtime, Trainer

TRAINER = "htsdl.runtime.settings.Trainer"


def test_each_build_is_a_new_object():
    first = build("trainer", "cpu")
    first.max_steps = -1
    assert build("trainer", "cpu").max_steps != -1
    copy = build("trainer", first)
    assert copy == first and copy is not first


def test_targets_nest():
    config = {"_target_": "htsdl.runtime.settings.Runtime", "seed": 2, "trainer": {"_target_": TRAINER, "max_steps": 3}}
    assert build("study", config) == Runtime(2, Trainer(max_steps=3), Logger())


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ("cpuu", "Did you mean 'cpu'"),
        ("../config", "no trainer"),
        ({"max_steps": 3}, "no name and no _target_"),
        ({"name": "cpuu"}, "Did you mean 'cpu'"),
        ({"name": ["cpu"]}, "no trainer"),
        ({"name": "cpu", "steps": 3}, "no key trainer.steps. Did you mean 'max_steps'"),
        ({"name": "cpu", "max_steps": "3"}, "trainer.max_steps must be a whole number"),
        ({"_target_": "absent.Trainer"}, "cannot be imported"),
        ({"_target_": TRAINER, "steps": 3}, "Did you mean 'max_steps'"),
        ({"_target_": TRAINER, "max_steps": True}, "whole number"),
    ],
)
def test_mistakes_are_named(part, message):
    with pytest.raises(HtsdlError, match=message):
        build("trainer", part)


def test_every_stage_takes_a_name_and_options():
    options = {
        "clusterer": ("two_level", "gamma", 0.5),
        "forecaster": ("deepar", "context", 28),
        "adapter": ("mix", "barycenters", True),
        "reconciler": ("top_down", "path", ["state"]),
        "trainer": ("rtx3090x4", "max_steps", 3),
        "logger": ("wandb", "project", "sales"),
        "end_to_end": ("squared_error", "steps", 3),
    }
    given = {group: {"name": name, key: value} for group, (name, key, value) in options.items()}
    pipeline = Pipeline(7, **given)
    for group, (name, key, value) in options.items():
        expected = build(group, name)
        assert getattr(expected, key) != value
        setattr(expected, key, value)
        assert getattr(pipeline, group) == expected
        assert given[group] == {"name": name, key: value}


def test_inner_stages_take_options_and_names():
    stage = build("forecaster", {"name": "tbats_ets", "log": False, "fine": {"window": 50}, "coarse": "seasonal_naive"})
    assert (stage.fine.window, stage.fine.arma, stage.coarse) == (50, True, Naive(seasonal=True))
    stage = build("forecaster", {"name": "tbats_arima", "log": False, "coarse": {"name": "ets", "trend": "none"}})
    assert stage.coarse == ETS(trend="none")
    with pytest.raises(HtsdlError, match="no key forecaster.fine.windw"):
        build("forecaster", {"name": "tbats_ets", "fine": {"windw": 50}})


def test_beside_a_target_name_is_an_option():
    assert build("logger", {"_target_": "htsdl.runtime.settings.Logger", "name": "monday"}) == Logger(name="monday")


@pytest.mark.parametrize("given", [{"forecaster": Naive}, {"clusterer": None}, {"trainer": 2}, {"end_to_end": True}])
def test_what_is_no_stage_is_refused(given):
    with pytest.raises(HtsdlError, match=f"{next(iter(given))} must be a name"):
        Pipeline(7, **given)
