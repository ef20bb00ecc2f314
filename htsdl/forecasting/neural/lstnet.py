"""LSTNet: short patterns by convolution, long ones by recurrence, and scale by a linear highway."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from htsdl.forecasting.neural.forecaster import NeuralForecaster
from htsdl.forecasting.neural.windows import Layout
from htsdl.options import check_count

if TYPE_CHECKING:
    from htsdl.forecasting.neural.network import Network


@dataclass
class LSTNet(NeuralForecaster):
    """Lai, Chang, Yang and Liu, Modeling Long- and Short-Term Temporal Patterns with Deep Neural Networks.

    The other options are those of `NeuralForecaster`.

    Args:
        channels: Filters of the convolution.
        kernel_size: Steps in each.
        skip_size: Units of the recurrent skip.
    """

    channels: int = 24
    kernel_size: int = 4
    skip_size: int = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("channels", "kernel_size", "skip_size"):
            check_count(f"forecaster.{name}", getattr(self, name), 1)

    def _extent(self, season: int, horizon: int, length: int) -> tuple[int, int]:
        context = self.context or season * max(2, -(-min(max(12, 3 * horizon), 24) // season))
        return context, 2 * context

    def _build(self, layout: Layout) -> Network:
        from htsdl.forecasting.neural.lstnet_network import LSTNetNetwork

        return LSTNetNetwork(layout, self.channels, self.kernel_size, self.hidden_size, self.skip_size, self.dropout)
