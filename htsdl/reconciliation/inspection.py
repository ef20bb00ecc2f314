"""What a reconciler does: its matrices, each node's adjustment, and the fitted values that it implies."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.linalg.projection import Projection
from htsdl.reconciliation.protocol import Propagating, Reconciliation, never_negative

_LARGEST_MATRIX = 10_000


def matrices(
    reconciliation: Reconciliation, hierarchy: Hierarchy, device: torch.device | str = "cpu"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`P` `[bottom, node]` and `SP` `[node, node]`, labelled by id, for which the reconciled forecasts are `SP y`.

    Args:
        reconciliation: What a reconciler's `prepare` gave.
        hierarchy: The nodes and their sums.
        device: Where that computes.
    """
    n = hierarchy.n_nodes
    if n > _LARGEST_MATRIX:
        raise HtsdlError(f"SP for {n:,} nodes would take {8 * n * n / 1e9:.1f} GB. Inspect the adjustments instead.")
    probe = torch.randn(n, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
    linear = isinstance(reconciliation, Propagating) and not never_negative(reconciliation)
    # The tempered and the fixed differ from their linear maps only on implausible or contradictory forecasts.
    apply = partial(reconciliation.propagate, base=probe) if isinstance(reconciliation, Projection) else reconciliation
    SP = apply(torch.eye(n, dtype=torch.float64, device=device)) if linear else None
    if SP is None or not torch.allclose(SP @ probe, apply(probe), atol=1e-4):
        raise HtsdlError("This reconciler is not one matrix applied at every step. Inspect its adjustments instead.")
    table = pd.DataFrame(SP.numpy(force=True), index=pd.Index(hierarchy.ids, name="unique_id"), columns=hierarchy.ids)
    return table.iloc[hierarchy.n_upper :], table


def adjustments(base: Tensor, reconciled: Tensor, hierarchy: Hierarchy, dates: pd.Index) -> pd.DataFrame:
    """A row for each node and date, with the forecasts `[node, step]` before and after, and the change.

    Args:
        base: The forecasts before reconciliation.
        reconciled: Those after it.
        hierarchy: The nodes and their sums.
        dates: `[step]`.
    """
    numbers = {"base": base, "mean": reconciled, "adjustment": reconciled - base}
    names = {"unique_id": np.repeat(hierarchy.ids, len(dates)), "ds": dates[np.tile(np.arange(len(dates)), len(base))]}
    return pd.DataFrame(names | {name: each.detach().cpu().numpy().ravel() for name, each in numbers.items()})


def fitted_values(reconciliation: Reconciliation, history: Tensor, residuals: Tensor) -> Tensor:
    """One-step fitted values over the dates of `residuals`, `[node, time]`, reconciled as the forecasts are.

    A node without a fitted value counts at its actual value, or zero if it has none, and gets NaN.

    Args:
        reconciliation: What a reconciler's `prepare` gave.
        history: `[node, time]`: the past values, with NaN for holes.
        residuals: `[node, time]`: one-step errors, actual minus fitted, with NaN for holes.
    """
    if not isinstance(reconciliation, Propagating):
        raise HtsdlError("This reconciler works on a whole horizon, so it has no fitted values. Use a backtest.")
    actual = history[:, history.shape[1] - residuals.shape[1] :]
    fitted = reconciliation(actual.nan_to_num(0.0) - residuals.nan_to_num(0.0))
    return fitted.where((actual + residuals).isfinite(), torch.nan)
