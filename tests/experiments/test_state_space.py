import numpy as np
import pandas as pd
import pytest

import htsdl
from htsdl.errors import HtsdlError
from htsdl.experiments.state_space_rolling import StateSpaceRolling
from htsdl.experiments.state_space_simulation import StateSpaceSimulation
from htsdl.runtime.settings import Runtime


def test_the_simulation_gives_the_identities_of_table_one():
    tables = StateSpaceSimulation(repetitions=2, most=1).run(None, Runtime())
    rmse = tables["rmse_by_node"]
    assert rmse.index.equals(tables["paper_rmse_by_node"].index) and rmse.notna().all().all()
    np.testing.assert_allclose(rmse.loc["Total", ["top_down_hts", "top_down_kalman"]], rmse.loc["Total", "independent"])
    np.testing.assert_allclose(rmse.loc["AAA":"BBB", "bottom_up"], rmse.loc["AAA":"BBB", "independent"])
    np.testing.assert_allclose(tables["average_rmse"]["rmse"], rmse.drop("Average").mean())


def test_the_rolling_evaluation_scores_what_followed_each_origin():
    table = pd.MultiIndex.from_product([list("ab"), range(30)]).to_frame(False, ["store", "time"])
    panel = htsdl.read(table.assign(y=table["time"] + 1.0), "store", "time", "y")
    study = StateSpaceRolling("naive", origins=2, stride=3, horizon=2, window=10, refit=2)
    scores = study.run(lambda: panel, Runtime())["mape_by_level_and_step"]
    # The last values seen are 25 and 28, and the series gain one a step.
    np.testing.assert_allclose(scores[["step_1", "step_2"]], [[50 / 26 + 50 / 29, 100 / 27 + 100 / 30]] * len(scores))
    with pytest.raises(HtsdlError, match="too few for 8 origins"):
        StateSpaceRolling("naive").run(lambda: panel, Runtime())
