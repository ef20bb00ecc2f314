"""Exponential smoothing of the level and a damped trend."""

from dataclasses import dataclass, field

from htsdl.forecasting.blend.members.protocol import Adjusted, Proposal
from htsdl.forecasting.blend.priors import Priors
from htsdl.forecasting.smoothing.grid import Averaging
from htsdl.forecasting.smoothing.reference import NO_CLIP, Candidates, Observed


@dataclass(frozen=True)
class Smoothing:
    """Every combination of `alphas` and `trends`, averaged by their multi-step errors.

    A trend is `(beta, phi, clip)`: its weight, its damping, and the typical changes at which an error is clipped. The
    prior counts for `borrowed` observations.
    """

    share: float = 0.6
    alphas: tuple[float, ...] = (0.01, 0.03, 0.07, 0.15, 0.3, 0.5, 0.75, 1.0)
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
    averaging: Averaging = field(default_factory=Averaging)

    def forecast(self, series: Adjusted, priors: Priors | None) -> Proposal:
        values, seen = series.values, series.exposure[:, : series.cutoff] > 0
        grid = [(alpha, beta, 0, phi, clip, 0, 0) for alpha in self.alphas for beta, phi, clip in self.trends]
        start = values.new_zeros(len(values), 3), values.new_zeros(len(values), 2, 1)
        observed = Observed(values, series.exposure.clamp(max=1), series.change, *start)
        candidates, counted = Candidates(*values.new_tensor(grid).T), (seen & (seen.cumsum(1) > 3)).to(values.dtype)
        regret, count = self.averaging.regret(observed, candidates, counted, series.horizon)
        if priors:
            regret = regret + self.borrowed * priors.per_observation("smoothing", regret, count[:, 0])
        regret = regret / (count + (self.borrowed if priors else self.averaging.indifferent))
        fitted, paths, impulse = self.averaging.paths(observed, candidates, regret, series.origins, series.horizon)
        return Proposal(paths, fitted, impulse)
