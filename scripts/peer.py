"""What the forecasting benchmarks compare against: statsforecast's AutoETS on every node, then MinT."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

CORES = 2


def auto_ets(values: np.ndarray, season: int, horizon: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Means `[series, step]`, residuals `[series, time]`, and the seconds that warmed-up workers took."""
    fit = partial(_one_series, season=season, horizon=horizon)
    with ProcessPoolExecutor(CORES, mp_context=get_context("spawn")) as pool:
        list(pool.map(fit, values[: 2 * CORES]))
        start = time.perf_counter()
        results = list(pool.map(fit, values))
        seconds = time.perf_counter() - start
    return np.stack([mean for mean, _ in results]), np.stack([errors for _, errors in results]), seconds


def min_trace(summing: np.ndarray, base: np.ndarray, residuals: np.ndarray, method: str) -> np.ndarray:
    """hierarchicalforecast's `MinTrace`, floored at zero at the bottom and summed again."""
    from hierarchicalforecast.methods import MinTrace

    errors = np.nan_to_num(residuals)
    mean = MinTrace(method).fit_predict(S=summing, y_hat=base, y_insample=errors, y_hat_insample=0 * errors)["mean"]
    return summing @ mean[-summing.shape[1] :].clip(min=0)


def _one_series(values: np.ndarray, season: int, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    from statsforecast.models import AutoETS

    warnings.simplefilter("ignore")
    errors, known = np.full(len(values), np.nan), np.isfinite(values)
    history = values[known]
    if not len(history):
        return np.zeros(horizon), errors
    try:
        result = AutoETS(season_length=season).forecast(history, horizon, fitted=True)
    except Exception:
        # AutoETS refuses very short series, for which its users take the last value.
        errors[known] = np.diff(history, prepend=history[0])
        return np.full(horizon, history[-1]), errors
    errors[known] = history - result["fitted"]
    return result["mean"], errors
