"""Linear identities `C y = 0`, solved for some nodes in terms of the others."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from torch import Tensor

from htsdl.errors import HtsdlError

_MOST_CELLS = 2**27
_ROUNDING = 1e-10
_DEEPEST = 64


def solved(constraints: Any) -> tuple[sp.csr_matrix, np.ndarray, np.ndarray]:
    """The summing matrix `[node, bottom]`, which nodes are its bottom ones, and all nodes' names.

    Each node that the later ones determine is an upper node. Identities that follow from others do no harm.
    """
    matrix, names = _named(constraints)
    upper, weights = _by_substitution(matrix) or _by_elimination(matrix)
    bottom = np.setdiff1d(np.arange(matrix.shape[1]), upper)
    if not len(bottom):
        raise HtsdlError(
            f"Only zeros meet these {matrix.shape[0]} identities between {matrix.shape[1]} nodes. "
            "Give C one row an identity and one column a node."
        )
    summing = sp.vstack([weights, sp.identity(len(bottom))], format="csr")
    summing.eliminate_zeros()
    return summing[np.argsort(np.concatenate([upper, bottom]))], bottom, names


def _named(given: Any) -> tuple[sp.csr_matrix, np.ndarray]:
    try:
        if isinstance(given, pd.DataFrame):
            numbers = given.to_numpy(dtype=float)
        else:
            numbers = given.detach().cpu().to_dense().numpy() if isinstance(given, Tensor) else given
        matrix = sp.csr_matrix(numbers if sp.issparse(numbers) else np.atleast_2d(numbers), dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise HtsdlError(f"The constraints must be [identity, node] and hold numbers: {error}.") from error
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise HtsdlError("The constraints hold NaN or infinite entries. Use 0 for a node that an identity leaves out.")
    names = pd.Index(given.columns if isinstance(given, pd.DataFrame) else range(matrix.shape[1])).astype(str)
    if names.has_duplicates:
        raise HtsdlError(f"The node {names[names.duplicated()][0]!r} is given more than once. Give each once.")
    return matrix, names.to_numpy()


def _by_substitution(matrix: sp.csr_matrix) -> tuple[np.ndarray, sp.spmatrix] | None:
    """Without a dense matrix, where each identity gives a node of its own from later ones, as in a hierarchy."""
    count = matrix.shape[0]
    if not 0 < count <= matrix.shape[1] or not np.diff(matrix.indptr).all():
        return None
    upper = matrix.indices[matrix.indptr[:-1]]
    if len(np.unique(upper)) < count:
        return None
    scaled = sp.diags(-1 / matrix.data[matrix.indptr[:-1]]) @ matrix
    between = sp.triu((scaled[np.argsort(upper)])[:, np.sort(upper)], 1, format="csr")
    weights = term = scaled[np.argsort(upper)][:, np.setdiff1d(np.arange(matrix.shape[1]), upper)]
    for _ in range(_DEEPEST):
        if not (term := between @ term).nnz:
            return np.sort(upper), weights
        weights = weights + term
    return None


def _by_elimination(matrix: sp.csr_matrix) -> tuple[np.ndarray, sp.spmatrix]:
    """Gauss and Jordan's. What is left of a cancellation counts as zero, so the nodes' units do not matter."""
    if matrix.shape[0] * matrix.shape[1] > _MOST_CELLS:
        raise HtsdlError(
            f"{matrix.shape[0]:,} identities between {matrix.shape[1]:,} nodes are too many to solve in this form. "
            "Let each identity begin with a node of its own, which the later nodes give."
        )
    dense, unused, rows, upper = matrix.toarray(), np.ones(matrix.shape[0], dtype=bool), [], []
    for column in range(dense.shape[1]):
        others = np.flatnonzero(dense[:, column])
        if not len(open_ := others[unused[others]]):
            continue
        row = open_[(np.abs(dense[open_, column]) / np.abs(dense[open_]).max(1)).argmax()]
        dense[row] /= dense[row, column]
        others, used = others[others != row], np.flatnonzero(dense[row])
        taken = np.outer(dense[others, column], dense[row, used])
        left = dense[np.ix_(others, used)] - taken
        dense[np.ix_(others, used)] = left * (np.abs(left) > _ROUNDING * np.abs(taken))
        unused[row] = False
        rows.append(row)
        upper.append(column)
    return np.array(upper, dtype=int), sp.csr_matrix(-np.delete(dense[rows], upper, axis=1))
