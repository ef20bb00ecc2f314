"""The four stages as one Lightning module."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from htsdl.adapting.cluster_means import cluster_means
from htsdl.clustering.protocol import Clusterer
from htsdl.data.panel import Panel
from htsdl.forecasting.protocol import Forecaster
from htsdl.lightning.data import PanelDataModule, Splits, origin_splits
from htsdl.lightning.forecasting import ForecastingModule, network_stage
from htsdl.lightning.stages import StageModule, pipeline_of, preparing
from htsdl.pipeline.chain import Chain, Coherent, Origins
from htsdl.pipeline.end_to_end import EndToEnd
from htsdl.pipeline.parts import Description, build
from htsdl.pipeline.pipeline import Pipeline
from htsdl.training.weights import weights_of


class EndToEndModule(StageModule):
    """The barycenters, the network, the adapter and the reconciliation layer: `network` is their `Chain`.

    A batch is `Origins`. Calling the module gives the fields of `Coherent`, each stacked over the origins: the coherent
    `mean` and `deviation` `[origin, node, step]`, those before reconciliation, and so on. They are on the CPU.
    """

    kind = "EndToEndModule"
    network: Chain

    @classmethod
    def from_data(
        cls,
        data: PanelDataModule,
        forecaster: Forecaster | Description | ForecastingModule = "deepar",
        clusterer: Clusterer | Description | None = None,
        end_to_end: EndToEnd | Description = "crps",
        seed: int = 0,
        **options: Any,
    ) -> Self:
        """Fit the clusterer on the dates before the held-out ones, and join the stages.

        Args:
            data: The panel and the horizon.
            forecaster: `deepar` or `lstnet`, as an object, a name or a mapping, to start from random weights. Or a
                trained `ForecastingModule`, to start from its weights.
            clusterer: An object, a config's name or a mapping. None is the default.
            end_to_end: The loss, `crps` or `squared_error`, as a name, a mapping or an `EndToEnd`.
            seed: Seeds every random choice.
            **options: Keywords of the constructor, such as `schedule`.
        """
        with preparing(data, seed) as runtime:
            joint, clusters = build("end_to_end", end_to_end), build("clusterer", clusterer or Pipeline.clusterer)
            if warm := isinstance(forecaster, ForecastingModule):
                forecaster._check_horizon(data.horizon)
                stage = deepcopy(forecaster.stages["forecaster"])
                stage.weights_ = weights_of(forecaster.network)
            else:
                stage = network_stage(forecaster, data)
            joint.fit_clusters(data.panel, data.horizon, clusters, stage, runtime)
            series = cluster_means(data.panel, clusters.assign(data.panel), data.horizon).series
            if not warm:
                stage.prepare(series, data.horizon, seed)
            stage.follow_the_mean(series)
        schedule = joint.schedule(stage)
        if not warm:
            schedule = replace(schedule, rates={**schedule.rates, "network": stage.learning_rate / joint.learning_rate})
        options = {"schedule": schedule, "seed": seed} | options
        return cls._made(data, {"clusterer": clusters, "forecaster": stage, "end_to_end": joint}, **options)

    def build(self, stages: Mapping[str, Any]) -> Chain:
        return stages["end_to_end"].join(None, stages["clusterer"], stages["forecaster"])

    def splits(self, data: PanelDataModule) -> Splits:
        self._check_horizon(data.horizon)
        forecaster = self.stages["forecaster"]
        held_out = forecaster.held_out_ if data.validation is None else data.validation
        return origin_splits(data.panel, data.horizon, held_out, forecaster.layout.context)

    def forward(self, origins: Origins) -> dict[str, Tensor]:
        return {name: torch.stack(parts) for name, parts in zip(Coherent._fields, zip(*self.network(origins)))}

    def to_pipeline(self, panel: Panel, **options: Any) -> Pipeline:
        """A fitted pipeline that forecasts as this module does.

        Args:
            panel: The series and their hierarchy.
            **options: Other keywords of `Pipeline`. A `reconciler` lends only its `nonnegative` and `fixed`.
        """
        trained = {name: deepcopy(stage) for name, stage in self.stages.items()}

        def hand_over(joint: EndToEnd, panel: Panel, _: int, *stages: Any) -> Any:
            return joint.hand_over(self.network, panel, *stages[:3])

        return pipeline_of(
            panel, self.network.horizon, trained, {"end_to_end": hand_over}, {"seed": self.seed} | options
        )
