"""Running a model of one series on each row of a batch, in parallel."""

import logging
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from htsdl.forecasting.naive import Naive
from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch
from htsdl.options import check_count
from htsdl.progress import track
from htsdl.runtime.settings import Runtime

log = logging.getLogger(__name__)

_LEAST_OBSERVATIONS = 4
# Starting processes and importing statsforecast in each takes several seconds.
_SECONDS_WORTH_PROCESSES = 15.0


@dataclass(frozen=True)
class Task:
    """One series from its first observation on, which is at column `start`. `origins` count from there too."""

    values: np.ndarray
    start: int
    first_date: str
    season: int
    horizon: int
    origins: tuple[int, ...]
    known: Any


@dataclass(frozen=True)
class Outcome:
    """A row of each field of `BaseForecast`, and the `model` that a later task for this series gets as `known`."""

    model: Any
    mean: np.ndarray
    deviation: np.ndarray
    residuals: np.ndarray
    past: np.ndarray
    impulse: np.ndarray | None = None


def interpolated(values: np.ndarray) -> np.ndarray:
    """`values` with straight lines through the holes, and the nearest value in those at the ends."""
    observed = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), observed, values[observed])


def in_parallel(function: Callable[[Any], Any], items: Sequence[Any], jobs: int | None, description: str) -> list[Any]:
    """`function` of each item. Once the pace shows that it pays, the rest go to `jobs` processes (one a core)."""
    check_count("jobs", jobs, 1, None)
    jobs = jobs or torch.get_num_threads()
    results: list[Any] = []
    for item in track(items, description):
        results.append(function(item))
        if len(results) == 1:
            # The first item pays for imports and compilation, so the clock starts after it.
            began = time.monotonic()
        pace = (time.monotonic() - began) / max(len(results) - 1, 1)
        if jobs > 1 and pace * (len(items) - len(results)) > _SECONDS_WORTH_PROCESSES:
            break
    if rest := items[len(results) :]:
        from joblib import Parallel, delayed

        running = Parallel(jobs, return_as="generator")(delayed(function)(item) for item in rest)
        results += track(running, description, len(rest))
    return results


@dataclass(frozen=True)
class _Guarded:
    """Turns a model's failure on one series into its description, so that the other series still get forecasts."""

    function: Callable[[Task], Outcome]

    def __call__(self, task: Task) -> Outcome | str:
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                outcome = self.function(task)
        except Exception as error:  # statsforecast raises plain Exception where no model fits.
            return f"{type(error).__name__}: {error}"
        finite = np.isfinite(outcome.mean).all() and np.isfinite(outcome.deviation).all()
        return outcome if finite else "the forecast is not finite"


class PerSeries:
    """The base of forecasters that keep a model for each series in `models_`, by id, and reuse it in `predict`."""

    models_: dict[str, Any]

    def fit(self, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
        forecast, self.models_ = self._run(series, horizon, {})
        return forecast

    def predict(self, series: SeriesBatch, horizon: int) -> BaseForecast:
        return self._run(series, horizon, self.models_)[0]

    def _run(self, series: SeriesBatch, horizon: int, known: dict[str, Any]) -> tuple[BaseForecast, dict[str, Any]]:
        """The result of `forecast_each`, given the `known` models."""
        raise NotImplementedError


def forecast_each(
    function: Callable[[Task], Outcome],
    name: str,
    series: SeriesBatch,
    horizon: int,
    origins: tuple[int, ...],
    known: dict[str, Any],
    jobs: int | None,
) -> tuple[BaseForecast, dict[str, Any]]:
    """The forecasts, and the models by series id. A series that is constant, too short or fails gets the naive one."""
    naive = Naive().predict(series, horizon)
    values = series.values.detach().cpu().numpy()
    observed = np.isfinite(values)
    constant = np.where(observed, values, -np.inf).max(1) <= np.where(observed, values, np.inf).min(1)
    short = observed.sum(1) < _LEAST_OBSERVATIONS
    rows, starts = np.flatnonzero(~constant & ~short), observed.argmax(1).tolist()
    dates, season = series.calendar.dates(0, values.shape[1]), series.calendar.season
    tasks = [
        Task(
            values[row, starts[row] :],
            starts[row],
            str(dates[starts[row]]),
            season,
            horizon,
            tuple(origin - starts[row] for origin in origins if origin > starts[row]),
            known.get(str(series.ids[row])),
        )
        for row in rows
    ]
    outcomes = in_parallel(_Guarded(function), tasks, jobs, name)
    mean, deviation, residuals = (each.cpu().numpy().copy() for each in (naive.mean, naive.deviation, naive.residuals))
    past = naive.past.mean.cpu().numpy().copy() if origins and naive.past else np.empty((0, *mean.shape))
    impulse = np.ones_like(mean)
    models = {}
    for row, task, outcome in zip(rows, tasks, outcomes):
        if isinstance(outcome, Outcome):
            models[str(series.ids[row])] = outcome.model
            mean[row], deviation[row] = outcome.mean, outcome.deviation
            residuals[row, task.start :] = outcome.residuals
            latest = past[len(past) - len(task.origins) :, row]
            np.copyto(latest, outcome.past, where=np.isfinite(outcome.past))
            growth = np.sqrt(np.diff(np.maximum.accumulate(outcome.deviation**2), prepend=0))
            impulse[row] = growth / (growth[0] or 1) if outcome.impulse is None else outcome.impulse
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if count := len(failures) + int((short & observed.any(1)).sum()):
        reason = f" The first failure was {failures[0]}" if failures else ""
        log.warning(
            "%d of %d series are too short for %s or defeat it, and get naive forecasts.%s",
            count,
            len(values),
            name,
            reason,
        )
    placed = series.values.new_tensor
    earlier = PastForecasts(origins, placed(past)) if origins else None
    return BaseForecast(placed(mean), placed(deviation), placed(residuals), earlier, placed(impulse)), models
