"""The classes that a saved model may hold.

A model names each class by its key here, never by its import path, so files can move without breaking saved models,
and loading can instantiate nothing else but what the user has passed to `register`. A key is never changed or reused.
"""

import dataclasses
import inspect
from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, TypeVar

from htsdl.errors import HtsdlError

CLASSES = {
    "calendar": "htsdl.data.calendar.Calendar",
    "covariate": "htsdl.data.drivers.covariate.Covariate",
    "holidays": "htsdl.data.drivers.holidays.Holidays",
    "panel": "htsdl.data.panel.Panel",
    "level": "htsdl.hierarchy.hierarchy.Level",
    "hierarchy": "htsdl.hierarchy.hierarchy.Hierarchy",
    "level_clusters": "htsdl.clustering.protocol.LevelClusters",
    "base_forecast": "htsdl.forecasting.protocol.BaseForecast",
    "past_forecasts": "htsdl.forecasting.protocol.PastForecasts",
    "validation": "htsdl.forecasting.validation.Validation",
    "trainer": "htsdl.runtime.settings.Trainer",
    "logger": "htsdl.runtime.settings.Logger",
    # clustering
    "anchored": "htsdl.clustering.anchored.Anchored",
    "concat": "htsdl.clustering.concat.Concat",
    "differentiable": "htsdl.clustering.differentiable.Differentiable",
    "dtcr": "htsdl.clustering.dtcr.DTCR",
    "two_level": "htsdl.clustering.two_level.TwoLevel",
    "levelwise": "htsdl.clustering.levelwise.Levelwise",
    "multilevel": "htsdl.clustering.multilevel.Multilevel",
    "unclustered": "htsdl.clustering.unclustered.Unclustered",
    "clipping": "htsdl.clustering.solvers.window.Clipping",
    "youth": "htsdl.clustering.solvers.young.Youth",
    "sinkhorn": "htsdl.clustering.solvers.transport.Sinkhorn",
    # forecasting
    "ets_grid": "htsdl.forecasting.ets.Grid",
    "recent_errors": "htsdl.forecasting.batches.RecentErrors",
    "dlm_deviations": "htsdl.forecasting.dlm.Deviations",
    "log_bounds": "htsdl.forecasting.log_scale.LogBounds",
    "network_inputs": "htsdl.forecasting.neural.settings.Inputs",
    "network_outputs": "htsdl.forecasting.neural.settings.Outputs",
    "naive": "htsdl.forecasting.naive.Naive",
    "mix": "htsdl.adapting.mix.Mix",
    "finetune": "htsdl.adapting.finetune.Finetune",
    "blend": "htsdl.forecasting.blend.forecaster.Blend",
    "tbats": "htsdl.forecasting.per_series.tbats.Tbats",
    "log_scale": "htsdl.forecasting.log_scale.LogScale",
    "by_span": "htsdl.forecasting.by_span.BySpan",
    "ets": "htsdl.forecasting.ets.ETS",
    "dlm": "htsdl.forecasting.dlm.DynamicLinearModel",
    "arima": "htsdl.forecasting.per_series.arima.Arima",
    "arima_model": "htsdl.forecasting.per_series.arima.ArimaModel",
    "statsforecast": "htsdl.forecasting.per_series.statsforecast_models.StatsForecastModel",
    "learned_adapter": "htsdl.adapting.member_network.LearnedAdapter",
    "window_layout": "htsdl.forecasting.neural.windows.Layout",
    "deepar": "htsdl.forecasting.neural.deepar.DeepAR",
    "lstnet": "htsdl.forecasting.neural.lstnet.LSTNet",
    # the default's parts
    "blend_fit": "htsdl.forecasting.blend.forecaster.Fit",
    "window": "htsdl.forecasting.window.Window",
    "seen": "htsdl.forecasting.blend.seen.Seen",
    "restating": "htsdl.forecasting.blend.restating.ordinary.Restating",
    "combiner": "htsdl.forecasting.blend.combiner.Combiner",
    "blend_errors": "htsdl.forecasting.blend.errors.Errors",
    "month_days": "htsdl.forecasting.blend.effects.calendar.MonthDays",
    "working_days": "htsdl.forecasting.blend.effects.calendar.WorkingDays",
    "public_holidays": "htsdl.forecasting.blend.effects.holidays.PublicHolidays",
    "flags": "htsdl.forecasting.blend.effects.covariates.Flags",
    "prices": "htsdl.forecasting.blend.effects.covariates.Prices",
    "numbers": "htsdl.forecasting.blend.effects.covariates.Numbers",
    "pooling": "htsdl.forecasting.blend.fitting.pooling.Pooling",
    "ridges": "htsdl.forecasting.blend.fitting.ridges.Ridges",
    "regression": "htsdl.forecasting.blend.fitting.regression.Regression",
    "effects_table": "htsdl.forecasting.blend.effects.table.Table",
    "closures": "htsdl.forecasting.blend.events.closures.Closures",
    "silences": "htsdl.forecasting.blend.events.silences.Silences",
    "outliers": "htsdl.forecasting.blend.events.outliers.Outliers",
    "shifts": "htsdl.forecasting.blend.events.shifts.Shifts",
    "shocks": "htsdl.forecasting.blend.events.shocks.Shocks",
    "bias": "htsdl.forecasting.blend.bias.Bias",
    "seasons": "htsdl.forecasting.blend.seasons.profiles.Seasons",
    "cycles": "htsdl.forecasting.blend.seasons.cycles.Cycles",
    "smoothing": "htsdl.forecasting.blend.members.smoothing.Smoothing",
    "autoregression": "htsdl.forecasting.blend.members.autoregression.Autoregression",
    "averaging": "htsdl.forecasting.smoothing.grid.Averaging",
    # the networks that correct it
    "boosted": "htsdl.boosting.forecaster.Boosted",
    "correction": "htsdl.boosting.correction.Correction",
    "corrector_shape": "htsdl.boosting.network.Shape",
    "corrector_features": "htsdl.boosting.features.Features",
    "corrector_signals": "htsdl.boosting.signals.Signals",
    "corrector_occasions": "htsdl.boosting.occasions.Occasions",
    "corrector_sampling": "htsdl.boosting.examples.Sampling",
    "corrector_gates": "htsdl.boosting.correction.Gates",
    "gate": "htsdl.forecasting.gate.Gate",
    # reconciliation
    "penalty_search": "htsdl.reconciliation.fused.sparse_fused.PenaltySearch",
    "past_cycles": "htsdl.reconciliation.along_time.PastCycles",
    "top_down": "htsdl.reconciliation.top_down.TopDown",
    "middle_out": "htsdl.reconciliation.top_down.MiddleOut",
    "learned": "htsdl.reconciliation.learned.Learned",
    "learned_mint": "htsdl.reconciliation.learned.LearnedMinT",
    "ols": "htsdl.reconciliation.minimum_trace.OLS",
    "wls_struct": "htsdl.reconciliation.minimum_trace.StructuralWLS",
    "wls_var": "htsdl.reconciliation.minimum_trace.VarianceWLS",
    "mint_sample": "htsdl.reconciliation.minimum_trace.SampleMinT",
    "mint_robust": "htsdl.reconciliation.robust.RobustMinT",
    "mint_shrink": "htsdl.reconciliation.minimum_trace.ShrunkMinT",
    "bottom_up": "htsdl.reconciliation.bottom_up.BottomUp",
    "unreconciled": "htsdl.reconciliation.bottom_up.Unreconciled",
    "kalman": "htsdl.reconciliation.kalman.reconciler.Kalman",
    "mint_block": "htsdl.reconciliation.block_shrinkage.BlockMinT",
    "sparse_fused": "htsdl.reconciliation.fused.sparse_fused.SparseFused",
    # intervals
    "calibrated_intervals": "htsdl.intervals.stage.Calibrated",
    "interval_widths": "htsdl.intervals.calibration.Widths",
    "interval_shapes": "htsdl.intervals.shapes.Shapes",
    "interval_counts": "htsdl.intervals.counts.Counts",
    "interval_persistence": "htsdl.intervals.persistence.Persistence",
    "interval_paths": "htsdl.intervals.paths.Paths",
    # format 1
    "format1_blend": "htsdl.saving.format1.blend.forecaster.Blend",
    "format1_finetune": "htsdl.saving.format1.finetune.Finetune",
    "format1_deepar": "htsdl.saving.format1.networks.DeepAR",
    "format1_lstnet": "htsdl.saving.format1.networks.LSTNet",
    "format1_learned_adapter": "htsdl.saving.format1.networks.LearnedAdapter",
    "format1_intervals": "htsdl.saving.format1.intervals.stage.PastErrors",
    "format1_validation": "htsdl.saving.format1.validation.TwelveOrigins",
    # pipeline
    "end_to_end": "htsdl.pipeline.end_to_end.EndToEnd",
    "pipeline": "htsdl.pipeline.pipeline.Pipeline",
    "shard_models": "htsdl.pipeline.sharding.models.ShardModels",
    "span_models": "htsdl.pipeline.temporal.models.SpanModels",
}


