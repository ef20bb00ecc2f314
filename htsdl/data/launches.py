"""How much of each parent is owed to series that have only just begun."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.data.panel import Panel


def launched_shares(panel: Panel, width: int) -> Tensor:
    """`[node, time]`: the share of a node's size over the next `width` dates that comes from series begun on that date.

    It is zero where the whole node begins, since nothing came before.
    """
    shares, dates = torch.zeros_like(panel.values), panel.start.unique()
    dates = dates[(dates > 0) & (dates < panel.length)]
    if len(dates):
        bottom, stop = panel.bottom.detach(), (dates + width).clamp(max=panel.length)
        sums, counts = (pad(each.cumsum(1), (1, 0)) for each in (bottom.abs().nan_to_num(0.0), bottom.isfinite()))
        size = (sums[:, stop] - sums[:, dates]) / (counts[:, stop] - counts[:, dates]).clamp(min=1)
        start = panel.start[:, None]
        new, old = (panel.hierarchy.aggregate(size * which) for which in (start == dates, start < dates))
        shares[:, dates] = torch.where(old > 1e-6 * new, new / (new + old), 0.0)
    return shares
