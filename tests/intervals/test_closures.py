from dataclasses import dataclass, replace

import pandas as pd
import pytest
import torch

import htsdl
from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.forecasting.naive import Naive
from htsdl.reconciliation.kalman.reconciler import Kalman
from htsdl.reconciliation.minimum_trace import OLS

TREE = htsdl.Hierarchy.from_child_counts([2, [2, 2]])
VALUES = 50 + 5 * torch.randn(4, 60, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
PANEL = Panel.from_bottom(TREE, Calendar("2024-01-01T00:00:00", "D", 7, (7.0,)), VALUES)
# One shop is shut at the first step, its whole region at the second, and both of the other's shops at the third.
MARKED, ZERO = torch.zeros(2, 7, 4, dtype=torch.bool)
MARKED[[3, 1, 5, 6], [0, 1, 2, 2]] = ZERO[[3, 1, 3, 4, 2, 5, 6], [0, 1, 1, 1, 2, 2, 2]] = True


@dataclass
class Shut(Naive):
    def predict(self, series, horizon):
        return replace(super().predict(series, horizon), closed=MARKED if horizon == 4 else None)


def fit(reconciler, temporal=None):
    return htsdl.Pipeline(4, "none", Shut(), "finetune", reconciler, temporal=temporal).fit(PANEL)


def check(forecast, zero, coherent=True):
    paths = [forecast.sample(20, "gaussian"), forecast.mean[None]]
    for values in (*paths, forecast.quantiles([0.01, 0.5, 0.99]).movedim(-1, 0)):
        assert torch.equal((values == 0).all(0), zero)
    for values in paths if coherent else ():
        torch.testing.assert_close(values, TREE.aggregate(values[:, 3:]), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("reconciler", ["mint_robust", "ols", "top_down", "kalman", Kalman(intervals="filter"), "none"])
def test_closed_cells_are_exactly_zero(reconciler):
    check(fit(reconciler).predict(), ZERO, coherent=reconciler != "none")


@pytest.mark.parametrize("reconciler", [OLS(fixed=["total"]), Kalman(fixed=["total"])])
def test_a_fixed_total_is_made_up_by_what_is_open(reconciler):
    forecast = fit(reconciler).predict()
    check(forecast, ZERO)
    torch.testing.assert_close(forecast.mean[0], VALUES[:, -1].sum().expand(4))


@pytest.mark.parametrize("temporal", [None, 2])
def test_an_override_opens_only_the_cells_that_it_must(temporal):
    model = fit("mint_robust", temporal)

    def pinned(*rows):
        plan = [(TREE.ids[node], f"2024-03-0{step + 1}", value) for node, step, value in rows]
        return model.predict(overrides=pd.DataFrame(plan, columns=["unique_id", "date", "value"]))

    raised = pinned((0, 0, 300))
    check(raised, ZERO)
    assert raised.mean[0, 0] == 300
    opened, zero = pinned((3, 1, 20), (2, 2, 30)), ZERO.clone()
    zero[[1, 3, 2, 5, 6], [1, 1, 2, 2, 2]] = False
    check(opened, zero)
    assert opened.mean[[1, 3, 2], [1, 1, 2]].tolist() == pytest.approx([20, 20, 30])
    with pytest.raises(htsdl.HtsdlError, match="on 2024-03-01 can hold only if something that is closed opens"):
        pinned((1, 0, 100), (4, 0, 60))
