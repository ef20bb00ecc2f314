"""Training the networks on the default's errors, judging them on later dates, and applying what they earned."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from htsdl.boosting.examples import Trial
from htsdl.boosting.features import Inputs, Reader
from htsdl.boosting.network import Corrector, Shape
from htsdl.forecasting.gate import Gate, by_period_and_level
from htsdl.runtime.placement import accelerator_for
from htsdl.runtime.seeds import seeded
from htsdl.training.weights import Weights, load_weights

_CHUNK_ROWS = 2**13


@dataclass
class Correction:
    """A trained `Corrector`. Member k learned from the dates before `cuts[k]`, which are counts or in nanoseconds.

    `shares` `[2, level]` are what its move and its factor on the deviation have earned.
    """

    shape: Shape
    weights: Weights
    vocabulary: np.ndarray
    cuts: Tensor
    shares: Tensor

    def network(self) -> Corrector:
        with seeded(0):
            network = Corrector(self.shape)
        load_weights(network, self.weights)
        return network.eval().to(accelerator_for(self.cuts))

    def apply(self, reader: Reader, index: int, moment: int) -> tuple[Tensor, Tensor]:
        """The move and the factor on the deviation `[node, step]`, by the members that end by its `moment`."""
        replay, votes = reader.replay, votes_at(torch.tensor([moment]), self.cuts)
        found = torch.zeros(2, *replay.mean.shape[1:], dtype=torch.float64)
        if votes.any():
            inputs, network = reader.origin(index), self.network()
            for cells in replay.usable(index).nonzero().split(_CHUNK_ROWS):
                node, step = cells.T
                if len(node):
                    found[:, node, step] = outputs(network, inputs(node, step), votes.expand(len(node), -1)).double()
        move = replay.coherence.moves((found[0] * replay.deviation[index]).nan_to_num(0.0)) * replay.usable(index)
        shares = self.shares[:, replay.series.level, None]
        return shares[0] * move, (shares[1] * found[1]).exp()


def votes_at(origins: Tensor, cuts: Tensor) -> Tensor:
    """`[origin, member]`: even weights on the members that saw no date from that origin on."""
    unseen = (cuts <= origins[:, None]).float()
    return unseen / unseen.sum(1, keepdim=True).clamp(min=1)


@torch.no_grad()
def outputs(network: Corrector, inputs: Inputs, votes: Tensor) -> Tensor:
    """`[2, row]` on the CPU: the members' outputs, averaged by their `votes` `[row, member]`."""
    device, found = network.last.device, []
    for *parts, weights in zip(*(each.split(_CHUNK_ROWS) for each in (*inputs, votes))):
        found.append((network(Inputs(*(each.to(device) for each in parts))) * weights.to(device)).sum(2))
    return torch.cat(found, 1).cpu()


def earned(network: Corrector, trials: list[Trial], cuts: Tensor, level: Tensor, period: int, gate: Gate) -> Tensor:
    """`[2, level]`: the shares of the reconciled move and of the factor. Errors count together by `period` steps."""
    found = []
    for trial in trials:
        proposed = torch.zeros(2, *trial.usable.shape, dtype=torch.float64)
        votes = votes_at(torch.tensor([trial.origin]), cuts).expand(len(trial.inputs.signals), -1)
        proposed[:, trial.usable] = outputs(network, trial.inputs, votes).double()
        move = (trial.coherence.moves(proposed[0] * trial.deviation) / trial.deviation).where(trial.usable, 0.0)
        found.append(torch.stack([trial.error, trial.weight, move, proposed[1]]))
    error, weight, move, spread = torch.cat(found, 2)
    periods, counts = (torch.cat([trial.column for trial in trials]) - cuts.min()) // period, level.bincount()

    def share(target: Tensor, proposed: Tensor, weight: Tensor) -> Tensor:
        terms = (each * proposed * weight / counts[level, None] for each in (target, proposed))
        return gate.shares(*(by_period_and_level(each, periods, level[:, None], len(counts)) for each in terms))

    moves = share(error.clamp(-gate.cap, gate.cap), move, weight)
    missed = network.missed(error - moves[level, None] * move)
    # One Newton step on the Laplace likelihood, back from the whole factor.
    return torch.stack([moves, share(spread + missed * (-spread).exp() - 1, spread, weight > 0)])
