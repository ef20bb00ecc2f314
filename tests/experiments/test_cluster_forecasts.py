import numpy as np
import pandas as pd
import pytest
import torch

import htsdl
from htsdl.clustering.unclustered import Unclustered
from htsdl.data.simulated.arma import simulate_arma
from htsdl.experiments.cluster_forecasts import ManyHierarchies, OneHierarchy, one_step_trial
from htsdl.runtime.settings import Runtime, Trainer

RUNTIME = Runtime(trainer=Trainer("cpu", max_steps=2))


def test_the_score_is_the_one_step_mase_of_the_last_fifth():
    panel = simulate_arma(members=1, lengths=(30, 30))
    scores, _ = one_step_trial(panel, Unclustered(), "naive", "mix", RUNTIME, None)
    moves = np.abs(np.diff(panel.values.numpy()))
    expected = 100 * moves[:, 23:].mean(1) / moves[:, :23].mean(1)
    assert scores == pytest.approx([expected[:4].mean(), expected[4:].mean()])


def test_table_3_sets_each_level_beside_the_paper():
    keys = np.indices((2, 2, 2, 2, 40)).reshape(5, -1)
    values = torch.randn(keys.shape[1], generator=torch.Generator().manual_seed(0)).numpy() + 9
    panel = htsdl.read(pd.DataFrame(dict(zip([*"abcd", "ds", "y"], [*keys, values]))), "a/b/c/d", "ds", "y")
    study = OneHierarchy("wiki", [level.name for level in panel.hierarchy.levels], 2, ["lstnet"], origins=3)
    table = study.run(lambda: panel, RUNTIME)["mase"]
    assert table["clustered"].tolist() == [False] * 5 + [True] * 5
    assert table["mase"].iloc[[4, 9]].between(50, 130).all()


def test_table_4_times_each_method_against_no_clusters():
    study = ManyHierarchies(1, 1, (25, 30), methods=["hts_cluster"], forecasters=["deepar"], origins=2)
    tables = study.run(None, RUNTIME)
    table, seconds = tables["mase"].set_index("method"), tables["by_forecaster"]["cpu_seconds"]
    assert table["time"].tolist() == pytest.approx([1, seconds[1] / seconds[0]])
    assert table.notna().all(axis=None)
