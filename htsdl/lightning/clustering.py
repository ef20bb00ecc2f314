"""The barycenters as a Lightning module."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor

from htsdl.clustering.differentiable import Differentiable, NodeBatches, Objective
from htsdl.clustering.levelwise import Levelwise
from htsdl.clustering.protocol import Clusterer
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.protocol import Forecaster
from htsdl.lightning.data import PanelDataModule, Splits
from htsdl.lightning.stages import StageModule, assign, pipeline_of, preparing
from htsdl.pipeline.parts import Description, build
from htsdl.pipeline.pipeline import Pipeline


class ClusteringModule(StageModule):
    """Every level's barycenters, trained on the soft-DTW divergence: `network.layer` is a `SoftClustering`.

    An example is one node of each level, in the panel's latest window. `val_loss` is the loss on a fixed sample of
    them. A prediction maps each clustered level's index to its memberships `[node, cluster]`.
    """

    kind = "ClusteringModule"
    network: Objective

    @classmethod
    def from_data(
        cls,
        data: PanelDataModule,
        clusterer: Clusterer | Description | None = None,
        seed: int = 0,
        forecaster: Forecaster | Description | None = None,
        **options: Any,
    ) -> Self:
        """Start from the seeds of `differentiable`, which is the default, or from another clusterer's fit.

        Args:
            data: The panel and the horizon.
            clusterer: An object, a config's name or a mapping. None is the default.
            seed: Seeds every random choice.
            forecaster: The one that `to_pipeline` fits, unless it is given another. The module does not train it.
            **options: Keywords of the constructor, such as `schedule`.
        """
        with preparing(data, seed) as runtime:
            stage = build("clusterer", clusterer or "differentiable")
            if not isinstance(stage, Levelwise):
                raise HtsdlError(f"{type(stage).__name__} has no barycenters to train. Use differentiable.")
            if clusterer is None:
                stage.min_nodes = min(stage.min_nodes, data.panel.hierarchy.n_bottom)
            (stage.start if isinstance(stage, Differentiable) else stage.fit)(data.panel, runtime)
        if all(each is None for each in stage.barycenters_):
            raise HtsdlError(f"No level has {stage.min_nodes} nodes with data to cluster. Lower the min_nodes option.")
        options = {"schedule": _options(stage).schedule(stage), "seed": seed} | options
        later = {} if forecaster is None else {"forecaster": build("forecaster", forecaster)}
        return cls._made(data, {"clusterer": stage, "horizon": data.horizon, **later}, **options)

    def build(self, stages: Mapping[str, Any]) -> Objective:
        return _options(stages["clusterer"]).objective(stages["clusterer"])

    def splits(self, data: PanelDataModule) -> Splits:
        clusterer = self.stages["clusterer"]
        levels = clusterer.nodes(data.panel)
        return Splits(*_options(clusterer).examples(clusterer, levels, self.seed), NodeBatches.whole(levels))

    def forward(self, batch: dict[int, dict[str, Tensor]]) -> dict[int, Tensor]:
        return {level: soft.memberships for level, soft in self.network(batch).items()}

    def to_pipeline(self, panel: Panel, horizon: int | None = None, **options: Any) -> Pipeline:
        """A fitted pipeline with these barycenters. Its other parts are fitted on `panel`.

        Args:
            panel: The series and their hierarchy.
            horizon: Steps to forecast. None is the data module's.
            **options: Other keywords of `Pipeline`.
        """
        if (horizon := horizon or self.stages.get("horizon")) is None:
            raise HtsdlError("This module was trained without a horizon. Give one: to_pipeline(panel, horizon=7).")
        clusterer = deepcopy(self.stages["clusterer"])
        self.network.layer.write_to(clusterer, torch.device("cpu"))
        given = {"seed": self.seed} | {name: stage for name, stage in self.stages.items() if name == "forecaster"}
        return pipeline_of(panel, horizon, {"clusterer": clusterer}, {"clusterer": assign}, given | options)


def _options(clusterer: Levelwise) -> Differentiable:
    return clusterer if isinstance(clusterer, Differentiable) else Differentiable()
