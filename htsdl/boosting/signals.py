"""Ways in which the default's forecast might be off, each as a move that would put it right."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from htsdl.boosting.replay import Means, Replay, at


@dataclass(frozen=True)
class Signals:
    """A signal is a rival forecast less the default's, or the default's mean error on some earlier dates.

    The rivals average the same day of so many `weeks`, or the same date of up to so many `years`, brought to today's
    level by a ratio of at most `growth`. Recent errors are averaged over `recent` steps and weeks. Errors on dates of
    one kind fade over `memory` years, and `prior` more such dates are taken to have none.
    """

    weeks: tuple[int, ...] = (1, 2, 4, 12)
    years: int = 3
    growth: float = 3.0
    recent: tuple[int, ...] = (1, 3, 12)
    memory: float = 2.0
    prior: float = 1.0

    def usual_errors(self, replay: Replay, kinds: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """`[kind, node, date]` from the first origin on: the mean relative error on such dates before it, and its size.

        A one-step error hides what lasts for days. So within weeks, a date is set against the same day of those around.
        """
        cutoff, week = replay.origins[0], replay.week
        values = replay.ordinary[:, :cutoff]
        size = values.abs().nanmean(1, keepdim=True)
        values, errors = (values / size).float(), (replay.residuals[:, :cutoff] / size).float()
        if week > 1:
            known, total, count = values.nan_to_num(0.0), torch.zeros_like(values), torch.zeros_like(values)
            for lag in range(week, min(self.weeks[2] * week + 1, cutoff), week):
                for sums, part in ((total, known), (count, values.isfinite())):
                    sums[:, lag:] += part[:, :-lag]
                    sums[:, :-lag] += part[:, lag:]
            errors = values - total / count
        weight = errors.isfinite() * torch.exp(torch.arange(-cutoff, 0) / (self.memory * max(replay.year, 12)))
        parts = (torch.stack([errors, errors.abs(), (values - errors).abs()]) * weight).nan_to_num_(0.0, 0.0, 0.0)
        typical = parts[2].sum(1, keepdim=True) / weight.sum(1, keepdim=True)
        noise, found = parts[1].sum(1, keepdim=True) / parts[2].sum(1, keepdim=True), []
        for labels in kinds:
            labels = labels.expand(3, len(values), -1)
            sums = parts.new_zeros(3, len(values), int(labels[0].max()) + 1).scatter_add_(
                2, labels[..., :cutoff], parts
            )
            error, spread, expected = sums.gather(2, labels[..., cutoff:])
            expected = expected + self.prior * typical
            found.append(torch.stack([error / expected, ((spread / noise + self.prior * typical) / expected).log()]))
        means, sizes = torch.stack(found, 1).nan_to_num_(0.0, 0.0, 0.0)
        return means, sizes

    def shared(self, replay: Replay, index: int, levels: Means, errors: Means) -> Iterator[Tensor]:
        """The signals that also tell of a node's relatives, `[node, step or 1]` in ordinary units."""
        origin, path, week, year = replay.origins[index], replay.paths[index], replay.week, replay.year
        columns, month = replay.columns(index), max(year // 12, self.recent[1])
        yield from (errors.before(origin, width * week) for width in self.recent)
        lags = _lags(replay.horizon, year, self.years)
        earlier = at(replay.ordinary, columns - lags)
        lately, overall = (self._growth(levels, origin, lags, width) for width in (month, max(year, month)))
        yield (earlier * lately)[:, 0] - path
        yield (earlier * overall).nanmean(1) - path
        around = levels.before((columns - lags[0] + week + week // 2 + 1).clamp(max=origin), 3 * week)
        yield around * lately[:, 0] - _smoothed(path, 3 * week)
        yield at(replay.ordinary, columns - _lags(replay.horizon, week, self.weeks[2])).nanmean(1) - path

    def own(self, replay: Replay, index: int, levels: Means, errors: Means) -> Iterator[Tensor]:
        """The rest, alike."""
        origin, path, week, year = replay.origins[index], replay.paths[index], replay.week, replay.year
        columns, month, usual = replay.columns(index), max(year // 12, self.recent[1]), _smoothed(path, 3 * week)
        weekly = columns - _lags(replay.horizon, week, self.weeks[-1])
        earlier = at(replay.ordinary, weekly)
        yield from (earlier[:, :count].nanmean(1) - path for count in self.weeks if count != self.weeks[2])
        yield earlier.nanmedian(1).values - path
        yield at(replay.residuals, weekly[: self.weeks[2]]).nanmean(1)
        yield from (errors.before(origin, width) for width in self.recent[:2] if week > 1)
        yield from (levels.before(origin, width) - usual for width in (max(year // 2, month), max(year, 4 * month)))
        span = max(year, 2 * month)
        yield (levels.before(origin, span) - levels.before(origin - span, span)) * (columns - origin + 1) / span
        lags = _lags(replay.horizon, year, self.years)
        lately, overall = (self._growth(levels, origin, lags, width) for width in (month, max(year, month)))
        earlier = at(replay.ordinary, columns - lags)
        yield earlier[:, 0] - path
        yield (earlier * overall)[:, 0] - path
        yield (earlier * lately).nanmean(1) - path
        for side in (-week, week):
            yield at(replay.ordinary, (columns - lags[0] + side).clamp(max=origin - 1)) * overall[:, 0] - path
        yield at(replay.residuals, columns - lags).nanmean(1)
        yield replay.adjustment[index] / replay.factor[index]
        yield path - usual
        yield usual - usual[:, :1]
        yield usual - path.mean(1, keepdim=True)

    def _growth(self, levels: Means, origin: int, lags: Tensor, width: int) -> Tensor:
        """`[node, lag, step]`: the level before the origin, over that as many `lags` earlier."""
        distinct, place = lags.unique(return_inverse=True)
        ratio = levels.before(origin, width) / levels.before(origin - distinct, width)
        return ratio.nan_to_num(1.0).clamp(1 / self.growth, self.growth)[:, place]


def _lags(horizon: int, period: int, count: int) -> Tensor:
    """`[count, step]`: the shortest whole numbers of periods that reach back before the origin."""
    return (torch.arange(horizon) // period + 1 + torch.arange(count)[:, None]) * period


def _smoothed(path: Tensor, width: int) -> Tensor:
    """Centred means over `width` steps, and near an end over the nearest whole window."""
    width = min(width, path.shape[1])
    means = avg_pool1d(path[:, None], width, 1)[:, 0]
    return means[:, (torch.arange(path.shape[1]) - width // 2).clamp(0, means.shape[1] - 1)]
