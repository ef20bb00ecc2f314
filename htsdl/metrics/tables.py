"""Accuracy as tables, by node and by level."""

from collections.abc import Sequence

import pandas as pd
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.metrics import distribution, point


class Accuracy:
    """The errors of `forecast` against `actual`, both `[node, step]` or `[origin, node, step]`.

    MASE and RMSSE are scaled by the naive forecast at lag `season` in `history` `[node, time]`, of which each origin
    sees only the columns before its entry in `origins`. With `quantiles` `[quantile, ..., node, step]` come the scaled
    CRPS and the coverage between the outermost two.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        actual: Tensor,
        forecast: Tensor,
        history: Tensor,
        season: int = 1,
        quantiles: Tensor | None = None,
        probabilities: Sequence[float] = (),
        origins: Sequence[int] | None = None,
    ) -> None:
        if actual.shape != forecast.shape or actual.ndim not in (2, 3) or actual.shape[-2] != hierarchy.n_nodes:
            raise HtsdlError(
                f"The actual values have shape {tuple(actual.shape)} and the forecasts {tuple(forecast.shape)}. "
                f"Both must be [node, step] or [origin, node, step], with {hierarchy.n_nodes} nodes."
            )
        self.hierarchy = hierarchy
        actual = actual.where(~forecast.isnan(), torch.nan)
        y, f = _by_node(actual), _by_node(forecast)
        pasts = [history] if origins is None else [history[:, :origin] for origin in origins]
        absolute, squared = (torch.stack([_naive_error(past, season, p) for past in pasts]) for p in (1, 2))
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


def _naive_error(history: Tensor, season: int, power: int) -> Tensor:
    """In blocks of nodes, since the differences of a whole panel are several times its size."""
    return torch.cat([point.naive_error(block, season, power) for block in history.split(4096)])


def _by_node(values: Tensor) -> Tensor:
    return values.movedim(-2, 0).flatten(1)
