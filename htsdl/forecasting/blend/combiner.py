"""Seasons times a weighted sum of members, for any number of series."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.blend.bias import Bias
from htsdl.forecasting.blend.clock import Clock
from htsdl.forecasting.blend.errors import Errors
from htsdl.forecasting.blend.history import threads_for
from htsdl.forecasting.blend.members.autoregression import Autoregression
from htsdl.forecasting.blend.members.protocol import Adjusted, Member, Proposal
from htsdl.forecasting.blend.members.smoothing import Smoothing
from htsdl.forecasting.blend.priors import Groups, Priors, by_group
from htsdl.forecasting.blend.rows import adjusted, group_terms, restored, scaled
from htsdl.forecasting.blend.seasons.profiles import Seasons
from htsdl.forecasting.moving_averages import decayed_mean
from htsdl.progress import track
from htsdl.runtime.sharing.tasks import shared
from htsdl.runtime.threads import side_by_side

CHUNK_CELLS = 1 << 19


@dataclass(frozen=True)
class Task:
    """Forecast `values` `[series, time]` from `origins`, learning from the columns before `cutoff`.

    A value is NaN where unobserved. `effect` is what it was divided by, so one with a small effect tells little. That
    and the `clock` cover the last origin's horizon.
    """

    values: Tensor
    effect: Tensor
    clock: Clock
    cutoff: int
    origins: Tensor
    horizon: int


class Combined(NamedTuple):
    """`paths` and their `deviation` `[origin, series, step]`; only the latter includes the effects.

    `fitted` values are one step ahead, and NaN up to a series' first date. The `season` is the last origin's.
    """

    paths: Tensor
    deviation: Tensor
    fitted: Tensor
    season: Tensor
    impulse: Tensor


@dataclass(frozen=True)
class Combiner:
    """`prior_shares` of a prior come from a series' cluster, its level and all series.

    Priors are learned on about `learning_cells` values. A forecast is at most `bound` times the series' largest value,
    plus what the steepest trend could add, however its factors compound.
    """

    seasons: Seasons = field(default_factory=Seasons)
    members: tuple[Member, ...] = (Smoothing(), Autoregression())
    errors: Errors = field(default_factory=Errors)
    bias: Bias | None = field(default_factory=Bias)
    prior_shares: tuple[float, float, float] = (0.6, 0.25, 0.15)
    learning_cells: int = 2**21
    bound: float = 1.5

    def alone(self, task: Task) -> Combined:
        """Every series from its own history."""
        return _in_chunks(task, _every(task), lambda rows: self._forecast(task, *_rows(task, rows), len(rows), None))

    def pooled(self, task: Task, groups: Groups, parents: Tensor, tables: dict[str, Tensor], learn: bool) -> Combined:
        """Every series with the priors in `tables`, after filling them if asked to `learn`."""
        means, first = _group_means(task, groups), len(groups.level)
        generations = len(self.seasons.cycles.of(task.clock, task.cutoff))

        def run(rows: Tensor, learning: bool = False) -> Combined:
            needed, above = _with_ancestors(rows, parents, generations)
            itself = torch.arange(first, device=rows.device)[:, None].expand(-1, parents.shape[1])
            memberships = torch.cat([torch.eye(first).to(groups.weights), groups.memberships(needed)])
            counted = pad(memberships.new_ones(len(rows)), (first, len(needed) - len(rows)))
            above = torch.cat([itself, above + first])
            priors = Priors(memberships, groups.level, above, counted, self.prior_shares, tables, learning)
            size, values, weight, effect = (torch.cat(parts) for parts in zip(means, _rows(task, needed)))
            found = self._forecast(task, size, values, weight, effect, first + len(rows), priors)
            return Combined(*(part[..., first:, :] for part in found))

        most = max(self.learning_cells // task.cutoff, 1024)
        if learn and len(task.values) <= most:
            return run(_every(task), True)
        if learn:
            run(_sample(groups.level[groups.first], most), True)
        return _in_chunks(task, _by_family(parents), run)

    def _forecast(
        self,
        task: Task,
        size: Tensor,
        values: Tensor,
        weight: Tensor,
        effect: Tensor,
        count: int,
        priors: Priors | None,
    ) -> Combined:
        """The first `count` rows. The others only lend their seasons."""
        cutoff, horizon, origins = task.cutoff, task.horizon, task.origins
        factors = self.seasons.factors(values[:, :cutoff], weight[:, :cutoff], task.clock, priors)
        size, values, weight, effect, factors = (each[:count] for each in (size, values, weight, effect, factors))
        priors = priors.leading(count) if priors else None
        plain, exposure, change, largest, lumpiness, known, first = adjusted(values, weight, factors, cutoff)
        series = Adjusted(plain, exposure, change, lumpiness, cutoff, origins, horizon)
        paths, fitted, impulse = _weighted([(each.share, each.forecast(series, priors)) for each in self.members])

        ahead = factors[:, origins[:, None] + torch.arange(horizon, device=values.device)].movedim(0, 1)
        bound = largest * (self.bound + 2 * horizon / known.clamp(min=1))
        reach = bound[:, origins - 1].T[..., None]
        if fitted is None:
            fitted = pad(decayed_mean(plain * exposure, exposure, 0.25)[:, :-1], (1, 0))
        impulse = torch.ones_like(paths[0]) if impulse is None else impulse
        fitted, errors = restored(values, weight, effect, factors, fitted, bound, first)
        if self.bias:
            paths = paths * self.bias.factor(
                values[:, :cutoff].masked_fill(weight[:, :cutoff] == 0, torch.nan), fitted[:, :cutoff]
            )
        paths = (paths * ahead).clamp(-reach, reach).masked_fill(origins[:, None, None] <= first, torch.nan)
        deviation = self.errors.deviation(errors, factors * effect, origins, horizon, cutoff, priors)
        deviation = deviation * (size * impulse.square().cumsum(1).sqrt())
        return Combined(paths * size, deviation, fitted * size, ahead[-1], impulse)


def _weighted(members: list[tuple[float, Proposal]]) -> Proposal:
    """Each part as the weighted mean over the members that give it."""

    def mean(position: int) -> Tensor | None:
        given = [(share, part) for share, parts in members if share > 0 and (part := parts[position]) is not None]
        total = sum(share for share, _ in given)
        if len(given) < 2:
            return given[0][1] if given else None
        return torch.stack([share / total * part for share, part in given]).sum(0)

    return Proposal(*map(mean, range(3)))  # type: ignore[arg-type]


def _rows(task: Task, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The size, the scaled values, their weights and their effects."""
    effect = task.effect.index_select(0, rows)
    return *scaled(task.values.index_select(0, rows), effect, task.cutoff), effect


