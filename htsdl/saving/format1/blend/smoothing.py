"""Exponential smoothing with its form and weights chosen from a grid, by multi-step error."""

import torch
from torch import Tensor

from htsdl.forecasting.smoothing import cpu, reference
from htsdl.forecasting.smoothing.reference import Candidates, Observed
from htsdl.saving.format1.blend.batches import Paths
from htsdl.saving.format1.blend.moving_averages import recency
from htsdl.saving.format1.blend.priors import Priors

BORROWED = 48.0
"""How many observations the prior counts for."""
SHARPNESS = 30.0
"""A candidate whose loss is 1% higher gets `exp(-SHARPNESS / 100)` of the weight."""
MEMORY = 8
"""In horizons: how fast old errors stop counting."""


def smooth(
    observed: Observed,
    candidates: Candidates,
    counted: Tensor,
    origins: Tensor,
    horizon: int,
    priors: Priors,
) -> Paths:
    """Average the candidates, weighted by how well each forecast from the columns marked in `counted`.

    Averaging near-ties beats picking one, and keeps the forecast a smooth function of the data.
    """
    values = observed.values
    plain = values.device.type != "cpu" or (values.requires_grad and torch.is_grad_enabled())
    backend = reference if plain else cpu
    damping = candidates.damping(horizon)
    steps = torch.tensor(sorted({1, (horizon + 1) // 2, horizon}), device=values.device)
    counted = counted * recency(values, MEMORY * max(horizon, 6))
    losses = backend.score(observed, candidates, counted, steps, damping) + 1e-6

    count = counted.sum(1, keepdim=True)
    regret = (losses / losses.amin(1, keepdim=True)).clamp(max=20).log() * count
    regret = (regret + BORROWED * priors.per_observation("smoothing", regret)) / (count + BORROWED)
    weights = torch.softmax(torch.where(losses.isfinite(), -SHARPNESS * regret, -torch.inf), 1)

    lags = torch.arange(1, horizon, device=values.device)[:, None]
    returns = candidates.gamma * (1 - candidates.alpha) * (lags % observed.seasons.shape[2] == 0)
    response = candidates.alpha * (1 + candidates.beta * damping[:-1]) + returns
    impulse = torch.nn.functional.pad(weights @ response.T, (1, 0), value=1.0)
    fitted, paths = backend.combine(observed, candidates, weights, origins, damping)
    return Paths(fitted, paths, impulse)
