import sys
from dataclasses import InitVar, dataclass, field
from importlib import import_module

import pandas as pd
import pytest

import htsdl
from htsdl import HtsdlError
from htsdl.cli.main import main
from htsdl.saving import registry, store

SOURCE = """
from dataclasses import dataclass, field

import torch

import htsdl
from htsdl.forecasting.protocol import BaseForecast


@htsdl.register("average")
@dataclass
class Average:
    weeks: int = 1
    mean_: torch.Tensor = field(init=False)

    def __post_init__(self):
        self.weeks += 1

    def fit(self, series, horizon, runtime):
        self.mean_ = series.values.nanmean(1, keepdim=True)
        return self.predict(series, horizon)

    def predict(self, series, horizon):
        mean = self.mean_.repeat(1, horizon) * self.weeks
        return BaseForecast(mean, torch.ones_like(mean), series.values - self.mean_)


@htsdl.register("ols")
@dataclass
class Summing:
    def fit(self, hierarchy, evidence, runtime):
        return self.prepare(hierarchy, evidence)

    def prepare(self, hierarchy, evidence):
        return lambda base: hierarchy.aggregate(base[..., hierarchy.n_upper :, :])
"""


@pytest.fixture(autouse=True)
def forget(monkeypatch):
    """Leaves the registry as a new process finds it."""

    def forget():
        monkeypatch.setattr(registry, "_registered", {})
        monkeypatch.setattr(registry, "_keys", {})
        sys.modules.pop("my_stages", None)

    forget()
    return forget


@pytest.mark.parametrize("temporal", [None, 2])
def test_a_users_stages_load_where_they_were_imported_and_nowhere_else(temporal, tmp_path, monkeypatch, forget):
    (tmp_path / "my_stages.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    mine = import_module("my_stages")
    rows = pd.DataFrame({"store": ["a", "b"] * 12, "ds": pd.date_range("2024", periods=12).repeat(2), "y": range(24)})
    model = htsdl.Pipeline(2, "none", mine.Average(), "mix", mine.Summing(), temporal=temporal)
    model.fit(htsdl.read(rows, "store", "ds", "y")).save(tmp_path / "model")
    assert model.predict().mean[:, 0].tolist() == [46, 22, 24]
    forget()
    with pytest.raises(HtsdlError, match=r'my_stages.Average, which has not been imported.*register\("average"\)'):
        htsdl.load(tmp_path / "model")
    assert "my_stages" not in sys.modules
    import_module("my_stages")
    pd.testing.assert_frame_equal(htsdl.load(tmp_path / "model").predict().to_frame(), model.predict().to_frame())
    assert registry.class_of("ols").__name__ == "OLS"


def test_the_command_imports_the_modules_that_it_is_given_and_no_others(tmp_path, monkeypatch, forget, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_stages.py").write_text(SOURCE)
    (tmp_path / "faulty.py").write_text("1 / 0")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        mine = import_module("my_stages")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    rows = pd.DataFrame({"store": ["a", "b"] * 12, "ds": pd.date_range("2024", periods=12).repeat(2), "y": range(24)})
    model = htsdl.Pipeline(1, "none", mine.Average(), "mix", "bottom_up")
    model.fit(htsdl.read(rows, "store", "ds", "y")).save("model")
    forget()
    words = ["predict", "model=model", "report=false", "out=out"]
    refused = {"[]": "imports=[MODULE]", "my_stages.py": "names of modules", "absent": "No module", "faulty": "Zero"}
    for names, message in refused.items():
        assert main([*words, f"imports={names}"]) == 1
        assert message in capsys.readouterr().err
    assert main([*words, "imports=[my_stages]"]) == 0
    assert pd.read_csv("out/forecast.csv")["mean"].tolist() == [46, 22, 24]


def test_a_class_may_be_defined_again_but_a_changed_one_is_refused(tmp_path):
    def define(**fields):
        return htsdl.register("mine")(dataclass(type("Mine", (), {"__annotations__": fields})))

    old, new = define(size=int)(3), define(size=int)
    store.save(old, tmp_path)
    assert store.load(tmp_path) == new(3)
    define(size=int, colour=str)
    with pytest.raises(HtsdlError, match="lacks the field 'colour'.*as it was then"):
        store.load(tmp_path)


def test_what_would_be_lost_is_refused(tmp_path):
    @htsdl.register("mine")
    @dataclass
    class Mine:
        _cache: int = field(default=0, init=False)

    stage = Mine()
    stage._cache = 1
    store.save(stage, tmp_path)
    stage.learned_ = 2
    with pytest.raises(HtsdlError, match="model.learned_.*would be lost"):
        store.save(stage, tmp_path)


def test_mistakes_are_named():
    @dataclass
    class First:
        pass

    @dataclass
    class Second(First):
        seed: InitVar[int] = 0

    htsdl.register("taken")(First)
    for key, cls, message in [
        (First, None, "takes a key"),
        ("plain", int, "Only a dataclass"),
        ("taken", type("Other", (First,), {}), "taken by .*First"),
        ("again", First, "already"),
        ("second", Second, "because of 'seed'"),
    ]:
        with pytest.raises(HtsdlError, match=message):
            htsdl.register(key)(cls)