_PREFIX = "registered:"
"""Keeps users' keys apart from htsdl's own, so that no later version can take one of them."""
_registered: dict[str, type] = {}
_keys: dict[type, str] = {}

Class = TypeVar("Class", bound=type)


class UsersClassError(HtsdlError):
    """A model holds a user's class, whose code is absent or has changed. The message holds the remedy."""


def register(key: str) -> Callable[[Class], Class]:
    """A decorator that lets a dataclass of your own be saved, and loaded wherever it has been imported.

    All fields are saved but those that start with `_`. They may hold plain values, tensors, arrays, data frames and
    other registered dataclasses. Saving refuses any other attribute, since it would be lost. The model holds no code,
    so loading it without the class, or after its fields have changed, is an error that names the class.

    Args:
        key: The name under which models hold the class. It never clashes with htsdl's own.
    """
    if not isinstance(key, str) or not key.strip():
        raise HtsdlError(f'register takes a key, as in @htsdl.register("average"), not {key!r}.')

    def keep(cls: Class) -> Class:
        _check_restorable(cls)
        if (holder := _registered.get(_PREFIX + key)) is not None and not _is_redefinition(cls, holder):
            raise HtsdlError(f"The key {key!r} is taken by {path_of(holder)}. Give {path_of(cls)} another.")
        if (earlier := key_of(cls)) not in (None, _PREFIX + key):
            raise HtsdlError(f"{path_of(cls)} is saved as {earlier!r} already. Register a class once, or a subclass.")
        _registered[_PREFIX + key], _keys[cls] = cls, _PREFIX + key
        return cls

    return keep


