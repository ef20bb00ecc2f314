"""Series that have only future rows, forecast from their siblings."""

from typing import NamedTuple

import torch
from torch import Tensor

from htsdl.forecasting.blend.family import Family, group_sums


class Borrowed(NamedTuple):
    """For the planned series: `level` and `season` `[series, step]`, and the relative `deviation` `[series, 1]`."""

    level: Tensor
    season: Tensor
    deviation: Tensor


def from_siblings(planned: Tensor, level: Tensor, season: Tensor, living: Tensor, family: Family) -> Borrowed:
    """What the `living` bottom series forecast, `level` and `season` `[bottom, step]`, for the rows `planned`.

    The level is the siblings' mean, or where there are none that of ever more distant kin. On a crossed structure each
    side scales it by how it compares with the panel. How far the siblings differ is the deviation.
    """
    known = torch.cat([level, season, level[:, :1].square(), torch.ones_like(level[:, :1])], 1) * living[:, None]

    def means(labels: Tensor, fallback: Tensor) -> Tensor:
        sums = group_sums(known, labels)[labels[planned]]
        return torch.where(sums[:, -1:] > 0, sums / sums[:, -1:].clamp(min=1), fallback)

    panel = known.sum(0, keepdim=True) / living.sum().clamp(min=1)
    found = panel.expand(len(planned), -1)
    for labels in (*family.kin, *family.siblings[:1]):
        found = means(labels, found)
    steps = level.shape[1]
    own, square = found[:, :steps], found[:, -2:-1]
    deviation = (square / own[:, :1].square().clamp(min=1e-300) - 1).clamp(0.25, 4).sqrt()
    for labels in family.siblings[1:]:
        own = own * (means(labels, panel)[:, :1] / panel[:, :1]).nan_to_num(1.0, 1.0, 1.0)
    return Borrowed(own, found[:, steps : 2 * steps], deviation)
