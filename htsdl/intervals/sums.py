"""The distribution of sums over steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from htsdl.intervals.marginals import Marginals
from htsdl.intervals.protocol import Predictive
from htsdl.intervals.sampled import Sampled


@runtime_checkable
class Summable(Protocol):
    """A distribution that needs no coherent paths for the quantiles of its sums."""

    def quantiles_of_sums(self, weights: np.ndarray, probabilities: Sequence[float]) -> Tensor:
        """`[node, period, quantile]`, for `weights` `[step, period]`."""


@dataclass(frozen=True, eq=False)
class Sums:
    """What is `known` `[node, period]`, plus the `steps` times `weights` `[step, period]`."""

    steps: Predictive
    weights: np.ndarray
    known: Tensor

    def sample(self, count: int, kind: str) -> Tensor:
        paths = self.steps.sample(count, kind)
        return self.known + paths @ paths.new_tensor(self.weights)

    def quantiles(self, probabilities: Sequence[float]) -> Tensor:
        """`[node, period, quantile]`."""
        single = (self.weights > 0).sum(0) == 1
        result = self.known.new_empty(*self.known.shape, len(probabilities))
        if single.any():
            share = result.new_tensor(self.weights.max(0)[single, None])
            result[:, single] = share * self.steps.quantiles(probabilities)[:, self.weights.argmax(0)[single]]
        if not single.all():
            result[:, ~single] = self._of_several(self.weights[:, ~single], probabilities)
        return result + self.known[..., None]

    def _of_several(self, weights: np.ndarray, probabilities: Sequence[float]) -> Tensor:
        if isinstance(self.steps, Summable):
            return self.steps.quantiles_of_sums(weights, probabilities)

        def draw(count: int, kind: str) -> Tensor:
            return self.steps.sample(count, kind) @ self.known.new_tensor(weights)

        return Sampled(draw, len(self.known) * len(weights)).quantiles(probabilities)


def even_ranks(correlation: np.ndarray, count: int, seed: int) -> np.ndarray:
    """`[step, sample]`: the ranks of normal draws with that `correlation`, spread evenly by a Sobol sequence."""
    from scipy.stats import qmc  # slow to import, and only sums need it

    values, vectors = np.linalg.eigh(correlation)
    uniform = qmc.Sobol(len(values), seed=seed).random(count).clip(1e-9, 1 - 1e-9)
    # The sequence is most even in its first dimensions, so those take the largest components.
    return ((vectors * np.sqrt(values.clip(min=0)))[:, ::-1] @ ndtri(uniform).T).argsort(1).argsort(1)


def summed_quantiles(
    marginals: Marginals, ranks: np.ndarray, weights: np.ndarray, probabilities: Sequence[float], seed: int
) -> Tensor:
    """`[node, period, quantile]`, where each sample takes from each step the slice that `ranks` `[step, sample]` says.

    A sum of whole numbers has whole quantiles.
    """
    count, random = ranks.shape[1], np.random.default_rng(seed)
    standard, places = marginals.shape.strata(count), (np.array(probabilities) * count).astype(int)
    result = []
    for period in weights.T:
        total = np.zeros((len(marginals.mean), count))
        for step in np.flatnonzero(period).tolist():
            total += period[step] * marginals.strata(step, standard, random).cpu().numpy().take(ranks[step], 1)
        result.append(np.sort(total)[:, places])
    return torch.from_numpy(np.stack(result, 1)).to(marginals.mean)
