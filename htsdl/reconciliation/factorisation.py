"""Solving with a fixed symmetric positive definite matrix, differentiably in the right-hand side."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from htsdl.errors import HtsdlError

_DENSE_ON_CPU = 300
_DENSE_ON_GPU = 8192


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
        # Rounding in a large singular matrix can exceed the first ridge.
        for growth in (1, 1e2, 1e4):
            scaled.diagonal().add_(torch.from_numpy(shift).to(device), alpha=growth)
            self._cholesky, failed = torch.linalg.cholesky_ex(scaled)
            if not failed:
                return
        raise HtsdlError("The covariance is not positive semi-definite. Give a valid one, or residuals instead.")

    def _factorise_sparse(self, matrix: sp.csr_matrix, shift: np.ndarray) -> None:
        # Eliminating the least connected nodes first leaves a tree with no fill and a crossed structure with little,
        # whereas the general orderings spend most of their time on the nearly full rows of the top levels.
        self._order = np.argsort(np.diff(matrix.indptr), kind="stable")
        scale = sp.diags(self._scale).tocsr()[self._order]
        scaled = scale @ matrix @ scale.T + sp.diags(shift[self._order])
        self._lu = splu(scaled.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve(self, right: Tensor) -> Tensor:
        """The solution for each column of float64 `right` `[row, column]`."""
        return _Solve.apply(right, self)

    def _solve(self, right: Tensor) -> Tensor:
        if self._cholesky is not None:
            scale = torch.from_numpy(self._scale).to(right.device)[:, None]
            return torch.cholesky_solve(right * scale, self._cholesky.to(right.device)) * scale
        scale = self._scale[self._order, None]
        solution = np.empty(right.shape)
        solution[self._order] = self._lu.solve(right.cpu().numpy()[self._order] * scale) * scale
        return torch.from_numpy(solution).to(right.device)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, right: Tensor, factorisation: Factorisation) -> Tensor:
        ctx.factorisation = factorisation  # type: ignore[attr-defined]
        return factorisation._solve(right.detach())

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, *gradients: Tensor) -> tuple[Tensor, None]:
        return _Solve.apply(gradients[0], ctx.factorisation), None  # type: ignore[attr-defined]
