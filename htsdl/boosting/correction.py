"""Training the networks on the default's errors, judging them on later dates, and applying what they earned."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from htsdl.boosting.examples import Trial
from htsdl.boosting.features import Inputs, Reader
from htsdl.boosting.network import Corrector, Shape
from htsdl.forecasting.gate import Gate, by_period_and_level, period_for
from htsdl.runtime.placement import accelerator_for
from htsdl.runtime.seeds import seeded
from htsdl.training.weights import Weights, load_weights

_CHUNK_ROWS = 2**13
_CACHED_ROWS = 2**10


@dataclass
class Correction:
    """A trained `Corrector`. Member k learned from the dates before `cuts[k]`, which are counts or in nanoseconds.

    `shares` `[3, level]` are what its two moves and its factor on the deviation have earned.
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
        found = torch.zeros(3, *replay.mean.shape[1:], dtype=torch.float64)
        if votes.any():
            inputs, network = reader.origin(index), self.network()
            for cells in replay.usable(index).nonzero().split(_CHUNK_ROWS):
                node, step = cells.T
                if len(node):
                    found[:, node, step] = outputs(network, inputs(node, step), votes.expand(len(node), -1)).double()
        moves = [replay.coherence.moves((each * replay.deviation[index]).nan_to_num(0.0)) for each in found[:2]]
        shares = self.shares[:, replay.series.level, None]
        spread = shares[2] * found[2]
        # Reconciliation weighs the nodes by their first step's deviations, and no gate has judged other weights.
        spread[:, 0] = spread[:, 0].mean()
        return (shares[:2] * torch.stack(moves)).sum(0) * replay.usable(index), spread.exp()


def votes_at(origins: Tensor, cuts: Tensor) -> Tensor:
    """`[origin, member]`: weights on the members that saw no date from that origin on, each twice the one before."""
    unseen = (cuts <= origins[:, None]) * 2.0 ** torch.arange(len(cuts))
    return unseen / unseen.sum(1, keepdim=True).clamp(min=1)


@torch.no_grad()
def outputs(network: Corrector, inputs: Inputs, votes: Tensor) -> Tensor:
    """`[3, row]` on the CPU: the members' outputs, averaged by their `votes` `[row, member]`."""
    device, found = network.last.device, []
    size = _CACHED_ROWS if device.type == "cpu" else _CHUNK_ROWS
    for *parts, weights in zip(*(each.split(size) for each in (*inputs, votes))):
        found.append((network(Inputs(*(each.to(device) for each in parts))) * weights.to(device)).sum(2))
    return torch.cat(found, 1).cpu()


@dataclass(frozen=True)
class Gates:
    """The `careful` move is judged first, and then how much further toward the `bold` one to go.

    The careful move has been shrunk already and usually helps, so fair evidence earns it a share. The bold one
    has to prove itself, over at least four whole horizons. Reconciliation can move a node that hardly errs by very many
    of its deviations, so a move counts up to `largest_move` of them, and the careful one up to half that.
    """

    careful: Gate = field(default_factory=partial(Gate, doubt=0.5, pooled=0.7, expected=0.5, leeway=0.35))
    bold: Gate = field(default_factory=partial(Gate, doubt=1.5, pooled=0.7))
    spread: Gate = field(default_factory=partial(Gate, doubt=0.5, pooled=0.5, expected=0.5, leeway=0.35))
    largest_move: float = 6.0

    def earned(self, network: Corrector, trials: list[Trial], cuts: Tensor, level: Tensor, horizon: int) -> Tensor:
        """`[3, level]`: the shares of the two moves and of the factor."""
        period = period_for(horizon, int(cuts.max() - cuts.min()))
        error, weight, careful, bold, spread = torch.cat([_tried(network, trial, cuts) for trial in trials], 2)
        periods, counts = (torch.cat([trial.column for trial in trials]) - cuts.min()) // period, level.bincount()

        def share(gate: Gate, target: Tensor, proposed: Tensor, weight: Tensor) -> Tensor:
            target = target.clamp(-gate.cap, gate.cap)
            terms = (each * proposed * weight / counts[level, None] for each in (target, proposed))
            explained, energy = (by_period_and_level(each, periods, level[:, None], len(counts)) for each in terms)
            return gate.shares(explained, energy, horizon / period)

        careful = careful.clamp(-self.largest_move / 2, self.largest_move / 2)
        first = share(self.careful, error, careful, weight)
        error, further = (each - first[level, None] * careful for each in (error, bold))
        further = further.clamp(-self.largest_move, self.largest_move)
        second = share(self.bold, error, further, weight) * (period == horizon)
        missed = network.missed(error - second[level, None] * further)
        # One Newton step on the Laplace likelihood, back from the whole factor.
        factor = share(self.spread, spread + missed * (-spread).exp() - 1, spread, weight > 0)
        return torch.stack([first * (1 - second), second, factor])


def _tried(network: Corrector, trial: Trial, cuts: Tensor) -> Tensor:
    """`[5, node, step]`: the errors, their weights, the two moves as reconciled, and the factor's logarithm."""
    proposed = torch.zeros(3, *trial.usable.shape, dtype=torch.float64)
    votes = votes_at(torch.tensor([trial.origin]), cuts).expand(len(trial.inputs.signals), -1)
    proposed[:, trial.usable] = outputs(network, trial.inputs, votes).double()
    moves = (trial.coherence.moves(each * trial.deviation) / trial.deviation for each in proposed[:2])
    return torch.stack([trial.error, trial.weight, *(each.where(trial.usable, 0.0) for each in moves), proposed[2]])
