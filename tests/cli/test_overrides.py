import pytest
import yaml
from hypothesis import example, given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from htsdl.cli.config import compose, hydra_session
from htsdl.cli.job import Job
from htsdl.cli.overrides import translate
from htsdl.errors import HtsdlError


def config_of(*words):
    with hydra_session() as hydra:
        return compose(hydra, [translate(word, sweep=False) for word in words])


def test_values_arrive_as_typed():
    config = config_of(
        "data.path=Q1 sales, final (v2) [new]=${oc.env:HOME}.csv",
        "out=ventes d'été/結果",
        "model=007",
        "data.structure=Région/store*dept",
        "data.time=2024",
        "data.target='net, in €'",
        "data.per=null",
        "data.decimal=,",
        "data.date_format=%d/%m/%Y %H:%M",
        "data.sheet=2",
        "+data.gaps=missing",
        "data.metadata=[größe,a b]",
        "data.covariates={price:mean,température:max}",
        "data.limits.rows=1e9",
        "quantiles=[0.05,0.95]",
        "trainer.max_steps=3",
    )
    assert config["data"] == {
        "path": "Q1 sales, final (v2) [new]=${oc.env:HOME}.csv",
        "structure": "Région/store*dept",
        "time": "2024",
        "target": "net, in €",
        "per": None,
        "decimal": ",",
        "date_format": "%d/%m/%Y %H:%M",
        "sheet": 2,
        "gaps": "missing",
        "metadata": ["größe", "a b"],
        "covariates": {"price": "mean", "température": "max"},
        "limits": {"rows": 1e9},
    }
    assert (config["out"], config["model"], config["quantiles"]) == ("ventes d'été/結果", "007", [0.05, 0.95])
    assert config["trainer"]["max_steps"] == 3


@pytest.mark.parametrize(("text", "value"), [("[]", []), ("[[a],[a,b]]", [["a"], ["a", "b"]]), ("", "")])
def test_structures_as_lists(text, value):
    assert config_of(f"data.structure={text}")["data"]["structure"] == value


@given(st.lists(st.sampled_from(["${", "${seed}", "}", "\\", "'", '"', ",", " ", "=", "[", "#", "é", "a", "\n"])))
@example(["\\", "${seed}"])
def test_any_path_survives_the_config_and_its_saved_copy(pieces):
    path = "x" + "".join(pieces)
    config = config_of(f"data.path={path}")
    assert config["data"]["path"] == path
    assert OmegaConf.create(yaml.safe_load(Job.of("forecast", config).yaml())).data.path == path


@given(
    st.sampled_from(["seed", "data.sheet", "forecaster", "data.structure"]),
    st.text("ab1.,[]{}()'\"$:=\\ *é", max_size=6),
)
def test_any_value_composes_or_is_refused_clearly(key, text):
    try:
        config = config_of(f"{key}={text}")
    except HtsdlError as error:
        assert "\n" not in str(error)
    else:
        assert key.split(".")[0] in config


def test_commas_sweep_paths_unless_the_file_exists(tmp_path):
    assert translate("data.path=a b.csv,c.csv", sweep=True) == "++data.path='a b.csv','c.csv'"
    (path := tmp_path / "a,b.csv").touch()
    assert translate(f"data.path={path}", sweep=True) == f"++data.path='{path}'"
    assert translate("out=a,b", sweep=True) == "++out='a,b'"
    assert translate("seed=range(3)", sweep=True) == "++seed=range(3)"
