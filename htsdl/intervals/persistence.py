"""How long an error lasts: its correlation across the steps of the horizon."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls


@dataclass(frozen=True)
class Persistence:
    """A level's correlation is a mixture: noise, a random walk, and errors that fade at each of the `decays` a step.

    The mixture is fitted to the products of past errors, cut off at `cap` scales. What the forecaster's own model
    implies for `implied_nodes` of the level counts for `prior` windows. A node is taken to inherit no more than
    `most_inherited` from its parent.
    """

    decays: tuple[float, ...] = (0.5, 0.8, 0.95, 1.0)
    cap: float = 6.0
    implied_nodes: int = 32
    prior: float = 1.0
    most_inherited: float = 0.8

    def measured(self, errors: np.ndarray, windows: float, implied: np.ndarray) -> np.ndarray:
        """`[step, step]`, from `errors` `[window, step]` with NaN for holes, which count for so many `windows`."""
        seen, known = np.isfinite(errors).astype(float), np.nan_to_num(errors).clip(-self.cap, self.cap)
        # Each pair of steps is measured against the squares of the same windows.
        pairs, squares = seen.T @ seen, (known**2).T @ seen
        own = known.T @ known / np.sqrt(squares * squares.T).clip(min=1e-12)
        weight = windows * pairs / max(pairs.mean(), 1e-12)
        return (weight * own + self.prior * implied) / (weight + self.prior)

    def own_and_whole(self, measured: np.ndarray, parent: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The correlation of a level's own draws, and what it becomes once a `share` follows that of the `parent`."""
        own, share = self.nearest(self.own(measured, parent, share)), min(share, self.most_inherited)
        return own, share * parent + (1 - share) * own

    def own(self, measured: np.ndarray, parent: np.ndarray, share: float) -> np.ndarray:
        """What is left of a correlation without the `share` that follows the `parent`'s."""
        share = min(share, self.most_inherited)
        return (measured - share * parent) / (1 - share)

    def nearest(self, target: np.ndarray) -> np.ndarray:
        """The mixture that is nearest to `target` `[step, step]`."""
        result, (first, second) = np.eye(len(target)), np.triu_indices(len(target), 1)
        if len(first):
            parts = [np.sqrt((first + 1) / (second + 1)), *(decay ** (second - first) for decay in self.decays)]
            design = np.stack(parts, 1)
            shares = nnls(design, target[first, second], maxiter=1000)[0]
            result[first, second] = result[second, first] = design @ shares / max(shares.sum() * (1 + 1e-6), 1)
        return result
