"""Some of the independent hierarchies of a panel, as a panel of their own."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.data.panel import Panel
from htsdl.hierarchy.hierarchy import Hierarchy


def of_owners(panel: Panel, nodes: np.ndarray) -> Panel:
    """`nodes` are all those of some owners, in ascending order, and keep it. The calendar stays the whole panel's."""
    whole = panel.hierarchy
    bottom = nodes[nodes >= whole.n_upper] - whole.n_upper
    members, keys = whole.summing_matrix[nodes], whole.nodes.take(nodes).reset_index(drop=True)
    summing = sp.csr_matrix(
        (members.data, bottom.searchsorted(members.indices), members.indptr), (len(nodes), len(bottom))
    )
    keys = keys.apply(lambda column: column.cat.remove_unused_categories())
    bounds = nodes.searchsorted([(level.start, level.stop) for level in whole.levels]).tolist()
    levels = tuple(replace(level, start=start, stop=stop) for level, (start, stop) in zip(whole.levels, bounds))

    def rows(values: Tensor) -> Tensor:
        if values.ndim == 2 and values.stride(0) == 0:
            return values[:1].expand(len(bottom), -1)
        return values[torch.from_numpy(bottom)]

    part = replace(
        panel,
        hierarchy=Hierarchy(summing, keys, levels, whole.per),
        bottom=rows(panel.bottom),
        start=rows(panel.start),
        covariates={name: replace(each, values=rows(each.values)) for name, each in panel.covariates.items()},
        metadata=None if panel.metadata is None else panel.metadata.take(bottom).reset_index(drop=True),
        holidays=panel.holidays and replace(panel.holidays, region=rows(panel.holidays.region)),
        planned=None if panel.planned is None or (rows(panel.planned) < 0).all() else rows(panel.planned),
        stopped=None if panel.stopped is None or not rows(panel.stopped).any() else rows(panel.stopped),
    )
    # Whether forecasts may fall below zero is one decision for all owners.
    vars(part)["nonnegative"] = panel.nonnegative
    return part
