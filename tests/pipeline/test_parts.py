import pytest

from htsdl.errors import HtsdlError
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
        ({"max_steps": 3}, "no _target_"),
        ({"_target_": "absent.Trainer"}, "cannot be imported"),
        ({"_target_": TRAINER, "steps": 3}, "Did you mean 'max_steps'"),
        ({"_target_": TRAINER, "max_steps": True}, "whole number"),
    ],
)
def test_mistakes_are_named(part, message):
    with pytest.raises(HtsdlError, match=message):
        build("trainer", part)
