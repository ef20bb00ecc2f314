"""The words that mark each cluster's members."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from htsdl.clustering.protocol import Clustering
from htsdl.data.panel import Panel

_WORD = r"[^\W\d_]{2,}"
_LEAST_SCORE = 2.0


def marking_words(panel: Panel, clustering: Clustering, count: int = 8) -> pd.DataFrame:
    """Up to `count` words for each cluster, from its nodes' keys and their bottom series' text metadata.

    The columns are `level`, `cluster`, `word`, `share` (of the cluster's nodes that carry it), `level_share` and
    `score`: the standard deviations by which the cluster holds more of it than a random draw of its size would.
    A code with digits also counts whole, with its column's name, as in `dept=12`.

    Args:
        panel: The series and their hierarchy.
        clustering: What a clusterer's `fit` or `assign` gave.
        count: The most words for a cluster.
    """
    hierarchy = panel.hierarchy
    sources = [_incidence(hierarchy.nodes[key]) for key in hierarchy.keys]
    if panel.metadata is not None:
        averaging = sp.csr_matrix(hierarchy.summing_matrix != 0, dtype=np.float64)
        averaging = sp.diags(1 / np.maximum(averaging.getnnz(1), 1)) @ averaging
        described = [_incidence(column) for _, column in panel.metadata.select_dtypes(exclude="floating").items()]
        sources += [(averaging @ matrix, words) for matrix, words in described]
    tables = [pd.DataFrame({"level": "", "cluster": 0, "word": "", "share": 0.0, "level_share": 0.0, "score": 0.0}, [])]
    if not sources:
        return tables[0]
    codes, vocabulary = pd.factorize(np.concatenate([words for _, words in sources]))
    carried = sp.csr_matrix(sp.hstack([matrix for matrix, _ in sources]) @ _indicator(codes, len(vocabulary)))
    carried.data = carried.data.clip(max=1)
    for level, clusters in zip(hierarchy.levels, clustering):
        if clusters is not None:
            table = _scores(carried[level.nodes], clusters.labels.cpu().numpy(), vocabulary)
            table = table.sort_values(["cluster", "score", "word"], ascending=[True, False, True])
            tables.append(table.groupby("cluster").head(count).assign(level=level.name)[tables[0].columns])
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def _scores(carried: sp.csr_matrix, labels: np.ndarray, vocabulary: np.ndarray) -> pd.DataFrame:
    counts = (_indicator(labels, labels.max() + 1).T @ carried).tocoo()
    sizes, total = np.bincount(labels)[counts.row], len(labels)
    overall = np.asarray(carried.mean(0)).ravel()[counts.col]
    of_one = np.asarray(carried.power(2).mean(0)).ravel()[counts.col] - overall**2
    variance = np.maximum(of_one, 1e-12) * sizes * np.maximum(total - sizes, 1) / max(total - 1, 1)
    score = (counts.data - sizes * overall) / np.sqrt(variance)
    table = {"cluster": counts.row, "word": vocabulary[counts.col], "share": counts.data / sizes}
    frame = pd.DataFrame({**table, "level_share": overall, "score": score})
    # A word that one member alone carries is its name, and marks nothing.
    return frame[(score >= _LEAST_SCORE) & (counts.data > 1)]


def _incidence(column: pd.Series) -> tuple[sp.csr_matrix, np.ndarray]:
    """`[row, word]` and the words, of one column."""
    codes, values = pd.factorize(column)
    text = pd.Series(np.asarray(values), dtype=object).astype(str)
    words = text.str.lower().str.findall(_WORD).explode().dropna()
    whole = text[text.str.contains(r"\d") | ~text.index.isin(words.index)]
    words = pd.concat([words, (f"{column.name}=" + whole).astype(object)])
    by_value = _indicator(words.index.to_numpy(), len(text)).T
    return _indicator(codes, len(text)) @ by_value, words.to_numpy(dtype=object)


def _indicator(codes: np.ndarray, count: int) -> sp.csr_matrix:
    """`[row, code]`, with an empty row where the code is -1."""
    rows = np.flatnonzero(codes >= 0)
    return sp.csr_matrix((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), count))
