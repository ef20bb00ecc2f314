"""How well clusters stand apart, under the divergence that found them."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.clustering.levelwise import Levelwise
from htsdl.clustering.protocol import Clusterer, Clustering
from htsdl.data.panel import Panel


def silhouette(distances: Tensor, labels: Tensor) -> float:
    """The mean of (b - a) / max(a, b) from `distances` `[point, point]`, or NaN for a single cluster.

    a is a point's mean distance to the rest of its cluster and b to the nearest other; a point alone scores zero.
    Rousseeuw, Silhouettes: a Graphical Aid to the Interpretation and Validation of Cluster Analysis.
    """
    _, labels, sizes = labels.unique(return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        return float("nan")
    members = torch.nn.functional.one_hot(labels, len(sizes)).to(distances)
    sums = distances.clone().fill_diagonal_(0) @ members
    within = (sums * members).sum(1) / (sizes[labels] - 1).clamp(min=1)
    without = (sums / sizes).masked_fill(members.bool(), torch.inf).amin(1)
    return float((((without - within) / within.maximum(without)).nan_to_num() * (sizes[labels] > 1)).mean())


def silhouette_by_level(panel: Panel, clustering: Clustering, clusterer: Clusterer, sample: int = 500) -> pd.DataFrame:
    """`level`, `nodes`, `clusters` and `silhouette` for each level that the fitted `clusterer` has clustered.

    The silhouette is that of the nodes' own series, on a random `sample` of those that have data.

    Args:
        panel: The series and their hierarchy.
        clustering: What a clusterer's `fit` or `assign` gave.
        clusterer: The fitted stage, whose scaling and divergence are used.
        sample: The most nodes of a level that are scored.
    """
    rows = []
    if isinstance(clusterer, Levelwise):
        for nodes in reversed(clusterer.nodes(panel)):
            if (clusters := clustering[nodes.level]) is None:
                continue
            chosen = nodes.observed.nonzero()[:, 0]
            chosen = chosen[torch.from_numpy(np.random.default_rng(0).permutation(len(chosen))[:sample])]
            score = silhouette(clusterer.divergence.among(nodes.series[chosen]), clusters.labels.to(chosen)[chosen])
            level = panel.hierarchy.levels[nodes.level]
            rows.append((level.name, len(level), clusters.memberships.shape[1], score))
    return pd.DataFrame(rows, columns=["level", "nodes", "clusters", "silhouette"])
