"""What every adapter takes and gives."""

from typing import Protocol

from htsdl.adapting.cluster_means import ClusterMeans
from htsdl.forecasting.protocol import BaseForecast


class Adapter(Protocol):
    """The third stage. It gives a `BaseForecast` of every node.

    A cluster's mean is the membership-weighted, date-aligned average of its members, each divided by its recent root
    mean square. It is forecast in place of the barycenter, which has no dates of its own and goes stale when data
    arrives.
    """

    barycenters: bool
    """Whether the barycenters themselves are forecast, in place of the members' date-aligned averages."""

    def fit(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        """Learn how far members follow their clusters, and return what `adapt` would give.

        Args:
            means: The clusters' `series`, the `nodes`, and the memberships and scales that link them.
            forecast: The forecaster's result for `means.series`.
        """

    def adapt(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        """Carry the forecast of `means.series` to every node, without learning. Unclustered nodes keep theirs.

        Args:
            means: The clusters' `series`, the `nodes`, and the memberships and scales that link them.
            forecast: The forecaster's result for `means.series`.
        """
