"""The nodes that a person should look at.

Each alert is raised for the following, and listed while it is as recent or as large as stated.

- `new`: A series that has just started, or will within the horizon. No older than a quarter of a year (six steps at
    least), or than half the history.
- `ended`: A series that is forecast at zero after a long silence. Within a year.
- `level_shift`: A lasting change of level, by a factor of 1.2 or more. Within half a year (twelve steps at least).
- `outlier`: A one-off value that the model replaced. Within a year and a half, and large enough to move the mean since
    then by 5%.
- `unseen_driver`: A name that the fit never saw, or a number far outside those that it did. In the horizon.
- `unusual_forecast`: A mean over the horizon that is 1.5 times the highest, or two thirds of the lowest, of any stretch
    as long in the last year. Further off than noise or one sale accounts for, and not due to a closure or to one of the
    first three alerts.

For steps shorter than a day, read twelve weeks for a year. A year is never fewer than twelve steps. A parent shares an
alert that all of its series have, and can have an `unusual_forecast` of its own.

A series ranks by its recent level or its forecast, and one that has ended by what it sold before.
"""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.data.notes import quote
from htsdl.data.panel import Panel
from htsdl.forecasting.account import Account
from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.pipeline.explaining.events import Found, Teller
from htsdl.pipeline.explaining.explanation import Explanation
from htsdl.pipeline.explaining.unusual import unusual_forecasts
from htsdl.pipeline.node_columns import node_table

_SHARED = {
    "new": "are new, so there is little history to go on",
    "ended": "have ended, and are forecast at zero",
    "level_shift": "have moved to a new level, which the forecast follows",
    "outlier": "have a one-off value, which the model set aside",
    "unseen_driver": "have a value of {driver} that the model has never seen",
}
_REASON_ENOUGH = ("new", "ended", "level_shift")


def find_alerts(panel: Panel, mean: Tensor, base: BaseForecast) -> pd.DataFrame:
    """Rows of `node`, `alert` and `detail`, largest nodes first.

    A parent shares an alert that all of its series have. `repeated` marks the rows that others stand for.
    """
    hierarchy, account = panel.hierarchy, base.account
    size = _sizes(panel, mean, account)
    teller = Teller(panel, mean.shape[1], size)
    parts = [_with_parents(hierarchy, "new", None, teller.launches())] if account is None else []
    for events in account.events if account else ():
        parts.append(_with_parents(hierarchy, events.kind, events.driver, teller.tell(events)))

    # A launch, an ending or a shift says why a forecast is unusual, for its series and for the nodes of no others.
    told = np.zeros(hierarchy.n_bottom, dtype=bool)
    for part in parts:
        nodes = part["node"][part["alert"].isin(_REASON_ENOUGH)].to_numpy() - hierarchy.n_upper
        told[nodes[nodes >= 0]] = True
    explanation = Explanation.of(hierarchy, mean, base, panel)
    unusual = _unusual(hierarchy, list(unusual_forecasts(panel, explanation, teller.year, base.closed)))
    unusual = unusual[(hierarchy.summing_matrix @ ~told)[unusual["node"]] > 0]

    found = pd.concat([*parts, unusual], ignore_index=True)
    node = found["node"].to_numpy()
    return found.take(np.lexsort((node, -(hierarchy.summing_matrix @ size)[node]))).reset_index(drop=True)


def alerts_table(hierarchy: Hierarchy, found: pd.DataFrame) -> pd.DataFrame:
    return node_table(
        hierarchy, found["node"].to_numpy(), {name: found[name].to_numpy() for name in ("alert", "detail")}
    )


def _sizes(panel: Panel, mean: Tensor, account: Account | None) -> np.ndarray:
    """`[bottom]`: a series counts for its recent level or its forecast, and one that has ended for what it was."""
    recent = account.size if account else panel.bottom[:, -max(2 * panel.calendar.season, 28) :].abs().nanmean(1)
    forecast = mean[panel.hierarchy.n_upper :].abs().mean(1)
    size = torch.fmax(recent.abs().to(forecast), forecast).numpy(force=True)
    for events in account.events if account else ():
        if events.kind == "ended":
            size[events.series] = np.fmax(size[events.series], np.abs(events.size))
    return size


def _rows(alert: str, found: Found) -> pd.DataFrame:
    rows = pd.DataFrame(found, columns=["node", "detail"]).astype({"node": np.int64, "detail": object})
    return rows.assign(alert=np.full(len(rows), alert, dtype=object), repeated=False)


def _with_parents(hierarchy: Hierarchy, alert: str, driver: str | None, found: Found) -> pd.DataFrame:
    summing, own = hierarchy.summing_matrix, _rows(alert, found)
    series, count = own["node"].to_numpy(), np.diff(summing.indptr)
    flagged = np.zeros(hierarchy.n_bottom, dtype=bool)
    flagged[series] = True
    parents = np.flatnonzero((summing @ flagged == count) & (count > 1))
    parents = parents[_distinct(hierarchy, parents)]
    # The widest parent above each series stands for it, and for the parents in between.
    widest = np.zeros(hierarchy.n_bottom, dtype=count.dtype)
    members = summing[parents]
    np.maximum.at(widest, members.indices, np.repeat(count[parents], count[parents]))
    within = np.minimum.reduceat(widest[members.indices], members.indptr[:-1]) > count[parents]
    what = _SHARED[alert].format(driver=quote(driver))
    shared = _rows(alert, ((node, f"All its {count[node]:,} series {what}.") for node in parents))
    own = own.assign(node=series + hierarchy.n_upper, repeated=widest[series] > 0)
    return pd.concat([shared.assign(repeated=within), own])


def _unusual(hierarchy: Hierarchy, found: list[tuple[int, str, float]]) -> pd.DataFrame:
    """A parent only repeats its one unusual series, if that makes up half of its excess or more."""
    rows, excess = _rows("unusual_forecast", (each[:2] for each in found)), np.zeros(hierarchy.n_nodes)
    nodes = rows["node"].to_numpy()
    excess[nodes] = [each[2] for each in found]
    members, below = hierarchy.summing_matrix[nodes], excess[hierarchy.n_upper :]
    repeated = (nodes < hierarchy.n_upper) & (members @ (below != 0) == 1) & (members @ below / excess[nodes] >= 0.5)
    return rows.assign(repeated=repeated)[_distinct(hierarchy, nodes)]


def _distinct(hierarchy: Hierarchy, nodes: np.ndarray) -> np.ndarray:
    """Which of the ascending `nodes` do not just repeat a finer one of them that has the same series."""
    marks = np.random.default_rng(0).random(hierarchy.n_bottom)
    return ~pd.Index(hierarchy.summing_matrix[nodes] @ marks).duplicated(keep="last")
