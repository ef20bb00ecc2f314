"""Solving with a fixed symmetric positive definite matrix, differentiably in the right-hand side."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.reconciliation.linalg.substitution import substitute

_DENSE_ON_CPU = 300
_DENSE_ON_GPU = 8192
# Rounding in a large singular matrix can exceed the first ridge.
_RIDGE_GROWTH = (1, 1e2, 1e4)
INDEFINITE = "The covariance is not positive semi-definite. Give a valid one, or residuals instead."


class Factorisation:
    """A Cholesky factor on the device where the matrix is small or full, and otherwise a sparse one on the host.

    The matrix is scaled to a unit diagonal and `ridge` is added to that, so units do not matter and dependent rows do
    no harm. An empty row is left out of the solve.
    """

    def __init__(self, matrix: sp.spmatrix | np.ndarray, device: torch.device, ridge: float = 1e-13) -> None:
        size, diagonal = matrix.shape[0], matrix.diagonal()
        self._scale = np.divide(1, np.sqrt(np.abs(diagonal)), out=np.zeros(size), where=diagonal != 0)
        shift = np.where(diagonal == 0, 1.0, ridge)
        self._cholesky: Tensor | None = None
        small = size <= (_DENSE_ON_CPU if device.type == "cpu" else _DENSE_ON_GPU)
        if isinstance(matrix, np.ndarray) or small or matrix.nnz > size * size / 8:
            self._factorise_dense(matrix if isinstance(matrix, np.ndarray) else matrix.toarray(), shift, device)
        else:
            self._factorise_sparse(sp.csr_matrix(matrix), shift)

    def _factorise_dense(self, matrix: np.ndarray, shift: np.ndarray, device: torch.device) -> None:
        scaled = torch.from_numpy(matrix * self._scale * self._scale[:, None]).to(device)
        for growth in _RIDGE_GROWTH:
            scaled.diagonal().add_(torch.from_numpy(shift).to(device), alpha=growth)
            self._cholesky, failed = torch.linalg.cholesky_ex(scaled)
            if not failed:
                return
        raise HtsdlError(INDEFINITE)

    def _factorise_sparse(self, matrix: sp.csr_matrix, shift: np.ndarray) -> None:
        # Eliminating the least connected nodes first leaves a tree with no fill and a crossed structure with little,
        # whereas the general orderings spend most of their time on the nearly full rows of the top levels.
        order = np.argsort(np.diff(matrix.indptr), kind="stable")
        scale = sp.diags(self._scale).tocsr()[order]
        scaled = (scale @ matrix @ scale.T).tocsc()
        for growth in _RIDGE_GROWTH:
            shifted = scaled + sp.diags(growth * shift[order], format="csc")
            with suppress(RuntimeError):
                lu = splu(shifted, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
                self._pivots = lu.U.diagonal()
                if (self._pivots > 0).all() and (lu.perm_r == lu.perm_c).all():
                    self._lower, self._order = lu.L, order[np.argsort(lu.perm_c)]
                    return
        raise HtsdlError(INDEFINITE)

    def solve(self, right: Tensor) -> Tensor:
        """The solution for each column of float64 `right` `[row, column]`."""
        return _Solve.apply(right, self)

    def _solve(self, right: Tensor) -> Tensor:
        if self._cholesky is not None:
            scale = torch.from_numpy(self._scale).to(right.device)[:, None]
            return torch.cholesky_solve(right * scale, self._cholesky.to(right.device)) * scale
        scale = self._scale[self._order, None]
        solution, ordered = np.empty(right.shape), np.multiply(right.cpu().numpy()[self._order], scale, order="C")
        substitute(self._lower.indptr, self._lower.indices, self._lower.data, self._pivots, ordered)
        solution[self._order] = ordered * scale
        return torch.from_numpy(solution).to(right.device)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, right: Tensor, factorisation: Factorisation) -> Tensor:
        ctx.factorisation = factorisation  # type: ignore[attr-defined]
        return factorisation._solve(right.detach())

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, *gradients: Tensor) -> tuple[Tensor, None]:
        return _Solve.apply(gradients[0], ctx.factorisation), None  # type: ignore[attr-defined]
