"""What reconciliation changed, and the matrix that did it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from htsdl.errors import HtsdlError
from htsdl.intervals.distribution import Distribution
from htsdl.metrics.point import ratio
from htsdl.pipeline.forecast import Forecast
from htsdl.reconciliation.inspection import matrices
from htsdl.report.charts.chart import BLUE, ORANGE, Chart, literal

MOST_MAPPED = 60
_MOST_LABELLED = 15


def changes_by_level(forecast: Forecast) -> pd.DataFrame:
    """Each level's sums of `|mean - base|` (`moved`) and of `mean - base` (`net`), as shares of that of `|base|`.

    `gap` and `gap_after` say likewise how far the base forecasts and the means lie from the sums of their bottom rows.
    """
    hierarchy, base, mean = forecast.hierarchy, forecast.base.mean, forecast.mean
    gaps = [(each - hierarchy.aggregate(each[hierarchy.n_upper :])).abs() for each in (base, mean)]
    parts = dict(zip(("moved", "net", "gap", "gap_after"), ((mean - base).abs(), mean - base, *gaps)))
    rows = [
        {name: float(ratio(part[level.nodes].sum(), base[level.nodes].abs().sum())) for name, part in parts.items()}
        for level in hierarchy.levels
    ]
    return pd.DataFrame(rows)


def weights_chart(forecast: Forecast) -> Chart | None:
    """The heat map of SP, or None unless the hierarchy is small and its reconciler is one matrix."""
    hierarchy, distribution = forecast.hierarchy, forecast.distribution
    if not 1 < hierarchy.n_nodes <= MOST_MAPPED or not isinstance(distribution, Distribution):
        return None
    try:
        weights = matrices(distribution.reconciliation, hierarchy, forecast.mean.device)[1].to_numpy()
    except HtsdlError:
        return None
    count, names = len(weights), [literal(name, 20) for name in hierarchy.ids]
    heat = {
        "type": "heatmap",
        "z": (np.round(weights, 3) + 0.0).tolist(),
        "text": [[f"{column} → {row}" for column in names] for row in names],
        "hovertemplate": "%{text}: %{z}<extra></extra>",
        "texttemplate": "%{z:.2f}" if count <= _MOST_LABELLED else "",
        "colorscale": [[0, ORANGE], [0.5, "white"], [1, BLUE]],
        "zmin": -1,
        "zmax": 1,
        "xgap": 1,
        "ygap": 1,
        "showscale": False,
    }
    axis = {"tickvals": list(range(count)), "ticktext": names, "showgrid": False, "zeroline": False}
    axis["tickfont"] = {"size": 11 if count <= 30 else 8}
    options = {
        "height": 140 + min(26 * count, 600),
        "xaxis": axis | {"tickangle": -60, "title": {"text": "Unreconciled forecast"}},
        "yaxis": axis | {"autorange": "reversed"},
    }
    return Chart("The weight of each forecast in each reconciled one (SP)", [heat], options)
