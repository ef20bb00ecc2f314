"""The approaches that Villegas and Pedregal compare, on one set of base forecasts."""

from torch import Tensor

from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.reconcile import reconcile

PUBLISHED = ("independent", "bottom_up", "top_down_hts", "top_down_kalman", "reconciled_hts", "reconciled_kalman")


def approaches(hierarchy: Hierarchy, mean: Tensor, covariance: Tensor, history: Tensor) -> dict[str, Tensor]:
    """Forecasts `[node, step]` by each approach.

    Of the hts package's options the paper names none. Top-down is taken to be by the shares of historical averages,
    and reconciliation to be OLS, as in the article that it cites. `reconciled_wls` is not the paper's: it is the
    Kalman filter's first step applied to every step, which tells what the weights give from what the dynamics give.
    """
    top = {hierarchy.levels[0].name: "top_down"}
    stepwise = covariance.diagonal(dim1=1, dim2=2).diag_embed()
    return {
        "independent": mean,
        "bottom_up": reconcile(mean, hierarchy, "bottom_up"),
        "top_down_hts": reconcile(mean, hierarchy, "top_down", history=history, proportions="proportion_averages"),
        "top_down_kalman": reconcile(
            mean, hierarchy, "kalman", step_covariance=covariance, default="bottom_up", types=top
        ),
        "reconciled_hts": reconcile(mean, hierarchy, "ols"),
        "reconciled_kalman": reconcile(mean, hierarchy, "kalman", step_covariance=covariance),
        "reconciled_wls": reconcile(mean, hierarchy, "kalman", step_covariance=stepwise),
    }
