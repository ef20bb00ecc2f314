"""A distribution that is known only through its samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.options import check_count
from htsdl.reconciliation.kalman.reconciler import KalmanMap
from htsdl.reconciliation.sampling.censoring import floored_to

_MOST_SAMPLES, LEAST_SAMPLES, _VALUES = 2000, 100, 2**25


@dataclass(frozen=True, eq=False)
class Sampled:
    """`draw(count, kind)` gives paths `[sample, node, step]` of `cells` numbers each."""

    draw: Callable[[int, str], Tensor]
    cells: int

    def sample(self, count: int, kind: str) -> Tensor:
        check_count("The number of samples", count, 1)
        return self.draw(count, kind)

    def quantiles(self, probabilities: Sequence[float]) -> Tensor:
        """`[node, step, quantile]`."""
        return _quantiles(self._paths, probabilities)

    def quantiles_of_sums(self, weights: np.ndarray, probabilities: Sequence[float]) -> Tensor:
        """`[node, period, quantile]`, for `weights` `[step, period]`."""
        return _quantiles(self._paths @ self._paths.new_tensor(weights), probabilities)

    @cached_property
    def _paths(self) -> Tensor:
        """As many as a fixed amount of memory holds."""
        return self.draw(min(_MOST_SAMPLES, max(LEAST_SAMPLES, _VALUES // self.cells)), "gaussian")


def _quantiles(paths: Tensor, probabilities: Sequence[float]) -> Tensor:
    steps = [np.quantile(step.cpu().numpy(), probabilities, axis=0, method="weibull").T for step in paths.unbind(2)]
    return torch.from_numpy(np.stack(steps, 1)).to(paths.device)


def filter_distribution(kalman: KalmanMap, mean: Tensor, closed: Tensor | None, floor: bool, seed: int) -> Sampled:
    """Normal errors around `mean` with the Kalman filter's own covariance."""
    hierarchy = kalman.system.hierarchy

    def draw(count: int, kind: str) -> Tensor:
        if kind != "gaussian":
            raise HtsdlError(f"The filter's own intervals are gaussian, not {kind!r}. Set reconciler.intervals=errors.")
        centre, drawn = mean[hierarchy.n_upper :], max(count, LEAST_SAMPLES) if floor else count
        bottom = centre + kalman.own_errors(drawn, seed)[:, hierarchy.n_upper :]
        if closed is not None:
            bottom.masked_fill_(closed[hierarchy.n_upper :], 0.0)
        return hierarchy.aggregate(floored_to(bottom, centre, (bottom < 0).any(0))[:count] if floor else bottom)

    return Sampled(draw, mean.numel())
