"""The deep baseline: k-means on the codes of a recurrent autoencoder."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from htsdl.clustering.levelwise import Levelwise, Nodes
from htsdl.clustering.solvers.lloyd import nearest
from htsdl.clustering.solvers.series import Divergence, Series
from htsdl.clustering.solvers.series_space import SeriesSpace
from htsdl.errors import HtsdlError
from htsdl.options import check_count, check_number
from htsdl.runtime.seeds import seeded
from htsdl.runtime.settings import Runtime
from htsdl.training.train import Schedule, train
from htsdl.training.weights import load_weights

# A band of zero allows no warping, which leaves the squared Euclidean distance.
_EUCLIDEAN = Divergence(band=0)
_SHUFFLED_SHARE = 0.2
_CHUNK_ROWS = 1024


@dataclass
class DTCR(Levelwise):
    """Ma et al., Learning Representations for Time Series Clustering, with one network for all levels.

    The other options are those of `Levelwise`.

    Args:
        hidden: The sizes of the encoder's GRU layers, which are dilated by 1, 4, 16 and so on.
        kmeans_weight: The weight of the k-means loss, the paper's lambda.
        steps: Steps of training; `trainer.max_steps` if fewer.
        batch_size: Series in a step.
        learning_rate: AdamW's.
    """

    hidden: tuple[int, ...] = (50, 30, 30)
    kmeans_weight: float = 0.1
    steps: int = 300
    batch_size: int = 64
    learning_rate: float = 5e-3

    dilation_: int = field(init=False, default=4, repr=False)
    weights_: dict[str, Tensor] = field(init=False, default_factory=dict, repr=False)
    moments_: dict[str, tuple[float, float]] = field(init=False, default_factory=dict, repr=False)
    history_: list[tuple[int, float]] = field(init=False, default_factory=list, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not np.iterable(self.hidden) or not len(self.hidden):
            raise HtsdlError(f"clusterer.hidden must list the sizes of the layers, as in [50,30], not {self.hidden!r}.")
        self.hidden = tuple(self.hidden)
        for name, value in (
            ("steps", self.steps),
            ("batch_size", self.batch_size),
            *(("hidden", h) for h in self.hidden),
        ):
            check_count(f"clusterer.{name}", value, 1)
        check_number("clusterer.kmeans_weight", self.kmeans_weight, 0, inclusive=True)
        check_number("clusterer.learning_rate", self.learning_rate, 0)

    def _fit(self, levels: list[Nodes], runtime: Runtime) -> None:
        if not levels:
            return
        rng, parts = np.random.default_rng(runtime.seed % 2**64), []
        counts: list[int] = []
        for nodes in levels:
            series = nodes.series[self._sample(nodes, rng)]
            points = series.values[_inside(series)].double()
            self.moments_[str(nodes.level)] = float(points.mean()), float(points.std(correction=0)) or 1.0
            parts.append(
                (self._standard(series, nodes.level), series.lengths, torch.full_like(series.lengths, len(counts)))
            )
            counts.append(self._count(self._series_space(series)))
        examples = TensorDataset(*(torch.cat(column) for column in zip(*parts)))
        with seeded(runtime.seed):
            network = Autoencoder(self.hidden, self.kmeans_weight, counts, self.dilation_).to(levels[0].observed.device)
        schedule = Schedule(self.batch_size, self.learning_rate, steps=self.steps, validate_every=20, time_share=0.5)
        self.history_ = train(network, examples, None, runtime, schedule, "dtcr").training
        self.weights_ = dict(network.state_dict())
        super()._fit(levels, runtime)

    def _fit_level(self, nodes: Nodes, rng: np.random.Generator, runtime: Runtime) -> None:
        rows = self._sample(nodes, rng)
        codes = self._codes(nodes.series[rows], nodes.level)
        space = SeriesSpace(codes, _EUCLIDEAN, codes.values.shape[1], 1, self._shards)
        partition = self._partition(space, rng, nodes.level)
        self._keep(nodes, rows, partition.labels, partition)

    def _label(self, nodes: Nodes) -> Tensor:
        return nearest(_EUCLIDEAN.pairwise(self._codes(nodes.series, nodes.level), self.centres_[nodes.level]))

    def _standard(self, series: Series, level: int) -> Tensor:
        """One shift and scale for a whole level, so that unscaled series keep their differences."""
        mean, spread = self.moments_[str(level)]
        return ((series.values - mean) / spread).float()

    @torch.no_grad()
    def _codes(self, series: Series, level: int) -> Series:
        with seeded(0):
            network = Autoencoder(self.hidden, self.kmeans_weight, [], self.dilation_).to(series.values.device)
        load_weights(network, self.weights_)
        chunks = zip(self._standard(series, level).split(_CHUNK_ROWS), series.lengths.split(_CHUNK_ROWS))
        return Series.whole(torch.cat([network.encode(Series(*chunk)) for chunk in chunks]))


class Autoencoder(nn.Module):
    """A bidirectional dilated encoder, a GRU decoder, and a classifier that tells real series from shuffled ones.

        loss = reconstruction + classification + lambda / 2 * (tr(H H') - tr(F' H H' F))

    H `[series, code]` holds the codes of one level's part of a batch. F, the relaxed cluster indicator, is H's first
    k left singular vectors, held fixed within a step; `counts` gives k for each level.
    """

    def __init__(self, hidden: tuple[int, ...], kmeans_weight: float, counts: list[int], dilation: int = 4) -> None:
        super().__init__()
        self.dilation = dilation
        self.kmeans_weight, self.counts, size = kmeans_weight, counts, 2 * sum(hidden)
        self.forwards, self.backwards = (
            nn.ModuleList(nn.GRU(a, b, batch_first=True) for a, b in zip((1, *hidden), hidden)) for _ in range(2)
        )
        self.decoder, self.output = nn.GRU(1, size, batch_first=True), nn.Linear(size, 1)
        self.classifier = nn.Sequential(nn.Linear(size, 128), nn.ReLU(), nn.Linear(128, 1))

    def encode(self, series: Series) -> Tensor:
        """`[series, code]`: the last state of every layer, in each direction."""
        last, rows = series.lengths - 1, torch.arange(len(series), device=series.values.device)
        steps = torch.arange(series.values.shape[1], device=rows.device)
        mirrored, codes = series.values.gather(1, (last[:, None] - steps).clamp(min=0)), []
        for layers, values in ((self.forwards, series.values), (self.backwards, mirrored)):
            states = values[..., None]
            for depth, layer in enumerate(layers):
                states = _dilated(layer, states, self.dilation**depth)
                codes.append(states[rows, last])
        return torch.cat(codes, 1)

    def loss(self, batch: tuple[Tensor, Tensor, Tensor]) -> dict[str, Tensor]:
        values, lengths, level = batch
        real = Series(values, lengths)
        codes, fakes = self.encode(Series(torch.cat([values, shuffled(real)]), lengths.repeat(2))).float().chunk(2)
        states, _ = self.decoder(torch.zeros_like(values[..., None]), codes[None].contiguous())
        reconstruction = ((self.output(states)[..., 0] - values).square() * _inside(real)).sum(1) / lengths
        odds = self.classifier(torch.stack([codes, fakes]))[..., 0].float()
        classification = (functional.softplus(-odds[0]) + functional.softplus(odds[1])) / 2
        kmeans = codes.new_zeros(len(codes))
        with torch.autocast(codes.device.type, enabled=False):
            for index, count in enumerate(self.counts):
                rows = (level == index).nonzero()[:, 0]
                indicator = torch.linalg.svd(codes[rows].detach().nan_to_num(), full_matrices=False).U[:, :count]
                residual = codes[rows] - indicator @ (indicator.T @ codes[rows])
                kmeans = kmeans.index_add(0, rows, residual.square().sum(1))
        terms = {"reconstruction": reconstruction, "classification": classification, "kmeans": kmeans}
        return {"loss": reconstruction + classification + self.kmeans_weight / 2 * kmeans, **terms}


def shuffled(series: Series) -> Tensor:
    """Fake series: a random fifth of each one's points change places."""
    chosen = (torch.rand_like(series.values) < _SHUFFLED_SHARE) & _inside(series)
    places = (~chosen).byte().argsort(dim=1, stable=True)
    sources = torch.where(chosen, torch.rand_like(series.values), 2.0).argsort(dim=1, stable=True)
    return series.values.scatter(1, places, series.values.gather(1, sources))


def _dilated(layer: nn.Module, states: Tensor, dilation: int) -> Tensor:
    """Run `layer` over `[series, time, feature]` with each step following the one `dilation` before."""
    count, length, _ = states.shape
    strands = functional.pad(states, (0, 0, 0, -length % dilation)).unflatten(1, (-1, dilation)).transpose(1, 2)
    outputs = layer(strands.flatten(0, 1))[0].unflatten(0, (count, dilation))
    return outputs.transpose(1, 2).flatten(1, 2)[:, :length]


def _inside(series: Series) -> Tensor:
    return torch.arange(series.values.shape[1], device=series.lengths.device) < series.lengths[:, None]
