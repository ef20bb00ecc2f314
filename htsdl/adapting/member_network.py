"""The adapter that end-to-end training learns: a small network from a member's window and its clusters' forecast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from htsdl.adapting.cluster_means import ClusterMeans
from htsdl.errors import HtsdlError
from htsdl.forecasting.neural.held_out import Moments, at_origins, base_forecast
from htsdl.forecasting.neural.transfer import with_network
from htsdl.forecasting.neural.windows import N_STATIC, Layout, WindowCutter, Windows
from htsdl.forecasting.protocol import BaseForecast, Forecaster, PastForecasts
from htsdl.runtime.seeds import seeded
from htsdl.runtime.settings import Runtime
from htsdl.training.weights import load_weights


class MemberNetwork(nn.Module):
    """mean = centre + spread (gate * guide + linear(own past, features) + correction), with a deviation beside it.

    The guide is how far the member's clusters are forecast to move from their recent mean, mixed by membership as in
    Eq. 7 of Han et al. and brought to the member's size. There is no recurrence, so a member costs next to nothing.
    """

    def __init__(self, layout: Layout, hidden_size: int) -> None:
        super().__init__()
        self.context = layout.context
        self.summary = nn.Linear(2 * layout.context + N_STATIC, hidden_size)
        self.each_step = nn.Linear(1 + layout.n_features, hidden_size)
        self.levels = nn.Parameter(torch.zeros(layout.n_levels, hidden_size))
        self.steps = nn.Parameter(torch.zeros(layout.horizon, hidden_size))
        self.head = nn.Sequential(nn.SiLU(), nn.Linear(hidden_size, hidden_size), nn.SiLU())
        self.output = nn.Linear(hidden_size, 3)
        self.highway = nn.Parameter(torch.zeros(layout.context, layout.horizon))
        self.feature_highway = nn.Parameter(torch.zeros(layout.n_features))
        with torch.no_grad():
            self.output.weight.zero_()
            self.output.bias.zero_()
            self.feature_highway[0] = 0.5

    def forward(self, windows: Windows, guide: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation `[window, step]` in the data's units, as `guide` is."""
        steps, spread = guide.shape[1], windows.spread[:, None]
        guide = windows.layout.inputs.limited(guide.nan_to_num(0.0) / windows.unit[:, None])
        past, features = windows.past[:, -self.context :], windows.features[:, self.context : self.context + steps]
        summary = self.summary(torch.cat([past, past - windows.features[:, : self.context, 0], windows.static], 1))
        hidden = self.each_step(torch.cat([guide[..., None], features], 2)) + self.steps[:steps]
        hidden = self.head(hidden + (summary + self.levels[windows.level])[:, None])
        gate, correction, width = self.output(hidden).float().unbind(2)
        linear = past @ self.highway[:, :steps] + features @ self.feature_highway
        mean = windows.centre[:, None] + spread * ((0.5 + gate) * guide + linear.float() + correction)
        return mean, spread * (nn.functional.softplus(width + 0.5) + windows.layout.outputs.least_scale)


def member_windows(means: ClusterMeans, layout: Layout) -> WindowCutter:
    return WindowCutter(means.nodes, layout, torch.zeros_like(means.nodes.is_mean))


def guides(means: ClusterMeans, forecasts: Tensor, origins: Sequence[int], context: int) -> Tensor:
    """`[origin, node, step]` from the clusters' `forecasts` `[origin, series, step]`, differentiably."""
    values = means.series.values
    sums, counts = (nn.functional.pad(each.cumsum(1), (1, 0)) for each in (values.nan_to_num(0.0), values.isfinite()))
    stop = torch.tensor(list(origins), dtype=torch.long, device=values.device)
    start = (stop - context).clamp(min=0)
    count = (counts[:, stop] - counts[:, start]).T[..., None]
    centre = (sums[:, stop] - sums[:, start]).T[..., None] / count.clamp(min=1)
    return means.scale[:, None] * means.spread((forecasts.nan_to_num(0.0) - centre) * (count > 0))


@dataclass
class LearnedAdapter:
    """A trained `MemberNetwork` as a stage. Its earlier forecasts come from weights that never saw their dates.

    Once it has been judged, each level moves from the `start_` forecaster's forecast by the share that it has earned.
    """

    layout: Layout
    hidden_size: int
    barycenters: bool = False
    weights_: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False)
    held_out_weights_: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False)
    start_: Forecaster | None = field(default=None, init=False, repr=False)
    shares_: dict[str, float] = field(default_factory=dict, init=False, repr=False)

    def fit(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        raise HtsdlError("This adapter is trained only end to end. Keep end_to_end set, or choose adapter=finetune.")

    def judge(self, means: ClusterMeans, forecast: BaseForecast, start: Forecaster) -> None:
        """Fit `start`, and learn how far to move from it."""
        own = start.fit(means.members, forecast.mean.shape[1], Runtime())
        with_network(own, self.alone(means, forecast), means.nodes, self.shares_, learn=True)
        self.start_ = start

    def adapt(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        learned = self.alone(means, forecast)
        if self.start_ is None:
            return learned
        own = self.start_.predict(means.members, forecast.mean.shape[1])
        return with_network(own, learned, means.nodes, self.shares_, learn=False)

    @torch.no_grad()
    def alone(self, means: ClusterMeans, forecast: BaseForecast) -> BaseForecast:
        """The network's own forecast of every node."""
        cutter, length = member_windows(means, self.layout), means.nodes.values.shape[1]

        def at(weights: dict[str, Tensor], forecasts: Tensor, origins: Sequence[int]) -> Moments:
            with seeded(0):
                network = MemberNetwork(self.layout, self.hidden_size).to(forecasts.device)
            load_weights(network, weights)
            guide, steps = guides(means, forecasts, origins, self.layout.context), forecasts.shape[2]
            return at_origins(lambda own, k, row: network(own, guide[k, row]), cutter, origins, steps, steps + 4)

        columns = range(length - forecast.residuals.shape[1], length)
        fitted = (means.series.values[:, columns.start :] - forecast.residuals).T[..., None]
        past = forecast.past or PastForecasts((), forecast.mean[None][:0])
        members = self._assemble(
            means,
            at(self.weights_, forecast.mean[None], [length]),
            at(self.held_out_weights_, fitted, columns),
            at(self.held_out_weights_, past.mean, past.origins),
            past.origins,
        )

        def choose(own: Tensor, direct: Tensor) -> Tensor:
            return torch.where(means.clustered[:, None], own, means.spread(direct))

        return BaseForecast(
            choose(members.mean, forecast.mean),
            choose(members.deviation, forecast.deviation),
            choose(members.residuals, forecast.residuals),
            members.past and PastForecasts(past.origins, choose(members.past.mean, past.mean)),
        )

    def _assemble(
        self, means: ClusterMeans, final: Moments, one_step: Moments, past: Moments, origins: Sequence[int]
    ) -> BaseForecast:
        return base_forecast(means.nodes, final, one_step, past, origins)
