import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from htsdl.cli.config import compose, hydra_session, plain
from htsdl.cli.job import Job
from htsdl.cli.overrides import translate
from htsdl.errors import HtsdlError


def config_of(*words):
    with hydra_session() as hydra:
        return compose(hydra, [translate(word, sweep=False) for word in words])


def value_of(word):
    """One value through Hydra's parser and OmegaConf, without the cost of composing."""
    parsed = OverridesParser.create().parse_override(translate(word, sweep=False))
    return plain(OmegaConf.create({"value": parsed.value()}))["value"]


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
    assert value_of(f"data.structure={text}") == value


@settings(max_examples=100)
@given(st.lists(st.sampled_from(["${", "${seed}", "}", "\\", "'", '"', ",", " ", "=", "[", "#", "é", "a", "\n"])))
@example(["\\", "${seed}"])
def test_any_path_survives_the_config_and_its_saved_copy(pieces):
    path = "x" + "".join(pieces)
    assert value_of(f"data.path={path}") == path
    assert OmegaConf.create(Job("forecast", {"data": {"path": path}}).yaml()).data.path == path


@settings(max_examples=200)
@given(
    st.sampled_from(["seed", "data.sheet", "quantiles", "data.structure"]),
    st.text("ab1.,[]{}()'\"$:=\\ *é", max_size=6),
)
def test_any_value_composes_or_is_refused_clearly(key, text):
    try:
        value = value_of(f"{key}={text}")
    except HtsdlError as error:
        assert "\n" not in str(error)
    else:
        assert text[:1] in "[{'\"" or not isinstance(value, str) or set(value) <= set(text)


def test_commas_sweep_paths_unless_the_file_exists(tmp_path):
    assert translate("data.path=a b.csv,c.csv", sweep=True) == "++data.path='a b.csv','c.csv'"
    (path := tmp_path / "a,b.csv").touch()
    assert translate(f"data.path={path}", sweep=True) == f"++data.path='{path}'"
    assert translate("out=a,b", sweep=True) == "++out='a,b'"
    assert translate("seed=range(3)", sweep=True) == "++seed=range(3)"


def test_marks_and_a_query_are_taken_as_typed(htsdl):
    query = "SELECT a, b FROM \"t\" WHERE c = '${x}, [y]'"
    data = yaml.safe_load(htsdl("data.missing=[*,(S),:]", f"data.query={query}", "--cfg", "job").out)["data"]
    assert data["missing"] == ["*", "(S)", ":"] and data["query"] == query.replace("$", "\\$")
