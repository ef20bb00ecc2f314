"""The distribution around a forecast that was made in shards."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from htsdl.data.owners import of_owners
from htsdl.data.panel import Panel
from htsdl.forecasting.protocol import BaseForecast
from htsdl.intervals.protocol import Predictive
from htsdl.intervals.sums import Summable
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.sharding.split import Split
from htsdl.pipeline.stages import Stages


def of_shard(stages: Stages, shard: int) -> Stages:
    """With a seed of its own, or the sample paths of unrelated owners would move together."""
    return replace(stages, runtime=replace(stages.runtime, seed=stages.runtime.seed + shard))


@dataclass(frozen=True, eq=False)
class ByShard:
    """Each shard's own distribution around its rows of `base`."""

    split: Split
    stages: Stages
    panel: Panel
    base: BaseForecast

    @cached_property
    def forecasts(self) -> list[Forecast]:
        return [
            of_shard(self.stages, shard).forecast(of_owners(self.panel, nodes), (), self.base.select(nodes), False)
            for shard, nodes in self.split.nodes.items()
        ]

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        return self.split.joined([each.distribution.quantiles(levels) for each in self.forecasts])

    def sample(self, count: int, kind: str) -> Tensor:
        return self.split.joined([each.sample(count, kind) for each in self.forecasts], axis=1)

    def quantiles_of_sums(self, weights: np.ndarray, levels: Sequence[float]) -> Tensor:
        parts = (cast(Summable, each.distribution) for each in self.forecasts)
        return self.split.joined([each.quantiles_of_sums(weights, levels) for each in parts])


@dataclass(frozen=True, eq=False)
class Recorded:
    """The `answers` that a `source` has given. Once that is let go, they are all that this can give."""

    source: Predictive | None
    answers: dict[Hashable, Tensor] = field(default_factory=dict)

    @classmethod
    def joined(cls, split: Split, parts: Sequence[dict[Hashable, Tensor]]) -> Recorded:
        return cls(None, {key: split.joined([each[key] for each in parts]) for key in parts[0]})

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        if new := sorted(set(levels) - self.answers.keys()):
            self.answers.update(zip(new, self._source.quantiles(new).unbind(-1)))
        return torch.stack([self.answers[level] for level in levels], -1)

    def quantiles_of_sums(self, weights: np.ndarray, levels: Sequence[float]) -> Tensor:
        if (key := (weights.shape, weights.tobytes(), *levels)) not in self.answers:
            self.answers[key] = cast(Summable, self._source).quantiles_of_sums(weights, levels)
        return self.answers[key]

    def sample(self, count: int, kind: str) -> Tensor:
        return self._source.sample(count, kind)

    @property
    def _source(self) -> Predictive:
        if self.source is None:
            raise LookupError("This was not asked of the shards while they were held.")
        return self.source
