"""Exact optimal transport for very many small problems at once."""

import numpy as np
from numba import njit

_EMPTY = 1e-13


@njit(cache=True, nogil=True)
def solve_pairs(
    masses: np.ndarray, cost: np.ndarray, rows: np.ndarray, centres: np.ndarray, plans: np.ndarray
) -> np.ndarray:
    """`[pair]`: the cost of moving `masses[rows]` `[pair, source]` to equal atoms at `cost[centres]`.

    `cost` is `[centre, source, atom]`. `plans` is either empty or zeros `[pair, source, atom]`, which are filled in.
    """
    n_pairs, n_sources, n_atoms = len(rows), cost.shape[1], cost.shape[2]
    values = np.empty(n_pairs)
    flow = np.empty((n_sources, n_atoms))
    reals = np.empty((3, n_atoms))
    wholes = np.empty((4, max(n_sources, n_atoms)), np.int64)
    for pair in range(n_pairs):
        values[pair], used = _solve(masses[rows[pair]], cost[centres[pair]], flow, reals, wholes)
        if len(plans):
            for i in range(used):
                for j in range(n_atoms):
                    plans[pair, wholes[0, i], j] = flow[i, j]
    return values


@njit(cache=True)
def _solve(
    mass: np.ndarray, cost: np.ndarray, flow: np.ndarray, reals: np.ndarray, wholes: np.ndarray
) -> tuple[float, int]:
    """Successive shortest paths (Ahuja, Magnanti and Orlin, Network Flows, section 9.7), one source at a time.

    Flow runs only where cost less the atom's price is least in its row, so Dijkstra's search sees no negative edge.
    """
    n_atoms = cost.shape[1]
    room, price, distance = reals[0], reals[1], reals[2]
    source, via, entry, settled = wholes[0], wholes[1], wholes[2], wholes[3]
    for j in range(n_atoms):
        room[j], price[j] = 1.0 / n_atoms, 0.0
    used = 0
    for s in range(len(mass)):
        supply = mass[s]
        if supply <= _EMPTY:
            continue
        root = used
        source[root] = s
        used += 1
        for j in range(n_atoms):
            flow[root, j] = 0.0
        while supply > _EMPTY:
            for i in range(root):
                entry[i] = -1
            for j in range(n_atoms):
                distance[j], via[j], settled[j] = cost[s, j] - price[j], root, 0
            while True:
                end = -1
                for j in range(n_atoms):
                    if not settled[j] and (end < 0 or distance[j] < distance[end]):
                        end = j
                if end < 0 or room[end] > 0.0:
                    break
                settled[end] = 1
                for i in range(root):
                    if entry[i] < 0 and flow[i, end] > 0.0:
                        entry[i] = end
                        base = distance[end] - cost[source[i], end] + price[end]
                        for j in range(n_atoms):
                            through = base + cost[source[i], j] - price[j]
                            if not settled[j] and through < distance[j]:
                                distance[j], via[j] = through, i
            if end < 0:
                break
            amount, i = min(supply, room[end]), via[end]
            while i != root:
                amount = min(amount, flow[i, entry[i]])
                i = via[entry[i]]
            j = end
            while via[j] != root:
                i = via[j]
                flow[i, j] += amount
                j = entry[i]
                flow[i, j] = flow[i, j] - amount if flow[i, j] - amount > _EMPTY else 0.0
            flow[root, j] += amount
            supply -= amount
            room[end] = room[end] - amount if room[end] - amount > _EMPTY else 0.0
            for j in range(n_atoms):
                if settled[j]:
                    price[j] += distance[j] - distance[end]
    total = 0.0
    for i in range(used):
        for j in range(n_atoms):
            total += flow[i, j] * cost[source[i], j]
    return total, used
