"""A clustering as tables."""

import numpy as np
import pandas as pd

from htsdl.adapting.cluster_means import cluster_means
from htsdl.clustering.protocol import Clustering
from htsdl.data.panel import Panel
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.pipeline.node_columns import node_columns


def members_table(hierarchy: Hierarchy, clustering: Clustering) -> pd.DataFrame:
    """One row a node, with its `cluster` and its `membership` of it. Both are null where its level has no clusters.

    Args:
        hierarchy: The nodes and their sums.
        clustering: What a clusterer's `fit` or `assign` gave.
    """
    cluster, membership = np.full((2, hierarchy.n_nodes), np.nan)
    for level, clusters in zip(hierarchy.levels, clustering):
        if clusters is not None:
            cluster[level.nodes] = clusters.labels.numpy(force=True)
            membership[level.nodes] = clusters.memberships.gather(1, clusters.labels[:, None])[:, 0].numpy(force=True)
    numbers = {"cluster": pd.array(cluster, dtype="Int64"), "membership": membership}
    return pd.DataFrame(node_columns(hierarchy, list(numbers)) | numbers)


def means_table(panel: Panel, clustering: Clustering) -> pd.DataFrame:
    """One row a cluster and date: the `mean` of its scaled members, which is the series that gets forecast."""
    series = cluster_means(panel, clustering, horizon=0).series
    level, values = series.level[series.is_mean].numpy(force=True), series.values[series.is_mean].numpy(force=True)
    names = np.array([each.name for each in panel.hierarchy.levels], dtype=object)
    row, column = np.nonzero(np.isfinite(values))
    cluster = np.arange(len(level)) - np.searchsorted(level, level)
    return pd.DataFrame(
        {"level": names[level[row]], "cluster": cluster[row], "ds": panel.dates[column], "mean": values[row, column]}
    )
