"""Accuracy as tables, by node and by level."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.metrics import distribution, point
from htsdl.metrics.inputs import as_tensor, in_node_order, matched, quantiles_first


class Accuracy:
    """Scores of forecasts, as tables. Data frames are matched to the nodes by their labels.

    - `me`, `rmse`, `mae`: Errors of the mean, as actual minus forecast, in the target's units.
    - `mape`, `mpe`: Percentages of the actual values.
    - `mase`, `rmsse`: Errors over those of the naive forecast at lag `season`, before each origin.
    - `wape`: Absolute error over absolute actuals.
    - `scaled_crps`: With `quantiles`, the CRPS over absolute actuals. A backtest takes 99 quantiles.
    - `coverage`: The share of actuals between the outermost quantiles. A backtest takes those at 10% and 90%.

    Args:
        hierarchy: The nodes and their sums.
        actual: `[node, step]` or `[origin, node, step]`.
        forecast: The same shape.
        history: `[node, time]`.
        season: The naive forecast's lag, in steps. 1 gives the one-step score, and the data's season the seasonal one.
        quantiles: `[..., node, step, quantile]`, or with that axis first.
        probabilities: `[quantile]`: the probability of each.
        origins: For each origin, the number of columns of `history` that came before it. None is all.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        actual: Any,
        forecast: Any,
        history: Any,
        season: int = 1,
        quantiles: Any = None,
        probabilities: Sequence[float] = (),
        origins: Sequence[int] | None = None,
    ) -> None:
        given = {"actual": actual, "forecast": forecast, "history": history}
        given = matched({name: in_node_order(name, each, hierarchy.ids) for name, each in given.items()})
        device = next((each.device for each in given.values() if isinstance(each, Tensor)), None)
        actual, forecast, history = (as_tensor(name, each, device) for name, each in given.items())
        if actual.shape != forecast.shape or actual.ndim not in (2, 3) or actual.shape[-2] != hierarchy.n_nodes:
            raise HtsdlError(
                f"The actual values have shape {tuple(actual.shape)} and the forecasts {tuple(forecast.shape)}. "
                f"Both must be [node, step] or [origin, node, step], with {hierarchy.n_nodes} nodes."
            )
        if history.ndim != 2 or len(history) != hierarchy.n_nodes:
            raise HtsdlError(f"The history has shape {tuple(history.shape)}, but must be [{hierarchy.n_nodes}, time].")
        if quantiles is not None and len(probabilities):
            quantiles = quantiles_first(as_tensor("quantiles", quantiles, device), probabilities, actual.shape)
        self.hierarchy, noise = hierarchy, _rounding(hierarchy, history)
        actual = actual.where(~forecast.isnan(), torch.nan).masked_fill(actual.abs() <= noise[:, None], 0.0)
        y, f = _by_node(actual), _by_node(forecast)
        absolute, squared = point.naive_errors(history, season, [history.shape[1]] if origins is None else origins)
        absolute, squared = absolute.masked_fill(absolute <= noise, 0.0), squared.masked_fill(absolute <= noise, 0.0)
        self._means = {
            "me": point.me(y, f),
            "rmse": point.rmse(y, f),
            "mae": point.mae(y, f),
            "mape": point.mape(y, f),
            "mpe": point.mpe(y, f),
            "mase": point.ratio(point.mae(actual, forecast), absolute).nanmean(0),
            "rmsse": point.ratio(point.rmse(actual, forecast), squared.sqrt()).nanmean(0),
        }
        size, self._count = y.abs().nansum(1), (~y.isnan()).sum(1).double()
        self._shares = {"wape": ((y - f).abs().nansum(1), size)}
        if quantiles is not None and len(probabilities):
            self._shares["scaled_crps"] = _by_node(distribution.crps(actual, quantiles, probabilities)).nansum(1), size
        if quantiles is not None and len(probabilities) > 1:
            inside = distribution.covered(actual, quantiles.amin(0), quantiles.amax(0))
            self._shares["coverage"] = _by_node(inside).nansum(1), self._count

    @classmethod
    def joined(
        cls, hierarchy: Hierarchy, parts: Sequence[Accuracy], join: Callable[[list[Tensor]], Tensor]
    ) -> Accuracy:
        """That of all of `hierarchy`, where `join` puts the rows of its `parts` into place."""
        whole = copy(parts[0])
        whole.hierarchy, whole._count = hierarchy, join([each._count for each in parts])
        whole._means = {name: join([each._means[name] for each in parts]) for name in whole._means}
        whole._shares = {
            name: (join([each._shares[name][0] for each in parts]), join([each._shares[name][1] for each in parts]))
            for name in whole._shares
        }
        return whole

    def by_node(self) -> pd.DataFrame:
        """A row for each node."""
        shares = {name: point.ratio(*parts).where(self._count > 0, torch.nan) for name, parts in self._shares.items()}
        names = pd.Index([level.name for level in self.hierarchy.levels])[self.hierarchy.level_of]
        columns = {name: each.detach().cpu().numpy() for name, each in (self._means | shares).items()}
        return pd.DataFrame({"level": names, "unique_id": self.hierarchy.ids, **columns})

    def by_level(self) -> pd.DataFrame:
        """A row for each level, and a last one, `all`, with the mean of those rows.

        WAPE, scaled CRPS and coverage pool a level's nodes. The others are means over the nodes where they are defined.
        """
        rows = []
        for level in self.hierarchy.levels:
            row = {name: float(each[level.nodes].nanmean()) for name, each in self._means.items()}
            for name, (error, size) in self._shares.items():
                pooled = point.ratio(error[level.nodes].sum(), size[level.nodes].sum())
                row[name] = float(pooled) if self._count[level.nodes].any() else torch.nan
            rows.append(row)
        table = pd.DataFrame(rows)
        table.loc[len(table)] = table.mean()
        table.insert(0, "level", [*(level.name for level in self.hierarchy.levels), "all"])
        table.insert(1, "nodes", [*map(len, self.hierarchy.levels), self.hierarchy.n_nodes])
        return table


def _rounding(hierarchy: Hierarchy, history: Tensor) -> Tensor:
    """`[node]`: what rounding leaves in each sum, which may be all that there is of one whose parts cancel."""
    size = torch.cat(
        [block.abs().nanmean(1) for block in history[hierarchy.n_upper :].split(2**18 // max(history.shape[1], 1) + 1)]
    ).nan_to_num(0.0)
    return point.rounding(size.new_tensor(abs(hierarchy.summing_matrix) @ size.numpy(force=True)))


def _by_node(values: Tensor) -> Tensor:
    return values.movedim(-2, 0).flatten(1)
