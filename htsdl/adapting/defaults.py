"""What the default stages leave open, and take from the stages beside them."""

from htsdl.adapting.cluster_means import ClusterMeans, cluster_means, nodes_in_clusters
from htsdl.adapting.finetune import Finetune
from htsdl.adapting.protocol import Adapter
from htsdl.clustering.protocol import Clustering
from htsdl.clustering.unclustered import Unclustered
from htsdl.data.panel import Panel
from htsdl.forecasting.blend.forecaster import Blend
from htsdl.forecasting.validation import Validation


def complete(clusterer: object, forecaster: object) -> None:
    """A `Blend` pools unless there is no clusterer."""
    if isinstance(forecaster, Blend) and forecaster.pooled is None:
        forecaster.pooled = not isinstance(clusterer, Unclustered)


def to_forecast(
    panel: Panel, clustering: Clustering, horizon: int, forecaster: object, adapter: Adapter, validation: Validation
) -> ClusterMeans:
    """The series that the forecaster is given.

    A pooled `Blend` forecasts the cluster means on its way to their members, which is what a plain `Finetune` would
    have another one do. So it gets the nodes at once.
    """
    plain = isinstance(adapter, Finetune) and adapter.model is None and not adapter.barycenters
    if plain and isinstance(forecaster, Blend) and forecaster.pooled is not False:
        return nodes_in_clusters(panel, clustering, horizon, validation)
    return cluster_means(panel, clustering, horizon, adapter.barycenters, validation)
