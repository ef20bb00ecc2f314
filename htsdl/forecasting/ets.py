"""Exponential smoothing, batched over series, with trend and season chosen for each."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.batches import Paths, RecentErrors, in_chunks, unit_size
from htsdl.forecasting.moving_averages import centred_mean, typical_change
from htsdl.forecasting.protocol import BaseForecast, SeriesBatch
from htsdl.forecasting.smoothing.grid import Averaging
from htsdl.forecasting.smoothing.reference import NO_CLIP, Candidates, Observed
from htsdl.forecasting.window import Window
from htsdl.options import check_choice
from htsdl.runtime.settings import Runtime

_TRENDS = ("auto", "none", "damped", "undamped")
_SEASONS = ("auto", "none", "additive", "multiplicative")


@dataclass(frozen=True)
class Grid:
    """The weights of the level and the season, and pairs of the trend's weight and its damping.

    Under auto a season needs `least_cycles` of history. Up to `warm_up_cycles` set its first values.
    """

    alphas: tuple[float, ...] = (0.03, 0.1, 0.25, 0.5, 0.75, 0.98)
    damped: tuple[tuple[float, float], ...] = ((0.05, 0.98), (0.2, 0.85))
    undamped: tuple[tuple[float, float], ...] = ((0.01, 1), (0.1, 1))
    gammas: tuple[float, ...] = (0.05, 0.15, 0.4)
    least_cycles: float = 1.5
    warm_up_cycles: int = 4

    def rows(self, trend: str, season: str) -> list[tuple[float, ...]]:
        """The fields of `Candidates`, for each model of that kind of trend and season."""
        by_trend = {"none": ((0, 0),), "damped": self.damped, "undamped": self.undamped}
        by_season: dict[str, list[tuple[float, int, int]]] = {
            "none": [(0, 0, 0)],
            "additive": [(gamma, 1, 0) for gamma in self.gammas],
            "multiplicative": [(gamma, 0, 1) for gamma in self.gammas],
        }
        trends = [each for name, group in by_trend.items() if trend in ("auto", name) for each in group]
        seasons = [each for name, group in by_season.items() if season in ("auto", name) for each in group]
        return [
            (alpha, beta, gamma, phi, NO_CLIP, *kind)
            for alpha in self.alphas
            for beta, phi in trends
            for gamma, *kind in seasons
        ]


@dataclass
class ETS:
    """Every series alone, under a grid of ETS models that are weighted by their multi-step errors.

    It follows the recursions of Hyndman, Koehler, Ord and Snyder, "Forecasting with Exponential Smoothing", but
    maximises no likelihood. The weights are a closed form of the history, so only settings are saved and `predict`
    equals `fit`.

    Args:
        trend: `auto`, `none`, `damped` or `undamped`.
        season: `auto`, `none`, `additive` or `multiplicative`. Under `auto`, a season needs one and a half cycles of
            history, and a multiplicative one a series that was always positive.
    """

    trend: str = "auto"
    season: str = "auto"
    grid_: Grid = field(default_factory=Grid, init=False, repr=False)
    window_: Window = field(default_factory=Window, init=False, repr=False)
    averaging_: Averaging = field(default_factory=Averaging, init=False, repr=False)
    deviation_: RecentErrors = field(default_factory=RecentErrors, init=False, repr=False)

    def __post_init__(self) -> None:
        check_choice("forecaster.trend", self.trend, _TRENDS)
        check_choice("forecaster.season", self.season, _SEASONS)

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        return self.predict(series, horizon)

    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        period, window = series.calendar.season, self.window_.length(series.calendar, horizon)
        season = self.season if period > 1 else "none"
        candidates = Candidates(*series.values.new_tensor(self.grid_.rows(self.trend, season)).T)

        def model(rows: slice, origins: Tensor) -> Paths:
            return self._forecast(series.values[rows, -window:], candidates, period, origins, horizon, season == "auto")

        return in_chunks(series, window, horizon, model, self.deviation_)

    def _forecast(
        self, values: Tensor, candidates: Candidates, period: int, origins: Tensor, horizon: int, auto: bool
    ) -> Paths:
        positive, seen, size = (
            ~(values <= 0).any(1, keepdim=True),
            values.isfinite().to(values.dtype),
            unit_size(values),
        )
        values, age = values.nan_to_num(0.0) / size, seen.cumsum(1)
        has_season = (age[:, -1:] >= self.grid_.least_cycles * period) & (period > 1)
        # The first cycles set the initial season, so errors on them would flatter it and are not counted.
        warm_up = torch.where(has_season, period * (age[:, -1:] // (2 * period)).clamp(1, self.grid_.warm_up_cycles), 0)
        seasons = _initial_seasons(values, seen, seen * (age <= warm_up), period)
        observed = Observed(values, seen, typical_change(values, seen), values.new_zeros(len(values), 3), seasons)
        allowed = (
            (has_season | (candidates.gamma == 0)) & (positive | (candidates.multiplicative == 0)) if auto else None
        )
        averaging = self.averaging_
        regret, count = averaging.regret(observed, candidates, seen * (age >= warm_up.clamp(min=4)), horizon, allowed)
        fitted, paths, impulse = averaging.paths(
            observed, candidates, regret / (count + averaging.indifferent), origins, horizon
        )
        return Paths(fitted * size, paths * size, impulse)


def _initial_seasons(values: Tensor, seen: Tensor, early: Tensor, period: int) -> Tensor:
    """`[series, 2, season]`: a classical decomposition of the `early` columns, additive and multiplicative."""

    def by_position(columns: Tensor) -> Tensor:
        return pad(columns * early, (0, -values.shape[1] % period)).unflatten(1, (-1, period)).sum(1)

    trend = centred_mean(values, seen, period)
    departure = by_position(values - trend)
    additive = departure / by_position(seen).clamp(min=1)
    multiplicative = (departure / by_position(trend.abs()).clamp(min=1e-6)).clamp(min=-1)
    return torch.stack([additive, multiplicative], 1)
