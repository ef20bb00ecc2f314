"""A network on cluster means or nodes as a Lightning module."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from htsdl.adapting.cluster_means import cluster_means
from htsdl.clustering.protocol import Clusterer
from htsdl.clustering.unclustered import Unclustered
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.neural.forecaster import NeuralForecaster
from htsdl.forecasting.neural.network import Network
from htsdl.forecasting.neural.windows import Windows
from htsdl.forecasting.protocol import BaseForecast, Forecaster, SeriesBatch
from htsdl.lightning.data import PanelDataModule, Splits
from htsdl.lightning.stages import StageModule, assign, pipeline_of, preparing
from htsdl.pipeline.parts import Description, build
from htsdl.pipeline.pipeline import Pipeline
from htsdl.runtime.settings import Runtime
from htsdl.training.weights import weights_of


class ForecastingModule(StageModule):
    """One `network` for all series: each level's cluster means, or its nodes where it has no clusters.

    A batch is `Windows`, and `network(batch)` their distributions. A prediction holds the `mean` and `deviation`
    `[window, step]` in the data's units, before any adapter or reconciler.
    """

    kind = "ForecastingModule"
    network: Network

    @classmethod
    def from_data(
        cls,
        data: PanelDataModule,
        forecaster: Forecaster | Description = "deepar",
        clusterer: Clusterer | Description | None = None,
        seed: int = 0,
        **options: Any,
    ) -> Self:
        """Fit the clusterer, by default the pipeline's, and start from random weights.

        Args:
            data: The panel and the horizon.
            forecaster: `deepar` or `lstnet`, as an object, a name or a mapping.
            clusterer: An object, a config's name or a mapping. None is the default.
            seed: Seeds every random choice.
            **options: Keywords of the constructor, such as `schedule`.
        """
        with preparing(data, seed) as runtime:
            stage, clusters = network_stage(forecaster, data), build("clusterer", clusterer or Pipeline.clusterer)
            series = cluster_means(data.panel, clusters.fit(data.panel, runtime), data.horizon).series
            stage.prepare(series, data.horizon, seed)
        options = {"schedule": stage.schedule(), "seed": seed} | options
        return cls._made(data, {"forecaster": stage, "clusterer": clusters}, **options)

    def build(self, stages: Mapping[str, Any]) -> Network:
        return stages["forecaster"].network(stages["forecaster"].weights_)

    def splits(self, data: PanelDataModule) -> Splits:
        self._check_horizon(data.horizon)
        forecaster, length = self.stages["forecaster"], data.panel.length
        clustering = self.stages.get("clusterer", Unclustered()).assign(data.panel)
        series = cluster_means(data.panel, clustering, data.horizon).series
        cutter = forecaster.cutter(series, data.horizon)
        held_out = forecaster.held_out_ if data.validation is None else data.validation
        training, validation = forecaster.examples(cutter, length - held_out, length)
        return Splits(training, validation, cutter.at(length))

    def forward(self, windows: Windows) -> dict[str, Tensor]:
        mean, deviation = self.network.forecast(windows, windows.layout.horizon, self.stages["forecaster"].paths_)
        return {"mean": mean, "deviation": deviation}

    def to_pipeline(self, panel: Panel, **options: Any) -> Pipeline:
        """A fitted pipeline with this network. Its other parts learn from the held-out dates.

        Args:
            panel: The series and their hierarchy.
            **options: Other keywords of `Pipeline`.
        """
        trained = {name: deepcopy(stage) for name, stage in self.stages.items()}
        trained["forecaster"].weights_ = weights_of(self.network)
        fits = {name: assign if name == "clusterer" else _adopt for name in trained}
        return pipeline_of(panel, trained["forecaster"].layout.horizon, trained, fits, {"seed": self.seed} | options)


def network_stage(forecaster: Forecaster | Description, data: PanelDataModule) -> NeuralForecaster:
    """The forecaster, holding out the dates that `data` does."""
    stage = build("forecaster", forecaster)
    if not isinstance(stage, NeuralForecaster):
        raise HtsdlError(f"{type(stage).__name__} is no network, so there is nothing to train. Use deepar or lstnet.")
    return stage if data.validation is None else replace(stage, validation=data.validation)


def _adopt(forecaster: NeuralForecaster, series: SeriesBatch, horizon: int, runtime: Runtime) -> BaseForecast:
    forecaster.adopt(forecaster.network(forecaster.weights_), series, horizon)
    return forecaster.predict(series, horizon)
