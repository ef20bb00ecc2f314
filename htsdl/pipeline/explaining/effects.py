"""What each driver does to each node."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.forecasting.account import Account
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.pipeline.node_columns import node_table


def effects_table(hierarchy: Hierarchy, account: Account | None) -> pd.DataFrame:
    """A row for each node and each response that applies to any of its series. A parent weighs those by size."""
    responses, effects = account.responses if account else (), np.zeros((hierarchy.n_nodes, 0))
    if account and responses:
        own, weight = weighted_effects(account)
        upper = (hierarchy.aggregate(weight * own.nan_to_num(0.0)) / hierarchy.aggregate(weight))[: hierarchy.n_upper]
        effects = torch.cat([upper, own]).numpy(force=True)
    node, response = np.nonzero(~np.isnan(effects))
    names = np.array([(each.driver, each.value, each.kind) for each in responses], dtype=object).reshape(-1, 3)
    columns = dict(zip(("driver", "value", "kind"), names[response].T))
    return node_table(hierarchy, node, columns | {"effect": effects[node, response]})


def weighted_effects(account: Account) -> tuple[Tensor, Tensor]:
    """The effects `[bottom, response]`, NaN where one does not apply, and their weights, which are zero there."""
    effects = torch.stack([each.effect.detach().double() for each in account.responses], 1)
    size = account.size.detach().double().abs().nan_to_num(0.0)
    # Series that sell nothing count alike where no sibling does either.
    size = (size / size.max()).nan_to_num(1.0).clamp(min=1e-30)
    return effects.where(effects.isfinite(), torch.nan), size[:, None] * effects.isfinite()
