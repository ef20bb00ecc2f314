"""Structural models: level, slope, seasons and regression (Harvey, Forecasting, Structural Time Series Models)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.statespace.system import State, StateSpace, block_diagonal, concatenate


def structural(
    noise: Tensor,
    level: Tensor,
    slope: Tensor | None = None,
    season: Tensor | None = None,
    *,
    frequencies: Sequence[float] = (),
    damping: Tensor | float = 1.0,
    covariates: Tensor | None = None,
    coefficient: Tensor | None = None,
    priors: dict[str, Tensor] | None = None,
) -> StateSpace:
    """y = level + season + covariates' coefficients + noise, where each part is a random walk.

    Args:
        noise: `[series]`: the noise's variance.
        level: `[series]`: the variance of the level's steps.
        slope: Likewise. None is no slope.
        season: Likewise, for each wave.
        frequencies: The season's waves, in cycles per step.
        damping: The share of the slope that is left after a step.
        covariates: `[series, time, covariate]`, whose scale should be near one.
        coefficient: `[series]`: the variance of their coefficients' steps.
        priors: A first variance `[series]` for `slope`, `season` or `coefficient`. Other states start diffuse.
    """
    priors, zero = priors or {}, noise.new_zeros(1)
    if unknown := set(priors) - {"slope", "season", "coefficient"}:
        raise HtsdlError(f"There is no part {min(unknown)!r} to give a prior to. Use slope, season or coefficient.")
    trend = noise.new_ones(1, 1, 1)
    parts = [("level", level, 1)]
    design = [1.0]
    if slope is not None:
        kept = torch.as_tensor(damping, dtype=noise.dtype, device=noise.device).reshape(-1, 1, 1)
        trend = noise.new_tensor([[1, 1], [0, 0]]) + kept * noise.new_tensor([[0, 0], [0, 1]])
        parts.append(("slope", slope, 1))
        design.append(0.0)
    blocks = [trend]
    for frequency in frequencies:
        cos, sin = math.cos(2 * math.pi * frequency), math.sin(2 * math.pi * frequency)
        # A wave that flips at each step has no phase, so its second state could never be observed.
        blocks.append(noise.new_tensor([[-1.0]] if math.isclose(frequency, 0.5) else [[cos, sin], [-sin, cos]]))
        parts.append(("season", zero if season is None else season, len(blocks[-1])))
        design += [1.0, 0.0][: len(blocks[-1])]
    loadings = noise.new_tensor(design)[None, None]
    if covariates is not None:
        blocks.append(torch.eye(covariates.shape[2]).to(noise))
        parts.append(("coefficient", zero if coefficient is None else coefficient, covariates.shape[2]))
        loadings = concatenate([loadings, covariates])

    steps = concatenate([variance[:, None].expand(-1, size) for _, variance, size in parts])
    prior = concatenate([priors.get(name, zero)[:, None].expand(-1, size) for name, _, size in parts])
    diffuse = [name not in priors for name, _, size in parts for _ in range(size)]
    start = State.of(noise.new_zeros(1, len(diffuse)), torch.diag_embed(prior), diffuse)
    transition, disturbance = block_diagonal(blocks)[:, None], torch.diag_embed(steps)[:, None]
    return StateSpace.of(transition, disturbance, loadings[:, :, None], start, noise[:, None, None])


def harmonics(period: float, count: int | None = None) -> list[float]:
    """The first `count` frequencies of a season, or all of them. The `period` need not be whole."""
    return [k / period for k in range(1, int(period // 2) + 1)][:count]
