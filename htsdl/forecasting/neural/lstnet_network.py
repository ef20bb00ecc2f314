"""LSTNet's layers."""

import torch
from torch import nn

from htsdl.forecasting.neural.network import Network, Output
from htsdl.forecasting.neural.windows import N_STATIC, Layout, Windows


class LSTNetNetwork(Network):
    """Convolution, GRU, recurrent skip and autoregressive highway, with a head that gives every step at once.

    The paper's channels are a fixed set of series. Here they are one series with its features, and the weights are
    shared, so that the set may change. Each step reads the skip state of its own point in the season.
    """

    def __init__(
        self, layout: Layout, channels: int, kernel_size: int, hidden_size: int, skip_size: int, dropout: float
    ) -> None:
        super().__init__(layout.horizon)
        self.context, self.kernel_size = layout.context, kernel_size
        self.skip = min(layout.season if layout.season > 1 else 2, layout.context)
        self.convolution = nn.Conv1d(1 + layout.n_features, channels, kernel_size)
        self.recurrent = nn.GRU(channels, hidden_size, batch_first=True)
        self.recurrent_skip = nn.GRU(channels, skip_size, batch_first=True)
        self.dropout = nn.Dropout(dropout)
        self.summary = nn.Linear(hidden_size + self.skip * skip_size + N_STATIC, hidden_size)
        self.each_step = nn.Linear(skip_size + layout.n_features, hidden_size)
        self.levels = nn.Parameter(torch.zeros(layout.n_levels, hidden_size))
        self.steps = nn.Parameter(torch.zeros(layout.horizon, hidden_size))
        self.head = nn.Sequential(nn.SiLU(), nn.Linear(hidden_size, hidden_size), nn.SiLU(), nn.Linear(hidden_size, 4))
        self.highway = nn.Linear(layout.context, layout.horizon, bias=False)
        self.feature_highway = nn.Linear(layout.n_features, 1, bias=False)
        with torch.no_grad():
            self.highway.weight.zero_()
            self.highway.weight[:, -1] = 0.3
            self.feature_highway.weight.zero_()
            self.feature_highway.weight[0, 0] = 0.5

    def forward(self, windows: Windows) -> Output:
        past, future = windows.past[:, -self.context :], windows.features[:, self.context :]
        inputs = torch.cat([past[..., None], windows.features[:, : self.context]], 2).mT
        patterns = self.dropout(self.convolution(nn.functional.pad(inputs, (self.kernel_size - 1, 0))).relu()).mT
        state = self.recurrent(patterns)[1][0]
        laps = patterns[:, self.context % self.skip :].unflatten(1, (-1, self.skip)).transpose(1, 2)
        skipped = self.recurrent_skip(laps.flatten(0, 1))[1][0].unflatten(0, (-1, self.skip))
        summary = self.summary(torch.cat([self.dropout(torch.cat([state, skipped.flatten(1)], 1)), windows.static], 1))
        phase = torch.arange(future.shape[1], device=future.device) % self.skip
        hidden = self.each_step(torch.cat([skipped[:, phase], future], 2)) + self.steps
        freedom, location, scale, skew = self.head(hidden + (summary + self.levels[windows.level])[:, None]).unbind(2)
        location = location + self.highway(past) + self.feature_highway(future)[..., 0]
        return Output.of(torch.stack([freedom, location, scale, skew], 2), windows)
