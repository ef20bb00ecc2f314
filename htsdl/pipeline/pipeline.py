"""Cluster, forecast, adapt, reconcile."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from types import NoneType
from typing import Protocol

import pandas as pd

from htsdl.adapting.defaults import complete
from htsdl.adapting.protocol import Adapter
from htsdl.clustering.protocol import Clusterer, Clustering
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.by_span import for_span
from htsdl.forecasting.protocol import Forecaster
from htsdl.forecasting.validation import Validation
from htsdl.hierarchy.temporal import spans_of
from htsdl.intervals.protocol import Intervals
from htsdl.intervals.stage import Calibrated
from htsdl.options import check_choice, check_count
from htsdl.pipeline.explaining.effects import effects_table
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.in_sample import InSample, in_sample
from htsdl.pipeline.overrides import read_overrides, scenario
from htsdl.pipeline.parts import Description, Learning, Part, build, names
from htsdl.pipeline.records import describe, record_objective
from htsdl.pipeline.sharding.models import Kept, ShardModels
from htsdl.pipeline.sharding.split import Split
from htsdl.pipeline.stages import Stages
from htsdl.pipeline.temporal.models import SpanModels
from htsdl.reconciliation.protocol import Reconciler, method_of
from htsdl.runtime.clock import time_limit
from htsdl.runtime.placement import accelerated
from htsdl.runtime.ranks import on_every_rank
from htsdl.runtime.settings import Logger, Recording, Runtime, Trainer
from htsdl.runtime.sharing.tasks import lead, mirrored
from htsdl.saving import store
from htsdl.saving.retired import Retired, renew
from htsdl.saving.retired_panels import as_fitted
from htsdl.training.journal import open_journal

_PARTS = ("clusterer", "forecaster", "adapter", "reconciler", "trainer", "logger", "end_to_end")
_STAGE = (Learning, Retired)


class Joint(Protocol):
    """A way of training the stages together."""

    def fit(
        self,
        panel: Panel,
        horizon: int,
        clusterer: Clusterer,
        forecaster: Forecaster,
        reconciler: Reconciler,
        runtime: Runtime,
    ) -> tuple[Adapter, Reconciler]:
        """Train `clusterer` and `forecaster` in place, and return the adapter and reconciler that go with them."""


@dataclass(eq=False, repr=False)
class Pipeline:
    """Clusters each level, forecasts, adapts and reconciles.

    Each part is an object, the name of its config, or a mapping of that name and options, such as
    `{"name": "deepar", "context": 28}`. A mapping may give a class's path as `_target_` instead, and `name` is then an
    option like any other. Objects are copied, so fitting never changes your own.

    Args:
        horizon: Steps to forecast.
        clusterer: Groups the nodes of each level; `anchored` by default.
        forecaster: Forecasts the cluster means, and the nodes of levels without clusters; `blend` by default.
        adapter: Carries those forecasts to the members; `finetune` by default.
        reconciler: Makes them add up; `mint_robust` by default.
        trainer: The devices, and the limits of training; `auto` by default.
        logger: `csv`, `tensorboard`, `wandb`, or one or more Lightning loggers.
        temporal: A period in steps, or a list of spans, over which forecasts also add up in time.
        seed: Seeds every random choice.
        workdir: A folder for checkpoints and logs. Without it nothing is kept.
        end_to_end: `crps` or `squared_error` trains the stages together. It cannot be combined with `temporal`.
        preset: `fast` or `best`; it chooses the stages that are not named.
    """

    horizon: int
    preset: str = field(default="fast", kw_only=True)
    clusterer: Part[Clusterer] = Part(_STAGE, "anchored")
    forecaster: Part[Forecaster] = Part(_STAGE, "blend")
    adapter: Part[Adapter] = Part(_STAGE, "finetune")
    reconciler: Part[Reconciler] = Part(_STAGE, "mint_robust")
    trainer: Part[Trainer] = Part(Trainer, "auto")
    logger: Part[Logger] = Part((Logger, Recording, list), "csv")
    temporal: int | Sequence[int] | None = None
    seed: int = 0
    workdir: str | None = None
    end_to_end: Part[Joint | None] = Part((Learning, NoneType), None)
    validation_: Validation = field(default_factory=Validation, init=False)
    intervals_: Intervals = field(default_factory=Calibrated, init=False)
    panel_: Panel | None = field(default=None, init=False)
    spans_: SpanModels | None = field(default=None, init=False)
    shards_: ShardModels | None = field(default=None, init=False)
    _forecast: Forecast | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        check_count("horizon", self.horizon, 1)
        check_count("seed", self.seed, 0)
        check_choice("preset", self.preset, names("preset"))
        self.horizon, self.seed = int(self.horizon), int(self.seed)
        if self.temporal is not None:
            spans = spans_of(self.temporal)
            self.temporal = spans[0] if isinstance(self.temporal, Integral) else sorted(spans)
        self.logger = Logger.of(self.logger)
        for group in _PARTS:
            # Fitting must never change the caller's own objects.
            setattr(self, group, deepcopy(getattr(self, group)))
        complete(self.clusterer, self.forecaster)

    @property
    def runtime(self) -> Runtime:
        """The seed, trainer, logger and working folder, as the stages take them."""
        return Runtime(self.seed, self.trainer, self.logger, self.workdir)

    @property
    def _stages(self) -> Stages:
        stages = self.clusterer, self.forecaster, self.adapter, self.reconciler, self.validation_, self.intervals_
        return Stages(self.horizon, *stages, self.runtime)

    def fit(self, panel: Panel) -> Pipeline:
        """Fit the four stages in turn.

        Args:
            panel: The history, with covariates that cover the horizon.

        Returns:
            This pipeline.
        """
        self._forget()
        with open_journal(self.runtime, describe(self)), time_limit(self.trainer):
            return on_every_rank(partial(self._fit, panel), self.trainer)

    def _forget(self) -> None:
        self.panel_ = self.spans_ = self.shards_ = self._forecast = None
        renew(self)

    def _fit(self, panel: Panel) -> Pipeline:
        with accelerated(self.trainer.device()):
            return self._fit_stages(panel)

    def _fit_stages(self, panel: Panel) -> Pipeline:
        placed, runtime = self._placed(panel), self.runtime
        placed.check_horizon(self.horizon)
        if self.temporal is not None:
            self.spans_ = span_models(self, placed)
            self._forecast, self.panel_ = self.spans_.fit(placed, runtime), panel
            self.clusterer = self.spans_.models[-1].clusterer
            return self
        self._check(placed)
        if self.end_to_end is not None:
            stages = self.clusterer, self.forecaster, self.reconciler
            self.adapter, self.reconciler = self.end_to_end.fit(placed, self.horizon, *stages, runtime)
            self.panel_ = panel
            record_objective(placed.hierarchy, self.predict().clustering, runtime)
            return self
        self.shards_ = ShardModels.of(self._stages, placed)
        with mirrored():
            clustering = self._fit_clusters(placed)
            if self.shards_ is None:
                base = self._stages.base(placed, clustering, learn=True)
                self._forecast = self._stages.forecast(placed, clustering, base, learn=True)
            else:
                self._forecast = self.shards_.forecast(self._stages, placed, learn=True)
        self.panel_ = panel
        return self

    def _check(self, panel: Panel) -> None:
        method_of(self.reconciler).check(panel.hierarchy, self.horizon)
        # A covariate that stops short of the horizon is refused before anything is trained.
        panel.check_covariates(panel.length + self.horizon)

    def _fit_clusters(self, panel: Panel) -> Clustering:
        if self.shards_ is None:
            clustering = self.clusterer.fit(panel, self.runtime)
        else:
            self.clusterer, clustering = self.shards_.clusters(self._stages, panel)
        record_objective(panel.hierarchy, clustering, self.runtime)
        return clustering

    def predict(self, panel: Panel | None = None, overrides: object = None, smooth: bool | None = None) -> Forecast:
        """Forecast from the end of the fitted panel, or of a newer one, without refitting.

        Args:
            panel: Data with the levels and frequency of the fitted panel, whose series may differ. None is the fitted
                one.
            overrides: A path or a data frame that pins or bounds nodes, at dates or summed over them, or an edited
                workbook.
            smooth: Whether overrides bend earlier dates too. None is false, or under `kalman` that reconciler's own
                setting.
        """
        if overrides is not None:
            source = self._placed(self._fitted_panel() if panel is None else panel)
            pins = read_overrides(overrides, source, self.horizon)
            return scenario(
                self.predict(panel), pins, self._across, smooth, source.nonnegative, self.seed
            ).summed_again()
        if panel is not None:
            return self._predict(panel)
        if self._forecast is None:
            self._forecast = self._predict(self._fitted_panel())
        return self._forecast

    def reconciled(self, reconciler: Reconciler | Description) -> Forecast:
        """The fitted panel's base forecasts under another reconciler, with no other stage refitted.

        Args:
            reconciler: An object, a config's name or a mapping.
        """
        forecast, panel = self.predict(), self._placed(self._fitted_panel())
        return self._reconciled(forecast, panel, build("reconciler", reconciler))

    def _reconciled(self, forecast: Forecast, panel: Panel, reconciler: Reconciler) -> Forecast:
        if self.spans_ is not None:
            return self.spans_.reconciled(reconciler, panel, self.runtime)
        method_of(reconciler).check(panel.hierarchy, self.horizon)
        return replace(self._stages, reconciler=reconciler).forecast(panel, forecast.clustering, forecast.base, True)

    def effects(self) -> pd.DataFrame:
        """What each driver does to each node: the keys, `unique_id`, `driver`, `value`, `kind` and `effect`.

        `kind` is `elasticity` for a price. It is `uplift`, of which 0.5 is +50%, for a flag, for the name in `value`,
        or for one standard deviation of a number. Only the default forecaster has effects to tell.

        A parent's effect is the mean of its bottom series', weighted by their recent size. There is no row where an
        effect applies to none of a node's series, as for another region's holiday.
        """
        forecast = self.predict()
        return effects_table(forecast.hierarchy, forecast.base.account)

    def in_sample(self) -> InSample:
        """The fitted panel's one-step fitted values, reconciled, and their accuracy."""
        return in_sample(self._placed(self._fitted_panel()), self.predict().base, self._across)

    def save(self, path: str | Path) -> None:
        """Write the model and its history to a folder, as JSON and plain arrays.

        Args:
            path: The folder. A model in it is replaced, and other files are left alone.
        """
        self._fitted_panel()
        store.save(self, path)

    def _predict(self, panel: Panel) -> Forecast:
        panel = self._as_fitted(panel)
        if self.spans_ is not None:
            return self.spans_.predict(panel, self.runtime)
        if self.shards_ is not None:
            return self.shards_.forecast(self._stages, panel, learn=False)
        with accelerated(self.trainer.available_device()):
            clustering = self.clusterer.assign(panel)
            base = self._stages.base(panel, clustering, learn=False)
        return self._stages.forecast(panel, clustering, base, learn=False)

    def _as_fitted(self, panel: Panel) -> Panel:
        panel = self._placed(panel)
        _check_alike(panel, self._fitted_panel())
        return as_fitted(panel, self._fitted_panel(), self.intervals_)

    @property
    def _across(self) -> Reconciler:
        """The reconciler that acts across nodes."""
        return self.reconciler if self.spans_ is None else self.spans_.across

    def _placed(self, panel: Panel) -> Panel:
        if not isinstance(panel, Panel):
            raise HtsdlError(f"Expected a Panel but got a {type(panel).__name__}. Make one with htsdl.read(...).")
        return panel.to("cpu")

    def _fitted_panel(self) -> Panel:
        if self.panel_ is None:
            raise HtsdlError("This pipeline has not been fitted. Call fit(panel) first, or htsdl.load a saved model.")
        return self.panel_

    def __repr__(self) -> str:
        stages = " -> ".join(type(getattr(self, group)).__name__ for group in _PARTS[:4])
        state = "not fitted" if self.panel_ is None else f"fitted on {self.panel_.hierarchy.n_nodes:,} nodes"
        return f"Pipeline(horizon={self.horizon}, {stages}, {state})"


