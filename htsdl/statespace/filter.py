"""The exact diffuse Kalman filter in plain PyTorch: any model, any device, differentiable throughout.

Observations enter one at a time (Koopman and Durbin, Fast Filtering and Smoothing for Multivariate State Space
Models). So no matrix is inverted, and one that is missing or adds nothing new is simply passed over.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from htsdl.statespace.system import State, StateSpace, at

DIFFUSE_TOLERANCE = 1e-10
REDUNDANT_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Innovations:
    """One-step errors `[series, time, observed]`, each given all earlier observations, and the state that follows them.

    An `error` has the variance `variance + kappa * diffuse`. All three are zero for an observation that is missing.
    `variance` is also zero for one that is redundant or diffuse, and `diffuse` for one that is not diffuse.
    """

    error: Tensor
    variance: Tensor
    diffuse: Tensor
    state: State

    def scale(self) -> Tensor:
        """`[series]`: the factor on all of a model's variances that maximises its likelihood."""
        squares, count = self._squares()
        return squares / count.clamp(min=1)

    def log_likelihood(self, concentrated: bool = False) -> Tensor:
        """`[series]`: the diffuse log-likelihood; if `concentrated`, with all variances multiplied by `scale()`."""
        squares, count = self._squares()
        variance = self.variance + self.diffuse
        used = variance > 0
        constant = math.log(2 * math.pi) * used.sum((1, 2)).to(variance)
        total = torch.where(used, variance, 1.0).log().sum((1, 2)) + constant
        if concentrated:
            squares = count * (
                1 + (squares / count.clamp(min=1)).clamp(min=torch.finfo(variance.dtype).tiny ** 0.5).log()
            )
        return -0.5 * (total + squares)

    def _squares(self) -> tuple[Tensor, Tensor]:
        used = self.variance > 0
        return (self.error.square() * _reciprocal(self.variance, used)).sum((1, 2)), used.sum((1, 2))


class Correction(NamedTuple):
    """What one observation did. `weight` and `diffuse_weight` are 1/F and 1/F_inf where they applied, else zero."""

    error: Tensor
    variance: Tensor
    weight: Tensor
    diffuse_weight: Tensor
    gain: Tensor
    covariance: Tensor


@dataclass(frozen=True)
class Filtered:
    """The state at each time, `predicted` before that time's observations and `filtered` after them."""

    innovations: Innovations
    predicted: list[State]
    filtered: list[State]
    corrections: list[list[Correction]]

    @property
    def mean(self) -> Tensor:
        """`[series, time, state]`."""
        return torch.stack([state.mean for state in self.filtered], 1)

    @property
    def covariance(self) -> Tensor:
        """`[series, time, state, state]`: the finite part."""
        return torch.stack([state.covariance for state in self.filtered], 1)


def kalman_filter(model: StateSpace, values: Tensor) -> Filtered:
    """Filter `values` `[series, time, observed]`, in which NaN is missing.

    Args:
        model: A batch of models.
        values: The observations, NaN where missing. One observed series needs no last axis.
    """
    values = model.observations(values)
    count, length, size = values.shape
    model = model.during(0, length)
    state = expanded(model.start, count)
    peak = [values.new_zeros(count)] * size
    predicted, filtered = [], []
    corrections: list[list[Correction]] = []
    for time in range(length):
        predicted.append(state)
        design, noise, centred = at(model.design, time), at(model.noise, time), values[:, time] - at(model.offset, time)
        # What rounding leaves of a variance that should be zero is relative to the largest that it has been.
        magnitude = (design.square() * state.covariance.diagonal(dim1=1, dim2=2)[:, None]).sum(2).detach()
        peak = [torch.maximum(*pair) for pair in zip(peak, magnitude.unbind(1))]
        corrections.append([])
        for i in range(size):
            state, correction = _correct(state, design[:, i], noise[:, i], centred[:, i], peak[i])
            corrections[-1].append(correction)
        filtered.append(state)
        state = advance(model, state, time)

    def collect(name: str) -> Tensor:
        parts = [getattr(each, name) for row in corrections for each in row]
        return torch.stack(parts, 1).unflatten(1, (length, size)) if parts else torch.zeros_like(values)

    variance, diffuse = (_reciprocal(weight, weight > 0) for weight in (collect("weight"), collect("diffuse_weight")))
    return Filtered(Innovations(collect("error"), variance, diffuse, state), predicted, filtered, corrections)


def advance(model: StateSpace, state: State, time: int) -> State:
    """The prediction step from `time` to the next."""
    transition = at(model.transition, time)
    covariance = transition @ state.covariance @ transition.mT + at(model.disturbance, time)
    return State(
        (transition @ state.mean[..., None])[..., 0] + at(model.drift, time),
        (covariance + covariance.mT) / 2,
        transition @ state.diffuse @ transition.mT,
        state.unknown,
    )


def expanded(state: State, count: int) -> State:
    """The same state with a row for each series."""
    covariance, diffuse = (((part + part.mT) / 2).expand(count, -1, -1) for part in (state.covariance, state.diffuse))
    return State(state.mean.expand(count, -1), covariance, diffuse, state.unknown.expand(count))


def _correct(state: State, z: Tensor, noise: Tensor, value: Tensor, peak: Tensor) -> tuple[State, Correction]:
    present = ~value.isnan()
    slack = 1.0 if z.dtype == torch.float64 else 1e6
    error = torch.where(present, value.nan_to_num(0.0) - (z * state.mean).sum(1), 0.0)
    m, m_diffuse = ((part * z[:, None]).sum(2) for part in (state.covariance, state.diffuse))
    f, f_diffuse = (z * m).sum(1) + noise, (z * m_diffuse).sum(1)
    bound = DIFFUSE_TOLERANCE * slack * z.square().sum(1) * (1 + state.diffuse.diagonal(dim1=1, dim2=2).sum(1))
    is_diffuse = present & (state.unknown > 0) & (f_diffuse > bound)
    is_new = present & ~is_diffuse & (f > torch.where(noise > 0, 0.0, REDUNDANT_TOLERANCE * slack * peak))
    weight, diffuse_weight = _reciprocal(f, is_new), _reciprocal(f_diffuse, is_diffuse)
    gain = weight[:, None] * m + diffuse_weight[:, None] * m_diffuse
    shrink = outer(gain, m - gain * f[:, None] / 2)
    unknown = state.unknown - is_diffuse.to(state.unknown.dtype)
    diffuse = state.diffuse - diffuse_weight[:, None, None] * outer(m_diffuse, m_diffuse)
    corrected = State(
        state.mean + gain * error[:, None],
        state.covariance - shrink - shrink.mT,
        diffuse * (unknown > 0)[:, None, None],
        unknown,
    )
    return corrected, Correction(error, f, weight, diffuse_weight, gain, m)


def outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., :, None] * right[..., None, :]


def _reciprocal(values: Tensor, used: Tensor) -> Tensor:
    return used / torch.where(used, values, 1.0)
