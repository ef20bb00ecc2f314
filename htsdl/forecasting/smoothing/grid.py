"""Exponential smoothing with its form and weights chosen from a grid, by multi-step error."""

import math
from dataclasses import dataclass
from types import ModuleType

import torch
from torch import Tensor

from htsdl.forecasting.batches import Paths
from htsdl.forecasting.moving_averages import forgetting
from htsdl.forecasting.smoothing import cpu, reference
from htsdl.forecasting.smoothing.reference import Candidates, Observed


@dataclass(frozen=True)
class Averaging:
    """Averaging near-ties beats picking one, and keeps the forecast a smooth function of the data.

    A candidate whose loss is 1% higher gets `exp(-sharpness / 100)` of the weight. Errors stop counting over `memory`
    horizons. A series without a prior starts with `indifferent` observations on which all candidates tie.
    """

    sharpness: float = 30.0
    memory: float = 8.0
    indifferent: float = 4.0

    def regret(
        self, observed: Observed, candidates: Candidates, counted: Tensor, horizon: int, allowed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each candidate's log loss over the best one's `[series, candidate]`, times the count of errors `[series, 1]`.

        `counted` marks the columns to forecast from, and where it ends the errors do too. `allowed`
        `[series, candidate]` rules candidates out, with an infinite regret.
        """
        known = observed.over(slice(counted.shape[1]))
        steps, recent = self.scored(counted, horizon)
        counted, ahead = counted * recent, torch.tensor(steps, device=counted.device)
        losses = _backend(observed).score(known, candidates, counted, ahead, candidates.damping(horizon))
        return self.regret_of(losses, counted.sum(1, keepdim=True), allowed)

    def scored(self, like: Tensor, horizon: int, memories: float = math.inf) -> tuple[list[int], Tensor]:
        """The steps at which errors count, and the weight of the latest columns of `like`."""
        return sorted({1, (horizon + 1) // 2, horizon}), forgetting(like, self.memory * max(horizon, 6), memories)

    def regret_of(self, losses: Tensor, count: Tensor, allowed: Tensor | None = None) -> tuple[Tensor, Tensor]:
        losses = losses + 1e-6
        if allowed is not None:
            losses = torch.where(allowed, losses, torch.inf)
        regret = (losses / losses.amin(1, keepdim=True)).clamp(max=20).log() * count
        return regret.where(losses < torch.inf, torch.inf), count

    def paths(self, observed: Observed, candidates: Candidates, regret: Tensor, origins: Tensor, horizon: int) -> Paths:
        """The candidates' forecasts, weighted by their `regret` for one error."""
        weights, impulse = self.weights(candidates, regret, horizon, observed.seasons.shape[2])
        fitted, paths = _backend(observed).combine(observed, candidates, weights, origins, candidates.damping(horizon))
        return Paths(fitted, paths, impulse)

    def weights(self, candidates: Candidates, regret: Tensor, horizon: int, season: int) -> tuple[Tensor, Tensor]:
        """The weights `[series, candidate]`, and the response `[series, step]` of their average to an error."""
        weights = torch.softmax(-self.sharpness * regret, 1)
        lags = torch.arange(1, horizon, device=regret.device)[:, None]
        returns = candidates.gamma * (1 - candidates.alpha) * (lags % season == 0)
        response = candidates.alpha * (1 + candidates.beta * candidates.damping(horizon)[:-1]) + returns
        return weights, torch.nn.functional.pad(weights @ response.T, (1, 0), value=1.0)


def _backend(observed: Observed) -> ModuleType:
    values = observed.values
    return reference if values.device.type != "cpu" or (values.requires_grad and torch.is_grad_enabled()) else cpu