def load(path: str | Path) -> Pipeline:
    """Open a model that `Pipeline.save` wrote. No code from it is run.

    Args:
        path: The model's folder, or the results' folder that holds it.
    """
    pipeline = store.load(path)
    # The folder belongs to the run that saved the model, perhaps on another machine.
    pipeline.workdir = None
    return pipeline


def by_shard(
    pipeline: Pipeline, panel: Panel, keep: Callable[[Forecast], Kept], learn: bool
) -> tuple[Panel, Split, list[Kept]] | None:
    """As `fit` or `predict`, but with this rank leading, and only what is kept of each shard's forecast.

    The panel comes back in the model's terms. None, with nothing done, where there are no shards.
    """
    if learn and pipeline.temporal is None and pipeline.end_to_end is None:
        pipeline._forget()
        pipeline.shards_ = ShardModels.of(pipeline._stages, panel)
    if (shards := pipeline.shards_) is None:
        return None
    panel = panel if learn else pipeline._as_fitted(panel)
    panel.check_horizon(pipeline.horizon)
    pipeline._check(panel)

    def run() -> tuple[Panel, Split, list[Kept]]:
        if learn:
            pipeline._fit_clusters(panel)
            pipeline.panel_ = panel
        return panel, *shards.run(pipeline._stages, panel, keep, learn)

    return lead(run, pipeline.trainer)


