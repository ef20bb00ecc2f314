from dataclasses import fields, is_dataclass
from importlib import import_module, resources

import pytest
import yaml
from hydra.utils import instantiate
from omegaconf import OmegaConf

from htsdl import Pipeline
from htsdl.cli.config import compose, hydra_session
from htsdl.cli.usage import COMMANDS, GROUPS
from htsdl.pipeline import parts
from htsdl.pipeline.records import describe
from htsdl.saving import store
from htsdl.saving.registry import CLASSES

CONF = resources.files("htsdl.conf")
PROMISED = {
    "clusterer": "multilevel two_level differentiable levelwise concat dtcr none",
    "forecaster": "ets deepar lstnet dlm arima statsforecast naive seasonal_naive",
    "adapter": "finetune mix",
    "reconciler": "mint_shrink mint_sample wls_var wls_struct ols bottom_up top_down middle_out kalman sparse_fused "
    "learned none",
    "trainer": "auto cpu gpu ddp ddp_cpu rtx3090x4",
    "logger": "csv wandb",
    "experiment": "end_to_end",
}


@pytest.mark.parametrize("group", PROMISED)
def test_no_promised_name_is_missing(group):
    assert set(PROMISED[group].split()) <= set(parts.names(group))


@pytest.mark.parametrize(("group", "name"), [(group, name) for group in GROUPS for name in parts.names(group)])
def test_every_stage_builds_as_hydra_reads_it_and_can_be_saved(group, name, tmp_path):
    as_hydra_reads_it = OmegaConf.to_container(
        OmegaConf.create((CONF / group / f"{name}.yaml").read_text()), resolve=True
    )
    as_hydra_reads_it.pop("defaults", None)
    assert as_hydra_reads_it.items() <= parts._config(group, name).items()
    stage = parts.build(group, name)
    store.save(stage, tmp_path)
    assert type(store.load(tmp_path)) is type(stage)


def test_every_stage_that_hydra_instantiates_can_be_saved(tmp_path):
    for group in GROUPS:
        for name in parts.names(group):
            stage = instantiate(OmegaConf.create(parts._config(group, name)))
            store.save(Pipeline(2, **{group: stage}), tmp_path)
            assert describe(store.load(tmp_path)) == describe(Pipeline(2, **{group: name}))
    kalman = instantiate(parts._config("reconciler", "kalman"), types={"total": ["top_down", "reconciled"]}, fixed=[1])
    store.save(kalman, tmp_path)
    assert store.load(tmp_path) == kalman


@pytest.mark.parametrize("name", parts.names("experiment"))
def test_every_experiment_builds(name):
    with hydra_session() as hydra:
        config = compose(hydra, [f"experiment={name}"])
    assert all(is_dataclass(parts.build(group, config[group])) for group in GROUPS)
    assert config["study"] is None or callable(parts.build("study", config["study"]).run)


def test_python_and_the_command_line_share_their_defaults():
    config = yaml.safe_load((CONF / "config.yaml").read_text())
    config |= {key: name for entry in config["defaults"] if isinstance(entry, dict) for key, name in entry.items()}
    shared = [field for field in fields(Pipeline) if field.name in config and field.name != "horizon"]
    assert {field.name: field.default for field in shared} == {field.name: config[field.name] for field in shared}
    assert {key for command in COMMANDS.values() for key in command.keys} <= config.keys()


def test_the_registry_names_each_of_htsdls_dataclasses_once():
    assert len(set(CLASSES.values())) == len(CLASSES)
    for path in CLASSES.values():
        module, _, name = path.rpartition(".")
        cls = getattr(import_module(module), name)
        assert path.startswith("htsdl.") and is_dataclass(cls) and cls.__module__ == module
