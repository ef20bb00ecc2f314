"""A forecaster and an adapter for each shard, under one set of clusters."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from htsdl.adapting.finetune import Finetune
from htsdl.adapting.protocol import Adapter
from htsdl.clustering.protocol import Clusterer, Clustering
from htsdl.data.notes import counted
from htsdl.data.owners import of_owners
from htsdl.data.panel import Panel
from htsdl.forecasting.blend.forecaster import Blend
from htsdl.forecasting.protocol import Forecaster
from htsdl.intervals.stage import Calibrated
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.sharding.distributions import ByShard, of_shard
from htsdl.pipeline.sharding.joining import Means
from htsdl.pipeline.sharding.split import Split, deal, owners_of, shard_count
from htsdl.pipeline.stages import Stages
from htsdl.progress import track
from htsdl.reconciliation.kalman.reconciler import Kalman
from htsdl.reconciliation.learned import Learned
from htsdl.reconciliation.protocol import Unlearned
from htsdl.runtime.placement import accelerated
from htsdl.runtime.settings import Logger, Runtime
from htsdl.runtime.tasks import once, spread

log = logging.getLogger(__name__)

Kept = TypeVar("Kept")


class _Done(NamedTuple, Generic[Kept]):
    kept: Kept
    learned: tuple[Forecaster, Adapter] | None
    warnings: list[str]


@dataclass(eq=False)
class ShardModels:
    """The `owners` of the fit, the shard of each, and what each shard has learned."""

    owners: np.ndarray
    shards: np.ndarray
    models: list[tuple[Forecaster, Adapter]]

    @classmethod
    def of(cls, stages: Stages, panel: Panel) -> ShardModels | None:
        """Unfitted, or None where the panel is small or a stage needs all of it.

        A network is trained on all series. A reconciler must learn nothing, and name no nodes.
        """
        adapter, reconciler = stages.adapter, stages.reconciler
        local = type(stages.forecaster) is Blend and type(adapter) is Finetune and adapter.model is None
        plain = isinstance(reconciler, Unlearned) and not isinstance(reconciler, Kalman | Learned)
        if not (local and plain and type(stages.intervals) is Calibrated) or len(reconciler.fixed):  # type: ignore[attr-defined]
            return None
        if (count := shard_count(panel)) == 1:
            return None
        shards = deal(np.bincount(panel.hierarchy.owner), count)
        return cls(owners_of(panel.hierarchy), shards, [deepcopy((stages.forecaster, adapter)) for _ in range(count)])

    def clusters(self, stages: Stages, panel: Panel) -> tuple[Clusterer, Clustering]:
        """The clusterer, fitted on the first shard by one rank, and its clusters of that shard."""

        def fitted() -> tuple[Clusterer, Clustering]:
            sample = of_owners(panel, self.split(panel).nodes[0])
            with accelerated(stages.runtime.trainer.device()):
                return stages.clusterer, stages.clusterer.fit(sample, stages.runtime)

        return once(fitted)

    def split(self, panel: Panel) -> Split:
        return Split.of(panel.hierarchy, self.owners, self.shards)

    def forecast(self, stages: Stages, panel: Panel, learn: bool) -> Forecast:
        split, parts = self.run(stages, panel, Means.of, learn)
        means, dates = Means.joined(split, parts), panel.calendar.dates(panel.length, stages.horizon)
        return Forecast(panel.hierarchy, dates, *means, ByShard(split, stages, panel, means.base), panel=panel)

    def run(
        self, stages: Stages, panel: Panel, keep: Callable[[Forecast], Kept], learn: bool
    ) -> tuple[Split, list[Kept]]:
        """What is kept of each shard's forecast. A rank holds no more than that, and the shard that it works on."""
        split, kept, warnings = self.split(panel), [], []
        runtime = Runtime(stages.runtime.seed, replace(stages.runtime.trainer, callbacks=()), Logger())

        def task(shard: int) -> tuple[Stages, Panel]:
            forecaster, adapter = self.models[shard]
            own = replace(stages, forecaster=forecaster, adapter=adapter, runtime=runtime)
            return of_shard(own, shard), of_owners(panel, split.nodes[shard])

        results = spread(partial(_forecast, keep, learn), map(task, split.nodes))
        for done, shard in zip(track(results, "Shards", len(split.nodes)), split.nodes):
            self.models[shard] = done.learned or self.models[shard]
            kept.append(done.kept)
            warnings += done.warnings
        _warn_once(warnings)
        return split, kept


def _forecast(keep: Callable[[Forecast], Kept], learn: bool, task: tuple[Stages, Panel]) -> _Done[Kept]:
    stages, panel = task
    with _held_warnings() as warnings:
        with accelerated(stages.runtime.trainer.available_device()):
            clustering = stages.clusterer.assign(panel)
            base = stages.base(panel, clustering, learn)
        kept = keep(stages.forecast(panel, clustering, base, False))
    return _Done(kept, (stages.forecaster, stages.adapter) if learn else None, warnings)


@contextmanager
def _held_warnings() -> Iterator[list[str]]:
    """Those of htsdl, in place of logging them, even on a rank that logs nothing."""

    class Holder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            held.append(record.getMessage())

    logger, held = logging.getLogger("htsdl"), list[str]()
    before = logger.handlers, logger.propagate, logger.level, logger.manager.disable
    logger.handlers, logger.propagate = [Holder()], False
    logger.setLevel(logging.WARNING)
    logging.disable(logging.NOTSET)
    try:
        yield held
    finally:
        logger.handlers, logger.propagate = before[:2]
        logger.setLevel(before[2])
        logging.disable(before[3])


def _warn_once(warnings: list[str]) -> None:
    """Of the warnings that differ only in their numbers, the first stands for all."""
    alike: dict[str, list[str]] = {}
    for warning in warnings:
        alike.setdefault(re.sub(r"\d[\d,.]*", "", warning), []).append(warning)
    for first, *others in alike.values():
        log.warning("In one shard%s: %s", f", and likewise in {counted(len(others), 'other')}" * bool(others), first)
