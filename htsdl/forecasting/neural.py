"""What DeepAR and LSTNet share as forecasters: the split, the training, and forecasts with honest errors."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from htsdl.errors import HtsdlError, choices
from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch, validation_origins
from htsdl.forecasting.windows import Layout, WindowCutter, WindowExamples
from htsdl.training.runtime import Runtime, check_counts
from htsdl.training.train import Schedule, seeded, train

if TYPE_CHECKING:
    from htsdl.forecasting.network import Network

log = logging.getLogger(__name__)

Weights = dict[str, Tensor]

_DISTRIBUTIONS = ("auto", "student_t", "negative_binomial")
_VALIDATION_WINDOWS = 2048
_RESIDUALS = 96
_VALUES_A_CHUNK = 2**17


@dataclass
class NeuralForecaster:
    """One network for all series, trained on windows of `context` steps (None: by the season and the horizon).

    The last `validation` steps (None: a few horizons, at most a fifth of the history) are held out. They stop training
    early, and supply the residuals and past forecasts that later stages learn from. With `refit`, the last quarter of
    the steps then trains a copy on the whole history, and that copy forecasts. `passes` limits training to so many
    passes over the windows. `distribution=auto` gives a negative binomial to counts that are often zero.
    """

    context: int | None = None
    hidden_size: int = 40
    dropout: float = 0.1
    distribution: str = "auto"
    batch_size: int = 64
    learning_rate: float = 3e-3
    weight_decay: float = 0.01
    passes: float | None = None
    validation: int | None = None
    patience: int = 5
    refit: bool = True

    layout_: Layout | None = field(default=None, init=False, repr=False)
    held_out_: int = field(default=0, init=False, repr=False)
    weights_: Weights = field(default_factory=dict, init=False, repr=False)
    held_out_weights_: Weights = field(default_factory=dict, init=False, repr=False)
    steps_: int = field(default=0, init=False, repr=False)

    def __post_init__(self) -> None:
        check_counts("forecaster", hidden_size=self.hidden_size, batch_size=self.batch_size, patience=self.patience)
        check_counts("forecaster", 2, context=self.context)
        check_counts("forecaster", 0, validation=self.validation)
        if self.distribution not in _DISTRIBUTIONS:
            known = choices(str(self.distribution), _DISTRIBUTIONS)
            raise HtsdlError(f"forecaster.distribution cannot be {self.distribution!r}. {known}")
        for name, valid, remedy in (
            ("dropout", 0 <= self.dropout < 1, "at least 0 and below 1"),
            ("learning_rate", self.learning_rate > 0, "above 0"),
            ("weight_decay", self.weight_decay >= 0, "0 or more"),
            ("passes", self.passes is None or self.passes > 0, "above 0"),
        ):
            if not valid:
                raise HtsdlError(f"forecaster.{name} must be {remedy}, not {getattr(self, name)!r}.")

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        self.learn(series, horizon, runtime)
        return self.predict(series, horizon)

    def learn(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> None:
        """Train, without forecasting."""
        length, name = series.values.shape[1], type(self).__name__.lower()
        self.layout_, self.held_out_ = self._lay_out(series, horizon), self.held_out(length, horizon)
        cutter, cut, repeats = self.cutter(series, horizon), length - self.held_out_, _repeats(series.level)
        if not len(WindowExamples(cutter, 0, cut)):
            cut, self.held_out_ = length, 0
        with seeded(runtime.seed):
            network = self._build(self.layout_)
        self.weights_ = self.held_out_weights_ = weights_of(network)
        examples, self.steps_ = WindowExamples(cutter, 0, cut, repeats), 0
        if not len(examples):
            log.warning("No series has three values and any movement, so %s has nothing to learn from.", name)
            return
        validation = WindowExamples(cutter, cut, length, repeats, _VALIDATION_WINDOWS)

        budget = runtime.trainer.max_steps
        if self.passes is not None:
            budget = min(budget, max(1, round(self.passes * int(examples.lengths.sum()) / self.batch_size)))
        spare = budget // 4 if self.refit and self.held_out_ else 0
        schedule = Schedule(
            self.batch_size,
            self.learning_rate,
            self.weight_decay,
            steps=budget - spare,
            validate_every=max(50, budget // 40),
            patience=self.patience,
            clip=1.0,
            average=0.99,
        )
        history = train(network, examples, validation, runtime, schedule, name)
        self.weights_ = self.held_out_weights_ = weights_of(network)
        self.steps_ = history.steps
        if spare:
            schedule = replace(schedule, steps=min(spare, max(50, history.best_step // 2)))
            everything = WindowExamples(cutter, 0, length, repeats)
            self.steps_ += train(network, everything, None, runtime, schedule, f"{name}_refit").steps
            self.weights_ = weights_of(network)

    @torch.no_grad()
    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        cutter, (count, length) = self.cutter(series, horizon), series.values.shape
        network, held_out = (
            self.network(each).to(series.values.device) for each in (self.weights_, self.held_out_weights_)
        )
        mean, deviation = (each[0].nan_to_num(0.0) for each in _at(network, cutter, [length], horizon, self._paths()))
        # With nothing held out, errors within the sample are all that there is.
        first = max(length - min(self.held_out_ or _RESIDUALS, _RESIDUALS), 0)
        fitted, widths = (each[..., 0].T for each in _at(held_out, cutter, list(range(first, length)), 1, 1))
        residuals = series.values[:, first:] - fitted
        origins = tuple(each for each in validation_origins(length, horizon, 12) if each >= length - self.held_out_)
        past, errors = None, (residuals / widths).T[..., None]
        if origins:
            means, deviations = _at(held_out, cutter, list(origins), horizon, min(4, self._paths()))
            past = PastForecasts(origins, means)
            if horizon > 1:
                # Four paths give a fair mean but a poor variance, so growth over the steps is the final forecast's.
                errors = (past.actuals(series.values) - means) / (deviations[..., :1] * deviation / deviation[:, :1])
        factor = _calibration(errors, series.level, ~cutter.is_count) if self.held_out_ else torch.ones(count).to(mean)
        return BaseForecast(mean, deviation * factor[:, None], residuals, past)

    def held_out(self, length: int, horizon: int) -> int:
        """How many of the last columns are kept out of training."""
        if self.validation is None:
            return min(max(4 * horizon, 48), length // 5)
        if self.validation > length - 3:
            raise HtsdlError(
                f"forecaster.validation is {self.validation}, but the data has only {length} dates. Lower it."
            )
        return self.validation

    def network(self, weights: Weights) -> Network:
        """The network with these weights, on the CPU and in evaluation mode."""
        with seeded(0):
            network = self._build(self._layout())
        network.load_state_dict(weights)
        return network.eval()

    def cutter(self, series: SeriesBatch, horizon: int) -> WindowCutter:
        """Windows of `series` as the fitted network takes them."""
        layout, covariates = self._layout(), series.covariates
        if horizon > layout.horizon:
            raise HtsdlError(f"The network was trained for {layout.horizon} steps, not {horizon}. Fit it again.")
        if (found := 0 if covariates is None else covariates.shape[2]) != layout.n_covariates:
            raise HtsdlError(
                f"The network was trained with {layout.n_covariates} covariates, but this data has {found}. "
                "Read it with the same data.covariates."
            )
        if covariates is not None and (short := series.values.shape[1] + horizon - covariates.shape[1]) > 0:
            raise HtsdlError(f"The covariates are missing for the last {short} steps of the horizon. Extend them.")
        return WindowCutter(series, layout, self._is_count(series))

    def _is_count(self, series: SeriesBatch) -> Tensor:
        values = series.values.detach()
        known = values.nan_to_num(0.0)
        counts = ((known >= 0) & (known == known.round())).all(1) & ~series.is_mean
        if self.distribution == "auto":
            return counts & ((values == 0).sum(1) > 0.05 * values.isfinite().sum(1))
        if self.distribution == "student_t":
            return torch.zeros_like(counts)
        # A parent may hold estimates in place of its children's holes, and those need not be whole.
        wrong = ~series.is_mean & ((known < 0).any(1) | (~counts & (series.level == series.level.max())))
        if wrong.any():
            raise HtsdlError(
                f"A negative binomial needs counts, but {series.ids[int(wrong.nonzero()[0])]!r} has negative or "
                "fractional values. Use forecaster.distribution=student_t or auto."
            )
        return ~series.is_mean

    def _lay_out(self, series: SeriesBatch, horizon: int) -> Layout:
        calendar, length = series.calendar, series.values.shape[1]
        season = calendar.season if calendar.season < length else 1
        context, past = self._extent(season, horizon, length)
        cycles = tuple(cycle for cycle in calendar.cycles or (calendar.season,) if 2 * cycle <= length)
        n_covariates = 0 if series.covariates is None else series.covariates.shape[2]
        return Layout(calendar, horizon, context, past, season, cycles, n_covariates, int(series.level.max()) + 1)

    def _layout(self) -> Layout:
        if self.layout_ is None:
            raise HtsdlError("The network has not been trained. Call fit first.")
        return self.layout_

    def _extent(self, season: int, horizon: int, length: int) -> tuple[int, int]:
        """The steps that the network runs over, and the steps that it needs to see."""
        raise NotImplementedError

    def _build(self, layout: Layout) -> Network:
        raise NotImplementedError

    def _paths(self) -> int:
        return 1


def weights_of(network: torch.nn.Module) -> Weights:
    return {name: value.detach().cpu().clone() for name, value in network.state_dict().items()}


def _repeats(level: Tensor) -> Tensor:
    """`[series]`: small levels are drawn more often than their size warrants, or the bottom would drown them out."""
    sizes = torch.bincount(level)
    return (sizes.max() / sizes[level]).sqrt().round().long()


def _at(network: Network, cutter: WindowCutter, origins: list[int], steps: int, paths: int) -> tuple[Tensor, Tensor]:
    """Means and deviations `[origin, series, step]`; NaN where a series had not started."""
    device, count = cutter.count.device, len(cutter.count)
    columns = torch.tensor(origins, dtype=torch.long, device=device)
    started = (cutter.count[:, columns].T > 0).nonzero()
    result = torch.full((2, len(origins), count, steps), torch.nan, dtype=torch.float64, device=device)
    with seeded(0):
        for chunk in (
            started.split(max(1, _VALUES_A_CHUNK // (cutter.layout.context + 4 * paths))) if len(started) else ()
        ):
            which, rows = chunk.T
            result[:, which, rows] = torch.stack(network.forecast(cutter(rows, columns[which]), steps, paths))
    return result[0], result[1]


def _calibration(errors: Tensor, level: Tensor, used: Tensor) -> Tensor:
    """`[series]`: the factor at which its level's 80% intervals would have held 80% of the held-out values.

    `errors` `[origin, series, step]` are in deviations. Few errors move the factor little.
    """
    factor = torch.ones(len(level), dtype=errors.dtype, device=errors.device)
    for each in level.unique():
        rows = (level == each) & used
        sizes = errors[:, rows].abs().flatten()
        sizes = sizes[sizes.isfinite()]
        if len(sizes):
            ratio = (sizes.kthvalue(-(-4 * len(sizes) // 5)).values / 1.2816).clamp(0.25, 4)
            factor[rows] = ratio ** (len(sizes) / (len(sizes) + 10 * errors.shape[2]))
    return factor