def _group_means(task: Task, groups: Groups) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """As `_rows`, for the mean series of each group."""

    def summed(rows: Tensor) -> Tensor:
        terms = group_terms(*_rows(task, rows)[1:3], task.cutoff, task.clock.calendar.season)
        memberships = groups.memberships(rows)
        return torch.stack([by_group(memberships, each) for each in terms])

    chunks = _chunks(task, _every(task))
    sums = reduce(torch.add, side_by_side(summed, chunks, threads_for(len(chunks), task.values)))
    values = sums[0] / sums[1].clamp(min=1e-12)
    weight = (2 * sums[1] / sums[1, :, : task.cutoff].mean(1, keepdim=True).clamp(min=1e-12)).clamp(max=1)
    values = values / values[:, : task.cutoff].abs().mean(1, keepdim=True).clamp(min=1e-6)
    return values.new_ones(len(values), 1), values, weight, values.new_ones(len(values), task.clock.length)


def _with_ancestors(rows: Tensor, parents: Tensor, generations: int) -> tuple[Tensor, Tensor]:
    """`rows` and then their other ancestors, with the places of each one's parents among those, or else its own.

    A parent's profile of one cycle depends on its own parents' profiles of the cycles before.
    """
    place, needed, added = parents.new_full((len(parents),), -1), rows, rows
    place[rows] = torch.arange(len(rows), device=rows.device)
    for _ in range(generations):
        added = parents[added].flatten()
        added = added[place[added] < 0].unique()
        place[added] = len(needed) + torch.arange(len(added), device=rows.device)
        needed = torch.cat([needed, added])
    above = place[parents[needed]]
    return needed, above.where(above >= 0, place[needed, None])


def _by_family(parents: Tensor) -> Tensor:
    """The rows in an order that keeps each near its first parent, so that a chunk holds most of its own ancestors."""
    line = [torch.arange(len(parents), device=parents.device)]
    while parents.shape[1] and not torch.equal(above := parents[line[-1], 0], line[-1]):
        line.append(above)
    order, last_descendant = line[0], line[0]
    for ancestors in line[1:]:
        order = order[ancestors[order].argsort(stable=True)]
        last_descendant = last_descendant.scatter_reduce(0, ancestors, line[0], "amax")
    return order.argsort()[last_descendant].argsort(stable=True)


def _every(task: Task) -> Tensor:
    return torch.arange(len(task.values), device=task.values.device)


def _chunks(task: Task, order: Tensor) -> list[Tensor]:
    # Short series cost more by their normal equations than by their dates, and every chunk repeats the groups.
    size = max(CHUNK_CELLS // max(task.values.shape[1], 256), 512)
    return [rows.sort().values for rows in order.split(size)]


def _in_chunks(task: Task, order: Tensor, run: Callable[[Tensor], Combined]) -> Combined:
    whole: list[Tensor] = []
    chunks = _chunks(task, order)
    results = shared(run, chunks, threads_for(len(chunks), task.values))
    for found, rows in zip(track(results, "forecasting", len(chunks)), chunks, strict=True):
        whole = whole or [part.new_empty(*part.shape[:-2], len(order), part.shape[-1]) for part in found]
        for target, part in zip(whole, found):
            target.index_copy_(-2, rows, part)
    return Combined(*whole)


def _sample(level: Tensor, size: int) -> Tensor:
    """About `size` rows, shared evenly between the levels. The draw is fixed, so that fits repeat."""
    generator = torch.Generator().manual_seed(0)
    by_level = [torch.nonzero(level == each)[:, 0] for each in level.unique()]
    drawn: list[Tensor] = []
    for done, rows in enumerate(sorted(by_level, key=len)):
        share = max((size - sum(map(len, drawn))) // (len(by_level) - done), 1)
        drawn.append(rows[torch.randperm(len(rows), generator=generator)[:share].to(rows.device)])
    return torch.cat(drawn)
