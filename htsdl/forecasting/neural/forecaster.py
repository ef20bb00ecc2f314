"""What DeepAR and LSTNet share as forecasters: the split, the training, and forecasts with honest errors."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.forecasting.neural.held_out import Moments, at_origins, base_forecast
from htsdl.forecasting.neural.transfer import Transferable
from htsdl.forecasting.neural.windows import Layout, WindowCutter, WindowExamples, Windows
from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch
from htsdl.options import check_choice, check_count, check_number
from htsdl.runtime.placement import accelerator_for
from htsdl.runtime.ranks import from_rank_zero
from htsdl.runtime.seeds import seeded
from htsdl.runtime.settings import Runtime
from htsdl.training.train import Schedule, train
from htsdl.training.weights import Weights, load_weights, weights_of

if TYPE_CHECKING:
    from htsdl.forecasting.neural.network import Network

log = logging.getLogger(__name__)
# GluonTS says this on import, about a part of it that is never used here.
warnings.filterwarnings("ignore", "Using `json`-module", module="gluonts")

_DISTRIBUTIONS = ("auto", "student_t", "negative_binomial")
_VALIDATION_WINDOWS = 2048
# Many small launches replace series that fade, and are part of a parent's trend.
_LEAST_LAUNCH = 0.02
_BEGINNINGS = 30
_MONTHLY_DAYS = 120


@dataclass
class NeuralForecaster:
    """One network for all series.

    Args:
        context: Steps that the network runs over. None goes by the season and the horizon.
        hidden_size: Units of a recurrent layer.
        dropout: The share of units dropped in training.
        distribution: `student_t` or `negative_binomial`. `auto` gives the second to counts that are often zero.
        batch_size: Windows in a step, over all devices together.
        learning_rate: AdamW's. A moving average of the weights is what is kept.
        weight_decay: AdamW's.
        passes: A limit in passes over the windows. `trainer.max_steps` holds too.
        validation: The last steps, which are held out. They stop training early, and supply the residuals and past
            forecasts that later stages learn from. None is a few horizons, at most a fifth of the history.
        patience: Validations without a new best before training stops.
        refit: Whether the last quarter of the steps trains a copy on the whole history, which then forecasts.
        max_members: If the adapter asks, and there are at most so many clustered nodes, a copy is tuned on them.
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
    max_members: int = 5000

    layout_: Layout | None = field(default=None, init=False, repr=False)
    held_out_: int = field(default=0, init=False, repr=False)
    weights_: Weights = field(default_factory=dict, init=False, repr=False)
    held_out_weights_: Weights = field(default_factory=dict, init=False, repr=False)
    steps_: int = field(default=0, init=False, repr=False)
    budget_: int = field(default=0, init=False, repr=False)
    members_: NeuralForecaster | None = field(default=None, init=False, repr=False)
    paths_: int = field(default=1, init=False, repr=False)

    def __post_init__(self) -> None:
        for name, least in (("hidden_size", 1), ("batch_size", 1), ("patience", 1), ("max_members", 0)):
            check_count(f"forecaster.{name}", getattr(self, name), least)
        check_count("forecaster.context", self.context, 2, None)
        check_count("forecaster.validation", self.validation, 0, None)
        check_choice("forecaster.distribution", self.distribution, _DISTRIBUTIONS)
        check_number("forecaster.learning_rate", self.learning_rate, 0)
        check_number("forecaster.weight_decay", self.weight_decay, 0, inclusive=True)
        if self.passes is not None:
            check_number("forecaster.passes", self.passes, 0)
        if not 0 <= self.dropout < 1:
            raise HtsdlError(f"forecaster.dropout must be at least 0 and below 1, not {self.dropout!r}.")

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        self.learn(series, horizon, runtime)
        return self._offer(self._forecast(series, horizon), series, horizon, runtime)

    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        return self._offer(self._forecast(series, horizon), series, horizon)

    def learn(
        self,
        series: SeriesBatch,
        horizon: int,
        runtime: Runtime,
        refit: bool = True,
        start: NeuralForecaster | None = None,
    ) -> None:
        """Train, afresh or from the weights of `start`. `refit=False` leaves that step to the caller."""
        length, name = series.values.shape[1], type(self).__name__.lower() + ("_members" if start else "")
        network, cutter = self.prepare(series, horizon, runtime.seed, start)
        examples, validation = self.examples(cutter, length - self.held_out_, length)
        if not len(examples):
            log.warning("No series has three values and any movement, so %s has nothing to learn from.", name)
            return

        budget = runtime.trainer.max_steps
        if self.passes is not None:
            budget = min(budget, max(1, round(self.passes * int(examples.lengths.sum()) / self.batch_size)))
        self.budget_ = budget
        spare = budget // 4 if self.refit and self.held_out_ else 0
        schedule = replace(self.schedule(), steps=budget - spare, validate_every=max(50, budget // 40))
        module = "ForecastingModule", {"forecaster": self}
        history = train(network, examples, validation, runtime, schedule, name, *module)
        self.adopt(network, series, horizon, cutter)
        self.steps_ = history.steps
        if spare and refit:
            schedule = replace(schedule, steps=min(spare, max(50, history.best_step // 2)))
            everything = self.examples(cutter, length, length)[0]
            self.steps_ += train(network, everything, None, runtime, schedule, f"{name}_refit", *module).steps
            self.weights_ = weights_of(network)

    def prepare(
        self, series: SeriesBatch, horizon: int, seed: int, start: NeuralForecaster | None = None
    ) -> tuple[Network, WindowCutter]:
        """Settle the layout and the held-out dates, and return the untrained network with its windows."""
        length = series.values.shape[1]
        self.layout_ = start.layout if start else self._lay_out(series, horizon)
        self.held_out_, self.paths_, self.members_ = self.held_out(length, horizon), self._paths(), None
        cutter = self.cutter(series, horizon)
        if not len(WindowExamples(cutter, 0, length - self.held_out_)):
            self.held_out_ = 0
        with seeded(seed):
            network = start.network(start.held_out_weights_) if start else self._build(self.layout_)
        self.weights_ = self.held_out_weights_ = weights_of(network)
        self.steps_ = 0
        return network, cutter

    def examples(self, cutter: WindowCutter, cut: int, length: int) -> tuple[WindowExamples, WindowExamples]:
        """The windows to train on, before column `cut`, and those to validate on."""
        repeats = _repeats(cutter.level)
        return WindowExamples(cutter, 0, cut, repeats), WindowExamples(
            cutter, cut, length, repeats, _VALIDATION_WINDOWS
        )

    def schedule(self) -> Schedule:
        options = self.batch_size, self.learning_rate, self.weight_decay
        return Schedule(*options, patience=self.patience, clip=1.0, average=0.99, time_share=0.6)

    def adopt(self, network: Network, series: SeriesBatch, horizon: int, cutter: WindowCutter | None = None) -> None:
        """Keep a network that was trained without the held-out dates."""
        self._choose_skew(network, series, cutter or self.cutter(series, horizon), horizon)
        self.weights_ = self.held_out_weights_ = weights_of(network)

    @torch.no_grad()
    def _forecast(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        cutter, length, device = self.cutter(series, horizon), series.values.shape[1], series.values.device
        final, held_out = (self.network(each).to(device) for each in (self.weights_, self.held_out_weights_))
        # With nothing held out, errors within the sample are all that there is.
        outputs = self.layout.outputs
        columns = range(max(length - min(self.held_out_ or outputs.residuals, outputs.residuals), 0), length)
        origins = self._origins(series, horizon)
        forecast = _at(final, cutter, [length], horizon, self.paths_)
        one_step = _at(held_out, cutter, columns, 1, 1)
        past = _at(held_out, cutter, origins, horizon, min(outputs.past_paths, self.paths_))
        return self._assemble(series, forecast, one_step, past, origins)

    def _assemble(
        self, series: SeriesBatch, final: Moments, one_step: Moments, past: Moments, origins: Sequence[int]
    ) -> BaseForecast:
        return base_forecast(series, final, one_step, past, origins)

    def _offer(
        self, forecast: BaseForecast, series: SeriesBatch, horizon: int, runtime: Runtime | None = None
    ) -> BaseForecast:
        if not series.is_mean.any():
            return forecast
        return Transferable(**vars(forecast), members=partial(self._forecast_members, horizon, runtime))

    def _forecast_members(self, horizon: int, runtime: Runtime | None, members: SeriesBatch) -> BaseForecast | None:
        """With a `runtime`, first tune a copy on them, for as long as the cluster means had or half of `max_steps`."""
        if runtime is not None and len(members.values) <= self.max_members:
            trainer = replace(runtime.trainer, max_steps=max(1, min(self.budget_, runtime.trainer.max_steps // 2)))
            self.members_ = replace(self, passes=None)
            self.members_.learn(members, horizon, replace(runtime, trainer=trainer), start=self)
        return self.members_.predict(members, horizon) if self.members_ else None

    @torch.no_grad()
    def follow_the_mean(self, series: SeriesBatch) -> None:
        """From now on feed back the mean alone, and widen each step by as much as the sample paths did."""
        layout, length = self.layout, series.values.shape[1]
        network, cutter = self.network(self.weights_).to(series.values.device), self.cutter(series, layout.horizon)
        sampled, single = (_at(network, cutter, [length - self.held_out_], layout.horizon, n) for n in (self.paths_, 1))
        widening = (sampled.deviation / single.deviation)[0].log().nanmedian(0).values.nan_to_num(0.0)
        network.widening.add_(widening.to(network.widening.device))
        self.weights_ = self.held_out_weights_ = weights_of(network)
        self.paths_ = 1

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
            network = self._build(self.layout)
        load_weights(network, weights)
        return network.eval()

    def cutter(self, series: SeriesBatch, horizon: int) -> WindowCutter:
        """Windows of `series` as the fitted network takes them."""
        layout, covariates = self.layout, series.covariates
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

    def _origins(self, series: SeriesBatch, horizon: int) -> list[int]:
        return [each for each in series.origins(horizon) if each >= series.values.shape[1] - self.held_out_]

    @torch.no_grad()
    def _choose_skew(self, network: Network, series: SeriesBatch, cutter: WindowCutter, horizon: int) -> None:
        """Keep the share of the skew with the least held-out error, in the series and in each level's sum.

        Sums of many small skewed series need all of it, whereas series ruled by rare spikes do best with none.
        """
        if not (origins := self._origins(series, horizon)[::-2][::-1]):
            return
        network.to(series.values.device)
        forecasts = []
        for share in (0.0, 1.0):
            network.skew_share.fill_(share)
            forecasts.append(_at(network, cutter, origins, horizon, min(2, self.paths_)).mean)
        shares = torch.linspace(0, 1, 5).to(series.values)
        actual = PastForecasts(tuple(origins), forecasts[0]).actuals(series.values)
        errors = (actual - forecasts[0].lerp(forecasts[1], shares[:, None, None, None])).nan_to_num(0.0)
        score = torch.zeros_like(shares)
        for level in series.level.unique():
            own, size = errors[:, :, series.level == level], actual[:, series.level == level].abs().nansum()
            score += (own.abs().sum((1, 2, 3)) + own.sum(2).abs().sum((1, 2))) / size.clamp(min=1e-300)
        network.skew_share.fill_(from_rank_zero(float(shares[score.argmin()])))

    def _is_count(self, series: SeriesBatch) -> Tensor:
        values = series.values.detach()
        known = values.nan_to_num(0.0)
        counts = ((known >= 0) & (known == known.round())).all(1) & ~series.is_mean
        if self.distribution == "auto":
            return counts & ((values == 0).sum(1) > self.layout.outputs.zero_share * values.isfinite().sum(1))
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
        n_levels = int(series.level.max()) + 1
        # Each series shows the network one beginning, so a few series teach it only their accidents.
        begun = int((series.values[:, : length - self.held_out(length, horizon)].isfinite().sum(1) > 2).sum())
        young = begun / (begun + _BEGINNINGS)
        sizes = horizon, context, past, season, cycles, n_covariates, n_levels
        return Layout(calendar, *sizes, _LEAST_LAUNCH, young, calendar.freq == "D" and length >= _MONTHLY_DAYS)

    @property
    def layout(self) -> Layout:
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


def _repeats(level: Tensor) -> Tensor:
    """`[series]`: small levels are drawn more often than their size warrants, or the bottom would drown them out."""
    sizes = torch.bincount(level)
    return (sizes.max() / sizes[level]).sqrt().round().long()


def _at(network: Network, cutter: WindowCutter, origins: Sequence[int], steps: int, paths: int) -> Moments:
    def forecast(windows: Windows, which: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = network.forecast(windows.to(device), steps, paths)
        return mean.to(rows.device), deviation.to(rows.device)

    device = accelerator_for(cutter.calendar)
    network.to(device)
    draws = paths > 1 and bool(cutter.is_count.any())
    with seeded(0):
        return at_origins(forecast, cutter, origins, steps, cutter.layout.context + 4 * paths, draws)
