"""The forecaster of `preset=best`."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, takewhile

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.boosting.coherence import Coherence
from htsdl.boosting.correction import Correction, Gates, votes_at
from htsdl.boosting.examples import Cells, Draws, Errors, Sampling, TrackRecord, Trial
from htsdl.boosting.features import Features, Reader
from htsdl.boosting.network import Corrector, Rows, Shape
from htsdl.boosting.replay import Replay
from htsdl.errors import HtsdlError
from htsdl.forecasting.blend.clock import clock_of
from htsdl.forecasting.blend.forecaster import Blend, _blank_fit, _moment, _Pass, _restored
from htsdl.forecasting.protocol import BaseForecast, SeriesBatch
from htsdl.options import check_count, check_number
from htsdl.progress import track
from htsdl.reconciliation.robust import RobustMinT
from htsdl.runtime.clock import seconds_left
from htsdl.runtime.placement import accelerator_for
from htsdl.runtime.ranks import from_rank_zero, in_group, world_size
from htsdl.runtime.seeds import seeded
from htsdl.runtime.settings import Runtime
from htsdl.runtime.sharing.tasks import once, shared
from htsdl.training.train import Schedule, train
from htsdl.training.weights import weights_of

log = logging.getLogger(__name__)

_VALIDATION_ROWS = 2**12
_FEW_HORIZONS = 5


@dataclass
class Boosted(Blend):
    """The default's forecast, corrected by small networks that have learned from its errors at earlier origins.

    The latest `held_out` of those origins' dates judge them. Each of the `members` stops learning at a cut, that share
    of the way back through these dates, and a forecast averages those that have not seen its origin. Each level then
    gets the share of the correction that the `gates` grant it.

    Args:
        steps: The most steps of training, for each device.
        batch_size: Rows in a step, over all devices together.
        hidden_size: Units of a hidden layer.
        learning_rate: AdamW's.
        weight_decay: AdamW's.
        penalty: Shrinks the careful correction. It is doubled where the errors span five horizons, and grows further
            with fewer.
        patience: Validations without a new best before training stops.
        held_out: A share of the dates, between 0 and 1.
        members: A share of the held-out dates for each network.
        features: What the networks see.
        sampling: The earlier origins, and the errors that are drawn from them.
        gates: How a level earns its share.
        reconciler: Makes the forecasts add up whose errors are learned.
    """

    steps: int = 600
    batch_size: int = 256
    hidden_size: int = 32
    learning_rate: float = 5e-3
    weight_decay: float = 1.0
    penalty: float = 0.5
    patience: int = 4
    held_out: float = 0.4
    members: tuple[float, ...] = field(default=(1.0, 0.6, 0.3, 0.1, 0.0), repr=False)
    features: Features = field(default_factory=Features, repr=False)
    sampling: Sampling = field(default_factory=Sampling, repr=False)
    gates: Gates = field(default_factory=Gates, repr=False)
    reconciler: RobustMinT = field(default_factory=RobustMinT, repr=False)
    correction_: Correction | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "hidden_size", "patience"):
            check_count(f"forecaster.{name}", getattr(self, name), 1)
        check_number("forecaster.learning_rate", self.learning_rate, 0)
        for name in ("weight_decay", "penalty"):
            check_number(f"forecaster.{name}", getattr(self, name), 0, inclusive=True)
        if not 0 < self.held_out < 1:
            raise HtsdlError(f"forecaster.held_out must lie between 0 and 1, not {self.held_out!r}.")

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        record = self.record(series, horizon, runtime.seed)
        self.correction_ = record and self.learn(record, series, horizon, runtime)
        del record
        return super().fit(series, horizon, runtime)

    def record(self, series: SeriesBatch, horizon: int, seed: int) -> TrackRecord | None:
        """The default's errors, from fits that end before them. Ranks share the fits.

        They may take half of the time that is left, and the earliest go without.
        """
        folds = self.sampling.folds(
            len(series.values), series.values.shape[1], horizon, clock_of(series.calendar, 1).year
        )
        if not folds:
            return None
        length, every = series.values.shape[1], [origin for fold in folds for origin in fold]
        cuts = length - (torch.tensor(self.members) * self.held_out * (length - every[0])).round().long()
        if length - cuts.min() < self.sampling.fewest:
            return None
        judged = [origin for origin in every if origin >= cuts.min()]
        vocabulary, allowed, rows = self.features.occasions.vocabulary(series), seconds_left(), self.sampling.rows

        def replayed(origins: list[int]) -> list[tuple[Cells, Trial | None]]:
            first, given = self._history(series, origins[0], origins[-1] + horizon, horizon)
            fit, alone = _blank_fit(series, given, origins[0]), series.clustered_by(())
            run = self._apply(alone, fit, given, first, origins, horizon, True)
            reader = Reader(self.features, self._replay(series, run, first, origins, horizon), vocabulary)
            draw = torch.Generator().manual_seed(hash((seed, origins[0])))
            return [
                (
                    each.cells(rows // len(every), draw),
                    each.trial(rows // (2 * len(judged)), draw) if each.origin in judged else None,
                )
                for each in map(partial(Errors, reader), range(len(origins)))
                if each.error.isfinite().any()
            ]

        def in_time(_: object) -> bool:
            return allowed is None or from_rank_zero((seconds_left() or 0.0) > allowed / 2)

        done = track(shared(replayed, takewhile(in_time, folds[::-1])), "Replaying the default", len(folds))
        found = list(chain.from_iterable(done))
        trials = [trial for _, trial in found if trial]
        return TrackRecord(Cells.join([cells for cells, _ in found]), trials, cuts, vocabulary) if trials else None

    def learn(self, record: TrackRecord, series: SeriesBatch, horizon: int, runtime: Runtime) -> Correction | None:
        """None where no error lies before the held-out dates."""
        cells, trials, cuts, vocabulary = record
        learns, judges = cells.column[:, None] < cuts, votes_at(cells.origin, cuts)
        if not learns.all(1).any():
            return None
        widths = cells.inputs.signals.shape[1], cells.inputs.context.shape[1], len(vocabulary)
        shape = Shape(*widths, len(cuts), self.hidden_size)
        age = series.values.shape[1] - cells.column
        with seeded(runtime.seed):
            network = Corrector(shape, self.penalty * (1 + _FEW_HORIZONS * horizon / int(age.max())))
        weight = cells.weight * series.level.bincount()[cells.level] ** self.sampling.size_power
        weight = weight * (-self.sampling.recency * age / age.max()).exp()
        network.solve(Rows(cells.inputs, cells.error, learns.float()), weight)
        examples = Draws(cells, weight, learns.float(), 4 * len(weight))
        validation = Draws(cells, weight * judges.any(1), judges, _VALIDATION_ROWS)
        devices = world_size() if in_group() else runtime.trainer.processes()
        options = self.batch_size, self.learning_rate, self.weight_decay, self.steps * devices
        schedule = Schedule(*options, validate_every=200, patience=self.patience, average=0.99, time_share=0.8)
        train(network, examples, validation, runtime, schedule, "boosted")
        weights, network = weights_of(network), network.to(accelerator_for(cuts))
        shares = once(partial(self.gates.earned, network, trials, cuts, series.level, horizon))
        log.info("The networks' share by level: %s", ", ".join(f"{share:.0%}" for share in shares[:2].sum(0).tolist()))
        return Correction(shape, weights, vocabulary, torch.tensor([_moment(series, int(cut)) for cut in cuts]), shares)

    def _revised(
        self, series: SeriesBatch, run: _Pass, first: int, origins: list[int], horizon: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        (mean, deviation, closed), correction = _restored(run, origins, horizon), self.correction_
        if correction is None or not correction.shares.any():
            return mean, deviation, closed
        reader = Reader(self.features, self._replay(series, run, first, origins, horizon), correction.vocabulary)
        found = [correction.apply(reader, index, _moment(series, origin)) for index, origin in enumerate(origins)]
        move, factor = map(torch.stack, zip(*found))
        signed = (series.values[:, : origins[0]] < 0).any(1, keepdim=True)
        return mean + move.where(signed, move.maximum(-mean.clamp(min=0))), deviation * factor, closed

    def _replay(self, series: SeriesBatch, run: _Pass, first: int, origins: list[int], horizon: int) -> Replay:
        history, restated, combined = run
        base, deviation, shut = (each.detach() for each in _restored(run, origins, horizon))
        ordinary, fitted, effect = restated.ordinary.detach(), combined.fitted.detach(), restated.effect.detach()
        residuals = ordinary - pad(fitted, (ordinary.shape[1] - fitted.shape[1], 0), value=torch.nan)
        closed = torch.cat([effect[:, : history.length] == 0, restated.closed], 1)
        factor = torch.stack([restated.factor[:, origin - origins[0] :][:, :horizon] for origin in origins]).detach()
        errors = (residuals[:, : history.length] * effect[:, : history.length])[
            :, -(self.reconciler.window or 0) :
        ].clone()
        coherence = Coherence.of(
            self.reconciler, series.panel, errors, deviation[0].where(base[0].isfinite(), torch.nan)
        )
        mean = torch.stack([coherence.forecast(*each) for each in zip(base, shut)])
        paths = combined.paths.detach() + ((mean - base) / factor).nan_to_num(0.0, 0.0, 0.0)
        known = ordinary, residuals, effect, closed, paths, factor, mean, deviation, mean - base
        return Replay(series, history, first, [origin - first for origin in origins], *known, coherence)