def span_models(pipeline: Pipeline, panel: Panel) -> SpanModels:
    """Unfitted copies of the stages of a temporal `pipeline`, one for each span."""
    if pipeline.end_to_end is not None:
        raise HtsdlError("end_to_end trains the stages of one span together, so it cannot be used with temporal.")

    def model(span: int, position: int, horizon: int) -> Pipeline:
        workdir = pipeline.workdir and str(Path(pipeline.workdir, f"span-{span}"))
        forecaster = for_span(pipeline.forecaster, position)
        return replace(
            pipeline, horizon=horizon, forecaster=forecaster, reconciler="none", temporal=None, workdir=workdir
        )

    return SpanModels.of(panel, spans_of(pipeline.temporal), pipeline.horizon, pipeline.reconciler, model)


def _check_alike(panel: Panel, fitted: Panel) -> None:
    levels, known = ([level.name for level in each.hierarchy.levels] for each in (panel, fitted))
    if levels != known:
        raise HtsdlError(f"The model was fitted on the levels {known}, but the data has {levels}. Use one structure.")
    if panel.calendar.freq != fitted.calendar.freq:
        raise HtsdlError(
            f"The model was fitted at the frequency {fitted.calendar.freq}, but the data has {panel.calendar.freq}. "
            f"Set data.freq={fitted.calendar.freq}, or fit a new model."
        )
