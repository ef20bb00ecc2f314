"""What the forecasting benchmarks compare against.

On plain histories it is statsforecast's AutoETS on every node, then MinT. With drivers it is mlforecast with LightGBM
on the bottom series, which needs the `peers` extra.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd

from htsdl.data.panel import Panel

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


def lightgbm(history: Panel, horizon: int, loss: str) -> tuple[np.ndarray, float]:
    """Means `[bottom, step]` and the seconds taken. The `loss` is `tweedie`, or `l2` on series scaled by their mean."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean, SeasonalRollingMean

    warnings.simplefilter("ignore")
    sold, dates = history.bottom.clamp(min=0), history.calendar.dates(0, history.length + horizon)
    size = sold.nanmean(1, keepdim=True).nan_to_num(1.0).clamp(min=1e-9).numpy() ** (loss == "l2")
    started = history.start.numpy()[:, None]
    series, column = np.nonzero((np.arange(len(dates)) >= started) & (started < history.length))
    keys = history.hierarchy.nodes.iloc[-len(sold) :].astype("category")
    table = keys.iloc[series].reset_index(drop=True).assign(unique_id=series, ds=dates[column])
    table = table.assign(**_features(history, dates, series, column))
    past, cycle = column < history.length, history.calendar.season if history.calendar.season <= 24 else 4
    trees = LGBMRegressor(num_leaves=63, learning_rate=0.07, n_estimators=300, colsample_bytree=0.8, verbose=-1)
    trees.set_params(objective=loss, tweedie_variance_power=1.1, random_state=0, n_jobs=CORES)
    means = {1: [RollingMean(count * cycle, 1) for count in (1, 4, 12)], cycle: [SeasonalRollingMean(cycle, 4, 1)]}
    lags = sorted({1, 2, 3, cycle, 2 * cycle, *[168] * (cycle == 24)})
    model = MLForecast({"mean": trees}, dates.freq, lags, means, ["year", "dayofyear", "day", "dayofweek", "hour"])
    known = table[past].assign(y=(sold.numpy() / size)[series[past], column[past]])
    start = time.perf_counter()
    model.fit(known, static_features=list(keys), dropna=False)
    ahead = model.predict(horizon, X_df=table[~past].drop(columns=list(keys)))
    found = np.zeros((len(sold), horizon))
    found[series[~past], column[~past] - history.length] = ahead["mean"].clip(lower=0)
    return found * size, time.perf_counter() - start


def _features(history: Panel, dates: pd.Index, series: np.ndarray, column: np.ndarray) -> dict[str, np.ndarray]:
    """Of those cells: each covariate, a price over its mean, the next holiday, and the days to it and from the last."""
    import holidays

    found = {}
    for name, covariate in history.covariates.items():
        values = history.driver(name, len(dates)).numpy()
        found[name] = pd.Categorical(values[series, column]) if covariate.labels else values[series, column]
        if covariate.kind == "price":
            found[f"relative_{name}"] = (values / values.mean(1, keepdims=True))[series, column]
    if history.holidays:
        years = range(dates.year.min() - 1, dates.year.max() + 2)
        days, names = zip(*sorted(holidays.country_holidays(history.holidays.codes[0], years=years).items()))
        days, day = np.array(days, "datetime64[D]"), dates.to_numpy("datetime64[D]")[column]
        following = days.searchsorted(day)
        found["holiday"] = pd.Categorical(names)[following]
        found["days_before"], found["days_after"] = ((days[following - k] - day).astype(int) for k in (0, 1))
    return found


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
