"""Conditioning forecast errors on a hierarchy's constraints: the Kalman filter, reduced to the horizon.

The constraints act only over the horizon, so a node's state matters only through the covariance W of its forecast
errors across steps. With the constraints A x = d in order of step, the Cholesky factor L of A W A' + R holds the
filter's whole recursion: L^-1 (d - A x) are its standardised innovations, and the estimate at a step uses those up to
that step. Villegas and Pedregal, A unified approach for hierarchical time series forecasting.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.sparse import SparseMap
from htsdl.reconciliation.linalg.covariance import floored, largest_by_owner

_CHUNK_CELLS = 2**22
_FEW_COLUMNS = 16
# Errors that are absent, or perfectly correlated across steps, can leave constraints no way to be met together. Every
# node then gets an independent error of this share of its variance, and at least this share of the largest variance.
_NUGGETS = (0.0, 1e-8, 1e-6)
_LEAST_PIVOT = 1e-11


class Block(NamedTuple):
    """Nodes that one multivariate model forecasts.

    Attributes:
        nodes: Their positions.
        covariance: `[node, step, node, step]`, of their errors.
    """

    nodes: Sequence[int]
    covariance: Tensor


@dataclass(frozen=True)
class Constraints:
    """What the sum of the bottom series under `node` `[constraint]` must equal at `step`.

    Where `own` is set, that is the node's own forecast, which has an error too. Elsewhere it is a given number, up to
    noise of the variance `noise`. A node has at most one constraint of each kind at a step.
    """

    node: np.ndarray
    step: np.ndarray
    own: np.ndarray
    noise: np.ndarray


class KalmanSystem:
    """Factorises once, for `covariance` `[node, step, step]`. Independent hierarchies are solved as a batch.

    With `smooth`, every step uses all constraints. The matrices may hold up to `limit` squared numbers.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        covariance: Tensor,
        constraints: Constraints,
        smooth: bool,
        limit: int,
        blocks: Sequence[Block] = (),
    ) -> None:
        self.hierarchy, self.constraints, self.smooth = hierarchy, constraints, smooth
        self.horizon, self.device = covariance.shape[1], covariance.device
        n, node, step = hierarchy.n_nodes, constraints.node, constraints.step
        owner = np.zeros_like(node) if blocks else np.unique(hierarchy.owner[node], return_inverse=True)[1]
        slot, self._stops = _layout(owner, step, self.horizon)
        self._owners, self._size = int(owner.max(initial=0)) + 1, int(self._stops[-1])
        check_size(self._owners, self._size, limit)

        kinds, row = np.unique(node + n * constraints.own, return_inverse=True)
        sums = sp.hstack([sp.csr_matrix((n, hierarchy.n_upper)), hierarchy.summing_matrix], format="csr")
        matrix = sp.vstack([sums, sums - sp.identity(n)], format="csr")[kinds]
        self._transposed = SparseMap(matrix.T[hierarchy.n_upper :] if not blocks else matrix.T)
        self._first = 0 if blocks else hierarchy.n_upper
        self._row, self._step, self._owner, self._slot = (self._placed(each) for each in (row, step, owner, slot))
        for nugget in _NUGGETS:
            self._left, self._right, self._covariance = _entries(hierarchy, covariance, blocks, nugget)
            if (factor := self._factorise(matrix.tocsc())) is not None:
                break
        else:
            raise HtsdlError("The covariance across steps is not positive semi-definite. Give each node a valid one.")
        self._factor, self.step_covariance = factor, self._covariance[:n]
        self.variance = self.step_covariance.diagonal(dim1=1, dim2=2)

    def respond(self, gaps: Tensor) -> Tensor:
        """How far the bottom series `[..., bottom, step]` move, for constraints that fall short by `gaps`."""
        columns = gaps.reshape(gaps.shape[:-1].numel(), gaps.shape[-1]).T
        placed = columns.new_zeros(self._owners, self._size, columns.shape[1])
        placed[self._owner, self._slot] = columns
        innovations = torch.linalg.solve_triangular(self._factor, placed, upper=False)
        spans = [slice(0, self.horizon)] if self.smooth else [slice(step, step + 1) for step in range(self.horizon)]
        multipliers = self._multipliers(innovations, [int(self._stops[steps.stop - 1]) for steps in spans])
        moves = torch.cat([self._moves(solved, steps) for solved, steps in zip(multipliers, spans)], 1)
        return moves.movedim(2, 0).reshape(*gaps.shape[:-1], *moves.shape[:2])

    def at_constraints(self, values: Tensor) -> Tensor:
        """`[..., constraint]` from `[..., node, step]`."""
        return values[..., self._placed(self.constraints.node), self._step]

    def condition(self, errors: Tensor) -> Tensor:
        """The errors `[..., node, step]` that are left of base errors, where the given numbers have none."""
        bottom = errors[..., self.hierarchy.n_upper :, :]
        own = self.at_constraints(errors) * self._placed(self.constraints.own)
        gaps = own - self.at_constraints(self.hierarchy.aggregate(bottom))
        return self.hierarchy.aggregate(bottom + self.respond(gaps))

    def own_variance(self, node: np.ndarray, step: np.ndarray) -> Tensor:
        """The filter's own variance of each of these cells. It treats the nodes' errors as independent."""
        hierarchy, parts = self.hierarchy, []
        size = max(1, _CHUNK_CELLS // (len(self._left) * self.horizon))
        for first in range(0, len(node), size):
            nodes, steps = node[first : first + size], self._placed(step[first : first + size])
            members = self._placed(hierarchy.summing_matrix[nodes].toarray())
            weights = torch.nn.functional.pad(members, (hierarchy.n_upper, 0))[:, self._right, None]
            terms = weights * self._covariance[:, :, steps].movedim(2, 0)
            prior = terms.new_zeros(len(nodes), hierarchy.n_nodes, self.horizon).index_add(1, self._left, terms)
            parts.append(self.condition(prior)[self._placed(np.arange(len(nodes))), self._placed(nodes), steps])
        return torch.cat(parts).clamp(min=0)

    def _multipliers(self, innovations: Tensor, stops: list[int]) -> Iterator[Tensor]:
        """For each stop, L^-T applied to the innovations before it."""
        if innovations.shape[2] > _FEW_COLUMNS:
            for stop in stops:
                yield torch.linalg.solve_triangular(self._factor[:, :stop, :stop].mT, innovations[:, :stop], upper=True)
        else:
            # Zeros in place of the later innovations give the same, with no copy of a corner of the factor.
            slots = torch.arange(self._size, device=self.device)[:, None]
            masked = torch.cat([innovations * (slots < stop) for stop in stops], 2)
            yield from torch.linalg.solve_triangular(self._factor.mT, masked, upper=True).tensor_split(len(stops), 2)

    def _moves(self, solved: Tensor, steps: slice) -> Tensor:
        """W A' applied to the multipliers of the constraints before the end of `steps`, as `[bottom, step, column]`."""
        n_upper, columns = self.hierarchy.n_upper, solved.shape[2]
        used = self._step < steps.stop
        push = solved.new_zeros(self._transposed.matrix.shape[1], steps.stop, columns)
        push[self._row[used], self._step[used]] = solved[self._owner[used], self._slot[used]]
        pull = self._transposed(push.flatten(1)).unflatten(1, push.shape[1:])
        n, covariance = self.hierarchy.n_nodes, self._covariance[:, steps, : steps.stop]
        moves = covariance[self._first : n] @ pull
        if len(covariance) > n:
            moves = moves.index_add(0, self._left[n:], covariance[n:] @ pull[self._right[n:]])
        return moves[n_upper - self._first :]

    def _factorise(self, matrix: sp.csc_matrix) -> Tensor | None:
        """The Cholesky factor `[owner, slot, slot]` of A W A' + R, unless singular. Spare slots hold the identity."""
        gram = self._covariance.new_zeros(self._owners, self._size, self._size)
        gram.diagonal(dim1=1, dim2=2).fill_(1.0)
        if not len(self._row):
            return gram
        first, second, weights = linked_rows(matrix, self._left.cpu().numpy(), self._right.cpu().numpy())
        terms = SparseMap(weights)(self._covariance.flatten(1)).unflatten(1, (self.horizon, self.horizon))
        index = self._row.new_full((matrix.shape[0], self.horizon), -1)
        index[self._row, self._step] = torch.arange(len(self._row), device=self.device)
        i, j = torch.broadcast_tensors(index[self._placed(first), :, None], index[self._placed(second), None, :])
        used = (i >= 0) & (j >= 0)
        i, j = i[used], j[used]
        noise = self._placed(self.constraints.noise)[i] * (i == j)
        gram[self._owner[i], self._slot[i], self._slot[j]] = terms[used] + noise
        factor, failed = torch.linalg.cholesky_ex(gram)
        pivots = factor.detach().diagonal(dim1=1, dim2=2).square() / gram.detach().diagonal(dim1=1, dim2=2)
        return None if failed.any() or pivots.min() < _LEAST_PIVOT else factor

    def _placed(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)


def check_size(owners: int, size: int, limit: int) -> None:
    """Refuse `owners` systems of `size` constraints each, unless they fit in the memory of one with `limit`."""
    if owners * size**2 > limit**2:
        each = f" in each of {owners:,} hierarchies" if owners > 1 else ""
        raise HtsdlError(
            f"Kalman reconciliation would solve for {size:,} constraints{each} (aggregate nodes times steps, plus "
            f"overrides), which takes about {24 * owners * size**2 / 1e9:,.1f} GB; its limit is {limit:,} constraints. "
            "Use reconciler=mint_shrink, which fits and takes overrides too, or make the finest levels bottom_up in "
            "reconciler.types, or raise reconciler.limit."
        )


def _layout(owner: np.ndarray, step: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Each constraint's slot in its owner's system, and where each step's slots stop. All owners share the stops."""
    group = owner * horizon + step
    counts = np.bincount(group, minlength=(owner.max(initial=0) + 1) * horizon)
    order, rank = np.argsort(group, kind="stable"), np.empty_like(group)
    rank[order] = np.arange(len(group)) - (np.cumsum(counts) - counts)[group[order]]
    widths = counts.reshape(-1, horizon).max(0)
    return (np.cumsum(widths) - widths)[step] + rank, np.cumsum(widths)


def _entries(
    hierarchy: Hierarchy, covariance: Tensor, blocks: Sequence[Block], nugget: float
) -> tuple[Tensor, Tensor, Tensor]:
    """W as matrices `[entry, step, step]` between the nodes `left` and `right`: first its diagonal, then the rest."""
    nodes = torch.arange(hierarchy.n_nodes, device=covariance.device)
    left, right, crossing = [nodes], [nodes], []
    for block in blocks:
        members, joint = nodes[list(block.nodes)], block.covariance.to(covariance).transpose(1, 2)
        covariance = covariance.index_copy(0, members, joint.diagonal(dim1=0, dim2=1).movedim(2, 0))
        i, j = (members[:, None] != members).nonzero(as_tuple=True)
        left.append(members[i])
        right.append(members[j])
        crossing.append(joint[i, j])
    if not covariance.isfinite().all() or (covariance.diagonal(dim1=1, dim2=2) < 0).any():
        wrong = ~covariance.isfinite().flatten(1).all(1) | (covariance.diagonal(dim1=1, dim2=2) < 0).any(1)
        name = hierarchy.ids[int(wrong.nonzero()[0])]
        raise HtsdlError(f"The step covariance of node {name!r} has a NaN or a negative variance. Give a valid one.")
    # A node without error must still be able to move, where nothing else can.
    variance = covariance.detach().diagonal(dim1=1, dim2=2)
    least = torch.maximum(floored(variance, hierarchy), nugget * largest_by_owner(variance, hierarchy))
    covariance = covariance + torch.diag_embed((1 + nugget) * least - variance)
    return torch.cat(left), torch.cat(right), torch.cat([covariance, *crossing]) if crossing else covariance


def linked_rows(
    matrix: sp.csc_matrix, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sp.spmatrix]:
    """The pairs of rows (i, j) that W links, and the sparse `[pair, entry]` of A[i, left] A[j, right]."""
    counts = np.diff(matrix.indptr).astype(np.int64)
    sizes = counts[left] * counts[right]
    entry = np.repeat(np.arange(len(left)), sizes)
    across, down = np.divmod(np.arange(sizes.sum()) - (np.cumsum(sizes) - sizes)[entry], counts[right[entry]])
    a, b = matrix.indptr[left[entry]] + across, matrix.indptr[right[entry]] + down
    pairs, pair = np.unique(
        matrix.indices[a].astype(np.int64) * matrix.shape[0] + matrix.indices[b], return_inverse=True
    )
    weights = sp.csr_matrix((matrix.data[a] * matrix.data[b], (pair, entry)), shape=(len(pairs), len(left)))
    return *np.divmod(pairs, matrix.shape[0]), weights
