"""Exponential smoothing, batched over series, with trend and season chosen for each."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.batches import Paths, in_chunks, unit_size
from htsdl.forecasting.moving_averages import centred_mean, typical_change
from htsdl.forecasting.protocol import BaseForecast, SeriesBatch
from htsdl.forecasting.smoothing.grid import Averaging
from htsdl.forecasting.smoothing.reference import NO_CLIP, Candidates, Observed
from htsdl.forecasting.window import Window
from htsdl.options import check_choice
from htsdl.runtime.settings import Runtime

_ALPHAS = (0.03, 0.1, 0.25, 0.5, 0.75, 0.98)
_TRENDS: dict[str, list[tuple[float, float]]] = {
    "none": [(0, 0)],
    "damped": [(0.05, 0.98), (0.2, 0.85)],
    "undamped": [(0.01, 1), (0.1, 1)],
}
_GAMMAS = (0.05, 0.15, 0.4)
_SEASONS: dict[str, list[tuple[float, int, int]]] = {
    "none": [(0, 0, 0)],
    "additive": [(gamma, 1, 0) for gamma in _GAMMAS],
    "multiplicative": [(gamma, 0, 1) for gamma in _GAMMAS],
}


@dataclass
class ETS:
    """Every series alone, under a grid of ETS models that are weighted by their multi-step errors.

    `trend` is auto, none, damped or undamped, and `season` auto, none, additive or multiplicative. Under auto, a
    season needs one and a half cycles of history, and a multiplicative one a series that was always positive.
    The weights are a closed form of the history, so there is nothing to store and `predict` equals `fit`.
    """

    trend: str = "auto"
    season: str = "auto"

    def __post_init__(self) -> None:
        check_choice("forecaster.trend", self.trend, ["auto", *_TRENDS])
        check_choice("forecaster.season", self.season, ["auto", *_SEASONS])

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        return self.predict(series, horizon)

    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        period, window = series.calendar.season, Window().length(series.calendar, horizon)
        season = self.season if period > 1 else "none"
        trends = [each for name, group in _TRENDS.items() if self.trend in ("auto", name) for each in group]
        seasons = [each for name, group in _SEASONS.items() if season in ("auto", name) for each in group]
        grid = [
            (a, beta, gamma, phi, NO_CLIP, *kind) for a in _ALPHAS for beta, phi in trends for gamma, *kind in seasons
        ]
        candidates = Candidates(*series.values.new_tensor(grid).T)

        def model(rows: slice, origins: Tensor) -> Paths:
            return _forecast(series.values[rows, -window:], candidates, period, origins, horizon, season == "auto")

        return in_chunks(series, window, horizon, model)


def _forecast(values: Tensor, candidates: Candidates, period: int, origins: Tensor, horizon: int, auto: bool) -> Paths:
    positive, seen, size = ~(values <= 0).any(1, keepdim=True), values.isfinite().to(values.dtype), unit_size(values)
    values, age = values.nan_to_num(0.0) / size, seen.cumsum(1)
    has_season = (age[:, -1:] >= 1.5 * period) & (period > 1)
    # The first cycles set the initial season, so errors on them would flatter it and are not counted.
    warm_up = torch.where(has_season, period * (age[:, -1:] // (2 * period)).clamp(1, 4), 0)
    seasons = _initial_seasons(values, seen, seen * (age <= warm_up), period)
    observed = Observed(values, seen, typical_change(values, seen), values.new_zeros(len(values), 3), seasons)
    allowed = (has_season | (candidates.gamma == 0)) & (positive | (candidates.multiplicative == 0)) if auto else None
    averaging = Averaging()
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
