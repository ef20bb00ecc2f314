"""What every adapter takes and gives."""

from typing import Protocol

from htsdl.adapting.cluster_means import ClusterMeans
from htsdl.forecasting.protocol import BaseForecast


class Adapter(Protocol):
    barycenters: bool
    """Whether the barycenters themselves are forecast, in place of the members' date-aligned averages."""

    def fit(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        """Learn how far members follow their clusters, and return what `adapt` would give."""

    def adapt(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        """Carry the forecast of `means.series` to every node, without learning. Unclustered nodes keep theirs."""
