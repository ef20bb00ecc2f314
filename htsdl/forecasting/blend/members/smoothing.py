"""Exponential smoothing of the level and a damped trend."""

from dataclasses import dataclass, field

from torch import Tensor

from htsdl.forecasting.blend.kernels import smoothing as kernel
from htsdl.forecasting.blend.members.protocol import Adjusted, Proposal
from htsdl.forecasting.blend.priors import Priors
from htsdl.forecasting.smoothing.grid import Averaging
from htsdl.forecasting.smoothing.reference import NO_CLIP, Candidates, Observed
from htsdl.runtime.kernels import compiled


@dataclass(frozen=True)
class Smoothing:
    """Every combination of `alphas` and `trends`, averaged by their multi-step errors.

    A trend is `(beta, phi, clip)`: its weight, its damping, and the typical changes at which an error is clipped. The
    prior counts for `borrowed` observations. The candidates are compared over so many `memories` of the `averaging`.
    """

    share: float = 0.6
    alphas: tuple[float, ...] = (0.004, 0.02, 0.06, 0.15, 0.3, 0.5, 0.75, 1.0)
    trends: tuple[tuple[float, float, float], ...] = (
        (0, 0, NO_CLIP),
        (0, 0, 3),
        (0, 0, 1),
        (0.01, 1, 8),
        (0.05, 0.95, 8),
        (0.15, 0.9, 8),
        (0.3, 0.8, 8),
        (0.5, 0.85, 8),
        (0.02, 0.95, 3),
    )
    borrowed: float = 48.0
    memories: float = 2.0
    averaging: Averaging = field(default=Averaging(sharpness=50.0))

    def forecast(self, series: Adjusted, priors: Priors | None) -> Proposal:
        values, horizon, averaging = series.values, series.horizon, self.averaging
        grid = [(alpha, beta, 0, phi, clip, 0, 0) for alpha in self.alphas for beta, phi, clip in self.trends]
        candidates = Candidates(*values.new_tensor(grid).T)
        steps, recent = averaging.scored(values[:, : series.cutoff], horizon, self.memories)
        first = series.cutoff - len(recent)
        if compiled(values, series.exposure, series.change, priors.memberships if priors else None):
            damping = candidates.damping(horizon)[:, : len(self.trends)]
            given = series, values.new_tensor(self.alphas), values.new_tensor(self.trends), damping
            losses = kernel.score(*given, steps, recent)
            regret = self._pooled(*averaging.regret_of(*losses), priors)
            weights, impulse = averaging.weights(candidates, regret, horizon, 1)
            fitted, paths = kernel.combine(*given, weights)
            return Proposal(paths, fitted, impulse)
        start = values.new_zeros(len(values), 3), values.new_zeros(len(values), 2, 1)
        observed = Observed(values, series.exposure.clamp(max=1), series.change, *start)
        latest = observed.over(slice(first, None))
        seen = series.exposure[:, first : series.cutoff] > 0
        counted = (seen & (seen.cumsum(1) > 3)).to(values.dtype)
        regret = self._pooled(*averaging.regret(latest, candidates, counted, horizon), priors)
        fitted, paths, impulse = averaging.paths(observed, candidates, regret, series.origins, horizon)
        return Proposal(paths, fitted, impulse)

    def _pooled(self, regret: Tensor, count: Tensor, priors: Priors | None) -> Tensor:
        """The regret for one error, with the prior's."""
        if not priors:
            return regret / (count + self.averaging.indifferent)
        prior = priors.per_observation("smoothing", regret, count[:, 0])
        return (regret + self.borrowed * prior) / (count + self.borrowed)
