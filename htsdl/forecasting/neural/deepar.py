"""DeepAR: an autoregressive LSTM shared by all series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from htsdl.forecasting.neural.forecaster import NeuralForecaster
from htsdl.forecasting.neural.windows import Layout
from htsdl.options import check_count

if TYPE_CHECKING:
    from htsdl.forecasting.neural.network import Network


@dataclass
class DeepAR(NeuralForecaster):
    """An autoregressive LSTM, on GluonTS's network. The other options are those of `NeuralForecaster`.

    Salinas, Flunkert, Gasthaus and Januschowski, DeepAR: Probabilistic Forecasting with Autoregressive Recurrent
    Networks.

    Args:
        layers: Of the LSTM.
        paths: Sample paths, over which forecasts beyond one step are averaged.
    """

    layers: int = 2
    paths: int = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("layers", "paths"):
            check_count(f"forecaster.{name}", getattr(self, name), 1)

    def _extent(self, season: int, horizon: int, length: int) -> tuple[int, int]:
        context = self.context or max(min(season, 56) * -(-12 // season), min(horizon, 28))
        reach = season * min(4 if season < 30 else 2, max(1, length // (3 * season))) + 1
        return context, context + max(reach, context, 7)

    def _build(self, layout: Layout) -> Network:
        from htsdl.forecasting.neural.deepar_network import DeepARNetwork

        reach, season, inputs = layout.past - layout.context, layout.season, layout.inputs
        seasonal = {lap * season for lap in range(1, inputs.seasonal_lags + 1)} | {season - 1, season + 1}
        lags = sorted(lag for lag in {*range(1, inputs.recent_lags + 1), *seasonal} if 0 < lag <= reach)
        return DeepARNetwork(layout, lags, self.hidden_size, self.layers, self.dropout)

    def _paths(self) -> int:
        return self.paths
