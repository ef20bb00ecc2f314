"""The networks of format 1, which stretched their deviations to fit their held-out errors."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from htsdl.adapting import member_network
from htsdl.adapting.cluster_means import ClusterMeans
from htsdl.forecasting.neural import deepar, lstnet
from htsdl.forecasting.neural.forecaster import NeuralForecaster
from htsdl.forecasting.neural.held_out import Moments
from htsdl.forecasting.protocol import BaseForecast, PastForecasts, SeriesBatch
from htsdl.saving.retired import Retired

NORMAL_DECILE = 1.2815515655446004


class _Stretched(NeuralForecaster, Retired):
    def _assemble(
        self, series: SeriesBatch, final: Moments, one_step: Moments, past: Moments, origins: Sequence[int]
    ) -> BaseForecast:
        return base_forecast(series, final, one_step, past, origins, ~self._is_count(series) & (self.held_out_ > 0))


@dataclass
class DeepAR(_Stretched, deepar.DeepAR):
    def successor(self) -> deepar.DeepAR:
        return deepar.DeepAR(**_options(self))


@dataclass
class LSTNet(_Stretched, lstnet.LSTNet):
    def successor(self) -> lstnet.LSTNet:
        return lstnet.LSTNet(**_options(self))


@dataclass
class LearnedAdapter(member_network.LearnedAdapter, Retired):
    def successor(self) -> member_network.LearnedAdapter:
        return member_network.LearnedAdapter(**_options(self))

    def _assemble(
        self, means: ClusterMeans, final: Moments, one_step: Moments, past: Moments, origins: Sequence[int]
    ) -> BaseForecast:
        return base_forecast(means.nodes, final, one_step, past, origins, means.clustered)


def _options(stage: Any) -> dict[str, Any]:
    return {field.name: getattr(stage, field.name) for field in fields(stage) if field.init}


def base_forecast(
    series: SeriesBatch, final: Moments, one_step: Moments, past: Moments, origins: Sequence[int], calibrated: Tensor
) -> BaseForecast:
    """From forecasts made at the end, at each of the last columns and at `origins`.

    The deviations of the `calibrated` `[series]` are stretched to fit the errors of the earlier forecasts.
    """
    mean, deviation = (each[0].nan_to_num(0.0) for each in final)
    residuals = series.values[:, series.values.shape[1] - len(one_step.mean) :] - one_step.mean[..., 0].T
    errors, earlier = residuals.T[..., None] / one_step.deviation, None
    if origins:
        earlier = PastForecasts(tuple(origins), past.mean)
        if mean.shape[1] > 1:
            # Earlier forecasts follow too few paths for a variance, so growth over the steps is the final forecast's.
            widths = past.deviation[..., :1] * deviation / deviation[:, :1]
            errors = (earlier.actuals(series.values) - past.mean) / widths
    return BaseForecast(mean, deviation * _stretch(errors, series.level, calibrated)[:, None], residuals, earlier)


def _stretch(errors: Tensor, level: Tensor, calibrated: Tensor) -> Tensor:
    """`[series]`: the factor at which its level's 80% intervals would have held 80% of the held-out values.

    `errors` `[origin, series, step]` are in deviations. Few errors move the factor little.
    """
    factor = errors.new_ones(len(level))
    for each in level.unique():
        rows = (level == each) & calibrated
        sizes = errors[:, rows].abs().flatten()
        sizes = sizes[sizes.isfinite()]
        if len(sizes):
            ratio = (sizes.kthvalue(-(-4 * len(sizes) // 5)).values / NORMAL_DECILE).clamp(0.25, 4)
            factor[rows] = ratio ** (len(sizes) / (len(sizes) + 10 * errors.shape[2]))
    return factor
