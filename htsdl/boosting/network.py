"""Several small networks as one batched model. Each has seen only the dates before its own cut."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, huber_loss, relu

from htsdl.boosting.features import Inputs
from htsdl.intervals.calibration import NORMAL_SIZE


class Rows(NamedTuple):
    """`inputs` with the default's `error` `[row]` in its deviations, and the members' `votes` `[row, member]`.

    In training, a member with a vote learns from the row. In validation, the votes average those that have not.
    """

    inputs: Inputs
    error: Tensor
    votes: Tensor


@dataclass(frozen=True)
class Shape:
    """The widths of the inputs and of the layers, and the numbers of names and of members.

    The gains' constants count `constant_gain` times, and what the hidden layers add to them `hidden_gain` times, so
    that a linear rule is learned first. The linear rule makes up `linear_share` of the careful move.
    """

    signals: int
    context: int
    names: int
    members: int
    hidden: int
    embedding: int = 4
    constant_gain: float = 2.0
    hidden_gain: float = 0.3
    linear_share: float = 0.5


class Corrector(nn.Module):
    """Two moves, each a sum of gain * signal, and the logarithm of a factor on the deviation.

    A member is a linear rule and two networks. Their gains and the factor come from the context, the names and the
    signals' sizes. The signs are hidden, since they would let a network tell the dates apart and learn each one's shock
    by heart. The last layer starts at zero, which is the default's forecast, and no weight is shared.

    All series share a date's shock, so a history holds far less evidence than rows. The careful move therefore averages
    the linear rule and a network that pays `penalty` for its squared gains. The bold move is the other network's, which
    pays nothing and so can learn a strong effect in full.

    Moves are trained on the squared error up to `huber` deviations, and the factor on a Laplace likelihood.
    """

    linear: Tensor

    def __init__(self, shape: Shape, penalty: float = 0.0, huber: float = 3.0) -> None:
        super().__init__()
        self.shape, self.penalty, self.huber = shape, penalty, huber
        networks, hidden = 2 * shape.members, shape.hidden
        self.names = nn.Parameter(torch.zeros(shape.names + 1, networks * shape.embedding))
        self.first = nn.Linear(shape.signals + shape.context, networks * hidden)
        self.named = nn.Parameter(shape.hidden_gain * torch.randn(networks, shape.embedding, hidden))
        self.second = nn.Parameter(torch.randn(networks, hidden, hidden) / hidden**0.5)
        self.second_bias = nn.Parameter(torch.zeros(networks, 1, hidden))
        self.last = nn.Parameter(torch.zeros(networks, hidden, shape.signals + 1))
        self.last_bias = nn.Parameter(torch.zeros(networks, 1, shape.signals + 1))
        self.register_buffer("linear", torch.zeros(shape.signals, shape.members))

    @torch.no_grad()
    def solve(self, rows: Rows, weight: Tensor) -> None:
        """Set each member's linear rule by ridge regression on its own rows, of that `weight` `[row]`.

        A gain's penalty grows with its signal's mean square, so that small signals are shrunk no more than large ones.
        """
        signals, weight = rows.inputs.signals, weight * (self.huber / rows.error.abs()).clamp(max=1)
        for member, votes in enumerate(rows.votes.T):
            weighted = (signals * (weight * votes / (weight @ votes))[:, None]).T
            gram, moment = (weighted @ signals).double(), (weighted @ rows.error).double()
            ridge = self.penalty * (gram.diag() / gram.diag().mean().clamp(min=1e-12) + 0.02) + 1e-6
            self.linear[:, member] = torch.linalg.solve(gram + ridge.diag(), moment)

    def forward(self, inputs: Inputs) -> Tensor:
        """`[3, row, member]`: the careful and the bold move in deviations, and the logarithm of the factor."""
        _, (careful, bold), spread = self._networks(inputs)
        careful = careful.lerp((inputs.signals @ self.linear).float(), self.shape.linear_share)
        return torch.stack([careful, bold, spread.mean(0)])

    def loss(self, rows: Rows) -> dict[str, Tensor]:
        error, penalty = rows.error[:, None], torch.zeros_like(rows.error)
        if self.training:
            gains, move, spread = self._networks(rows.inputs)
            weight = rows.votes / (2 * self.shape.members)
            penalty = self.penalty * (gains[: self.shape.members].square().sum(2).T * weight).sum(1)
        else:
            move, _, spread = (self(rows.inputs) * rows.votes).sum(2)[:, None, :, None]
            weight = torch.ones_like(error)
        squared = 2 * huber_loss(move, error.expand_as(move), reduction="none", delta=self.huber)
        laplace = self.missed(error - move[:1].detach()) * (-spread).exp() + spread
        return {"loss": ((squared + laplace) * weight).sum((0, 2)) + penalty}

    def missed(self, error: Tensor) -> Tensor:
        """The size of an `error` in deviations, scaled so that a standard normal's averages one."""
        return error.abs().clamp(max=2 * self.huber) / NORMAL_SIZE

    def _networks(self, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        """The gains `[network, row, signal]`, and the moves and the factors' logarithms `[2, row, member]`."""
        signals, shape = inputs.signals, self.shape
        first = self.first(torch.cat([signals.abs() / 2, inputs.context], 1))
        names = embedding(inputs.names, self.names, padding_idx=0).sum(1).to(first.dtype)
        first, names = (each.unflatten(1, (2 * shape.members, -1)).transpose(0, 1) for each in (first, names))
        hidden = relu(torch.baddbmm(self.second_bias, relu(torch.baddbmm(first, names, self.named)), self.second))
        last = torch.baddbmm(self.last_bias, hidden, self.last, beta=shape.constant_gain, alpha=shape.hidden_gain)
        spread, gains = last.float().split([1, shape.signals], 2)
        gains = gains / shape.signals**0.5
        move, spread = (each.unflatten(0, (2, -1)).mT for each in ((gains * signals).sum(2), spread[..., 0]))
        return gains, move, 2 * (spread / 2).tanh()
