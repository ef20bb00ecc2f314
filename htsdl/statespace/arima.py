"""Seasonal ARIMA and vector autoregressions in state-space form."""

from typing import Any

import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.statespace.filter import outer
from htsdl.statespace.system import State, StateSpace, block_diagonal, concatenate

_pad = torch.nn.functional.pad


def arima(
    ar: Tensor,
    ma: Tensor,
    variance: Tensor,
    *,
    differences: int = 0,
    seasonal_ar: Tensor | None = None,
    seasonal_ma: Tensor | None = None,
    seasonal_differences: int = 0,
    period: int = 1,
    mean: Tensor | None = None,
) -> StateSpace:
    """(1 - ar(B)) (1 - seasonal_ar(B^m)) (w - mean) = (1 + ma(B)) (1 + seasonal_ma(B^m)) e.

    Here w = (1 - B)^differences (1 - B^m)^seasonal_differences y. The states are Harvey's for the ARMA part, which
    starts from its stationary distribution, then the past values of y that differencing needs, which start diffuse.

    Args:
        ar: `[series, lag]`.
        ma: `[series, lag]`.
        variance: `[series]`, of e.
        differences: How often y is differenced at lag one.
        seasonal_ar: `[series, lag]`, with lags in seasons.
        seasonal_ma: Likewise.
        seasonal_differences: How often y is differenced at lag m.
        period: m, in steps.
        mean: `[series]`, of w.
    """
    phi = -_product(-ar, None if seasonal_ar is None else -seasonal_ar, period)
    theta = _product(ma, seasonal_ma, period)
    size = max(phi.shape[1], theta.shape[1] + 1)
    shift = torch.eye(size, size - 1).to(variance)
    arma = concatenate([_pad(phi, (0, size - phi.shape[1]))[..., None], shift])
    loading = _pad(_pad(theta, (1, 0), value=1.0), (0, size - 1 - theta.shape[1]))
    disturbance = variance[:, None, None] * outer(loading, loading)

    delta = variance.new_zeros(1, 0)
    for lag in [1] * differences + [period] * seasonal_differences:
        delta = _product(delta, -variance.new_ones(1, 1), lag)
    lags = delta.shape[1]
    design = torch.cat([torch.eye(1, size).to(variance), -delta], 1)
    memory = torch.cat([design, torch.eye(size + lags).to(variance)[size:]])[:lags]
    transition = _pad(arma, (0, lags, 0, lags)) + _pad(memory, (0, 0, size, 0))
    covariance = _pad(stationary_covariance(arma, disturbance), (0, lags, 0, lags))
    start = State.of(variance.new_zeros(1, size + lags), covariance, [False] * size + [True] * lags)
    offset = None if mean is None else mean[:, None, None]
    drift = None if offset is None else offset * (torch.arange(size + lags, device=variance.device) == size)
    disturbance = _pad(disturbance, (0, lags, 0, lags))
    return StateSpace.of(transition[:, None], disturbance[:, None], design[None, None], start, None, drift, offset)


def identified(found: Any) -> StateSpace:
    """The state-space form of an `ArimaModel`, which `forecasting.per_series.arima.identify` finds.

    Args:
        found: One series' coefficients.
    """

    def row(values: Any) -> Tensor:
        return torch.tensor([values], dtype=torch.float64)

    # Differencing once turns a drift into a mean; differencing twice removes it.
    means = {(0, 0): found.mean, (1, 0): found.drift, (0, 1): found.drift * found.season}
    return arima(
        row(found.ar),
        row(found.ma),
        row(found.variance),
        differences=found.differences,
        seasonal_ar=row(found.seasonal_ar),
        seasonal_ma=row(found.seasonal_ma),
        seasonal_differences=found.seasonal_differences,
        period=found.season,
        mean=row(means.get((found.differences, found.seasonal_differences), 0.0)),
    )


def vector_autoregression(coefficients: Tensor, covariance: Tensor, intercept: Tensor | None = None) -> StateSpace:
    """y[t] = intercept + sum over k of coefficients[k] y[t - 1 - k] + e[t], a block that stands for several nodes.

    A stable model starts from its stationary distribution, any other diffuse.

    Args:
        coefficients: `[series, lag, observed, observed]`.
        covariance: `[series, observed, observed]`, of e.
        intercept: `[series, observed]`.
    """
    if coefficients.ndim != 4 or coefficients.shape[2] != coefficients.shape[3] or not coefficients.shape[1]:
        raise HtsdlError(
            f"The coefficients have the shape {tuple(coefficients.shape)}. Give [series, lag, observed, observed]."
        )
    _, lags, observed, _ = coefficients.shape
    size = lags * observed
    eye = torch.eye(size).to(covariance)
    transition = concatenate([coefficients.permute(0, 1, 3, 2).flatten(1, 2), eye[:, : size - observed]]).mT
    disturbance = block_diagonal([covariance, covariance.new_zeros(size - observed, size - observed)])
    drift = eye.new_zeros(1, size) if intercept is None else _pad(intercept, (0, size - observed))
    stable = (torch.linalg.eigvals(transition.detach()).abs().amax(1) < 1 - 1e-8)[:, None]
    damped = transition * stable[..., None]
    mean = torch.linalg.solve(eye - damped, (drift * stable)[..., None])[..., 0]
    start = State.of(mean, stationary_covariance(damped, disturbance) * stable[..., None], (~stable).expand(-1, size))
    return StateSpace.of(
        transition[:, None], disturbance[:, None], eye[None, None, :observed], start, drift=drift[:, None]
    )


def stationary_covariance(transition: Tensor, disturbance: Tensor) -> Tensor:
    """The P with P = T P T' + Q, by doubling the number of terms of its series. NaN where T is not stable."""
    covariance, power = disturbance, transition
    for _ in range(40):
        covariance, power = covariance + power @ covariance @ power.mT, power @ power
        if not (power.abs() > 1e-9).any():
            break
    return torch.where((power.abs() <= 1e-9).all(-1, keepdim=True).all(-2, keepdim=True), covariance, torch.nan)


def stationary(free: Tensor) -> Tensor:
    """Map any `[series, lag]` onto the stationary AR coefficients; their negatives are the invertible MA ones.

    tanh gives the partial autocorrelations (Jones, Maximum Likelihood Fitting of ARMA Models to Time Series with
    Missing Observations).
    """
    coefficients = free[:, :0]
    for partial in (0.9999 * free.tanh()).unbind(1):
        coefficients = torch.cat([coefficients - partial[:, None] * coefficients.flip(1), partial[:, None]], 1)
    return coefficients


def _product(plain: Tensor, seasonal: Tensor | None, period: int) -> Tensor:
    """The coefficients after the leading one of (1 + plain(B)) (1 + seasonal(B^period))."""
    if seasonal is None:
        return plain
    whole, extra = _pad(plain, (1, 0), value=1.0), seasonal.shape[1] * period
    product = _pad(whole, (0, extra))
    for k, coefficient in enumerate(seasonal.unbind(1), 1):
        product = product + coefficient[:, None] * _pad(whole, (k * period, extra - k * period))
    return product[:, 1:]
