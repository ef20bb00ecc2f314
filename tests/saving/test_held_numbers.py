"""A later version may retune any constant or default, and a saved model must not notice."""

import dataclasses
import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.clustering.solvers import transport
from htsdl.saving import registry, store
from htsdl.saving.format1 import migration

FOLDERS = ("clustering", "forecasting", "adapting", "boosting", "reconciliation", "statespace", "pipeline")
# Facts, indices, codes, shapes, a rounding and a limit on the input.
NOT_TUNED = re.compile(
    r"YEAR|_FAST|_MEDIUM|_SLOW|_SLOPE|NORMAL_DECILE|N_STATIC|.*LANES|BOTTOM_UP|TOP_DOWN|RECONCILED|_ONE_DEVIATION|_GRID|LEAST_HISTORY"
)
FEW, SMALL = {"min_nodes": 3, "n_clusters": 2}, {"hidden_size": 4, "context": 4}
CASES = {
    "default": {"clusterer": {"name": "anchored", **FEW}, "adapter": "finetune"},
    "best": {"preset": "best", "adapter": "finetune"},
    "ets": {"clusterer": {"name": "multilevel", "transport": "sinkhorn", **FEW}, "forecaster": "ets"},
    "dlm": {"clusterer": {"name": "dtcr", "hidden": [3, 3], **FEW}, "forecaster": "dlm", "reconciler": "kalman"},
    "deepar": {"forecaster": {"name": "deepar", **SMALL}, "reconciler": "mint_shrink"},
    "end_to_end": {
        "clusterer": {"name": "two_level", **FEW},
        "forecaster": {"name": "lstnet", **SMALL},
        "end_to_end": "crps",
    },
    "temporal": {"forecaster": {"name": "tbats_ets", "fine": "naive"}, "reconciler": "sparse_fused", "temporal": 2},
}


def panel(items):
    """Months with spikes. Some items are sparse counts, and the last is young."""
    rng, dates = np.random.default_rng(0), pd.date_range("2010-01-01", periods=132, freq="MS")
    frames = []
    for k in range(items):
        mean = (0.7 if k % 4 == 3 else 20 + k) * (1 + 0.5 * np.sin(dates.month.to_numpy() / 1.9 + k % 2))
        y = rng.poisson(mean * np.where(rng.random(len(dates)) < 0.04, 9, 1))
        frames.append(pd.DataFrame({"store": f"s{k % 3}", "item": f"i{k}", "ds": dates, "y": y}))
    return htsdl.read(pd.concat([*frames[:-1], frames[-1][-6:]]), "store/item", "ds", "y")


def fitted(name):
    return htsdl.Pipeline(2, trainer={"name": "cpu", "max_steps": 2}, **{"adapter": "mix"} | CASES[name]).fit(panel(9))


def retuned(value):
    if isinstance(value, tuple):
        return tuple(map(retuned, value))
    return max(1, value // 2) if type(value) is int else 0.7 * value if type(value) is float else value


def retune(monkeypatch):
    """Change the defaults of all that can be saved, and the named constants that Numba would not cache."""
    for cls in map(registry.class_of, registry.CLASSES):
        if ".format1." in cls.__module__:
            continue
        for field in dataclasses.fields(cls):
            monkeypatch.setattr(field, "default", retuned(field.default))
            if not field.init and field.name in vars(cls):
                monkeypatch.setattr(cls, field.name, retuned(vars(cls)[field.name]))
        monkeypatch.setattr(cls.__init__, "__defaults__", retuned(cls.__init__.__defaults__))
    for path, module in list(sys.modules.items()):
        if (
            path.startswith(tuple(f"htsdl.{folder}." for folder in FOLDERS))
            and ".sampling" not in path
            and not {"njit", "numba"} & vars(module).keys()
        ):
            for name, value in list(vars(module).items()):
                if name.isupper() and not NOT_TUNED.fullmatch(name):
                    monkeypatch.setattr(module, name, retuned(value))


def numbers(model):
    """All that precedes the intervals, on data with new series."""
    forecast = model.predict(panel(11))
    base, clusters = forecast.base, [each for each in forecast.clustering if each]
    by_cluster = [part for each in clusters for part in (each.labels, each.memberships)]
    return [forecast.mean, base.mean, base.deviation, base.residuals, base.past.mean, *by_cluster]


@pytest.mark.parametrize("name", CASES)
def test_retuning_leaves_a_saved_model_alone(name, tmp_path, monkeypatch):
    model = fitted(name)
    model.save(tmp_path)
    expected = numbers(model)
    retune(monkeypatch)
    torch.testing.assert_close(numbers(htsdl.load(tmp_path)), expected, rtol=1e-6, atol=1e-6, equal_nan=True)
    assert not torch.allclose(numbers(fitted(name))[0], expected[0])


def test_format_1_takes_no_number_from_todays_defaults(monkeypatch):
    def upgraded():
        indices = sorted(Path(__file__).parents[1].glob("pipeline/models/format-1*/model.json"))
        return [migration.upgrade(json.loads(index.read_text())["model"], {}) for index in indices]

    expected = upgraded()
    retune(monkeypatch)
    assert len(expected) > 10 and upgraded() == expected


def test_the_solver_of_the_fit_is_kept(tmp_path, monkeypatch):
    clusterer = htsdl.Pipeline(2, {"name": "multilevel", **FEW}).clusterer
    with monkeypatch.context() as another_version:
        another_version.setattr("htsdl.clustering.multilevel.settled", lambda _: transport.Sinkhorn())
        clusterer.fit(panel(9), htsdl.Pipeline(2).runtime)
    store.save(clusterer, tmp_path)
    monkeypatch.setattr(transport, "solve_pairs", lambda *_: pytest.fail("the exact solver ran"))
    assert store.load(tmp_path).assign(panel(9))[1] is not None


@pytest.mark.parametrize("damage", ["missing", "extra", "resized"])
def test_weights_that_do_not_match_are_an_error(damage):
    model = fitted("deepar")
    weights = model.forecaster.weights_
    del weights["widening"]
    weights |= {
        "extra": {"widening": torch.zeros(2), "other": torch.zeros(1)},
        "resized": {"widening": torch.zeros(3)},
    }.get(damage, {})
    with pytest.raises(htsdl.HtsdlError, match="weights do not match the network at '(widening|other)'"):
        model.predict(panel(9))
