"""The shards' forecasts as one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from htsdl.clustering.protocol import Clustering, LevelClusters
from htsdl.forecasting.account import Account, Events, Response
from htsdl.forecasting.protocol import BaseForecast, PastForecasts
from htsdl.pipeline.forecast import Forecast
from htsdl.pipeline.sharding.split import Split

Key = TypeVar("Key")


class Means(NamedTuple):
    """A forecast without its distribution, which holds factorisations that cannot be sent to another rank."""

    mean: Tensor
    base: BaseForecast
    clustering: Clustering

    @classmethod
    def of(cls, forecast: Forecast) -> Means:
        return cls(forecast.mean, forecast.base, forecast.clustering)

    def without_past(self) -> Means:
        """Without the residuals and the past forecasts, which are most of the size."""
        residuals = self.mean.new_empty(len(self.mean), 0)
        return self._replace(base=replace(self.base, residuals=residuals, past=None, impulse=None))

    @classmethod
    def joined(cls, split: Split, parts: Sequence[Means]) -> Means:
        means, bases, clusterings = zip(*parts)
        levels = zip(split.hierarchy.levels, zip(*clusterings))
        clustering = tuple(own[0] and _clusters(split, own, level.nodes) for level, own in levels)
        return cls(split.joined(means), _base(split, bases), clustering)


def _clusters(split: Split, parts: Sequence[LevelClusters], rows: slice) -> LevelClusters:
    labels = split.joined([each.labels for each in parts], rows)
    return replace(parts[0], labels=labels, memberships=split.joined([each.memberships for each in parts], rows))


def _base(split: Split, parts: Sequence[BaseForecast]) -> BaseForecast:
    pasts, accounts = [each.past for each in parts if each.past], [each.account for each in parts if each.account]
    return BaseForecast(
        split.joined([each.mean for each in parts]),
        split.joined([each.deviation for each in parts]),
        split.joined([each.residuals for each in parts]),
        _past(split, pasts) if pasts else None,
        split.joined_if_any([each.impulse for each in parts]),
        closed=split.joined_if_any([each.closed for each in parts]),
        account=_account(split, accounts) if accounts else None,
    )


def _past(split: Split, parts: Sequence[PastForecasts]) -> PastForecasts:
    return PastForecasts(
        parts[0].origins,
        split.joined([each.mean for each in parts], axis=1),
        deviation=split.joined_if_any([each.deviation for each in parts], axis=1),
        closed=split.joined_if_any([each.closed for each in parts], axis=1),
    )


def _account(split: Split, parts: Sequence[Account]) -> Account:
    bottom = split.hierarchy.levels[-1].nodes

    def by_key(tables: Sequence[Mapping[Key, Tensor]], absent: float = 0.0) -> dict[Key, Tensor]:
        keys = dict.fromkeys(key for table in tables for key in table)
        return {key: split.joined([table.get(key) for table in tables], bottom, absent=absent) for key in keys}

    effects = by_key([{(r.driver, r.value, r.kind): r.effect for r in each.responses} for each in parts], torch.nan)
    events: dict[tuple[str, str | None], list[Events]] = {}
    for place, each in zip(split.places(bottom), parts):
        for own in each.events:
            events.setdefault((own.kind, own.driver), []).append(replace(own, series=place[own.series]))
    return Account(
        split.joined([each.size for each in parts], bottom),
        by_key([each.parts for each in parts]),
        by_key([each.covariates for each in parts]),
        tuple(Response(*key, effect) for key, effect in effects.items()),
        tuple(map(_events, events.values())),
    )


def _events(parts: Sequence[Events]) -> Events:
    series, column, size = (np.concatenate(each) for each in zip(*((e.series, e.column, e.size) for e in parts)))
    order = np.argsort(series, kind="stable")
    return replace(parts[0], series=series[order], column=column[order], size=size[order])
