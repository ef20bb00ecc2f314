"""Training the four stages together, and handing them back as stages like any others."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch

from htsdl.adapting.cluster_means import cluster_means
from htsdl.adapting.member_network import LearnedAdapter
from htsdl.clustering.levelwise import Levelwise
from htsdl.clustering.protocol import Clusterer
from htsdl.clustering.unclustered import Unclustered
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.neural.forecaster import NeuralForecaster
from htsdl.forecasting.protocol import Forecaster
from htsdl.options import check_choice, check_count, check_number
from htsdl.pipeline.chain import Chain
from htsdl.reconciliation.learned import Learned
from htsdl.reconciliation.protocol import Reconciler, method_of
from htsdl.runtime.seeds import seeded
from htsdl.runtime.settings import Runtime
from htsdl.training.train import Schedule, train
from htsdl.training.weights import weights_of

_LOSSES = ("crps", "squared_error")
_VALIDATION_ORIGINS = 8
# The network has been trained already, whereas the others start from nothing or move in larger units.
_RATES = {"network.widening": 2.0, "network": 0.2, "clusters": 2.0, "level_weights": 4.0}


@dataclass
class EndToEnd:
    """The clusterer and the network are first fitted in turn, and then trained as one `Chain` for up to `steps` steps.

    A batch is `batch_size` origins. The pipeline's adapter and reconciler give way to learned ones, the adapter with
    `hidden_size` units. The forecaster's `validation`, `patience` and `refit` apply to this training too.
    """

    loss: str = "crps"
    steps: int = 200
    batch_size: int = 2
    learning_rate: float = 5e-3
    hidden_size: int = 32
    base_weight: float = 0.5
    clustering_weight: float = 0.1
    validation_: list[tuple[int, float]] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        check_choice("end_to_end.loss", self.loss, _LOSSES)
        for name in ("steps", "batch_size", "hidden_size"):
            check_count(f"end_to_end.{name}", getattr(self, name), 1)
        for name in ("learning_rate", "base_weight", "clustering_weight"):
            check_number(f"end_to_end.{name}", getattr(self, name), 0, inclusive=True)

    def fit(
        self,
        panel: Panel,
        horizon: int,
        clusterer: Clusterer,
        forecaster: Forecaster,
        reconciler: Reconciler,
        runtime: Runtime,
    ) -> tuple[LearnedAdapter, Learned]:
        """Train `clusterer` and `forecaster` in place, and return the adapter and reconciler that go with them."""
        chain = self.chain(panel, horizon, clusterer, forecaster, runtime)
        forecaster = chain.forecaster
        held_out, layout = forecaster.held_out_, chain.members.layout
        cut = panel.length - held_out
        first, last = max(2, min(layout.context, (cut - horizon) // 2)), max(cut, panel.length - horizon)
        validation = torch.linspace(cut, last, _VALIDATION_ORIGINS).round().long().unique() if held_out else None
        schedule = Schedule(
            self.batch_size,
            self.learning_rate,
            forecaster.weight_decay,
            steps=self.steps,
            validate_every=max(25, self.steps // 40),
            patience=forecaster.patience,
            clip=1.0,
            average=0.97,
            rates=_RATES,
        )
        history = train(chain, torch.arange(first, cut - horizon + 1), validation, runtime, schedule, "end_to_end")
        self.validation_ = history.validation
        adapter = LearnedAdapter(layout, self.hidden_size)
        forecaster.held_out_weights_, adapter.held_out_weights_ = weights_of(chain.network), weights_of(chain.adapter)
        if forecaster.refit and held_out:
            latest = torch.arange(max(first, cut - horizon - 2 * held_out), panel.length - horizon + 1)
            steps = min(self.steps, max(25, history.best_step // 3))
            train(chain, latest, None, runtime, replace(schedule, steps=steps), "end_to_end_refit")
        forecaster.weights_, adapter.weights_ = weights_of(chain.network), weights_of(chain.adapter)
        if chain.clusterer is not None:
            chain.clusters.write_to(chain.clusterer)
        method = method_of(reconciler)
        learned = Learned(nonnegative=method.nonnegative, fixed=method.fixed)
        learned.adopt(panel.hierarchy, chain.level_weights, torch.zeros(panel.hierarchy.n_nodes))
        return adapter, learned

    def chain(
        self, panel: Panel, horizon: int, clusterer: Clusterer, forecaster: Forecaster, runtime: Runtime
    ) -> Chain:
        """The network to train, from stages that this fits in turn on the dates before the held-out ones."""
        if not isinstance(forecaster, NeuralForecaster):
            raise HtsdlError(
                f"End-to-end training needs a network, and the forecaster is {type(forecaster).__name__}. "
                "Use forecaster=deepar or forecaster=lstnet."
            )
        if not isinstance(clusterer, Levelwise | Unclustered):
            raise HtsdlError(f"{type(clusterer).__name__} has no barycenters to train. Use clusterer=multilevel.")
        cut = panel.length - forecaster.held_out(panel.length, horizon)
        if cut < horizon + 2:
            raise HtsdlError(
                f"End-to-end training needs {horizon + 2} dates before the held-out ones, and the data has {cut}. "
                "Shorten the horizon, or lower forecaster.validation."
            )
        clusterer.fit(panel.until(cut), runtime)
        series = cluster_means(panel, clusterer.assign(panel), horizon).series
        forecaster.learn(series, horizon, runtime, refit=False)
        forecaster.follow_the_mean(series)
        soft = clusterer if isinstance(clusterer, Levelwise) else None
        options = self.hidden_size, self.loss, self.base_weight, self.clustering_weight
        members = replace(forecaster.layout, past=2 * forecaster.layout.context)
        with seeded(runtime.seed):
            return Chain(panel, soft, forecaster, members, *options).to(panel.values.device)
