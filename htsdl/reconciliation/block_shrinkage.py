"""MinT with a covariance that is shrunk toward a block-diagonal target, one block for each level."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.blocks import Blocks
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.options import check_share
from htsdl.reconciliation.linalg.covariance import (
    LEAST_SHRINKAGE,
    Covariance,
    completed,
    drop_chance_correlations,
    pair_sums,
    standardise,
)
from htsdl.reconciliation.minimum_trace import ShrunkMinT
from htsdl.reconciliation.protocol import Evidence

_MOST_ENTRIES = 2**27


@dataclass
class BlockMinT(ShrunkMinT):
    """`W = intensity T + (1 - intensity) V`, where the target `T` is the sample covariance `V` within each level.

    In a temporal hierarchy a level is a span, whose consecutive errors are strongly correlated, as in the paper on
    sparse and smooth adjustments. A block is singular unless it has more residuals than nodes, so correlations within
    levels are shrunk too, by `within`, which is at most `intensity`. Zero gives the paper's target. Both are estimated
    unless given, by the formula of Schäfer and Strimmer over the pairs that they apply to.

    Args:
        within: How far correlations inside a level are shrunk, from 0 to `intensity`. None estimates it.
    """

    within: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.within is not None:
            check_share("reconciler.within", self.within)

    def covariance(self, hierarchy: Hierarchy, evidence: Evidence) -> Covariance:
        if evidence.covariance is not None:
            return super().covariance(hierarchy, evidence)
        unit, variance, observed = standardise(self.residuals(evidence), self.centre)
        variance = completed(variance, hierarchy, evidence.deviation)
        drop_chance_correlations(unit, variance, observed, hierarchy, self.least_correlated_)
        owner, n_levels = hierarchy.owner, len(hierarchy.levels)
        block = owner * n_levels + hierarchy.level_of
        if (entries := int(np.square(np.bincount(block)).sum())) > _MOST_ENTRIES:
            raise HtsdlError(f"A covariance with a full block for each level has {entries:,} entries. Use mint_shrink.")
        whole = _sums_by_group(unit, owner, int(owner.max()) + 1)
        inside = _sums_by_group(unit, block, whole.shape[1] * n_levels).unflatten(1, (-1, n_levels)).sum(2)
        index = torch.from_numpy(owner).to(unit.device)
        count = (unit.new_zeros(whole.shape[1], unit.shape[1]).index_add(0, index, observed.double()) > 0).sum(1)
        between = _intensity(whole - inside, count, self.intensity)
        within = torch.minimum(_intensity(inside, count, self.within), between)
        between, within = (each[index].where(unit.any(1), 1.0) for each in (between, within))
        target = _block_products(unit * ((between - within) * variance).sqrt()[:, None], block)
        return Covariance(within * variance, unit * ((1 - between) * variance).sqrt()[:, None], target)


def _sums_by_group(unit: Tensor, group: np.ndarray, n_groups: int) -> Tensor:
    """`[2, group]`: the `pair_sums` of each group's rows."""
    blocks, sums = Blocks(group, np.bincount(group, minlength=n_groups), unit.device), unit.new_zeros(2, n_groups)
    for groups, z in zip(blocks.owners, blocks.pack(unit)):
        sums[:, groups] = torch.stack(pair_sums(z))
    return sums


def _intensity(sums: Tensor, count: Tensor, given: float | None) -> Tensor:
    correlation, products = sums
    if given is not None:
        return torch.full_like(correlation, max(given, LEAST_SHRINKAGE))
    ratio = (count * products - correlation) / ((count - 1) * correlation)
    return ratio.clamp(LEAST_SHRINKAGE, 1).where((count > 2) & (correlation > 1e-9), 1.0)


def _block_products(rows: Tensor, group: np.ndarray) -> sp.csr_matrix:
    """`rows rows'` between the rows of one group, and zero elsewhere."""
    blocks, entries = Blocks(group, np.bincount(group), rows.device), []
    numbers = torch.arange(1, len(rows) + 1, device=rows.device)[:, None]
    for z, number in zip(blocks.pack(rows), blocks.pack(numbers)):
        products, row, column = torch.broadcast_tensors(z @ z.mT, number - 1, number.mT - 1)
        entries.append([each[products != 0].cpu().numpy() for each in (products, row, column)])
    values, *places = (np.concatenate(each) for each in zip(*entries))
    return sp.csr_matrix((values, tuple(places)), shape=(len(rows), len(rows)))
