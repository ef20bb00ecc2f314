"""Forecasts that lie far outside what their nodes have done lately."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.data.notes import quote
from htsdl.data.panel import Panel, excerpt
from htsdl.pipeline.explaining.explanation import BASELINE, RECONCILIATION, Explanation
from htsdl.pipeline.explaining.wording import number, steps

_FACTOR, _DEVIATIONS = 1.5, 2.0
_CHUNK_CELLS = 2**19
_CAUSES = {
    BASELINE: "It carries on the level and trend that the model found.",
    RECONCILIATION: "It was moved there to add up with other nodes, or by an override.",
    "season": "The model puts it down to the season.",
    "holidays": "The model puts it down to holidays.",
    "network": "It was moved there by the network.",
}


def unusual_forecasts(
    panel: Panel, explanation: Explanation, year: int, closed: Tensor | None
) -> Iterator[tuple[int, str, float]]:
    """Each node whose mean over the horizon lies beyond any such stretch of the last `year`, its detail, and how far.

    It must be half as much again as the highest, or two thirds of the lowest or less, and further from it than noise
    or one sale accounts for. Being `closed` `[node, step]` is reason enough for a low forecast.
    """
    horizon = explanation.mean.shape[1]
    if not (width := min(horizon, panel.length // 2)):
        return
    history, mean = excerpt(panel, columns=slice(-(year + horizon), None)), explanation.mean.mean(1)
    chunks = history.split(max(1, _CHUNK_CELLS // history.shape[1]))
    low, high, noise, sale = torch.cat([_usual(chunk, width) for chunk in chunks], 1).to(mean)
    # A node that has sold nothing is measured by the sales of the others.
    recent = panel.bottom[:, -year:].nan_to_num(0.0)
    sale = sale.where(sale.isfinite(), recent.abs().sum() / recent.count_nonzero())
    slack = torch.maximum(_DEVIATIONS * noise / width**0.5, sale / width)
    above = mean - high > torch.maximum((_FACTOR - 1) * high.abs(), slack)
    below = low - mean > torch.maximum((1 - 1 / _FACTOR) * low.abs(), slack)
    if closed is not None:
        below &= ~closed.any(1)
    if not len(nodes := (above | below).nonzero()[:, 0]):
        return

    bound = high.where(above, low)[nodes]
    names, parts = zip(*((name, part[nodes].mean(1)) for name, part in explanation.parts()))
    # The baseline is to blame only for as much as it lies beyond the bound itself.
    pushes = torch.stack([parts[0] - bound, *parts[1:]]) * (mean[nodes] - bound).sign()
    causes = np.array([_CAUSES.get(name, f"The model puts it down to {quote(name)}.") for name in names], dtype=object)
    unit, stretch = steps(1, panel.calendar).removeprefix("1 "), steps(width, panel.calendar).removeprefix("1 ")
    reach = steps(history.shape[1], panel.calendar)
    found = nodes.tolist(), mean[nodes].tolist(), bound.tolist(), causes[pushes.argmax(0).numpy(force=True)]
    for node, own, extreme, cause in zip(*found):
        past = f"no {stretch} in the last {reach} averaged {'more' if own > extreme else 'less'} than {number(extreme)}"
        yield node, f"The forecast is {number(own)} per {unit}, but {past}. {cause}", own - extreme


def _usual(values: Tensor, width: int) -> Tensor:
    """`[4, node]`: the lowest and highest mean over `width` steps, the noise of one step, and the size of a sale.

    The first two are NaN for a node with too few values to tell.
    """
    seen, filled = values.isfinite(), values.nan_to_num(0.0)
    sums, counts = (each[:, width:] - each[:, :-width] for each in (pad(x.cumsum(1), (1, 0)) for x in (filled, seen)))
    means, thin = sums / counts, 2 * counts <= width
    ends = torch.stack([means.masked_fill(thin, torch.inf).amin(1), means.masked_fill(thin, -torch.inf).amax(1)])
    ends = ends.where(ends.isfinite() & (seen.sum(1) >= 2 * width), torch.nan)
    # Absolute changes, scaled to a normal's deviation, are less swayed by one spike than squares.
    noise = values.diff(dim=1).abs().nanmean(1).nan_to_num(0.0) * torch.pi**0.5 / 2
    # Only a series with idle steps comes in single sales.
    sale = filled.abs().sum(1) / (filled != 0).sum(1) * (values == 0).any(1)
    return torch.cat([ends, torch.stack([noise, sale])])
