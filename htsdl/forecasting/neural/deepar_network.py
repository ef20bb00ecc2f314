"""GluonTS's DeepAR network, with an unroll that gradients pass through."""

from dataclasses import replace

import torch
from gluonts.torch.model.deepar import DeepARModel
from torch import Tensor
from torch.nn.functional import linear, pad, softplus

from htsdl.forecasting.neural.network import LOG_REACH, Network, Output, count_units
from htsdl.forecasting.neural.windows import N_STATIC, Layout, Windows


class DeepARNetwork(Network):
    """Windows arrive standardised, so GluonTS's own scaler is off.

    A linear path from the inputs to the location learns the plain autoregression long before the LSTM would.
    """

    def __init__(self, layout: Layout, lags: list[int], hidden_size: int, layers: int, dropout: float) -> None:
        super().__init__(layout.horizon)
        self.model = DeepARModel(
            freq="",
            context_length=layout.context,
            prediction_length=layout.horizon,
            num_feat_dynamic_real=layout.n_features,
            num_feat_static_real=N_STATIC,
            cardinality=[layout.n_levels],
            num_layers=layers,
            hidden_size=hidden_size,
            dropout_rate=dropout if layers > 1 else 0.0,
            lags_seq=lags,
            scaling=False,
        )
        self.linear = torch.nn.Linear(self.model.rnn_input_size, 1, bias=False)
        self.skew = torch.nn.Linear(hidden_size, 1)
        with torch.no_grad():
            self.linear.weight.zero_()
            self.linear.weight[0, 0] = 0.3
            self.linear.weight[0, -layout.n_features] = 0.5

    def forward(self, windows: Windows) -> Output:
        steps = windows.actual.shape[1]
        inputs, _ = self.inputs(windows, windows.standardise(windows.actual[:, :-1]))
        return Output.of(self._head(self.model.rnn(inputs)[0][:, -steps:], inputs[:, -steps:]), windows)

    def _unroll(self, windows: Windows, steps: int, paths: int) -> tuple[Tensor, Tensor]:
        """Each path feeds back its own draws. The moments are those of the mixture of the paths' distributions."""
        if paths == 1 and steps > 1:
            return Output.of(self._follow(windows, steps), windows).moments(self.skew_share)
        inputs, static = self.inputs(windows)
        hidden, state = self.model.rnn(inputs)
        output = Output.of(self._head(hidden[:, -1:], inputs[:, -1:]), windows)
        means, deviations = output.moments(self.skew_share)
        moments = [(means, deviations)]
        state = tuple(each.repeat(1, paths, 1) for each in state) if steps > 1 else state
        lags = [-1 - lag for lag in self.model.lags_seq]
        history = windows.past[:, min(lags) :].expand(paths, -1, -1)
        for step, noise in enumerate(_noise(steps - 1, paths).to(history.device), 1):
            drawn = windows.standardise(output.draw(means, deviations, noise))
            history = torch.cat([history[..., 1:], drawn], 2)
            known = torch.cat([static, windows.features[:, self.model.context_length + step]], 1)
            inputs = torch.cat([history[..., lags], known.expand(paths, -1, -1)], 2).flatten(0, 1)[:, None]
            hidden, state = self.model.rnn(inputs, state)
            ahead = replace(windows, peak=windows.peak[:, step:])
            output = Output.of(self._head(hidden, inputs).unflatten(0, (paths, -1)), ahead)
            means, deviations = output.moments(self.skew_share)
            variance = means.var(0, correction=0) + deviations.square().mean(0)
            moments.append((means.mean(0), variance.clamp(min=1e-300).sqrt() * (windows.spread > 0)[:, None]))
        return torch.cat([mean for mean, _ in moments], 1), torch.cat([deviation for _, deviation in moments], 1)

    def _follow(self, windows: Windows, steps: int) -> Tensor:
        """The head's `[window, step, 4]` on the one path that feeds back the mean.

        End-to-end training differentiates this, so the loop does only what the next step needs, in standardised units.
        """
        model, layout, (inputs, static) = self.model, windows.layout, self.inputs(windows)
        layers = [*model.param_proj.proj, self.skew]
        direct = pad(self.linear.weight, (0, 0, 1, 2))
        weight = torch.cat([torch.cat([layer.weight for layer in layers]), direct], 1)
        bias = torch.cat([layer.bias for layer in layers])
        future = windows.features[:, model.context_length : model.context_length + steps]
        known = torch.cat([static[:, None].expand(-1, steps, -1), future], 2).unbind(1)
        history = windows.past[:, -1 - max(model.lags_seq) :]
        lags = torch.tensor([history.shape[1] - 1 - lag for lag in model.lags_seq], device=history.device)
        moving, counts = (windows.spread > 0).float(), None
        if windows.is_count.any():
            typical, relative = count_units(windows, steps)
            sizes = torch.stack([typical - windows.centre[:, None], typical]) / windows.unit[:, None]
            counts = torch.cat([sizes, relative[None]]).float().unbind(2)
        heads, state = [], None
        for step in range(1, steps + 1):
            hidden, state = model.rnn(inputs, state)
            heads.append(linear(torch.cat([hidden, inputs], 2)[:, -1], weight, bias).float())
            if step == steps:
                break
            _, location, scale, skew = heads[-1].unbind(1)
            mean = location.addcmul(softplus(scale) + layout.outputs.least_scale, skew * self.skew_share)
            if counts is not None:
                excess, size, rate = counts[step - 1]
                growth = (rate * location).clamp(-LOG_REACH, LOG_REACH).expm1()
                mean = torch.where(windows.is_count, excess.addcmul(size, growth), mean)
            history = torch.cat([history[:, 1:], layout.inputs.limited(mean * moving)[:, None]], 1)
            inputs = torch.cat([history.index_select(1, lags), known[step]], 1)[:, None]
        return torch.stack(heads, 1)

    def inputs(self, windows: Windows, future: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """What GluonTS's `prepare_rnn_input` gives, in one gather: the LSTM's inputs, and the static part of them.

        They run to the first step, and then one step for each value of `future`.
        """
        values = windows.past if future is None else torch.cat([windows.past, future], 1)
        columns = torch.arange(windows.past.shape[1] - self.model.context_length, values.shape[1], device=values.device)
        lagged = values[:, columns[:, None] - columns.new_tensor(self.model.lags_seq)]
        log_scale = torch.zeros_like(windows.static[:, :1])
        static = torch.cat([self.model.embedder(windows.level[:, None]), windows.static, log_scale], 1)
        features = windows.features[:, 1 : len(columns) + 1]
        return torch.cat([lagged, static[:, None].expand(-1, len(columns), -1), features], 2), static

    def _head(self, hidden: Tensor, inputs: Tensor) -> Tensor:
        freedom, location, scale = (layer(hidden) for layer in self.model.param_proj.proj)
        return torch.cat([freedom, location + self.linear(inputs), scale, self.skew(hidden)], -1)


def _noise(steps: int, paths: int) -> Tensor:
    """`[step, path, 1, 1]`: the same for every series, and in opposite pairs, so that a linear model's mean is exact.

    Steps are also uncorrelated as far as there are pairs enough, so that its variance is exact too.
    """
    pairs = paths // 2
    if not pairs or not steps:
        return torch.zeros(steps, paths, 1, 1)
    blocks = torch.randn(-(-steps // pairs), pairs, pairs, generator=torch.Generator().manual_seed(0))
    half = torch.linalg.qr(blocks).Q.flatten(0, 1)[:steps] * (paths / 2) ** 0.5
    return torch.cat([half, -half, half.new_zeros(steps, paths % 2)], 1)[..., None, None]
