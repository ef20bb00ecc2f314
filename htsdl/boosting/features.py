"""What the network sees of one node, from one origin, at one step."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from htsdl.boosting.occasions import Occasions
from htsdl.boosting.replay import Means, Replay
from htsdl.boosting.signals import Signals


class Inputs(NamedTuple):
    """`signals` are in the default's deviations, `context` says when to believe them, and `names` are codes.

    All are `[row, column]`.
    """

    signals: Tensor
    context: Tensor
    names: Tensor


@dataclass(frozen=True)
class Features:
    """Signals and context level off at `limit`. A move in proportion to the forecast counts in `proportion`s of it."""

    signals: Signals = field(default_factory=Signals)
    occasions: Occasions = field(default_factory=Occasions)
    limit: float = 4.0
    proportion: float = 0.1

    def limited(self, values: Tensor) -> Tensor:
        return (values.nan_to_num(0.0) / self.limit).tanh_().mul_(self.limit)


class Reader:
    """The inputs of any cells of a `replay`. What its origins share is worked out once."""

    def __init__(self, features: Features, replay: Replay, vocabulary: np.ndarray) -> None:
        self.features, self.replay = features, replay
        self.levels, self.errors = Means(replay.ordinary), Means(replay.residuals)
        before = replay.series.values[:, replay.first : replay.first + replay.origins[0]]
        self.naive_error = before.diff().square().nanmean(1, keepdim=True).sqrt()
        self.misses = Means(replay.residuals.abs())
        self.zeros = Means((replay.ordinary == 0).float().masked_fill_(replay.ordinary.isnan(), torch.nan))
        self.drivers = features.occasions.drivers(replay)
        self.driver_means = [Means(each) for each in self.drivers]
        self.usual, self.usual_size = features.signals.usual_errors(
            replay, features.occasions.kinds(replay, self.drivers)
        )
        self.names = features.occasions.names(replay, vocabulary)
        parents = replay.history.family.parents
        self.parents = parents if parents.shape[1] else torch.arange(len(parents))[:, None]

    def origin(self, index: int) -> Callable[[Tensor, Tensor], Inputs]:
        """A function from nodes and steps `[row]` to their inputs."""
        replay, features = self.replay, self.features
        path, factor, deviation = replay.paths[index], replay.factor[index], replay.deviation[index]
        size, given = path.abs() * factor + deviation, (replay, index, self.levels, self.errors)

        def relative(signals: Iterator[Tensor]) -> Tensor:
            return torch.stack([(each * (factor / size)).float() for each in signals], 2).nan_to_num_(0.0, 0.0, 0.0)

        usual = self.usual[..., replay.columns(index) - replay.origins[0]].permute(1, 2, 0)
        usual = (usual * (1 - deviation / size).float()[..., None]).nan_to_num_(0.0)
        shared = torch.cat([relative(features.signals.shared(*given)), usual], 2)
        own, in_cluster = relative(features.signals.own(*given)), self._cluster_means(shared.clamp(-1, 1))

        def inputs(node: Tensor, step: Tensor) -> Inputs:
            column = replay.origins[index] + step
            parents = shared[self.parents[node], step[:, None]].mean(1)
            effect = replay.effect[node, column].clamp(min=1e-3).log().float()[:, None]
            whole = torch.cat([torch.full_like(effect, features.proportion), effect / 2], 1)
            moves = torch.cat([shared[node, step], own[node, step], parents, in_cluster(node, step), whole], 1)
            ratio = (size[node, step] / deviation[node, step]).float()
            context = torch.stack([each.float().expand(len(node)) for each in self._context(index, node, step)], 1)
            context = torch.cat(
                [
                    context,
                    ratio.log()[:, None] - 2,
                    2 * effect,
                    2 * self.usual_size[:, node, column - replay.origins[0]].T,
                ],
                1,
            )
            names = torch.stack([each[node, column] for each in self.names], 1).int()
            return Inputs(features.limited(moves * ratio[:, None]), features.limited(context), names)

        return inputs

    def _cluster_means(self, signals: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """The mean of `signals` `[node, step, signal]` over a node's cluster, or its level where it has none."""
        series, means = self.replay.series, list[Tensor]()
        label = torch.zeros_like(series.level)
        for level in series.level.unique().tolist():
            rows = (series.level == level).nonzero()[:, 0]
            given = series.memberships[level] if series.memberships else None
            weights = torch.ones(len(rows), 1) if given is None else given.detach().float()
            label[rows] = sum(map(len, means)) + weights.argmax(1)
            means.append(torch.tensordot((weights / weights.sum(0).clamp(min=1e-9)).T, signals[rows], 1))
        table = torch.cat(means)
        return lambda node, step: table[label[node], step]

    def _context(self, index: int, node: Tensor, step: Tensor) -> Iterator[Tensor]:
        replay, clock = self.replay, self.replay.history.clock
        origin, week, deviation = replay.origins[index], replay.week, replay.deviation[index]
        column, end = origin + step, origin + replay.horizon - 1
        age = self.levels.counts[node, origin]
        yield from (2 * step / replay.horizon - 1, (step + 1).log() - math.log(replay.horizon) + 1, 1 / (step + 1))
        yield torch.tensor(math.log1p((origin - replay.origins[0]) / replay.horizon))
        yield from ((age / replay.year).clamp(max=3) - 2, age >= replay.year, 4 / (age + 1))
        yield (deviation[node, step] / deviation.mean(1)[node]).log()
        for width in self.features.signals.recent:
            yield (self.misses.before(origin, width * week)[node, 0] / deviation[node, 0] + 0.2).log()
            yield 2 * self.zeros.before(origin, width * week)[node, 0]
        yield (self.misses.before(origin, origin)[node, 0] / deviation[node, 0] + 0.2).log()
        # A date past the horizon is not known at the last origin, so no origin may read one.
        around = [(column + lag).clamp(0, end) for lag in (-2, -1, 1, 2)]
        yield from (2 * replay.closed[node, each] for each in around)
        yield from (2 * replay.effect[node, each].clamp(min=0.3).log() for each in around[1:3])
        if clock.daily:
            angle = 2 * math.pi * torch.tensor((clock.local.day / clock.local.days_in_month).to_numpy())[column]
            yield from (angle.sin(), angle.cos())
        for values, means in zip(self.drivers, self.driver_means):
            yield from (values[node, each] for each in (column, *around))
            yield from (values[parent, column] for parent in self.parents[node].T)
            for width in (max(week, 3), max(clock.steps(1), 8)):
                yield means.before(replay.columns(index), width)[node, step]
            yield means.before(origin, max(week, 3))[node, 0]
