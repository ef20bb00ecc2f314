"""The stage that gives a format-1 model its mean and the distribution around it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.protocol import Intervals, Prediction
from htsdl.intervals.stage import Calibrated
from htsdl.options import check_count
from htsdl.reconciliation.kalman.reconciler import KalmanMap
from htsdl.reconciliation.protocol import Evidence, Reconciliation
from htsdl.saving.format1.intervals.distribution import Distribution
from htsdl.saving.format1.intervals.samples import point_forecast
from htsdl.saving.retired import Retired

_MOST_SAMPLES, _LEAST_SAMPLES, _VALUES = 2000, 100, 2**25


@dataclass(frozen=True)
class PastErrors(Retired):
    """Widths from the errors at the validation origins, or from the Kalman filter where that was asked for."""

    def successor(self) -> Intervals:
        return Calibrated()

    def predict(
        self,
        hierarchy: Hierarchy,
        reconciliation: Reconciliation,
        base: BaseForecast,
        evidence: Evidence,
        nonnegative: bool,
        seed: int,
    ) -> Prediction:
        mean = point_forecast(reconciliation, hierarchy, base.mean, nonnegative)
        if isinstance(reconciliation, KalmanMap) and reconciliation.own_intervals:
            return Prediction(mean, filter_distribution(reconciliation, mean, nonnegative, seed))
        return Prediction(mean, Distribution(hierarchy, reconciliation, base, evidence, mean, nonnegative, seed))


@dataclass(frozen=True, eq=False)
class Sampled:
    """`draw(count, kind)` gives paths `[sample, node, step]` of `cells` numbers each."""

    draw: Callable[[int, str], Tensor]
    cells: int

    def sample(self, count: int, kind: str) -> Tensor:
        check_count("The number of samples", count, 1)
        return self.draw(count, kind)

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        """`[node, step, quantile]`, from as many paths as a fixed amount of memory holds."""
        paths = self.draw(min(_MOST_SAMPLES, max(_LEAST_SAMPLES, _VALUES // self.cells)), "gaussian")
        steps = [np.quantile(step.cpu().numpy(), levels, axis=0, method="weibull").T for step in paths.unbind(2)]
        return torch.from_numpy(np.stack(steps, 1)).to(paths.device)


def filter_distribution(kalman: KalmanMap, mean: Tensor, floor: bool, seed: int) -> Sampled:
    """Normal errors around `mean` with the Kalman filter's own covariance."""
    hierarchy = kalman.system.hierarchy

    def draw(count: int, kind: str) -> Tensor:
        if kind != "gaussian":
            raise HtsdlError(f"The filter's own intervals are gaussian, not {kind!r}. Set reconciler.intervals=errors.")
        paths = mean + kalman.own_errors(count, seed)
        return hierarchy.aggregate(paths[:, hierarchy.n_upper :].clamp(min=0)) if floor else paths

    return Sampled(draw, mean.numel())
