"""What every forecaster takes and gives."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.forecasting.account import Account
from htsdl.forecasting.validation import Validation
from htsdl.runtime.settings import Runtime


class _OnDemand:
    """A field that may be given as a function, which is called when the field is first read."""

    def __get__(self, batch: SeriesBatch | None, owner: type) -> Tensor | None:
        given = None if batch is None else vars(batch)["_covariates"]
        return given() if callable(given) else given

    def __set__(self, batch: SeriesBatch, given: Tensor | Callable[[], Tensor | None] | None) -> None:
        vars(batch)["_covariates"] = cache(given) if callable(given) else given


@dataclass(frozen=True)
class SeriesBatch:
    """Series to forecast: cluster means, nodes, or both.

    Args:
        values: Float64 `[series, time]`, NaN before a series starts and wherever it is unobserved. A row may be all
            NaN.
        calendar: The dates, their frequency and the season.
        ids: `[series]`: the rows' names, which are stable from one panel to the next.
        level: `[series]`: the level of the hierarchy that a row belongs to.
        is_mean: `[series]`: marks cluster means, which are scaled and so never counts.
        covariates: `[series, time + step, covariate]`, built only if it is read.
        validation: From which earlier origins to forecast too.
        panel: Where the rows are all the nodes of a panel, that panel, with its hierarchy and drivers.
        memberships: For those, `[node, cluster]` of each level that has clusters.
        launches: Gives the rows' `launched_shares` for a width.
    """

    values: Tensor
    calendar: Calendar
    ids: np.ndarray
    level: Tensor
    is_mean: Tensor
    covariates: _OnDemand = _OnDemand()
    validation: Validation = field(default_factory=Validation)
    panel: Panel | None = None
    memberships: tuple[Tensor | None, ...] = ()
    launches: Callable[[int], Tensor] | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, values: Tensor, calendar: Calendar) -> SeriesBatch:
        """Unrelated series, named by position."""
        level = torch.zeros(len(values), dtype=torch.long, device=values.device)
        return cls(values, calendar, np.arange(len(values)).astype(str).astype(object), level, level.bool())

    def until(self, origin: int) -> SeriesBatch:
        """What was known before column `origin`.

        Args:
            origin: The number of dates to keep.
        """
        return replace(self, values=self.values[:, :origin], panel=self.panel and self.panel.until(origin))

    def clustered_by(self, memberships: tuple[Tensor | None, ...]) -> SeriesBatch:
        """With those memberships. Unlike `replace`, this does not read the covariates."""
        batch = copy(self)
        vars(batch)["memberships"] = memberships
        return batch

    def origins(self, horizon: int) -> tuple[int, ...]:
        """The origins of the `PastForecasts` that later stages expect.

        Args:
            horizon: Steps to forecast.
        """
        return self.validation.origins(self.values.shape[1], horizon)

    def select(self, mask: Tensor) -> SeriesBatch:
        """The rows marked in `mask` `[series]`."""
        if mask.all():
            return self
        covariates = None if self.covariates is None else self.covariates[mask]
        ids = self.ids[mask.cpu().numpy()]
        rows = self.values[mask], self.calendar, ids, self.level[mask], self.is_mean[mask], covariates
        whole = self.launches
        return SeriesBatch(*rows, self.validation, launches=None if whole is None else lambda width: whole(width)[mask])


@dataclass(frozen=True)
class PastForecasts:
    """Forecasts from earlier origins, each made from the columns before its origin alone.

    Args:
        origins: Ascending columns.
        mean: `[origin, series, step]`. Steps may reach past the data's end, and a series that had not started has NaN.
        deviation: In that shape, what a `BaseForecast` from each origin would have held. It may be left out.
        closed: Likewise.
    """

    origins: tuple[int, ...]
    mean: Tensor
    deviation: Tensor | None = field(default=None, kw_only=True)
    closed: Tensor | None = field(default=None, kw_only=True)

    def select(self, origins: list[int] | slice = slice(None), rows: slice | np.ndarray = slice(None)) -> PastForecasts:
        """Some of the origins, by position, and some of the series."""
        deviation, closed = (None if part is None else part[origins][:, rows] for part in (self.deviation, self.closed))
        kept = tuple(np.array(self.origins, dtype=int)[origins].tolist())
        return PastForecasts(kept, self.mean[origins][:, rows], deviation=deviation, closed=closed)

    def actuals(self, values: Tensor) -> Tensor:
        """What `values` `[series, time]` held at those dates, in the shape of `mean`; NaN past the end."""
        horizon = self.mean.shape[-1]
        windows = [values[:, origin : origin + horizon] for origin in self.origins]
        return torch.stack([pad(window, (0, horizon - window.shape[1]), value=torch.nan) for window in windows])


@dataclass(frozen=True)
class BaseForecast:
    """Forecasts that need not add up, in float64.

    Args:
        mean: `[series, step]`, finite, in the series' units.
        deviation: `[series, step]`, finite: the error's standard deviation.
        residuals: `[series, time]`: one-step errors, actual minus forecast, over the latest columns, NaN where there
            are none.
        past: Forecasts from earlier origins, on which later stages validate.
        impulse: `[series, step]`: how much of a one-step error remains after 0, 1, ... steps, from which the covariance
            across steps follows.
        closed: `[series, step]`: marks what is known to be exactly zero, such as a day on which a shop is shut.
        account: The causes, effects and events from which explanations and alerts are made.
    """

    mean: Tensor
    deviation: Tensor
    residuals: Tensor
    past: PastForecasts | None = None
    impulse: Tensor | None = None
    closed: Tensor | None = field(default=None, kw_only=True)
    account: Account | None = field(default=None, kw_only=True)

    @classmethod
    def concatenate(cls, parts: list[BaseForecast]) -> BaseForecast:
        """The rows of several forecasts that share their validation origins."""
        length = max(part.residuals.shape[1] for part in parts)
        residuals = [part.residuals for part in parts]
        padded = [r if r.shape[1] == length else pad(r, (length - r.shape[1], 0), value=torch.nan) for r in residuals]
        pasts = [part.past for part in parts if part.past is not None]
        return cls(
            mean=torch.cat([part.mean for part in parts]),
            deviation=torch.cat([part.deviation for part in parts]),
            residuals=torch.cat(padded),
            past=PastForecasts(pasts[0].origins, torch.cat([past.mean for past in pasts], 1)) if pasts else None,
            impulse=torch.cat([part._impulse() for part in parts]),
        )

    def select(self, rows: slice | np.ndarray) -> BaseForecast:
        past = self.past and self.past.select(rows=rows)
        impulse, closed = (None if part is None else part[rows] for part in (self.impulse, self.closed))
        return BaseForecast(self.mean[rows], self.deviation[rows], self.residuals[rows], past, impulse, closed=closed)

    def validated_on(self, origins: list[int]) -> BaseForecast:
        """This forecast with only those of its past forecasts."""
        if self.past is None or tuple(origins) == self.past.origins:
            return self
        kept = [self.past.origins.index(origin) for origin in origins]
        return replace(self, past=self.past.select(kept) if kept else None)

    def _impulse(self) -> Tensor:
        if self.impulse is not None:
            return self.impulse
        variance = self.deviation.square().cummax(1).values
        added = variance.diff(dim=1, prepend=torch.zeros_like(variance[:, :1]))
        return (added / torch.where(variance[:, :1] > 0, variance[:, :1], 1.0)).sqrt()

    def step_covariance(self) -> Tensor:
        """`[series, step, step]`: the covariance of each series' errors across the horizon.

        Without `impulse`, errors are taken to accumulate as the growth of `deviation` implies.
        """
        impulse = self._impulse()
        impulse = torch.cat([torch.where(impulse[:, :1] == 0, 1.0, impulse[:, :1]), impulse[:, 1:]], 1)
        steps = torch.arange(impulse.shape[1], device=impulse.device)
        lag = steps[:, None] - steps
        factor = impulse[:, lag.clamp(min=0)] * (lag >= 0)
        factor = factor * (self.deviation / factor.norm(dim=2))[..., None]
        return factor @ factor.mT


class Forecaster(Protocol):
    """The second stage. Any object with these two methods will do."""

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        """Learn from `series`, and return what `predict` would give for them.

        Args:
            series: Cluster means, nodes, or both.
            horizon: Steps to forecast.
            runtime: The run's seed, device, logger and working folder.
        """

    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        """Forecast without refitting. The rows and the length may differ from those that `fit` saw.

        Args:
            series: Cluster means, nodes, or both.
            horizon: Steps to forecast.
        """
