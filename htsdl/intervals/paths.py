"""Sample paths that add up, and in which every node has its own distribution."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from htsdl.hierarchy.hierarchy import Hierarchy


@dataclass(frozen=True)
class Paths:
    """Each bottom series takes fixed values from its distribution. Only the sample that gets each value is chosen.

    Correlated draws give the first order. Then, for `rounds` rounds, the draws move by as little as brings each
    parent's sums to its own distribution. At least `fewest` paths are arranged. `blur` is the noise that parts the
    copies of a bootstrap block, in deviations. Quantiles of sums over time come from `sums` draws, which are halved,
    down to `fewest_sums`, while they would make more than `sum_values` values.
    """

    rounds: int = 6
    fewest: int = 64
    blur: float = 0.2
    sums: int = 2048
    fewest_sums: int = 256
    sum_values: int = 2**25

    def draws_for_sums(self, cells: int) -> int:
        return int(np.clip(2 ** np.floor(np.log2(self.sum_values / cells)), self.fewest_sums, self.sums))

    def arrange(
        self, hierarchy: Hierarchy, levels: list[sp.csr_matrix], values: np.ndarray, draws: np.ndarray
    ) -> np.ndarray:
        """`[bottom, sample]`, from every node's ascending `values` and its `draws`, both `[node, sample]`.

        `levels` holds the summing matrix's rows for each level above the bottom.
        """
        n_upper = hierarchy.n_upper
        bottom, order = values[n_upper:], draws[n_upper:].astype(float)
        slope = _slopes(bottom)[:, None]
        for turn in range(self.rounds if levels else 0):
            order /= order.std(1, keepdims=True) + 1e-300
            current = in_order(bottom, order)
            for level, rows in reversed(list(zip(hierarchy.levels, levels))):
                sums, own, room = rows @ current, draws[level.nodes], rows.multiply(rows) @ slope**2
                # A parent first follows its own draws, whose errors last as long as those of its level do.
                wanted = in_order(values[level.nodes], sums - sums[:, :1] + 1e-4 * np.sqrt(room) * own if turn else own)
                move = slope * (rows.T @ ((wanted - sums) / np.where(room > 0, room, np.inf)))
                order += move
                current += slope * move
        return in_order(bottom, order)


def in_order(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The ascending `values` `[series, sample]`, placed so that they rank as the `draws` do."""
    result, places = np.empty(values.size), draws.argsort(1)
    places += np.arange(0, values.size, values.shape[1])[:, None]
    result[places] = values
    return result.reshape(values.shape)


def kept_correlation(values: np.ndarray) -> float:
    """The share of a small correlation between normal draws that is left in the ascending `values` they rank."""
    deviation = values.std(1)
    varies = deviation > 1e-12 * np.abs(values[:, 0])
    return float(np.mean((_slopes(values)[varies] / deviation[varies]) ** 2)) if varies.any() else 1.0


def _slopes(values: np.ndarray) -> np.ndarray:
    """`[series]`: how much the ascending `values` `[series, sample]` rise, on average, with a standard normal."""
    scores = ndtri((np.arange(values.shape[1]) + 0.5) / values.shape[1])
    return (values - values[:, :1]) @ scores / (scores @ scores)