def is_registered(key: str) -> bool:
    """Whether `key` is a user's."""
    return key.startswith(_PREFIX)


def path_of(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def key_of(cls: type) -> str | None:
    """The key under which a class is saved, if it has one."""
    path = path_of(cls)
    return _keys.get(cls) or next((key for key, each in CLASSES.items() if each == path), None)


def class_of(key: str, source: str | None = None) -> type:
    """`source` says where a user's class was defined. It is only ever shown, never imported."""
    if key in _registered:
        return _registered[key]
    if is_registered(key):
        name = key.removeprefix(_PREFIX)
        raise UsersClassError(
            f"it holds a class of your own, {source or name}, which has not been imported. "
            f'Import the code with @htsdl.register("{name}") before loading the model, '
            "which the command does with imports=[MODULE]"
        )
    if key not in CLASSES:
        raise HtsdlError(f"it holds a {key!r}, which this version of htsdl does not know")
    module, _, name = CLASSES[key].rpartition(".")
    return resolve_name(f"{module}:{name}")


def saved_fields(cls: type) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(cls) if field.name[0] != "_" and field.metadata.get("saved", True)]


def _check_restorable(cls: type) -> None:
    if not isinstance(cls, type) or not dataclasses.is_dataclass(cls):
        raise HtsdlError(f"Only a dataclass can be registered, not {cls!r}. Put @dataclass below @htsdl.register.")
    options = {field.name for field in saved_fields(cls) if field.init}
    if unsaved := sorted(options ^ inspect.signature(cls).parameters.keys()):
        raise HtsdlError(
            f"{path_of(cls)} could not be built again from its saved fields, because of {unsaved[0]!r}. "
            "Make every argument a field whose name does not start with _, and give other fields init=False."
        )


def _is_redefinition(new: type, old: type) -> bool:
    """As when a notebook's cell runs again, or a script is imported as well as run."""
    modules = {new.__module__, old.__module__}
    return new.__qualname__ == old.__qualname__ and (len(modules) == 1 or bool(modules & {"__main__", "__mp_main__"}))
