"""The Kalman filter of one ARIMA series, which uses the transition's shifts instead of multiplying by it."""

import numpy as np
from numba import njit

DIFFUSE = 1e8


@njit(cache=True)
def _advance(state: np.ndarray, phi: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """One step for each column of `state`, whose rows are the ARMA's states and then the latest observations."""
    size, moved = len(phi), np.zeros(state.shape)
    for column in range(state.shape[1]):
        for row in range(size):
            moved[row, column] = phi[row] * state[0, column] + (state[row + 1, column] if row + 1 < size else 0.0)
        for lag in range(1, len(delta)):
            moved[size + lag, column] = state[size + lag - 1, column]
        if len(delta):
            moved[size, column] = _observe(state[:, column], delta)
    return moved


@njit(cache=True)
def _observe(state: np.ndarray, delta: np.ndarray) -> float:
    total = state[0]
    for lag in range(len(delta)):
        total += delta[lag] * state[len(state) - len(delta) + lag]
    return total


@njit(cache=True)
def arima_filter(
    values: np.ndarray,
    phi: np.ndarray,
    theta: np.ndarray,
    delta: np.ndarray,
    covariance: np.ndarray,
    origins: np.ndarray,
    horizon: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One-step errors `[time]`, forecasts `[origin, step]`, and variances `[step]` past the end for unit shocks.

    Errors and forecasts are NaN while the differencing still lacks its first observations.
    Durbin and Koopman, Time series analysis by state space methods.
    """
    n, length = len(covariance), len(values)
    state, cross = np.zeros((n, 1)), np.empty(n)
    errors, variances = np.full(length, np.nan), np.empty(horizon)
    forecasts = np.full((len(origins), horizon), np.nan)
    for t in range(length + horizon):
        for row in range(n):
            cross[row] = _observe(covariance[row], delta)
        variance = _observe(cross, delta)
        settled = variance < 1e-3 * DIFFUSE
        for k in range(len(origins)):
            if origins[k] == t and settled:
                ahead = state
                for step in range(horizon):
                    forecasts[k, step] = _observe(ahead[:, 0], delta)
                    ahead = _advance(ahead, phi, delta)
        if t >= length:
            variances[t - length] = variance if settled else np.nan
        elif np.isfinite(values[t]):
            error = values[t] - _observe(state[:, 0], delta)
            errors[t] = error if settled else np.nan
            for row in range(n):
                state[row, 0] += cross[row] * error / variance
                for column in range(n):
                    covariance[row, column] -= cross[row] * cross[column] / variance
        state = _advance(state, phi, delta)
        covariance = _advance(_advance(covariance, phi, delta).T, phi, delta)
        for row in range(len(theta)):
            for column in range(len(theta)):
                covariance[row, column] += theta[row] * theta[column]
    return errors, forecasts, variances
