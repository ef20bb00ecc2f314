from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from htsdl import HtsdlError
from htsdl.data.simulated.arma import simulate_arma
from htsdl.metrics.agreement import agreement, agreement_by_level


def test_scores_of_a_small_case_by_hand():
    scores = agreement(np.array([0, 0, 1, 1]), np.array([0, 0, 1, 2]))
    assert scores["nmi"] == pytest.approx(0.8) and scores["ari"] == pytest.approx(4 / 7)


def test_an_upper_node_takes_the_commonest_label_and_unlabelled_nodes_are_left_out():
    kinds = pd.DataFrame({"kind": [*"aaab", *"bbba", *"abbb", *[None] * 4]})
    panel = replace(simulate_arma(2, 2, 2, (5, 5)), metadata=kinds)
    table = agreement_by_level(panel, [torch.tensor([1, 0, 0, 1]), None], "kind")
    assert table.to_dict("records") == [{"level": "hierarchy", "nmi": 1, "ami": 1, "ari": 1}]
    assert agreement_by_level(panel, [None, torch.arange(16) % 4], "series")["ari"].tolist() == [1]
    with pytest.raises(HtsdlError, match="Did you mean 'kind'"):
        agreement_by_level(panel, [None, None], "kinds")
