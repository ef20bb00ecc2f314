"""The distribution around a coherent forecast."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast, PastForecasts
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.intervals.calibration import Calibration, calibrate
from htsdl.intervals.closures import all_closed, reconciled
from htsdl.reconciliation.bottom_up import Identity
from htsdl.reconciliation.protocol import Evidence, Reconciliation
from htsdl.reconciliation.sampling import samples

_PILOT_PATHS, _PILOT_VALUES = 100, 2**22


@dataclass(frozen=True, eq=False)
class Distribution:
    """Quantiles are calibrated on past forecasts where the forecaster made any, and are Gaussian otherwise.

    Samples push jointly drawn base errors, at the calibrated width, through the reconciler.
    """

    hierarchy: Hierarchy
    reconciliation: Reconciliation
    base: BaseForecast
    evidence: Evidence
    mean: Tensor
    nonnegative: bool
    seed: int

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        """`[node, step, quantile]`."""
        if self._calibration is None:
            given = self.reconciliation, self.hierarchy, self.base.mean, self._with_steps(self.base)
            result = samples.quantiles(*given, levels, seed=self.seed, floor=self.nonnegative).movedim(0, -1)
        else:
            result = self._calibrated(self._calibration, levels)
        return result if self.base.closed is None else result.masked_fill_(self.base.closed[..., None], 0.0)

    def replayed(self, origin: int, levels: Sequence[float]) -> tuple[Tensor, Tensor] | None:
        """The reconciled forecast from one of the past origins, and the quantiles that today's widths give it.

        The mean is NaN where there was no forecast or no outcome.
        """
        past, history = self.base.past, self.evidence.history
        if self._calibration is None or past is None or history is None:
            return None
        ((mean, actual),) = self._reconciled(past.select([past.origins.index(origin)]), history)
        return mean.where(actual.isfinite(), torch.nan), self._calibrated(self._calibration.around(mean), levels)

    def _calibrated(self, calibration: Calibration, levels: Sequence[float]) -> Tensor:
        quantiles = calibration.quantiles(levels)
        if self.nonnegative:
            quantiles.clamp_(min=0)
        if self.evidence.history is not None:
            # A series of small whole numbers has whole quantiles.
            counts = self.mean.abs().mean(1) < 10
            counts[counts.clone()] = ~(self.evidence.history[counts, -200:].frac_().abs_() > 0).any(1)
            quantiles[counts] = quantiles[counts].round()
        return quantiles

    def sample(self, count: int, kind: str) -> Tensor:
        """`[sample, node, step]`."""
        paths = self._paths(self._widened, count, kind, self.nonnegative)
        if self.base.closed is None:
            return paths
        paths.masked_fill_(self.base.closed, 0.0)
        if isinstance(self.reconciliation, Identity):
            return paths
        return self.hierarchy.aggregate(paths[:, self.hierarchy.n_upper :])

    def _paths(self, base: BaseForecast, count: int, kind: str, floor: bool) -> Tensor:
        given = self.reconciliation, self.hierarchy, base.mean, self._with_steps(base)
        return samples.sample_paths(*given, count, self.seed, kind, floor)

    @cached_property
    def _widened(self) -> BaseForecast:
        """The base forecast, with deviations that come out of the reconciler at the calibrated width.

        Reconciling averages errors that are drawn only partly correlated, which narrows the upper levels. A few pilot
        draws measure by how much.
        """
        if self._calibration is None:
            return self.base
        target = self._calibration.deviation
        base, count = replace(self.base, deviation=target), max(4, min(_PILOT_PATHS, _PILOT_VALUES // target.numel()))
        for _ in range(2):
            ratios = (self._paths(base, count, "gaussian", False).var(0) / target.square()).mean(1)
            typical = [ratios[level.nodes].median().expand(len(level)) for level in self.hierarchy.levels]
            gain = torch.cat(typical).nan_to_num(1.0).rsqrt().clamp(0.8, 1.5)
            base = replace(base, deviation=base.deviation * gain[:, None])
        return base

    def _with_steps(self, base: BaseForecast) -> Evidence:
        return replace(self.evidence, deviation=base.deviation, step_covariance=base.step_covariance())

    @cached_property
    def _calibration(self) -> Calibration | None:
        past, history = self.base.past, self.evidence.history
        if past is None or history is None:
            return None
        level = torch.from_numpy(self.hierarchy.level_of).to(self.mean.device)
        return calibrate(self.base, self.mean, level, self._reconciled(past, history))

    def _reconciled(self, past: PastForecasts, history: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for k, (origin, base) in enumerate(zip(past.origins, past.mean)):
            closed = None if past.closed is None else all_closed(self.hierarchy, past.closed[k])
            forecast = reconciled(self.reconciliation, self.hierarchy, base.nan_to_num(0.0), closed, self.nonnegative)
            actual = PastForecasts((origin,), base[None]).actuals(history)[0]
            yield forecast, actual.where(base.isfinite() if closed is None else base.isfinite() & ~closed, torch.nan)
