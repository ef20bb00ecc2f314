"""How far clusters agree with known labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp
from torch import Tensor

from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError, choices
from htsdl.metrics.inputs import matched

SCORES = ("nmi", "ami", "ari")


def agreement(truth: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """Normalised and adjusted mutual information, and the adjusted Rand index. All are 1 for the same partition.

    Args:
        truth: `[series]`: the known labels.
        labels: `[series]`: the clusters.
    """
    from sklearn import metrics

    truth, labels = matched({"actual": truth, "forecast": labels}).values()
    scores = (metrics.normalized_mutual_info_score, metrics.adjusted_mutual_info_score, metrics.adjusted_rand_score)
    return {name: float(score(truth, labels)) if len(truth) else np.nan for name, score in zip(SCORES, scores)}


def agreement_by_level(panel: Panel, labels: Sequence[Tensor | None], column: str) -> pd.DataFrame:
    """`level`, `nmi`, `ami` and `ari` for each level that has `labels` `[node]`, against a metadata or key column.

    An upper node takes the commonest label of its bottom series. Nodes without any label are left out.

    Args:
        panel: The series and their hierarchy.
        labels: For each level its clusters `[node]`, or None.
        column: The key or metadata column that holds the known labels.
    """
    hierarchy = panel.hierarchy
    described = {} if panel.metadata is None else dict(panel.metadata.items())
    columns = dict(hierarchy.nodes.iloc[hierarchy.n_upper :].items()) | described
    if column not in columns:
        raise HtsdlError(f"There is no label column {column!r} among the keys and metadata. {choices(column, columns)}")
    codes, known = pd.factorize(columns[column])
    labelled = np.flatnonzero(codes >= 0)
    bottom = sp.csr_matrix((np.ones(len(labelled)), (labelled, codes[labelled])), (len(codes), max(len(known), 1)))
    rows = []
    for level, found in zip(hierarchy.levels, labels):
        if found is not None:
            votes = (hierarchy.summing_matrix[level.nodes] != 0) @ bottom
            votes.sort_indices()
            truth, scored = np.asarray(votes.argmax(1)).ravel(), votes.getnnz(1) > 0
            rows.append({"level": level.name, **agreement(truth[scored], found.cpu().numpy()[scored])})
    return pd.DataFrame(rows, columns=["level", *SCORES])
