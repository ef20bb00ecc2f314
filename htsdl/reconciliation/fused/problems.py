"""Many small hierarchies of one shape as dense least-squares problems, on which the fused lasso works."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.linalg.covariance import Covariance
from htsdl.reconciliation.linalg.factorisation import INDEFINITE

_MOST_NODES = 4000
_CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class Layout:
    """Hierarchies of one shape: the `rows` `[series, node]` of each, their `summing` matrix, and `level` `[node]`."""

    rows: Tensor
    summing: Tensor
    level: Tensor

    @classmethod
    def of(cls, hierarchy: Hierarchy, device: torch.device) -> "Layout":
        sizes = np.bincount(hierarchy.owner)
        if sizes.max() > _MOST_NODES:
            raise HtsdlError(
                f"sparse_fused takes hierarchies of up to {_MOST_NODES:,} nodes, not {sizes.max():,}. "
                "Use fewer spans, or mint_shrink."
            )
        order, matrix = np.argsort(hierarchy.owner, kind="stable"), hierarchy.summing_matrix
        ordered = matrix[order][:, order[order >= hierarchy.n_upper] - hierarchy.n_upper]
        summing = ordered[: sizes[0], : hierarchy.n_bottom // len(sizes)]
        repeated = sp.kron(sp.identity(len(sizes)), summing, format="csr")
        if repeated.shape != ordered.shape or (repeated != ordered).nnz:
            raise HtsdlError("sparse_fused needs hierarchies of one shape, such as temporal ones. Use mint_shrink.")
        parts = (order.reshape(len(sizes), -1), summing.toarray(), hierarchy.level_of[order[: sizes[0]]])
        return cls(*(torch.from_numpy(part).to(device) for part in parts))

    def blocks(self, covariance: Covariance, rows: Tensor) -> Tensor:
        """`[series, node, node]` for some of the `rows`."""
        dense = torch.diag_embed(covariance.diagonal[rows])
        if covariance.factor is not None:
            dense.baddbmm_(covariance.factor[rows], covariance.factor[rows].mT)
        index = rows.cpu().numpy()
        if isinstance(covariance.matrix, np.ndarray):
            dense += torch.from_numpy(covariance.matrix[index[:, :, None], index[:, None]]).to(dense)
        elif covariance.matrix is not None:
            entries, size = covariance.matrix[index.ravel()][:, index.ravel()].tocoo(), rows.shape[1]
            dense.view(-1, size)[entries.row, entries.col % size] += torch.from_numpy(entries.data).to(dense)
        return dense


@dataclass(frozen=True)
class Problems:
    """For each series, `hessian = S' W^-1 S`, and the `gain` `[bottom, upper]` from coherency errors to MinT's move."""

    layout: Layout
    hessian: Tensor
    gain: Tensor

    @classmethod
    def of(cls, layout: Layout, covariance: Covariance) -> "Problems":
        summing, (n_nodes, n_bottom) = layout.summing, layout.summing.shape
        n_upper, hessians, gains = n_nodes - n_bottom, [], []
        gaps = torch.cat([torch.eye(n_upper).to(summing), -summing[:n_upper]], 1)
        for rows in layout.rows.split(max(1, _CHUNK_CELLS // n_nodes**2)):
            dense = layout.blocks(covariance, rows)
            cross = gaps @ dense
            gains.append(-torch.cholesky_solve(cross[..., n_upper:], _cholesky(cross @ gaps.T, 1e-13)).mT)
            # A node that is never wrong would drown all the others in rounding.
            variance = dense.diagonal(dim1=1, dim2=2)
            variance.clamp_(min=1e-10 * variance.amax(1, keepdim=True))
            whitened = torch.linalg.solve_triangular(_cholesky(dense, 0.0), summing, upper=False)
            hessians.append(whitened.mT @ whitened)
        return cls(layout, torch.cat(hessians), torch.cat(gains))

    def mint(self, base: Tensor) -> Tensor:
        """MinT's adjustments `[series, case, bottom]` of `[series, case, node]`."""
        n_upper = self.gain.shape[2]
        upper, bottom, summing = base[..., :n_upper], base[..., n_upper:], self.layout.summing[:n_upper].T
        gaps = upper - bottom @ summing
        # Forecasts that add up but for rounding are left exactly as they are.
        coherent = (gaps.abs() <= 1e-14 * (bottom.abs() @ summing.abs())).all(2, keepdim=True)
        return (gaps - gaps.detach() * coherent) @ self.gain.mT


def _cholesky(matrices: Tensor, ridge: float) -> Tensor:
    diagonal = torch.diag_embed(matrices.diagonal(dim1=1, dim2=2))
    factor, failed = torch.linalg.cholesky_ex(matrices + ridge * diagonal)
    if failed.any():
        again = failed > 0
        factor[again], failed = torch.linalg.cholesky_ex(matrices[again] + 1e-9 * diagonal[again])
    if failed.any():
        raise HtsdlError(INDEFINITE)
    return factor
