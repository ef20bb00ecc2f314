"""Training the four stages together, and handing them back as stages like any others."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from htsdl.adapting.cluster_means import cluster_means
from htsdl.adapting.defaults import complete
from htsdl.adapting.member_network import LearnedAdapter
from htsdl.clustering.levelwise import Levelwise
from htsdl.clustering.protocol import Clusterer
from htsdl.clustering.unclustered import Unclustered
from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.blend.forecaster import Blend
from htsdl.forecasting.neural.forecaster import NeuralForecaster
from htsdl.forecasting.protocol import Forecaster
from htsdl.options import check_choice, check_count, check_number
from htsdl.pipeline.chain import Chain, Origins
from htsdl.reconciliation.learned import Learned, LearnedMinT
from htsdl.reconciliation.protocol import Reconciler, method_of
from htsdl.runtime.ranks import in_group, world_size
from htsdl.runtime.seeds import seeded
from htsdl.runtime.settings import Runtime
from htsdl.training.train import Schedule, train
from htsdl.training.weights import Weights, weights_of

_LOSSES = ("crps", "squared_error")
_VALIDATION_ORIGINS = 8
# The network has been trained already, whereas the others start from nothing or move in larger units.
_RATES = {"network.widening": 2.0, "network": 0.2, "clusters": 2.0, "level_weights": 4.0}


@dataclass
class EndToEnd:
    """Fits the clusterer and the network in turn, and then trains them together with an adapter and a reconciler.

    Those two replace the pipeline's own. The forecaster's `validation`, `patience` and `refit` apply to this training
    too.

    Args:
        loss: The score of the coherent forecasts, `crps` or `squared_error`, with every level weighted alike.
        steps: The most steps of joint training; `trainer.max_steps` if fewer.
        batch_size: Origins in a step, over all devices together, and at least one for each.
        learning_rate: AdamW's.
        hidden_size: Units of the adapter.
        base_weight: The weight in the loss of the base forecasts' CRPS.
        clustering_weight: The weight of `log(1 + the clustering objective)`.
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
        forecaster, held_out = chain.forecaster, chain.forecaster.held_out_
        training, validation = split_origins(panel.length, horizon, held_out, chain.layout.context)
        ranks = world_size() if in_group() else runtime.trainer.processes()
        schedule = replace(self.schedule(forecaster), batch_size=max(self.batch_size, ranks))
        module = "EndToEndModule", {"clusterer": clusterer, "forecaster": forecaster, "end_to_end": self}
        examples = Origins(chain.panel, training), None if validation is None else Origins(chain.panel, validation)
        history = train(chain, *examples, runtime, schedule, "end_to_end", *module)
        self.validation_ = history.validation
        unseen = weights_of(chain.network), weights_of(chain.adapter)
        if forecaster.refit and held_out:
            first = max(int(training[0]), panel.length - horizon - 3 * held_out)
            latest = Origins(chain.panel, torch.arange(first, panel.length - horizon + 1))
            schedule = replace(schedule, steps=min(self.steps, max(25, history.best_step // 3)), time_share=1.0)
            train(chain, latest, None, runtime, schedule, "end_to_end_refit", *module)
        return self.hand_over(chain, panel, clusterer, forecaster, reconciler, unseen)

    def chain(
        self, panel: Panel, horizon: int, clusterer: Clusterer, forecaster: Forecaster, runtime: Runtime
    ) -> Chain:
        """The network to train, from stages that this fits in turn on the dates before the held-out ones."""
        if not isinstance(forecaster, NeuralForecaster):
            raise HtsdlError(
                f"End-to-end training needs a network, and the forecaster is {type(forecaster).__name__}. "
                "Use forecaster=deepar or forecaster=lstnet."
            )
        self.fit_clusters(panel, horizon, clusterer, forecaster, runtime)
        series = cluster_means(panel, clusterer.assign(panel), horizon).series
        forecaster.learn(series, horizon, runtime, refit=False)
        forecaster.follow_the_mean(series)
        with seeded(runtime.seed):
            return self.join(panel, clusterer, forecaster)

    def fit_clusters(
        self, panel: Panel, horizon: int, clusterer: Clusterer, forecaster: NeuralForecaster, runtime: Runtime
    ) -> None:
        """Fit `clusterer` on the dates that `forecaster` does not hold out."""
        if not isinstance(clusterer, Levelwise | Unclustered):
            raise HtsdlError(f"{type(clusterer).__name__} has no barycenters to train. Use clusterer=multilevel.")
        cut = panel.length - forecaster.held_out(panel.length, horizon)
        if cut < horizon + 2:
            raise HtsdlError(
                f"End-to-end training needs {horizon + 2} dates before the held-out ones, and the data has {cut}. "
                "Shorten the horizon, or lower forecaster.validation."
            )
        clusterer.fit(panel.until(cut), runtime)

    def join(self, panel: Panel | None, clusterer: Clusterer, forecaster: NeuralForecaster) -> Chain:
        """The chain of the stages as they stand, with a new adapter."""
        soft = clusterer if isinstance(clusterer, Levelwise) else None
        members = replace(forecaster.layout, past=2 * forecaster.layout.context)
        options = self.hidden_size, self.loss, self.base_weight, self.clustering_weight
        return Chain(panel, soft, forecaster, members, *options)

    def schedule(self, forecaster: NeuralForecaster) -> Schedule:
        return Schedule(
            self.batch_size,
            self.learning_rate,
            forecaster.weight_decay,
            steps=self.steps,
            validate_every=max(25, self.steps // 40),
            patience=forecaster.patience,
            clip=1.0,
            average=0.97,
            rates=_RATES,
            time_share=0.75,
        )

    def hand_over(
        self,
        chain: Chain,
        panel: Panel,
        clusterer: Clusterer,
        forecaster: NeuralForecaster,
        reconciler: Reconciler,
        unseen: tuple[Weights, Weights] | None = None,
    ) -> tuple[LearnedAdapter, Learned]:
        """Write the chain's weights into `clusterer` and `forecaster`, and return its adapter and reconciler.

        Both start from the default's, and move by what the chain has earned on the held-out dates. If it has since
        trained on those, the network's and the adapter's `unseen` weights are judged.
        """
        adapter = LearnedAdapter(chain.layout, self.hidden_size)
        forecaster.weights_, adapter.weights_ = final = weights_of(chain.network), weights_of(chain.adapter)
        forecaster.held_out_weights_, adapter.held_out_weights_ = unseen or final
        if isinstance(clusterer, Levelwise):
            chain.clusters.write_to(clusterer, torch.device("cpu"))
        means, start = cluster_means(panel, clusterer.assign(panel), chain.horizon), Blend()
        complete(clusterer, start)
        adapter.judge(means, forecaster.predict(means.series, chain.horizon), start)
        method, share = method_of(reconciler), sum(adapter.shares_.values()) / len(adapter.shares_)
        learned = LearnedMinT(nonnegative=method.nonnegative, fixed=method.fixed)
        learned.adopt(panel.hierarchy, share * chain.level_weights, torch.zeros(panel.hierarchy.n_nodes))
        return adapter, learned


def split_origins(length: int, horizon: int, held_out: int, context: int) -> tuple[Tensor, Tensor | None]:
    """The origins whose horizons end before the `held_out` dates, and a few among those dates to validate on."""
    cut = length - held_out
    first, last = max(2, min(context, (cut - horizon) // 2)), max(cut, length - horizon)
    validation = torch.linspace(cut, last, _VALIDATION_ORIGINS).round().long().unique() if held_out else None
    return torch.arange(first, max(first, cut - horizon + 1)), validation
