"""Seasons times a weighted sum of members, for any number of series."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from htsdl.forecasting.batches import CHUNK_CELLS
from htsdl.forecasting.blend.clock import Clock
from htsdl.forecasting.blend.errors import Errors
from htsdl.forecasting.blend.members.autoregression import Autoregression
from htsdl.forecasting.blend.members.protocol import Adjusted, Member, Proposal
from htsdl.forecasting.blend.members.smoothing import Smoothing
from htsdl.forecasting.blend.priors import Groups, Priors
from htsdl.forecasting.blend.seasons.profiles import Seasons
from htsdl.forecasting.moving_averages import decayed_mean
from htsdl.progress import track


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

    def weight(self, rows: Tensor | slice) -> Tensor:
        values = self.values[rows]
        return self.effect[rows, : values.shape[1]].clamp(max=1) * values.isfinite()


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
    prior_shares: tuple[float, float, float] = (0.6, 0.25, 0.15)
    learning_cells: int = 2**21
    bound: float = 1.5

    def alone(self, task: Task) -> Combined:
        """Every series from its own history."""
        size = _sizes(task)
        return _joined([self._forecast(task, *_rows(task, size, rows), None) for rows in _chunks(task)], size)

    def pooled(self, task: Task, groups: Groups, parents: Tensor, tables: dict[str, Tensor], learn: bool) -> Combined:
        """Every series with the priors in `tables`, after filling them if asked to `learn`."""
        size, count = _sizes(task), len(task.values)
        means = _group_means(task, size, groups)

        def run(rows: Tensor, learning: bool) -> Combined:
            needed, place = torch.cat([rows, parents[rows].flatten()]).unique(return_inverse=True)
            own, first = place[: len(rows)] + len(groups.level), torch.arange(len(groups.level), device=rows.device)
            above = torch.arange(len(first) + len(needed), device=rows.device)[:, None].repeat(1, parents.shape[1])
            above[own] = place[len(rows) :].view(len(rows), -1) + len(first)
            memberships = torch.cat([torch.eye(len(first)).to(groups.weights), groups.memberships(needed)])
            counted = memberships.new_zeros(len(above)).index_fill_(0, own, 1)
            priors = Priors(memberships, groups.level, above, counted, self.prior_shares, tables, learning)
            batch = (torch.cat(parts) for parts in zip(means, _rows(task, size, needed)))
            return Combined(*(part[..., own, :] for part in self._forecast(task, *batch, priors)))

        most = max(self.learning_cells // task.cutoff, 1024)
        if learn and count <= most:
            return _joined([run(torch.arange(count, device=size.device), True)], size)
        if learn:
            run(_sample(groups.level[groups.first], most), True)
        return _joined([run(rows, False) for rows in _chunks(task)], size)

    def _forecast(self, task: Task, values: Tensor, weight: Tensor, effect: Tensor, priors: Priors | None) -> Combined:
        cutoff, horizon, seen = task.cutoff, task.horizon, weight > 0
        factors = self.seasons.factors(values[:, :cutoff], weight[:, :cutoff], task.clock, priors)
        known, largest = factors[:, : values.shape[1]], _largest(values.abs() * (weight > 0.2), cutoff)
        largest = largest.where(largest > 0, _largest(values.abs(), cutoff))
        # A stray sale out of season, divided by a factor near zero, must not pass for a huge level.
        adjusted, exposure = (values / known).clamp(-2 * largest, 2 * largest), known * weight
        change, lumpiness = _typical_change(adjusted, exposure.clamp(max=1), cutoff)
        series = Adjusted(adjusted, exposure, change, lumpiness, cutoff, task.origins, horizon)
        paths, fitted, impulse = _weighted([(each.share, each.forecast(series, priors)) for each in self.members])

        ahead = factors[:, task.origins[:, None] + torch.arange(horizon, device=values.device)].movedim(0, 1)
        count = seen[:, :cutoff].sum(1, keepdim=True).clamp(min=1)
        bound = largest * (self.bound + 2 * horizon / count)
        reach = bound[:, task.origins - 1].T[..., None]
        if fitted is None:
            fitted = torch.nn.functional.pad(decayed_mean(adjusted * exposure, exposure, 0.25)[:, :-1], (1, 0))
        impulse = torch.ones_like(paths[0]) if impulse is None else impulse
        waiting = torch.nn.functional.pad(seen.cumsum(1) == 0, (1, 0), value=True)
        paths = (paths * ahead).clamp(-reach, reach).masked_fill(waiting[:, task.origins].T[..., None], torch.nan)
        fitted = (fitted * known).clamp(-bound, bound).masked_fill(waiting[:, :-1], torch.nan)
        errors = ((values - fitted) * effect[:, : values.shape[1]]).where(seen, torch.nan)
        deviation = self.errors.deviation(errors, factors * effect, task.origins, horizon, cutoff, priors)
        return Combined(paths, deviation * impulse.square().cumsum(1).sqrt(), fitted, ahead[-1], impulse)


def _weighted(members: list[tuple[float, Proposal]]) -> Proposal:
    """Each part as the weighted mean over the members that give it."""

    def mean(position: int) -> Tensor | None:
        given = [(share, part) for share, parts in members if share > 0 and (part := parts[position]) is not None]
        total = sum(share for share, _ in given)
        return torch.stack([share / total * part for share, part in given]).sum(0) if given else None

    return Proposal(*map(mean, range(3)))  # type: ignore[arg-type]


def _largest(sizes: Tensor, cutoff: int) -> Tensor:
    """`[series, time]`: the largest before the cutoff, and from there on the largest so far."""
    before = sizes[:, :cutoff].amax(1, keepdim=True)
    return torch.cat([before.expand(-1, cutoff), sizes[:, cutoff:].cummax(1).values.maximum(before)], 1)


def _typical_change(values: Tensor, weight: Tensor, cutoff: int) -> tuple[Tensor, Tensor]:
    """The recent mean size of a step `[series, time]`, which is positive, and how lumpy each series is.

    Errors are clipped in these units. A slow mover's sales are its mean, not spikes, so its zeros enlarge its unit.
    """
    steps = torch.nn.functional.pad(values.diff().abs() * torch.minimum(weight[:, 1:], weight[:, :-1]), (1, 0))
    seen = (weight > 0).to(values.dtype)
    count = seen[:, :cutoff].sum(1, keepdim=True)
    overall = steps[:, :cutoff].sum(1, keepdim=True) / count.clamp(min=1)
    zeros = ((values[:, :cutoff] == 0) * seen[:, :cutoff]).sum(1, keepdim=True) / (count + 1)
    recent = decayed_mean(steps, seen, 0.05)
    change = torch.lerp(recent, overall.expand_as(recent), zeros**2) + 0.15 * overall + 1e-6
    return change / (1 - zeros) ** 2, 2 * zeros


def _sizes(task: Task) -> Tensor:
    """`[series, 1]`: each series' mean size before the cutoff, or else that of its first value, or else one."""
    weight = task.weight(slice(None))
    sizes, known = task.values.abs().nan_to_num(0.0) * weight, weight[:, : task.cutoff].sum(1, keepdim=True)
    size = sizes[:, : task.cutoff].sum(1, keepdim=True) / known.clamp(min=1e-9)
    size = size.where(size > 0, sizes.gather(1, (sizes > 0).byte().argmax(1, keepdim=True)))
    return size.where(size > 0, 1.0)


