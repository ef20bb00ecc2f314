"""Each member takes the membership-weighted mix of its level's cluster forecasts, at its own size."""

from dataclasses import dataclass

import torch

from htsdl.adapting.cluster_means import ClusterMeans
from htsdl.forecasting.protocol import BaseForecast, PastForecasts


@dataclass
class Mix:
    """Each member is its own scale times the sum over clusters of its membership times that cluster's forecast.

    The member's history sets only its scale and the width of its errors. Eq. 7 of Han et al., "Efficient Forecasting of
    Large Scale Hierarchical Time Series via Multilevel Clustering".

    Args:
        barycenters: Forecast the barycenters themselves, as Han et al. do, in place of the members' date-aligned means.
    """

    barycenters: bool = False

    def fit(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        return self.adapt(means, forecast)

    def adapt(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        values, clustered = means.nodes.values, means.clustered[:, None]
        # A member with nothing but zeros has no size to scale by.
        scale = means.scale[:, None] * (~clustered | (values.nan_to_num(0.0) != 0).any(1, keepdim=True))
        first = values.shape[1] - forecast.residuals.shape[1]
        fitted = scale * means.spread(means.series.values[:, first:] - forecast.residuals)
        residuals = values[:, first:] - fitted
        variance = (scale * means.spread(forecast.deviation)).square()
        own = (residuals.square().nanmean(1, keepdim=True).nan_to_num(0.0) - variance[:, :1]).clamp(min=0)
        past = forecast.past
        return BaseForecast(
            mean=scale * means.spread(forecast.mean),
            deviation=torch.where(clustered, variance + own, variance).sqrt(),
            residuals=residuals,
            past=past and PastForecasts(past.origins, scale * means.spread(past.mean)),
            impulse=None if forecast.impulse is None else means.spread(forecast.impulse),
        )
