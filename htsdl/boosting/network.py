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

    The gates' constants count `constant_gain` times, and what the hidden layers add to them `hidden_gain` times, so
    that a linear rule is learned first.
    """

    signals: int
    context: int
    names: int
    members: int
    hidden: int
    embedding: int = 4
    constant_gain: float = 2.0
    hidden_gain: float = 0.3


class Corrector(nn.Module):
    """move = sum of gate * signal, and the logarithm of a factor on the deviation.

    The gates and the factor come from the context, the names and the signals' sizes. Their signs are hidden, since they
    would let a network tell the dates apart and learn each one's shock by heart. The last layer starts at zero, which
    is the default's forecast, and the members share no weight.

    The move is trained on the squared error up to `huber` deviations, and the factor on a Laplace likelihood.
    """

    def __init__(self, shape: Shape, huber: float = 3.0) -> None:
        super().__init__()
        self.shape, self.huber = shape, huber
        members, hidden = shape.members, shape.hidden
        self.names = nn.Parameter(torch.zeros(shape.names + 1, members * shape.embedding))
        self.first = nn.Linear(shape.signals + shape.context, members * hidden)
        self.named = nn.Parameter(shape.hidden_gain * torch.randn(members, shape.embedding, hidden))
        self.second = nn.Parameter(torch.randn(members, hidden, hidden) / hidden**0.5)
        self.second_bias = nn.Parameter(torch.zeros(members, 1, hidden))
        self.last = nn.Parameter(torch.zeros(members, hidden, shape.signals + 1))
        self.last_bias = nn.Parameter(torch.zeros(members, 1, shape.signals + 1))

    def forward(self, inputs: Inputs) -> Tensor:
        """`[2, row, member]`: the move in deviations, and the logarithm of the factor."""
        signals, shape = inputs.signals, self.shape
        first = self.first(torch.cat([signals.abs() / 2, inputs.context], 1))
        names = embedding(inputs.names, self.names, padding_idx=0).sum(1).to(first.dtype)
        first, names = (each.unflatten(1, (shape.members, -1)).transpose(0, 1) for each in (first, names))
        hidden = relu(torch.baddbmm(self.second_bias, relu(torch.baddbmm(first, names, self.named)), self.second))
        last = torch.baddbmm(
            self.last_bias, hidden, self.last, beta=shape.constant_gain, alpha=shape.hidden_gain
        ).float()
        move = (last[..., 1:] * signals).sum(2) / shape.signals**0.5
        return torch.stack([move.T, 2 * (last[..., 0].T / 2).tanh()])

    def loss(self, rows: Rows) -> dict[str, Tensor]:
        outputs, error, weight = self(rows.inputs), rows.error[:, None], rows.votes / self.shape.members
        if not self.training:
            outputs, weight = (outputs * rows.votes).sum(2, keepdim=True), torch.ones_like(error)
        move, spread = outputs
        squared = 2 * (huber_loss(move, error.expand_as(move), reduction="none", delta=self.huber) * weight).sum(1)
        laplace = ((self.missed(error - move.detach()) * (-spread).exp() + spread) * weight).sum(1)
        return {"loss": squared + laplace, "squared_error": squared, "spread": laplace}

    def missed(self, error: Tensor) -> Tensor:
        """The size of an `error` in deviations, scaled so that a standard normal's averages one."""
        return error.abs().clamp(max=2 * self.huber) / NORMAL_SIZE
