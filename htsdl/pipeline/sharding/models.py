"""A forecaster and an adapter for each shard, under one set of clusters."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from htsdl.adapting.finetune import Finetune
from htsdl.adapting.protocol import Adapter
from htsdl.clustering.anchored import Anchored
from htsdl.clustering.protocol import Clusterer, Clustering
from htsdl.clustering.unclustered import Unclustered
from htsdl.data.owners import of_owners
from htsdl.data.panel import Panel
from htsdl.forecasting.blend.forecaster import Blend
from htsdl.forecasting.protocol import Forecaster
from htsdl.intervals.stage import Calibrated
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.sharding.distributions import ByShard, of_shard
from htsdl.pipeline.sharding.joining import Means
from htsdl.pipeline.sharding.split import Split, deal, owners_of, shard_count
from htsdl.pipeline.sharding.warnings import held_warnings, warn_once
from htsdl.pipeline.stages import Stages
from htsdl.progress import track
from htsdl.reconciliation.kalman.reconciler import Kalman
from htsdl.reconciliation.learned import Learned
from htsdl.reconciliation.protocol import Unlearned
from htsdl.runtime.memory import release_freed
from htsdl.runtime.placement import accelerated
from htsdl.runtime.settings import Logger, Runtime
from htsdl.runtime.sharing.tasks import once, spread

Kept = TypeVar("Kept")

_MOST_AT_ONCE = 4
"""Shards in one process. Each takes its memory, and they take turns at the interpreter."""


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
        """What is kept of each shard's forecast. A rank holds no more than that, and the shards that it works on."""
        split, kept, warnings = self.split(panel), [], []
        runtime = Runtime(stages.runtime.seed, replace(stages.runtime.trainer, callbacks=()), Logger())

        def task(shard: int) -> tuple[Stages, Panel]:
            forecaster, adapter = self.models[shard]
            own = replace(stages, forecaster=forecaster, adapter=adapter, runtime=runtime)
            return of_shard(own, shard), of_owners(panel, split.nodes[shard])

        # Threads share PyTorch's random numbers, which other clusterers may draw, and do not share the current GPU.
        safe = type(stages.clusterer) in (Anchored, Unclustered) and runtime.trainer.available_device().type == "cpu"
        threads = min(_MOST_AT_ONCE, len(split.nodes)) if safe else 1
        results = spread(partial(_forecast, keep, learn), map(task, split.nodes), threads)
        for done, shard in zip(track(results, "Shards", len(split.nodes)), split.nodes, strict=True):
            self.models[shard] = done.learned or self.models[shard]
            kept.append(done.kept)
            warnings += done.warnings
        warn_once(warnings)
        release_freed()
        return split, kept


def _forecast(keep: Callable[[Forecast], Kept], learn: bool, task: tuple[Stages, Panel]) -> _Done[Kept]:
    stages, panel = task
    with held_warnings() as warnings:
        with accelerated(stages.runtime.trainer.available_device()):
            clustering = stages.clusterer.assign(panel)
            base = stages.base(panel, clustering, learn)
        kept = keep(stages.forecast(panel, clustering, base, False))
    return _Done(kept, (stages.forecaster, stages.adapter) if learn else None, warnings)
