import itertools
import json
import os
import shutil
import signal
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

import htsdl
from htsdl.errors import HtsdlError
from htsdl.runtime.settings import Trainer
from htsdl.saving import store

MODELS = Path(__file__).parents[1] / "pipeline/models"


def rewrite(folder, change):
    """Edit a saved model as another version of htsdl might have written it."""
    header = json.loads((folder / "model.json").read_text())
    change(header)
    (folder / "model.json").write_text(json.dumps(header | {"checksum": store._checksum(header["model"])}))


plain = st.none() | st.booleans() | st.integers() | st.floats() | st.text()


@given(st.recursive(plain, lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text(), inner)))
def test_plain_values_come_back(tmp_path, value):
    store.save({"kind": value}, tmp_path)
    assert repr(store.load(tmp_path)) == repr({"kind": value})
    assert len(os.listdir(tmp_path)) == 2


def test_arrays_and_tables_come_back(tmp_path):
    tensors = [torch.rand(2, 3).T, torch.rand(2).bfloat16(), torch.tensor(True), torch.zeros(0, 4).long()]
    frame = pd.DataFrame(
        {
            "key": pd.Categorical(["007", None, "NA"], categories=["NA", "007", "unused"]),
            "text": ["é", None, "=1"],
            "number": [1.5, np.nan, 3],
            "date": pd.date_range("2024-01-01", periods=3),
        }
    )
    names, matrix = np.array([["a", None]], dtype=object), sp.random(4, 3, 0.5, "csr", random_state=0)
    store.save([tensors, frame, frame[[]], frame[1:], names, matrix], tmp_path)
    loaded = store.load(tmp_path)
    torch.testing.assert_close(loaded[0], tensors, rtol=0, atol=0)
    pd.testing.assert_frame_equal(loaded[1], frame)
    pd.testing.assert_frame_equal(loaded[3], frame[1:])
    assert loaded[2].shape == (3, 0) and (loaded[4] == names).all() and (loaded[5] != matrix).nnz == 0


def test_a_class_that_is_not_registered_is_refused_before_anything_is_written(tmp_path):
    @dataclass
    class Mine:
        pass

    with pytest.raises(HtsdlError, match="model.stage, which is a .*Mine"):
        store.save({"stage": Mine()}, tmp_path / "model")
    assert not os.listdir(tmp_path)


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "model.json").write_text('{"layers": []}')
    with pytest.raises(HtsdlError, match="not written by htsdl"):
        store.save(1, tmp_path)
    (tmp_path / "model.json").rename(tmp_path / "mine.json")
    store.save(torch.ones(1), tmp_path)
    store.save(torch.ones(2), tmp_path)
    assert len(os.listdir(tmp_path)) == 3 and (tmp_path / "mine.json").exists()


def test_format_1_alone_takes_defaults_for_the_fields_that_it_lacks(tmp_path):
    store.save({"stages": (Trainer(max_steps=7, workers=3),)}, tmp_path)
    rewrite(tmp_path, lambda header: header["model"]["items"]["stages"]["items"][0]["fields"].pop("workers"))
    with pytest.raises(HtsdlError, match="trainer lacks the field 'workers'"):
        store.load(tmp_path)
    rewrite(tmp_path, lambda header: header.update(format=1))
    assert store.load(tmp_path) == {"stages": (Trainer(max_steps=7),)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(format=store.FORMAT + 1), "newer htsdl"),
        (lambda header: header["model"].update({"class": "pathlib.Path"}), "'pathlib.Path', which this version"),
        (lambda header: header["model"]["fields"].update(colour=1), "field 'colour'"),
        (lambda header: header.update(arrays="../arrays.npz"), "damaged"),
    ],
)
def test_what_this_version_does_not_know_is_refused(tmp_path, change, message):
    store.save(Trainer(), tmp_path)
    rewrite(tmp_path, change)
    with pytest.raises(HtsdlError, match=message):
        store.load(tmp_path)


def test_pickled_arrays_are_never_opened(tmp_path):
    store.save(np.zeros(1), tmp_path)
    np.savez(tmp_path / "pickled.npz", **{"0": np.array([{}], dtype=object)})
    name = store._arrays_name(tmp_path / "pickled.npz")
    (tmp_path / "pickled.npz").rename(tmp_path / name)
    rewrite(tmp_path, lambda header: header.update(arrays=name))
    with pytest.raises(HtsdlError, match="damaged.*allow_pickle"):
        store.load(tmp_path)


@pytest.mark.parametrize("pattern", ["model.json", "arrays-*"])
@pytest.mark.parametrize("damage", ["cut", "flipped", "deleted"])
def test_damage_gets_a_clear_message(tmp_path, pattern, damage):
    shutil.copytree(MODELS / "format-1", tmp_path / "model")
    file = next((tmp_path / "model").glob(pattern))
    data, middle = bytearray(file.read_bytes()), file.stat().st_size // 2
    data[middle] ^= 1
    file.unlink() if damage == "deleted" else file.write_bytes(data[:middle] if damage == "cut" else data)
    with pytest.raises(HtsdlError, match="is damaged|no saved model"):
        htsdl.load(tmp_path / "model")


def is_killed_at(step, folder):
    """Save in a child that dies at the `step`th call that Python audits, such as an open or a rename."""
    if (child := os.fork()) == 0:
        try:
            events = itertools.count()
            sys.addaudithook(lambda event, _: next(events) == step and os.kill(os.getpid(), signal.SIGKILL))
            store.save(["new", np.ones(3)], folder)
        finally:
            os._exit(0)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_kill_at_any_step_leaves_a_whole_model(tmp_path):
    found = []
    for step in itertools.count():
        store.save(["old", np.zeros(3)], tmp_path)
        assert len(os.listdir(tmp_path)) == 2
        if not is_killed_at(step, tmp_path):
            break
        found.append(store.load(tmp_path))
    assert {(name, values.sum()) for name, values in found} == {("old", 0), ("new", 3)} and len(found) > 8
