import numpy as np
import pandas as pd
import pytest
from hierarchicalforecast.utils import aggregate

from htsdl import Hierarchy, HtsdlError, read
from htsdl.data.nodes import read_nodes, require_filled
from htsdl.data.writing.tables import write_table


@pytest.fixture(scope="module")
def history():
    keys = [(s, f"{s}{k}", p) for s in ("CA", "TX") for k in (1, 2) for p in ("work", "a/b")]
    frame = pd.DataFrame([(*key, day) for key in keys for day in pd.date_range("2024-01-01", periods=3)])
    frame.columns = ["state", "store", "purpose", "ds"]
    return frame.assign(y=np.random.default_rng(0).random(len(frame)))


@pytest.fixture(scope="module")
def panel(history):
    return read(history, "state/store*purpose")


def forecast_table(panel):
    frame = panel.to_frame(None).rename(columns={"y": "mean"})
    frame.insert(3, "level", "any")
    frame.insert(4, "unique_id", panel.to_nixtla().unique_id)
    return frame.assign(**{"q0.1": 0.5})


TABLES = {
    "keys": lambda panel: panel.to_frame(None),
    "keys that say Total": lambda panel: (
        panel.to_frame(None).astype(dict.fromkeys(panel.hierarchy.keys, object)).fillna("Total")
    ),
    "our ids": lambda panel: panel.to_nixtla(),
    "our forecast table": forecast_table,
    "a column a date": lambda panel: pd.concat(
        [panel.hierarchy.nodes, pd.DataFrame(panel.values, columns=panel.dates)], axis=1
    ),
    "a column a node": lambda panel: pd.DataFrame(panel.values.T, columns=panel.hierarchy.ids).assign(ds=panel.dates),
}


@pytest.mark.parametrize("form", TABLES)
def test_rows_are_aligned_by_name(form, panel, tmp_path):
    frame = TABLES[form](panel).sample(frac=1, random_state=0)
    write_table(frame.rename(columns=str), tmp_path / "base.csv")
    for source in (frame, tmp_path / "base.csv"):
        for options in ({"hierarchy": panel.hierarchy}, {"structure": "state/store*purpose"}, {}):
            table = read_nodes(source, **options)
            assert list(table.hierarchy.ids) == list(panel.hierarchy.ids)
            assert list(table.dates) == list(panel.dates)
            np.testing.assert_array_equal(table.pick(), panel.values)


@pytest.mark.parametrize("root", [[], ["country"]])
def test_hierarchicalforecast_ids(root, history):
    history = history.replace("a/b", "fun").assign(country="US")
    panel = read(history, "state/store*purpose")
    frame = aggregate(history, [spec for level in panel.hierarchy.levels if (spec := [*root, *level.keys])])[0]
    if not root:
        frame = pd.concat([frame, panel.to_nixtla("total")])
    frame = frame.assign(AutoETS=frame.y, y=0.0)
    for options in ({"hierarchy": panel.hierarchy}, {"structure": "state/store*purpose"}, {}):
        np.testing.assert_allclose(read_nodes(frame, **options).pick(), panel.values)


def test_keys_with_a_prefix_and_many_hierarchies(history):
    panel = read(history.rename(columns={"state": "mean", "store": "level"}), "level*purpose", per="mean")
    frame = panel.to_frame(None).rename(columns={"mean": "key_mean", "level": "key_level", "y": "mean"})
    frame.insert(3, "level", "any")
    frame.insert(4, "unique_id", "any")
    for hierarchy in (panel.hierarchy, None):
        table = read_nodes(frame, hierarchy)
        assert (table.hierarchy.per, table.hierarchy.keys) == ("mean", ("mean", "level", "purpose"))
        np.testing.assert_array_equal(table.pick(), panel.values)


def test_whole_number_keys_with_gaps():
    frame = pd.DataFrame({"store": [None, 1, 2] * 2, "ds": np.repeat([1, 2], 3), "mean": [3, 1, 2, 9, 4, 5]})
    assert read_nodes(frame).pick().tolist() == [[3, 9], [1, 4], [2, 5]]


def test_nodes_of_a_summing_matrix():
    frame = pd.DataFrame({"unique_id": [2, 0, 1], "ds": 1, "y": [2.0, 3.0, 1.0]})
    assert read_nodes(frame, Hierarchy.from_summing_matrix(np.array([[1, 1], [1, 0], [0, 1]]))).pick().T.tolist() == [
        [3, 1, 2]
    ]


def test_overrides_may_name_few_nodes_and_keys(panel):
    frame = pd.DataFrame({"State": ["TX"], "date": ["2024-02-01"], "value": [5]})
    table = read_nodes(frame, panel.hierarchy, complete=False)
    assert list(panel.hierarchy.ids[table.pick()[:, 0].isfinite()]) == ["TX"]
    with pytest.raises(HtsdlError, match="lacks 20 values, the first for 'total' at 2024-02-01"):
        require_filled(table, table.pick())
    with pytest.raises(HtsdlError, match="no column 'store'"):
        read_nodes(frame.assign(shop="TX1"), panel.hierarchy, complete=False)


@pytest.mark.parametrize("path", ["west", "west/work"])
def test_a_mistyped_override_is_not_taken_for_a_root(path, panel):
    with pytest.raises(HtsdlError, match="hierarchy lacks.*west"):
        read_nodes(pd.DataFrame({"unique_id": [path], "ds": [1], "y": [5]}), panel.hierarchy, complete=False)


def test_errors_name_the_nodes(panel):
    for frame in (panel.to_frame(None).astype({"state": object}), panel.to_nixtla()):
        with pytest.raises(HtsdlError, match="that the hierarchy lacks.*'NY'"):
            read_nodes(frame.replace("TX", "NY"), panel.hierarchy)
        with pytest.raises(HtsdlError, match="lacks 2 of the 21 nodes: 'total', 'CA'"):
            read_nodes(frame[6:], panel.hierarchy)
        with pytest.raises(HtsdlError, match="duplicate"):
            read_nodes(pd.concat([frame, frame[:1]]), panel.hierarchy)


def test_several_columns(panel):
    table = read_nodes(panel.to_nixtla().assign(ets=1.5, arima=2.5), panel.hierarchy)
    assert (table.pick("ARIMA") == 2.5).all()
    with pytest.raises(HtsdlError, match="'ets', 'arima'"):
        table.pick()
    assert list(read_nodes(panel.to_nixtla().assign(ets=1), panel.hierarchy, columns=["ets"]).values) == ["ets"]
