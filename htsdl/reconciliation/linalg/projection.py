"""The one path of all linear combinations: projecting base forecasts onto the coherent ones."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.blocks import Blocks
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.sparse import SparseMap
from htsdl.reconciliation.linalg.covariance import Covariance
from htsdl.reconciliation.linalg.factorisation import Factorisation
from htsdl.reconciliation.linalg.small_owners import are_small, gain_matrix

_CHUNK_CELLS = 2**22
_RIDGE = 1e-13


def constraint_matrix(hierarchy: Hierarchy) -> sp.csr_matrix:
    """`C = [I, -S_upper]`, `[upper, node]`, for which coherent forecasts have `C y = 0`."""
    upper = hierarchy.summing_matrix[: hierarchy.n_upper]
    return sp.hstack([sp.identity(hierarchy.n_upper, format="csr"), -upper], format="csr")


def by_columns(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """Apply a map of float64 `[node, column]` to `[..., node, step]`, some columns at a time, keeping the type."""
    moved = values.movedim(-2, 0)
    chunks = moved.flatten(1).split(max(32, _CHUNK_CELLS // len(moved)), dim=1)
    results = [function(chunk.double().contiguous()).to(values.dtype) for chunk in chunks]
    return (torch.cat(results, 1) if len(results) > 1 else results[0]).reshape(moved.shape).movedim(0, -2)


class Projection:
    """`y - W C' (C W C')^-1 C y`: the coherent forecasts nearest to `y` in the metric `W^-1`.

    The sparse part of `C W C'` is factorised once, and the low-rank part enters by Woodbury's identity, owner by owner
    in batches. Each of the `fixed` nodes adds the constraint that it does not move. The map is differentiable in `y`.
    Wickramasuriya, Athanasopoulos and Hyndman, Optimal forecast reconciliation for hierarchical and grouped time
    series through trace minimization.
    """

    def __init__(self, hierarchy: Hierarchy, covariance: Covariance, fixed: Sequence[int] | np.ndarray = ()) -> None:
        self.hierarchy, self.covariance = hierarchy, covariance
        self.fixed = np.unique(np.asarray(fixed, dtype=np.int64))
        self.device = covariance.diagonal.device
        constraints = gaps = constraint_matrix(hierarchy)
        if len(self.fixed):
            pins = sp.identity(hierarchy.n_nodes, format="csr")[self.fixed]
            # Without the fixed columns, the two kinds of row stay independent however unequal the variances are.
            constraints = sp.vstack([gaps - gaps @ pins.T @ pins, pins], format="csr")
            gaps = sp.vstack([gaps, sp.csr_matrix(pins.shape)], format="csr")
        self._constraints, self._gaps = SparseMap(constraints), SparseMap(gaps)
        # Upper nodes are summed from the bottom, so only refinement needs their adjustments.
        self._first = 0 if len(self.fixed) else hierarchy.n_upper
        self._gain = self._explicit_gain()
        if self._gain is None:
            self._factorise()

    def _explicit_gain(self) -> SparseMap | None:
        """The whole map from gaps to adjustments, where the owners are small and `W` is far from singular."""
        hierarchy, covariance = self.hierarchy, self.covariance
        plain = covariance.matrix is None and not len(self.fixed) and are_small(hierarchy.owner)
        if not plain or (covariance.diagonal < 0.01 * self.variance).any():
            return None
        gain = gain_matrix(hierarchy, covariance.diagonal, covariance.factor, _RIDGE)
        return None if gain is None else SparseMap(gain)

    def _factorise(self) -> None:
        hierarchy, covariance, constraints = self.hierarchy, self.covariance, self._constraints.matrix
        cross = constraints.T.tocsr()
        cross.data *= np.repeat(covariance.diagonal.detach().cpu().numpy(), np.diff(cross.indptr))
        if covariance.matrix is not None:
            cross = (constraints @ covariance.matrix).T + cross
            cross = cross.tocsr() if sp.issparse(cross) else np.asarray(cross)
        self._cross = _as_map(cross[self._first :])
        self._factorisation = Factorisation(constraints @ cross, self.device, _RIDGE * (100 if len(self.fixed) else 1))
        self._low_rank: list[tuple[Tensor, Tensor, Tensor]] = []
        if covariance.factor is not None and hierarchy.n_upper:
            self._add_low_rank(covariance.factor.detach())

    def _add_low_rank(self, factor: Tensor) -> None:
        """Keep `F`, `G = C F` and `(I + G' A^-1 G)^-1 G' A^-1` for each batch of owners, `A` being the sparse part."""
        owner = self.hierarchy.owner
        sizes = np.bincount(owner)
        self._rows = Blocks(np.concatenate([owner[: self.hierarchy.n_upper], owner[self.fixed]]), sizes, self.device)
        self._nodes = Blocks(owner[self._first :], sizes, self.device)
        parts = []
        for f, g in zip(self._nodes.pack(factor[self._first :]), self._rows.pack(self._constraints(factor))):
            if 2 * g.shape[1] < g.shape[2]:
                # Only the directions that the constraints see matter, and there are no more of them than constraints.
                basis, triangle = torch.linalg.qr(g.mT)
                f, g = f @ basis, triangle.mT
            parts.append((f, g))
        rank = max(g.shape[2] for _, g in parts)
        padded = self._rows.unpack([torch.nn.functional.pad(g, (0, rank - g.shape[2])) for _, g in parts])
        for (f, g), solved in zip(parts, self._rows.pack(self._factorisation.solve(padded))):
            solved = solved[..., : g.shape[2]]
            capacitance = g.mT @ solved
            capacitance.diagonal(dim1=1, dim2=2).add_(1.0)
            self._low_rank.append((f, g, torch.linalg.solve(capacitance, solved.mT)))

    def _close_once(self, gaps: Tensor) -> Tensor:
        if self._gain is not None:
            return self._gain(gaps)
        if not self._low_rank:
            return self._cross(self._factorisation.solve(gaps))
        shared, remaining = [], []
        for (f, g, gain), gap in zip(self._low_rank, self._rows.pack(gaps)):
            scores = gain @ gap
            shared.append(f @ scores)
            remaining.append(gap - g @ scores)
        return self._cross(self._factorisation.solve(self._rows.unpack(remaining))) + self._nodes.unpack(shared)

    def _close(self, gaps: Tensor) -> Tensor:
        """The bottom rows of `W C' (C W C')^-1 gaps`."""
        adjustment = self._close_once(gaps)
        if not len(self.fixed):
            return adjustment
        for _ in range(2):
            adjustment = adjustment + self._close_once(gaps - self._constraints(adjustment))
        return adjustment[self.hierarchy.n_upper :]

    def _unless_fixed(self, change: Tensor) -> Tensor:
        """`change` `[bottom, column]` without the rounding that is all it holds for fixed series."""
        held = self.fixed[self.fixed >= self.hierarchy.n_upper] - self.hierarchy.n_upper
        return change.index_fill(0, torch.from_numpy(held).to(change.device), 0.0) if len(held) else change

    def bottom(self, base: Tensor) -> Tensor:
        """The reconciled `[bottom, column]` for float64 `[node, column]`."""
        return self._project(base)

    def _project(self, base: Tensor) -> Tensor:
        if not self.hierarchy.n_upper:
            return base
        return base[self.hierarchy.n_upper :] - self._unless_fixed(self._close(self._gaps(base)))

    def __call__(self, base: Tensor) -> Tensor:
        reconciled = self._summed(self.bottom, base)
        self.check_fixed(base, reconciled, "contradict each other")
        return reconciled

    def propagate(self, errors: Tensor, base: Tensor) -> Tensor:
        return self._summed(self._project, errors)

    def _summed(self, bottom: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        return by_columns(lambda y: self.hierarchy.aggregate(bottom(y)), values.to(self.device)).to(values.device)

    def check_fixed(self, base: Tensor, reconciled: Tensor, fault: str) -> None:
        """Raise unless the fixed nodes have kept their base forecasts, up to rounding in the sums beneath them."""
        if not len(self.fixed):
            return
        bottom = (base.abs() + reconciled.abs()).detach()[..., self.hierarchy.n_upper :, :]
        size = SparseMap(abs(self.hierarchy.summing_matrix[self.fixed]))(bottom)
        tolerance = max(1e-7, 8 * torch.finfo(base.dtype).eps) * size
        moved = ~((reconciled - base)[..., self.fixed, :].abs() <= tolerance)
        if moved.any():
            names = self.hierarchy.ids[self.fixed[moved.movedim(-2, 0).flatten(1).any(1).cpu().numpy()]]
            remedy = "Fix fewer nodes, or correct their forecasts."
            if self.covariance.factor is not None and (self.covariance.diagonal < 1e-8 * self.variance).any():
                remedy += " A singular sample covariance can cause this too: mint_shrink avoids that."
            raise HtsdlError(
                f"The fixed forecasts {fault}: no coherent forecast keeps {', '.join(map(repr, names[:5]))}"
                f"{', ...' if len(names) > 5 else ''} unchanged. {remedy}"
            )

    @cached_property
    def variance(self) -> Tensor:
        """`[node]`: the diagonal of `W`."""
        variance, factor, matrix = self.covariance.diagonal.detach(), self.covariance.factor, self.covariance.matrix
        variance = variance if factor is None else variance + factor.norm(dim=1).square()
        return variance if matrix is None else variance + variance.new_tensor(matrix.diagonal())

    @cached_property
    def _covariance_parts(self) -> tuple[Callable[[Tensor], Tensor] | None, Blocks, list[Tensor]]:
        matrix, factor, owner = self.covariance.matrix, self.covariance.factor, self.hierarchy.owner
        blocks = Blocks(owner, np.bincount(owner), self.device)
        return None if matrix is None else _as_map(matrix), blocks, [] if factor is None else list(blocks.pack(factor))

    def respond(self, push: Tensor) -> Tensor:
        """`(S' W^-1 S)^-1 push`: how the optimum `[bottom, column]` moves under a force on the bottom series."""
        matrix, blocks, factors = self._covariance_parts
        push = torch.nn.functional.pad(push, (0, 0, self.hierarchy.n_upper, 0))
        moved = self.covariance.diagonal[:, None] * push
        if matrix is not None:
            moved += matrix(push)
        if factors:
            moved += blocks.unpack([f @ (f.mT @ part) for f, part in zip(factors, blocks.pack(push))])
        if not self._constraints.matrix.shape[0]:
            return moved
        return self._unless_fixed(moved[self.hierarchy.n_upper :] - self._close(self._constraints(moved)))


def _as_map(matrix: sp.spmatrix | np.ndarray) -> Callable[[Tensor], Tensor]:
    if isinstance(matrix, np.ndarray):
        return lambda columns: torch.from_numpy(matrix).to(columns.device) @ columns
    return SparseMap(matrix)