def _rows(task: Task, size: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return task.values[rows].nan_to_num(0.0) / size[rows], task.weight(rows), task.effect[rows]


def _group_means(task: Task, size: Tensor, groups: Groups) -> tuple[Tensor, Tensor, Tensor]:
    """The groups' values and weights `[group, time]`, and effects of one.

    Each member counts over its latest root mean square; under the plain mean, one sale of a rare item would be a spike
    that dominates its cluster. It counts from its second season on, when its size is known apart from its season.
    """
    season = task.clock.calendar.season
    recent = slice(max(task.cutoff - season * -(-max(2 * season, 12) // season), 0), task.cutoff)
    sums = task.values.new_zeros(2, len(groups.level), task.values.shape[1])
    for rows in _chunks(task):
        values, weight, _ = _rows(task, size, rows)
        squares, known = (values.square() * weight)[:, : task.cutoff], weight[:, : task.cutoff]
        latest, overall = (squares[:, each].sum(1) / known[:, each].sum(1).clamp(min=1e-9) for each in (recent, ...))
        scale = torch.maximum(latest, overall / 16).clamp(min=1e-12).sqrt()[:, None]
        weight = weight * (overall > 0)[:, None] * ((known > 0).sum(1, keepdim=True) / season).clamp(max=1) ** 2
        sums = sums + groups.memberships(rows).T @ torch.stack([values * weight / scale, weight])
    values = sums[0] / sums[1].clamp(min=1e-12)
    weight = (2 * sums[1] / sums[1, :, : task.cutoff].mean(1, keepdim=True).clamp(min=1e-12)).clamp(max=1)
    values = values / values[:, : task.cutoff].abs().mean(1, keepdim=True).clamp(min=1e-6)
    return values, weight, values.new_ones(len(values), task.clock.length)


def _chunks(task: Task) -> list[Tensor]:
    every = torch.arange(len(task.values), device=task.values.device)
    return track(every.split(max(CHUNK_CELLS // task.values.shape[1], 256)), "forecasting")  # type: ignore[return-value]


def _joined(parts: list[Combined], size: Tensor) -> Combined:
    paths, deviation, fitted, season, impulse = (torch.cat(each, -2) for each in zip(*parts))
    return Combined(paths * size, deviation * size, fitted * size, season, impulse)


def _sample(level: Tensor, size: int) -> Tensor:
    """About `size` rows, shared evenly between the levels. The draw is fixed, so that fits repeat."""
    generator = torch.Generator().manual_seed(0)
    by_level = [torch.nonzero(level == each)[:, 0] for each in level.unique()]
    drawn: list[Tensor] = []
    for done, rows in enumerate(sorted(by_level, key=len)):
        share = max((size - sum(map(len, drawn))) // (len(by_level) - done), 1)
        drawn.append(rows[torch.randperm(len(rows), generator=generator)[:share].to(rows.device)])
    return torch.cat(drawn)
