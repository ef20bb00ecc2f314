"""The simulated hierarchies of Han et al., whose clusters are known."""

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter

from htsdl.data.calendar import Calendar
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.hierarchy.formula import parse_structure
from htsdl.hierarchy.hierarchy import Hierarchy

BRANCHES = {2: {"series": 4}, 4: {"branch": 2, "twig": 2, "series": 2}}
SPACING = 0.35
_BURN_IN = 50


def simulate_arma(
    levels: int = 2,
    clusters: int = 4,
    members: int = 30,
    lengths: tuple[int, int] = (80, 300),
    spacing: float = SPACING,
    seed: int = 0,
) -> Panel:
    """`clusters` times `members` hierarchies that end together, each of a length drawn evenly from `lengths`.

        x[t] = 0.75 x[t-1] - 0.25 x[t-2] + 0.65 e[t-1] + 0.35 e[t-2] + e[t] + c

    Every bottom series follows this with its own standard normal noise, and c is `spacing` times its hierarchy's
    cluster, which the metadata column `label` holds. With two `levels` a total has four children; with four, every
    node has two. The paper gives neither its offsets nor its four-level tree: the default spacing is the one at which
    level-wise clustering of the bottom scores about as it does there.

    Section 4.1 of Efficient Forecasting of Large Scale Hierarchical Time Series via Multilevel Clustering.

    Args:
        levels: 2 or 4.
        clusters: The number of planted clusters.
        members: Hierarchies in each.
        lengths: The shortest and the longest history, in steps.
        spacing: The step in c from one cluster to the next, in deviations of the noise.
        seed: Seeds every random choice.
    """
    if levels not in BRANCHES:
        raise HtsdlError(f"The simulation has 2 or 4 levels, not {levels!r}.")
    if min(clusters, members, lengths[0]) < 1 or lengths[0] > lengths[1]:
        raise HtsdlError(
            f"Cannot simulate {clusters} clusters of {members} members with lengths {lengths}. "
            "Give positive counts, and the shortest length first."
        )
    rng, branches, count = np.random.default_rng(seed), BRANCHES[levels], clusters * members
    ranges = [range(size) for size in (count, *branches.values())]
    keys = pd.MultiIndex.from_product(ranges, names=["hierarchy", *branches]).to_frame(index=False)
    owner = keys["hierarchy"].to_numpy()
    label = owner // members
    noise = lfilter([1, 0.65, 0.35], [1], rng.standard_normal((len(keys), _BURN_IN + lengths[1])))
    values = lfilter([1], [1, -0.75, 0.25], noise + spacing * label[:, None])[:, _BURN_IN:].copy()
    start = lengths[1] - rng.integers(lengths[0], lengths[1], count, endpoint=True)[owner]
    values[np.arange(lengths[1]) < start[:, None]] = np.nan
    hierarchy = Hierarchy.from_keys(keys, parse_structure("/".join(branches)), per="hierarchy")
    metadata = pd.DataFrame({"label": label})
    return Panel(hierarchy, Calendar(0, 1), torch.from_numpy(values), torch.from_numpy(start), metadata=metadata)
