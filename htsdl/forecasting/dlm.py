"""The dynamic linear model (West and Harrison, Bayesian Forecasting and Dynamic Models)."""

import math
from dataclasses import dataclass, field, replace

import pandas as pd
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch
from htsdl.options import check_count
from htsdl.runtime.settings import Runtime
from htsdl.statespace.estimation import maximise_likelihood
from htsdl.statespace.inference import project, project_mean, restart
from htsdl.statespace.structural import harmonics, structural
from htsdl.statespace.system import StateSpace

_FEWEST_VALUES = 8
_CHUNK_CELLS = 4_000_000


@dataclass(frozen=True)
class Deviations:
    """Logarithms of standard deviations relative to the noise's, which stay within `bound`.

    `usual` holds the steps of level, slope, season and coefficients, then the first slope, season and coefficients.
    They start the search, and serve a series that is too short for one.
    """

    usual: tuple[float, ...] = (-1.0, -4.0, -4.5, -4.0, -2.5, -0.5, 0.0)
    bound: float = 9.0


@dataclass
class DynamicLinearModel:
    """A level, a damped slope, seasonal waves and a regression on the covariates, all of which may drift.

    Each series gets its own variances by maximum likelihood, on the CPU. Only the level starts diffuse. The other
    states have priors whose variances are estimated too, so a part that a series lacks shrinks away, and a short
    series is safe. `predict` keeps the variances, and a new series takes the median of its level. Forecasts from
    past origins use the states known then, with the variances fitted on the whole window.

    Args:
        trend: Whether there is a slope.
        damping: The share of it that is left after a step.
        harmonics: The most waves for the season. Weekly data with sharp peaks needs all 26, and is then slower.
        cycle_harmonics: The most waves for each other cycle that the window spans twice, such as the year in daily
            data.
        window: The latest dates used; four seasons if that is more.
        steps: The most evaluations of the likelihood.
    """

    trend: bool = True
    damping: float = 0.98
    harmonics: int = 12
    cycle_harmonics: int = 3
    window: int = 1100
    steps: int = 30
    deviations_: Deviations = field(default_factory=Deviations, init=False, repr=False)
    ids_: list[str] = field(default_factory=list, init=False, repr=False)
    level_: Tensor | None = field(default=None, init=False, repr=False)
    parameters_: Tensor | None = field(default=None, init=False, repr=False)
    frequencies_: list[float] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        if not 0 < self.damping <= 1:
            raise HtsdlError(f"forecaster.damping must be above 0 and at most 1, not {self.damping!r}.")
        for name, least in (("harmonics", 0), ("cycle_harmonics", 0), ("window", _FEWEST_VALUES), ("steps", 0)):
            check_count(f"forecaster.{name}", getattr(self, name), least)

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        values, covariates, _, _ = self._prepared(_on_host(series), horizon)
        self.frequencies_ = self._frequencies(series, values.shape[1])
        parameters = values.new_tensor(self.deviations_.usual).repeat(len(values), 1)
        varied = (values.isfinite().sum(1) >= _FEWEST_VALUES) & (values.nan_to_num(0.0) != 0).any(1)
        for rows in self._chunks(varied.nonzero()[:, 0], values.shape[1]):

            def build(free: Tensor, active: Tensor, rows: Tensor = rows) -> StateSpace:
                return self._model(free, None if covariates is None else covariates[rows[active]])

            if len(rows):
                parameters[rows] = maximise_likelihood(
                    build, parameters[rows], values[rows], concentrated=True, steps=self.steps, tolerance=0.02
                ).parameters
        self.ids_, self.level_, self.parameters_ = (
            series.ids[varied.numpy()].tolist(),
            series.level.cpu()[varied],
            parameters[varied],
        )
        return self.predict(series, horizon)

    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        device, series = series.values.device, _on_host(series)
        values, covariates, centre, scale = self._prepared(series, horizon)
        parameters, skipped = self._parameters(series), series.values.shape[1] - values.shape[1]
        origins = tuple(at for at in series.origins(horizon) if at > skipped)
        within = tuple(at - skipped for at in origins)
        parts = []
        for rows in self._chunks(torch.arange(len(values)), values.shape[1]):
            model = self._model(parameters[rows], None if covariates is None else covariates[rows])
            parts.append(_forecast(model, values[rows], within, horizon))
        means, covariance, variance, residuals = (torch.cat(each).to(device) for each in zip(*parts))
        centre, scale = centre.to(device), scale.to(device)
        means = centre[:, None] + scale[:, None] * means
        return BaseForecast(
            mean=means[:, -1].nan_to_num(0.0),
            deviation=scale * variance.sqrt(),
            residuals=scale * residuals,
            past=PastForecasts(origins, means[:, :-1].movedim(1, 0)) if origins else None,
            impulse=covariance / covariance[:, :1],
        )

    def _prepared(self, series: SeriesBatch, horizon: int) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
        """The window's values and covariates in standard units, then the values' centre and scale."""
        length = series.values.shape[1]
        first = max(0, length - max(self.window, 4 * series.calendar.season))
        values = series.values[:, first:]
        centre, scale = _location(values)
        # A series that ended before the window still has a last known value.
        if (lapsed := values.isnan().all(1) & series.values.isfinite().any(1)).any():
            latest = series.values.isfinite().cumsum(1).argmax(1, keepdim=True)
            values = torch.cat(
                [torch.where(lapsed[:, None], series.values.gather(1, latest), values[:, :1]), values[:, 1:]], 1
            )
            centre, scale = _location(values)
        covariates = series.covariates
        if covariates is not None:
            covariates = covariates[:, first : length + horizon].to(values.dtype)
            middle, spread = _location(covariates[:, : length - first])
            covariates = torch.where(spread > 0, (covariates - middle) / spread, 0.0).nan_to_num(0.0)
        return ((values - centre) * (scale > 0)) / torch.where(scale > 0, scale, 1.0), covariates, centre, scale

    def _frequencies(self, series: SeriesBatch, length: int) -> list[float]:
        season, cycles = series.calendar.season, series.calendar.cycles
        main = next((cycle for cycle in cycles if round(cycle) == season), season)
        chosen = harmonics(main, self.harmonics) if length > season else []
        for cycle in cycles:
            if cycle != main and length >= 2 * cycle:
                new = harmonics(cycle, self.cycle_harmonics)
                chosen += [wave for wave in new if not any(math.isclose(wave, other) for other in chosen)]
        return chosen

    def _model(self, parameters: Tensor, covariates: Tensor | None) -> StateSpace:
        variances = (2 * self.deviations_.bound * (parameters / self.deviations_.bound).tanh()).exp()
        level, slope, season, coefficient, *first = variances.unbind(1)
        return structural(
            level.new_ones(1),
            level,
            slope if self.trend else None,
            season,
            frequencies=self.frequencies_,
            damping=self.damping,
            covariates=covariates,
            coefficient=coefficient,
            priors=dict(zip(("slope", "season", "coefficient"), first)),
        )

    def _parameters(self, series: SeriesBatch) -> Tensor:
        """Each row's fitted parameters. A row that was not fitted takes the median of its level."""
        if self.parameters_ is None or self.level_ is None:
            raise HtsdlError("This dynamic linear model has not been fitted. Call fit first.")
        fitted, levels = self.parameters_.cpu(), self.level_.cpu()
        parameters = fitted.new_tensor(self.deviations_.usual).repeat(len(series.values), 1)
        for level in levels.unique():
            parameters[series.level == level] = fitted[levels == level].median(0).values
        position = torch.from_numpy(pd.Index(self.ids_).get_indexer(series.ids))
        parameters[position >= 0] = fitted[position[position >= 0]]
        return parameters

    def _chunks(self, rows: Tensor, length: int) -> tuple[Tensor, ...]:
        states = 2 + 2 * len(self.frequencies_)
        return rows.split(max(8, _CHUNK_CELLS // (states**2 + 3 * length)))


def _on_host(series: SeriesBatch) -> SeriesBatch:
    """The compiled filter is on the CPU. A GPU would launch dozens of small kernels for every date."""
    covariates = None if series.covariates is None else series.covariates.cpu()
    return replace(series, values=series.values.cpu(), level=series.level.cpu(), covariates=covariates)


def _forecast(model: StateSpace, values: Tensor, origins: tuple[int, ...], horizon: int) -> tuple[Tensor, ...]:
    """Means `[series, origin + 1, step]`, covariances with the first step, variances and one-step errors."""
    run, states = restart(model, values, origins)
    length = values.shape[1]
    means = []
    for origin, state in zip((*origins, length), (*states, run.state)):
        mean = project_mean(model.during(origin, origin + horizon, state), horizon)[:, 0]
        means.append(torch.where(state.unknown[:, None] > 0, torch.nan, mean))
    covariance = project(model.during(length, length + horizon, run.state), horizon).covariance[:, 0, :, 0]
    variance = run.scale()[:, None] * covariance.diagonal(dim1=1, dim2=2)
    residuals = torch.where(run.variance > 0, run.error, torch.nan)[..., 0]
    return torch.stack(means, 1), covariance[:, 0], variance, residuals


def _location(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation over time. A spread that is only rounding counts as none."""
    centre = values.nanmean(1, keepdim=True).nan_to_num(0.0)
    spread = (values - centre).square().nanmean(1, keepdim=True).sqrt().nan_to_num(0.0)
    return centre, torch.where(spread > 1e-13 * centre.abs(), spread, 0.0)
