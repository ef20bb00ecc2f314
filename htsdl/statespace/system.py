"""The linear Gaussian state-space model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from htsdl.errors import HtsdlError

_AXES = {
    "transition": ("state", "state"),
    "disturbance": ("state", "state"),
    "drift": ("state",),
    "design": ("observed", "state"),
    "noise": ("observed",),
    "offset": ("observed",),
}


@dataclass(frozen=True)
class State:
    """A state whose covariance is `covariance + kappa * diffuse`, as kappa grows for ever.

    Any `series` axis may have the length one.

    Args:
        mean: `[series, state]`.
        covariance: `[series, state, state]`.
        diffuse: `[series, state, state]`.
        unknown: `[series]`: the rank of `diffuse`, which is the number of observations that make the covariance finite.
    """

    mean: Tensor
    covariance: Tensor
    diffuse: Tensor
    unknown: Tensor

    @classmethod
    def of(cls, mean: Tensor, covariance: Tensor, diffuse: Sequence[bool] | Tensor | None = None) -> State:
        """A start of which some states are wholly unknown.

        Args:
            mean: `[series, state]`.
            covariance: `[series, state, state]`.
            diffuse: `[state]`: marks those.
        """
        flags = torch.zeros(mean.shape[-1]) if diffuse is None else torch.as_tensor(diffuse)
        flags = torch.atleast_2d(flags.to(mean))
        return cls(mean, covariance, torch.diag_embed(flags), flags.sum(1))


@dataclass(frozen=True)
class StateSpace:
    """A batch of models (Durbin and Koopman, Time Series Analysis by State Space Methods):

        y[t]     = design[t] a[t] + offset[t] + e[t],      e[t] ~ N(0, diag(noise[t]))
        a[t + 1] = transition[t] a[t] + drift[t] + u[t],   u[t] ~ N(0, disturbance[t]),   a[0] ~ start

    The axes `series` and `time` have the length one where a matrix is shared or constant.

    Args:
        transition: `[series, time, state, state]`.
        disturbance: `[series, time, state, state]`.
        drift: `[series, time, state]`.
        design: `[series, time, observed, state]`.
        noise: `[series, time, observed]`: variances, which may be zero.
        offset: `[series, time, observed]`.
        start: The first state.
    """

    transition: Tensor
    disturbance: Tensor
    drift: Tensor
    design: Tensor
    noise: Tensor
    offset: Tensor
    start: State

    @classmethod
    def of(
        cls,
        transition: Tensor,
        disturbance: Tensor,
        design: Tensor,
        start: State,
        noise: Tensor | None = None,
        drift: Tensor | None = None,
        offset: Tensor | None = None,
    ) -> StateSpace:
        """A model whose noise, drift and offset are zero unless given.

        Args:
            transition: `[series, time, state, state]`.
            disturbance: `[series, time, state, state]`.
            design: `[series, time, observed, state]`.
            start: The first state.
            noise: `[series, time, observed]`: variances, which may be zero.
            drift: `[series, time, state]`.
            offset: `[series, time, observed]`.
        """
        zero = design.new_zeros(1, 1, design.shape[-2])
        drift = design.new_zeros(1, 1, design.shape[-1]) if drift is None else drift
        noise, offset = (zero if each is None else each for each in (noise, offset))
        return cls(transition, disturbance, drift, design, noise, offset, start)

    def __post_init__(self) -> None:
        sizes = {"state": self.n_states, "observed": self.design.shape[-2] if self.design.ndim > 1 else 0}
        for name, axes in _AXES.items():
            shape, wanted = tuple(getattr(self, name).shape), tuple(sizes[axis] for axis in axes)
            if len(shape) != 2 + len(axes) or shape[2:] != wanted:
                raise HtsdlError(
                    f"The model's {name} has the shape {shape}, but needs [series, time, {', '.join(axes)}] ending in "
                    f"{wanted}. Give an axis the length one where the matrix is shared or constant."
                )

    @property
    def n_states(self) -> int:
        return self.start.mean.shape[-1]

    @property
    def n_observed(self) -> int:
        return self.design.shape[-2]

    def during(self, first: int, stop: int, start: State | None = None) -> StateSpace:
        """The matrices of the times `first:stop`, with a new `start` if one is given."""
        parts = {name: getattr(self, name) for name in _AXES}
        for name, part in parts.items():
            if 1 < part.shape[1] < stop:
                raise HtsdlError(f"The model's {name} covers {part.shape[1]} times, but {stop} are needed. Extend it.")
        parts = {name: part[:, first:stop] if part.shape[1] > 1 else part for name, part in parts.items()}
        return StateSpace(**parts, start=start or self.start)

    def observations(self, values: Tensor) -> Tensor:
        """`values` as `[series, time, observed]`, checked against the model. One observed series needs no last axis."""
        shaped = values[..., None] if values.ndim == 2 else values
        if shaped.ndim != 3 or shaped.shape[2] != self.n_observed:
            raise HtsdlError(
                f"The values have the shape {tuple(values.shape)}, but the model needs "
                f"[series, time, {self.n_observed}]. Use NaN for what was not observed."
            )
        counts = {len(getattr(self, name)) for name in _AXES} | {len(self.start.mean), len(self.start.covariance)}
        if wrong := counts - {1, len(values)}:
            raise HtsdlError(f"The model is for {max(wrong)} series, but the values hold {len(values)}. Match them.")
        if shaped.isinf().any():
            raise HtsdlError("The values hold an infinity. Use NaN for what was not observed.")
        return shaped.to(self.transition.dtype)

    def with_correlated_noise(self, covariance: Tensor) -> StateSpace:
        """Add noise that is correlated among the observed series, as extra states.

        Args:
            covariance: `[series, observed, observed]`, which may be singular.
        """
        size = self.n_observed
        eye = torch.eye(size).to(covariance)[None, None]
        noise = StateSpace.of(0 * eye, covariance[:, None], eye, State.of(covariance.new_zeros(1, size), covariance))
        both = stack([self, noise])
        design = both.design[..., :size, :] + both.design[..., size:, :]
        return replace(both, design=design, noise=self.noise, offset=self.offset)


def stack(models: Sequence[StateSpace]) -> StateSpace:
    """Independent models as one, whose matrices are block-diagonal.

    Args:
        models: Batches of the same series.
    """
    parts = {
        name: (block_diagonal if len(axes) == 2 else concatenate)([getattr(model, name) for model in models])
        for name, axes in _AXES.items()
    }
    starts = [model.start for model in models]
    start = State(
        concatenate([each.mean for each in starts]),
        block_diagonal([each.covariance for each in starts]),
        block_diagonal([each.diffuse for each in starts]),
        concatenate([each.unknown[:, None] for each in starts]).sum(1),
    )
    return StateSpace(**parts, start=start)


def concatenate(parts: Sequence[Tensor]) -> Tensor:
    """Join along the last axis, broadcasting the others."""
    batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*batch, -1) for part in parts], -1)


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    """Matrices along a diagonal, broadcasting the leading axes."""
    batch = torch.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    joined = blocks[0].new_zeros(*batch, *(sum(block.shape[axis] for block in blocks) for axis in (-2, -1)))
    row = column = 0
    for block in blocks:
        joined[..., row : row + block.shape[-2], column : column + block.shape[-1]] = block
        row, column = row + block.shape[-2], column + block.shape[-1]
    return joined


def at(matrix: Tensor, time: int) -> Tensor:
    """One time's slice of a matrix that may be constant."""
    return matrix[:, time if matrix.shape[1] > 1 else 0]
