"""The default forecaster: effects, times seasons, times a weighted sum of members."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import call
from typing import Any, NamedTuple, cast

import pandas as pd
import torch
from torch import Tensor

from htsdl.forecasting.blend.accounting import account, describe_unseen
from htsdl.forecasting.blend.clock import clock_of
from htsdl.forecasting.blend.combiner import Combined, Combiner, Task
from htsdl.forecasting.blend.effects.table import Table
from htsdl.forecasting.blend.history import History, history_of, tidy
from htsdl.forecasting.blend.planned import from_siblings
from htsdl.forecasting.blend.priors import Groups
from htsdl.forecasting.blend.restating.ordinary import Restated, Restating
from htsdl.forecasting.blend.seasons.cycles import Cycles
from htsdl.forecasting.blend.seen import Seen
from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch
from htsdl.forecasting.window import Window
from htsdl.runtime.kernels import compiled
from htsdl.runtime.settings import Runtime
from htsdl.runtime.sharing.tasks import shared

log = logging.getLogger(__name__)

_SIDE_BY_SIDE, _SIDE_BY_SIDE_CELLS = 2, 2**22
"""Beyond so many values, two passes would need twice the memory, and threads share the blocks of one."""


@dataclass
class Fit:
    """All that was learned from the dates before `until`, which is a count or in nanoseconds."""

    until: int
    seen: Seen
    effects: Table
    n_levels: int
    priors: dict[str, Tensor] = field(default_factory=dict)


class _Pass(NamedTuple):
    """One fit applied from several origins."""

    history: History
    restated: Restated
    combined: Combined


@dataclass
class Blend:
    """Each series' weights come from its own errors and, if pooled, from those of its cluster or level.

    The validation forecasts come from fits of their own, which end at their first origin. They know no clusters, since
    those have seen every date.

    Args:
        pooled: Whether series borrow from one another. None does so except under `clusterer=none`.
        restating: The settings by which effects and events are taken out of the history.
        combiner: Those of the seasons, the members and their weights.
        window: How much of the latest history the combiner reads.
        effect_days: For steps shorter than a day, the most days that effects read.
        refit_growth: A validation fit serves until the history has grown by this share, or on if few origins are left.
    """

    pooled: bool | None = None
    restating: Restating = field(default_factory=Restating, repr=False)
    combiner: Combiner = field(default_factory=Combiner, repr=False)
    window: Window = field(default=Window(longest_cycle=Cycles.longest, least_cycles=5), repr=False)
    effect_days: int = field(default=1100, repr=False)
    refit_growth: float = field(default=0.6, repr=False)
    fit_: Fit | None = field(default=None, init=False, repr=False)
    validation_fits_: list[Fit] = field(default_factory=list, init=False, repr=False)

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        self.fit_, self.validation_fits_ = None, []
        return self._forecast(series, horizon, learn=True)

    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        return self._forecast(series, horizon, learn=False)

    def _forecast(self, series: SeriesBatch, horizon: int, learn: bool) -> BaseForecast:
        """The validation fits and the final one do not depend on each other, so ranks or threads share them."""
        folds = self._folds(series.origins(horizon) if learn or self.validation_fits_ else ())
        passes: list[Callable[[], Any]] = [partial(self._past, series, origins, horizon, learn) for origins in folds]
        passes.append(partial(self._final, series, horizon, learn))
        *earlier, (self.fit_, forecast, warnings) = shared(call, passes, self._threads(series))
        for warning in warnings:
            log.warning(warning)
        if not earlier:
            return cast(BaseForecast, forecast)
        fits, *parts = zip(*earlier)
        self.validation_fits_ = list(fits) if learn else self.validation_fits_
        mean, deviation, closed = (torch.cat(each) if len(each) > 1 else each[0] for each in parts)
        past = PastForecasts(
            series.origins(horizon), mean, deviation=deviation, closed=closed if closed.any() else None
        )
        return cast(BaseForecast, replace(forecast, past=past))

    def _threads(self, series: SeriesBatch) -> int:
        """A subclass may seed PyTorch's one generator."""
        plain = type(self) is Blend and compiled(series.values)
        return _SIDE_BY_SIDE if plain and series.values.numel() <= _SIDE_BY_SIDE_CELLS else 1

    def _final(self, series: SeriesBatch, horizon: int, learn: bool) -> tuple[Fit, BaseForecast, list[str]]:
        """The fit, its forecast without the past ones, and what to warn of."""
        length = series.values.shape[1]
        first, given = self._history(series, length, length + horizon, horizon)
        fit, learn = self.fit_ or _blank_fit(series, given, length), learn or self.fit_ is None
        history, restated, combined = run = self._apply(series, fit, given, first, [length], horizon, learn)
        mean, deviation, closed = (each[0] for each in self._revised(series, run, first, [length], horizon))
        network = (mean - _restored(run, [length], horizon)[0][0]).detach().nan_to_num(0.0)
        n_upper, kept = history.family.n_upper, combined.fitted.shape[1]
        level, season = (combined.paths[0] / combined.season)[n_upper:], combined.season[n_upper:]
        if series.panel is not None and series.panel.planned is not None:
            mean, deviation, level, season = _with_planned(run, mean, deviation, level, season)
        unseen = tuple(fit.seen.unseen(given))
        warnings = [describe_unseen(events, given) for events in unseen if series.panel is not None]
        restated = replace(restated, events=restated.events + unseen)
        told = account(history, restated, self.restating.effects, level, season, first)
        told = replace(told, parts=told.parts | {"network": network[n_upper:]}) if network.any() else told
        # In place of the fitted values, which are as large as the history.
        errors = combined.fitted.neg_().add_(restated.ordinary[:, -kept:])
        errors *= restated.effect[:, : history.length][:, -kept:]
        forecast = BaseForecast(
            mean.nan_to_num(0.0),
            deviation,
            errors,
            impulse=combined.impulse,
            closed=closed if closed.any() else None,
            account=told if series.panel is not None else None,
        )
        return fit, forecast, warnings

    def _past(
        self, series: SeriesBatch, origins: list[int], horizon: int, learn: bool
    ) -> tuple[Fit, Tensor, Tensor, Tensor]:
        """Under `predict`, a fold takes the latest saved fit that ended before it, or else the earliest."""
        first, given = self._history(series, origins[0], origins[-1] + horizon, horizon)
        fits = [_blank_fit(series, given, origins[0])] if learn else self.validation_fits_
        fit = ([each for each in fits if each.until <= _moment(series, origins[0])] or fits[:1])[-1]
        run = self._apply(series.clustered_by(()), fit, given, first, origins, horizon, learn)
        return fit, *self._revised(series, run, first, origins, horizon)

    def _revised(
        self, series: SeriesBatch, run: _Pass, first: int, origins: list[int], horizon: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The forecasts of a pass, which a subclass may correct."""
        return _restored(run, origins, horizon)

    def _folds(self, origins: Sequence[int]) -> Iterator[list[int]]:
        left = list(origins)
        while left:
            fold = [origin for origin in left if origin <= left[0] * (1 + self.refit_growth)]
            fold = left if len(left) - len(fold) <= len(fold) / 4 else fold
            left = left[len(fold) :]
            yield fold

    def _history(self, series: SeriesBatch, cutoff: int, stop: int, horizon: int) -> tuple[int, History]:
        window, clock = self.window.length(series.calendar, horizon), clock_of(series.calendar, 1)
        driven = series.panel is not None and (series.panel.covariates or series.panel.holidays)
        tidy(series.values)
        first = max(cutoff - max(window, clock.steps(self.effect_days) if driven else 0), 0)
        return first, history_of(series, first, cutoff, stop)

    def _apply(
        self, series: SeriesBatch, fit: Fit, given: History, first: int, origins: list[int], horizon: int, learn: bool
    ) -> _Pass:
        history, pooled = fit.seen.recoded(given), self.pooled is not False
        restated = self.restating(history, series.values[:, first : origins[-1]], fit.effects, learn, pooled)
        tidy(series.values)
        skipped = max(history.length - self.window.length(series.calendar, horizon), 0)
        task = Task(
            restated.ordinary[:, skipped:],
            restated.effect[:, skipped:],
            clock_of(history.clock.calendar.shifted(skipped), history.clock.length - skipped),
            history.length - skipped,
            torch.tensor(origins, device=series.values.device) - first - skipped,
            horizon,
        )
        if pooled:
            groups = Groups.of(series.level, series.memberships or [None] * fit.n_levels)
            combined = self.combiner.pooled(task, groups, history.family.parents, fit.priors, learn)
        else:
            combined = self.combiner.alone(task)
        tidy(series.values)
        return _Pass(history, restated, combined)


def _blank_fit(series: SeriesBatch, history: History, cutoff: int) -> Fit:
    return Fit(_moment(series, cutoff), Seen.of(history), Table(history.ids), int(series.level.max()) + 1)


def _moment(series: SeriesBatch, column: int) -> int:
    date = series.calendar.dates(column, 1)[0]
    return int(date.value if isinstance(date, pd.Timestamp) else date)


def _restored(run: _Pass, origins: list[int], horizon: int) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the deviation and the closures `[origin, node, step]`, with the effects put back."""
    restated = run.restated

    def ahead(values: Tensor) -> Tensor:
        return torch.stack([values[:, origin - origins[0] :][:, :horizon] for origin in origins])

    mean = run.combined.paths * ahead(restated.factor)
    if restated.lift is not None:
        mean = mean - ahead(restated.lift)
    closed = ahead(restated.closed)
    return mean.masked_fill(closed, 0.0), run.combined.deviation, closed


def _with_planned(
    run: _Pass, mean: Tensor, deviation: Tensor, level: Tensor, season: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each planned series gets its siblings' forecast under its own effects, and its parents get it on top."""
    family, planned = run.history.family, run.history.planned
    rows = (planned >= 0).nonzero()[:, 0]
    living = level[:, 0].isfinite() & (run.restated.size > 0)
    borrowed = from_siblings(rows, level.nan_to_num(0.0), season, living, family)
    own = borrowed.level * borrowed.season * run.restated.factor[family.n_upper + rows]
    variance = (borrowed.deviation * borrowed.level * borrowed.season).square()
    added, widened = (family.with_parents(torch.zeros_like(level).index_copy(0, rows, x)) for x in (own, variance))
    started = mean.isfinite() & (run.restated.ordinary.isfinite().any(1, keepdim=True))
    deviation = (deviation.where(started, 1e-150).square() + widened).sqrt()
    level, season = level.index_copy(0, rows, borrowed.level), season.index_copy(0, rows, borrowed.season)
    return mean.nan_to_num(0.0) + added, deviation, level, season
