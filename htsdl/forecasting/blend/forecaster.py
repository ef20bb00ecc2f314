"""The default forecaster: seasonal factors, times the average of exponential smoothing and a pooled autoregression."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from htsdl.data.calendar import Calendar
from htsdl.forecasting.batches import CHUNK_CELLS, Paths, in_chunks, unit_size
from htsdl.forecasting.blend.members.autoregression import autoregress
from htsdl.forecasting.blend.priors import Priors
from htsdl.forecasting.blend.seasons.cycles import cycles_of, history_window
from htsdl.forecasting.blend.seasons.profiles import seasonal_factors
from htsdl.forecasting.moving_averages import typical_change
from htsdl.forecasting.protocol import BaseForecast, SeriesBatch
from htsdl.forecasting.smoothing.grid import smooth
from htsdl.forecasting.smoothing.reference import NO_CLIP, Candidates, Observed
from htsdl.runtime.settings import Runtime

LEARNING_CELLS = 1 << 21
"""Priors are learned on at most about this many values."""
SHARE = 0.4
"""The autoregression's share of the forecast."""
ALPHAS = (0.01, 0.03, 0.07, 0.15, 0.3, 0.5, 0.75, 1.0)
# (beta, phi, clip): no trend, the same deaf to spikes, a drift, and damped trends from slow to quick.
TRENDS = (
    (0, 0, NO_CLIP),
    (0, 0, 3),
    (0, 0, 1),
    (0.01, 1, 8),
    (0.05, 0.95, 8),
    (0.15, 0.9, 8),
    (0.3, 0.8, 8),
    (0.5, 0.85, 8),
    (0.02, 0.95, 3),
)


@dataclass
class Blend:
    """Each series' weights come from its own errors and, if `pooled`, from those of the other series of its level.

    By default they are pooled, except under `clusterer=none`, where every series stands alone.
    """

    pooled: bool | None = None
    priors_: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False)
    levels_: int = field(default=1, init=False, repr=False)

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        self.priors_, self.levels_ = {}, int(series.level.max()) + 1
        return blend(series, horizon, self._groups(series), self.priors_, learn=self.pooled is not False)

    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        return blend(series, horizon, self._groups(series), self.priors_, learn=False)

    def _groups(self, series: SeriesBatch) -> "Groups":
        level = series.level.clamp(max=self.levels_ - 1)
        every = torch.arange(self.levels_, device=level.device)
        return Groups(lambda rows: one_hot(level[rows], self.levels_).to(series.values.dtype), every)


@dataclass(frozen=True)
class Groups:
    """`memberships(rows)` is `[row, group]` and `level` `[group]`. `means` are the groups' series, if they guide."""

    memberships: Callable[[Tensor], Tensor]
    level: Tensor
    means: SeriesBatch | None = None


def blend(series: SeriesBatch, horizon: int, groups: Groups, tables: dict[str, Tensor], learn: bool) -> BaseForecast:
    """Forecast every series with the priors in `tables`, after filling them if asked to `learn`."""
    count, length = series.values.shape
    window = min(history_window(series.calendar, horizon), length)
    calendar, every = series.calendar.shifted(length - window), torch.arange(count, device=series.values.device)

    def run(rows: Tensor, origins: Tensor, learning: bool) -> Paths:
        memberships, parts = groups.memberships(rows), [(series, rows)]
        if groups.means is not None:
            memberships = torch.cat([torch.eye(len(groups.level)).to(memberships), memberships])
            parts.insert(0, (groups.means, torch.arange(len(groups.level), device=rows.device)))
        values = torch.cat([part.values[:, length - window :][kept] for part, kept in parts])
        drivers = [part.covariates[:, length - window :][kept] for part, kept in parts if part.covariates is not None]
        priors = Priors(memberships, groups.level, tables, learning, groups.means is not None)
        result = _forecast(values, calendar, torch.cat(drivers) if drivers else None, origins, horizon, priors)
        return Paths(*(part[..., -len(rows) :, :] for part in result))

    at_once = learn and count <= max(LEARNING_CELLS // window, 1024)
    if learn and not at_once:
        run(_sample(series.level, max(LEARNING_CELLS // window, 1024)), every.new_tensor([window]), True)
    cells = count * window if at_once else CHUNK_CELLS
    return in_chunks(series, window, horizon, lambda rows, origins: run(every[rows], origins, at_once), cells)


def _sample(level: Tensor, size: int) -> Tensor:
    """About `size` rows, shared evenly between the levels. The draw is fixed, so that fits repeat."""
    generator = torch.Generator().manual_seed(0)
    by_level = [torch.nonzero(level == each)[:, 0] for each in level.unique()]
    drawn: list[Tensor] = []
    for done, rows in enumerate(sorted(by_level, key=len)):
        share = max((size - sum(map(len, drawn))) // (len(by_level) - done), 1)
        drawn.append(rows[torch.randperm(len(rows), generator=generator)[:share].to(rows.device)])
    return torch.cat(drawn)


def _forecast(
    values: Tensor, calendar: Calendar, covariates: Tensor | None, origins: Tensor, horizon: int, priors: Priors
) -> Paths:
    length, seen, size = values.shape[1], values.isfinite().to(values.dtype), unit_size(values)
    values = values.nan_to_num(0.0) / size
    # Factors multiply, so a series that is often negative is lifted clear of zero, where they act almost additively.
    negative = -values.clamp(max=0).sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp(min=1)
    lift = -3 * values.amin(1, keepdim=True).clamp(max=0) * (20 * negative).clamp(max=1)
    values = values + lift * seen

    factors = seasonal_factors(values, seen, cycles_of(calendar, length, horizon), covariates, horizon, priors)
    known = factors.history(length)
    # A stray sale out of season, divided by a factor near zero, must not pass for a huge level.
    largest = values.abs().amax(1, keepdim=True)
    adjusted, exposure = (values / known).clamp(-2 * largest, 2 * largest), known * seen
    trust = exposure.clamp(max=1)
    change = typical_change(adjusted, trust)

    grid = [(alpha, beta, 0, phi, clip, 0, 0) for alpha in ALPHAS for beta, phi, clip in TRENDS]
    observed = Observed(adjusted, trust, change, values.new_zeros(len(values), 3), values.new_zeros(len(values), 2, 1))
    smoothed = smooth(
        observed, Candidates(*values.new_tensor(grid).T), seen * (seen.cumsum(1) > 3), origins, horizon, priors
    )
    paths = torch.lerp(smoothed.paths, autoregress(adjusted, exposure, change, origins, horizon, priors), SHARE)
    # Nor may several large factors compound beyond what the steepest trend could reach.
    bound = largest * (1.5 + 2 * horizon / seen.sum(1, keepdim=True).clamp(min=1))
    paths = (paths * factors.ahead(origins, horizon)).clamp(-bound, bound)
    return Paths(
        ((smoothed.fitted * known).clamp(-bound, bound) - lift) * size, (paths - lift) * size, smoothed.impulse
    )
