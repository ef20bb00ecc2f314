"""Likelihoods and forecasts, on the fastest filter that suits the model."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from htsdl.statespace.filter import Innovations, advance, kalman_filter
from htsdl.statespace.system import State, StateSpace, at


class Prediction(NamedTuple):
    """Forecasts, and how their errors go together.

    Attributes:
        mean: `[series, observed, step]`.
        covariance: `[series, observed, step, observed, step]`. While a state is still diffuse, it is only the finite
            part.
    """

    mean: Tensor
    covariance: Tensor


def innovations(model: StateSpace, values: Tensor) -> Innovations:
    """The one-step errors of `values` `[series, time, observed]`, and the state after them. Differentiable.

    A compiled kernel takes float64 models of one observed series on a CPU, if only design, noise and offset vary
    with time. It keeps no state but the last, and has first derivatives only; `kalman_filter` has all.

    Args:
        model: A batch of models.
        values: The observations, NaN where missing. One observed series needs no last axis.
    """
    values = model.observations(values)
    model = model.during(0, values.shape[1])
    constant = all(part.shape[1] == 1 for part in (model.transition, model.disturbance, model.drift))
    if constant and model.n_observed == 1 and values.numel() and values.is_cpu and values.dtype == torch.float64:
        from htsdl.statespace import cpu

        return cpu.innovations(model, values)
    return kalman_filter(model, values).innovations


def log_likelihood(model: StateSpace, values: Tensor) -> Tensor:
    """`[series]`: the exact diffuse log-likelihood of `values` `[series, time, observed]`.

    Args:
        model: A batch of models.
        values: The observations, NaN where missing. One observed series needs no last axis.
    """
    return innovations(model, values).log_likelihood()


def forecast(model: StateSpace, values: Tensor, horizon: int) -> Prediction:
    """Forecast past `values` `[series, time, observed]`. Matrices that vary with time must cover the horizon too.

    Args:
        model: A batch of models.
        values: The observations, NaN where missing. One observed series needs no last axis.
        horizon: Steps to forecast.
    """
    length = values.shape[1]
    return project(model.during(length, length + horizon, innovations(model, values).state), horizon)


def project(model: StateSpace, horizon: int) -> Prediction:
    """The first `horizon` observations' joint distribution: Cov(y[t], y[s]) = Z[t] T[t-1] ... T[s] P[s] Z[s]'."""
    mean, state, size = project_mean(model, horizon), model.start, model.n_observed
    carried = mean.new_zeros(len(mean), model.n_states, 0)
    rows = []
    for step in range(horizon):
        design = at(model.design, step)
        carried = torch.cat([carried, (state.covariance @ design.mT).expand(len(mean), -1, -1)], 2)
        rows.append(torch.nn.functional.pad(design @ carried, (0, (horizon - 1 - step) * size)))
        carried, state = at(model.transition, step) @ carried, advance(model, state, step)
    lower = torch.cat(rows, 1).tril()
    noise = model.noise.expand(len(mean), horizon, -1).flatten(1)
    covariance = (lower + lower.tril(-1).mT + torch.diag_embed(noise)).reshape(-1, horizon, size, horizon, size)
    return Prediction(mean, covariance.permute(0, 2, 1, 4, 3))


def project_mean(model: StateSpace, horizon: int) -> Tensor:
    """`[series, observed, step]`: the mean alone of `project`."""
    state, means = model.start.mean[:, None], []
    for step in range(horizon):
        means.append((state * at(model.design, step)).sum(2) + at(model.offset, step))
        state = state @ at(model.transition, step).mT + at(model.drift, step)[:, None]
    mean = torch.stack(torch.broadcast_tensors(*means), 2)
    parts = (model.disturbance, model.noise, model.transition, model.start.covariance, mean)
    return mean.expand(max(len(part) for part in parts), -1, -1)


def restart(model: StateSpace, values: Tensor, origins: tuple[int, ...]) -> tuple[Innovations, list[State]]:
    """The innovations of all `values`, and the state at each of the ascending `origins`, in one pass."""
    bounds = (0, *origins, values.shape[1])
    runs: list[Innovations] = []
    for first, stop in pairwise(bounds):
        runs.append(innovations(model.during(first, stop, runs[-1].state if runs else None), values[:, first:stop]))
    error, variance, diffuse = (
        torch.cat([getattr(run, name) for run in runs], 1) for name in ("error", "variance", "diffuse")
    )
    return Innovations(error, variance, diffuse, runs[-1].state), [run.state for run in runs[:-1]]
