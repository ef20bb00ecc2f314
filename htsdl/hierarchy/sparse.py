"""SciPy's sparse matrices applied to tensors, differentiably and on the tensor's device."""

import warnings

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor


class SparseMap:
    """A fixed sparse matrix `[row, column]` that maps tensors `[..., column, step]` to `[..., row, step]`."""

    def __init__(self, matrix: sp.spmatrix) -> None:
        self.matrix = sp.csr_matrix(matrix, dtype=np.float64)
        self._transpose: SparseMap | None = None
        self._on_device: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    @property
    def transpose(self) -> "SparseMap":
        if self._transpose is None:
            self._transpose = SparseMap(self.matrix.T)
        return self._transpose

    def __call__(self, values: Tensor) -> Tensor:
        columns = values.movedim(-2, 0)
        product = _Product.apply(columns.flatten(1), self)
        return product.reshape(self.matrix.shape[0], *columns.shape[1:]).movedim(0, -2)

    def _multiply(self, dense: Tensor) -> Tensor:
        if dense.device.type == "cpu":
            # SciPy adds in a fixed order and in float64, whatever the number of threads.
            return torch.from_numpy(self.matrix @ dense.detach().double().numpy()).to(dense.dtype)
        dtype = torch.promote_types(dense.dtype, torch.float32)
        if (dense.device, dtype) not in self._on_device:
            # Products of sparse matrices leave their columns unsorted, which CUDA's routines do not allow.
            rows = self.matrix.sorted_indices()
            starts, columns, values = map(torch.from_numpy, (rows.indptr, rows.indices, rows.data))
            with warnings.catch_warnings(action="ignore"):
                matrix = torch.sparse_csr_tensor(starts, columns, values, size=rows.shape)
            self._on_device[dense.device, dtype] = matrix.to(dense.device, dtype)
        with torch.autocast(dense.device.type, enabled=False):
            return (self._on_device[dense.device, dtype] @ dense.to(dtype)).to(dense.dtype)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, dense: Tensor, sparse: SparseMap) -> Tensor:
        ctx.sparse = sparse  # type: ignore[attr-defined]
        return sparse._multiply(dense)

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, *gradients: Tensor) -> tuple[Tensor, None]:
        return _Product.apply(gradients[0], ctx.sparse.transpose), None  # type: ignore[attr-defined]
