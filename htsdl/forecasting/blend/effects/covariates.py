"""The effects of flags, text, prices and other numbers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.account import Response
from htsdl.forecasting.blend.clock import Clock
from htsdl.forecasting.blend.effects.protocol import (
    MAIN,
    Categories,
    Cause,
    Fitted,
    Regressors,
    Remember,
    Terms,
    rows_of,
)
from htsdl.forecasting.blend.family import add_rows, group_sums
from htsdl.forecasting.blend.history import History, once, row_blocks
from htsdl.forecasting.blend.kernels import prices as kernel
from htsdl.forecasting.moving_averages import decayed_sum
from htsdl.runtime.kernels import blank, compiled, launch


@dataclass(frozen=True)
class Flags:
    """A flag's effect on its own dates, on the step before, on the `after_days` that follow, and on its siblings.

    It may wear off while it lasts. Within days, it also differs by weekday. A text has an effect for each of its
    values, on their dates and on either side; its other terms treat any but the ordinary one as a raised flag.
    """

    after_days: int = 7

    def terms(self, history: History, remember: Remember) -> Iterator[Terms]:
        for name, covariate in history.covariates.items():
            if covariate.kind in ("flag", "text"):
                yield from self._terms(history, name, remember)

    def responses(self, history: History, fitted: Fitted) -> Iterator[Response]:
        """Of a flag, what 1 does against 0 on the weekdays and in the runs in which it usually comes."""
        for name, covariate in history.covariates.items():
            if covariate.kind == "text":
                terms, values = fitted[f"{name}/values"]
                yield from (Response(name, label, "uplift", effect) for label, effect in zip(terms.names, values.T))
            elif covariate.kind == "flag":
                (terms, values), ordinary = fitted[name], history.ordinary(name)
                raised = (once(covariate.values) - ordinary).abs()
                continued = (raised * _shifted(raised, history.clock.steps(1))).sum() / raised.sum().clamp(min=1e-9)
                factor = (values[:, 0] + continued * values[:, terms.names.index("continued")]).exp()
                if history.clock.daily:
                    weekday = torch.as_tensor(history.clock.local.dayofweek.to_numpy(), device=values.device)
                    shares = group_sums(raised.sum(0), weekday.long()) / raised.sum().clamp(min=1e-9)
                    factor = factor * (1 + fitted[f"{name}/weekdays"][1][:, : len(shares)] @ shares)
                yield Response(name, None, "uplift", (1 / factor if ordinary else factor) - 1)

    def _terms(self, history: History, name: str, remember: Remember) -> Iterator[Terms]:
        covariate, clock, cause = history.covariates[name], history.clock, Cause(name, covariate=True)
        values, day, text = once(covariate.values), clock.steps(1), covariate.kind == "text"
        usual = (
            remember(f"{name}/ordinary", values.new_full((len(history.ids), 1), history.ordinary(name))).mean().round()
        )

        def raised(rows: slice) -> Tensor:
            return (rows_of(values, rows) > 0).to(values.dtype) if text else (rows_of(values, rows) - usual).abs()

        if text:
            codes, labels = values.int(), covariate.labels[1:]
            yield Categories(f"{name}/values", cause, labels, codes)
            for side, steps in (("after", day), ("before", -day)):
                yield Categories(f"{name}/{side}", cause, labels, _shifted(codes, steps) * (codes == 0))
        elif clock.daily:
            weekday = torch.tensor(clock.local.dayofweek.to_numpy() + 1, device=values.device, dtype=torch.int32)
            codes = weekday * (values < 0.5 if usual else values > 0.5)
            yield Categories(f"{name}/weekdays", cause, tuple("1234567"), codes, centred=True)
        siblings, week = _Siblings(history, raised, len(values) == 1), clock.steps(self.after_days)
        lasting = ("week_after", "week_into", "worn") if week > day else ()

        def columns(rows: slice) -> list[Tensor]:
            flag = raised(rows)
            earlier, lowered = _shifted(flag, day), 1 - flag
            found = [flag] * (not text) + [lowered * earlier, flag * earlier, lowered * _shifted(flag, -day)]
            if lasting:
                recent = _recent_mean(earlier, week / 2)
                found += [lowered * recent, flag * recent, flag * _recent_mean(earlier, 2 * week)]
            return found + siblings.means(rows, flag)

        names = (*[MAIN] * (not text), "after", "continued", "before", *lasting, *siblings.names)
        yield Regressors(name, cause, names, columns)


@dataclass(frozen=True)
class Prices:
    """An elasticity to the price over the item's usual one, to that of the last `after_days`, and to its siblings'.

    The usual price is the median of the latest `usual_days`. A price counts for at most `most` times that, or as
    little, since an elasticity does not hold so far out. The regular price, which is the highest of `regular_days`,
    may have an elasticity of its own: buyers rush to a cut, and get used to a rise.
    """

    after_days: int = 7
    usual_days: int = 365
    regular_days: int = 56
    most: float = 4.0

    def terms(self, history: History, remember: Remember) -> Iterator[Terms]:
        for name, covariate in history.covariates.items():
            if covariate.kind == "price":
                yield self._terms(history, name, remember)

    def responses(self, history: History, fitted: Fitted) -> Iterator[Response]:
        for name, covariate in history.covariates.items():
            if covariate.kind == "price":
                yield Response(name, None, "elasticity", fitted[name][1][:, 0])

    def _terms(self, history: History, name: str, remember: Remember) -> Terms:
        prices, clock = history.covariates[name].values, history.clock
        latest = prices[:, : history.length][:, -clock.steps(self.usual_days, 12) :].numpy(force=True)
        middle = (latest.shape[1] - 1) // 2
        medians = [np.partition(latest[rows], middle)[:, middle, None].copy() for rows in row_blocks(*latest.shape)]
        usual = remember(f"{name}/usual", prices.new_tensor(np.concatenate(medians)))

        def relative(rows: slice) -> Tensor:
            return _relative(prices[rows], usual[rows], float(self.most))

        siblings, week = _Siblings(history, relative, False), clock.steps(self.after_days)

        names, steps = (MAIN, "after", "regular", *siblings.names), clock.steps(self.regular_days, 3)

        def fill(rows: slice, first: int, block: Tensor) -> None:
            given = prices[rows], usual[rows], float(self.most), week, steps, siblings.sums, *siblings.of(rows)
            launch(kernel.columns, len(block), block.numel() // 32, *given, first, block)

        def columns(rows: slice) -> Sequence[Tensor]:
            if compiled(prices, usual):
                fill(rows, 0, block := blank(len(usual[rows]), len(names), clock.length))
                return block.unbind(1)
            own = relative(rows)
            return [own, _recent_mean(_shifted(own, 1), week), _highest(own, steps), *siblings.means(rows, own)]

        fused = fill if compiled(prices, usual) else None
        return Regressors(name, Cause(name, covariate=True), names, columns, _not_reversed, fused)


@dataclass(frozen=True)
class Numbers:
    """A curve in a number such as the temperature, with a bend at each of `knots`, in standard deviations.

    Where steps lie within days, its mean over the last `memory_days` has a curve too, and within the day the curve
    changes with the hour. It runs on for `reach` standard deviations beyond the values seen, and is flat from there.
    """

    knots: tuple[float, ...] = (0.0, 0.7, -0.7, 1.3, -1.3)
    memory_days: float = 1.0
    reach: float = 1.0

    def terms(self, history: History, remember: Remember) -> Iterator[Terms]:
        for name, covariate in history.covariates.items():
            if covariate.kind == "number":
                yield self._terms(history, name, remember)

    def responses(self, history: History, fitted: Fitted) -> Iterator[Response]:
        """The mean slope from a standard deviation below the mean to one above, once the number has stayed there."""
        clock = history.clock
        for name, covariate in history.covariates.items():
            if covariate.kind == "number":
                values = fitted[name][1]
                steady = values.new_tensor([[-1.0], [1.0]]).expand(-1, clock.length)
                low, high = torch.stack(self._columns(steady, clock), 1)[..., -clock.steps(1) :].mean(2)
                yield Response(name, None, "uplift", (values @ (high - low) / 2).expm1())

    def _terms(self, history: History, name: str, remember: Remember) -> Terms:
        values, clock = history.covariates[name].values, history.clock
        past = once(values)[:, : history.length].detach()
        centre, deviation = past.mean(1), past.std(1, correction=0)
        deviation = deviation.where(deviation > 1e-9 * centre.abs(), deviation.mean().clamp(min=1e-100))
        found = torch.stack([centre, deviation, past.amin(1), past.amax(1)], 1).expand(len(values), -1)
        scales = remember(f"{name}/scale", found)

        def columns(rows: slice) -> list[Tensor]:
            centre, deviation, lowest, highest = scales[rows, :, None].unbind(1)
            bounded = values[rows].clamp(lowest - self.reach * deviation, highest + self.reach * deviation)
            return self._columns((bounded - centre) / deviation, clock)

        names = (MAIN, *map(str, range(1, len(columns(slice(0, 1))))))
        return Regressors(name, Cause(name, covariate=True), names, columns)

    def _columns(self, standard: Tensor, clock: Clock) -> list[Tensor]:
        def bends(values: Tensor, count: int) -> list[Tensor]:
            return [values, *((values - knot).clamp(min=0) for knot in self.knots[:count])]

        found = bends(standard, len(self.knots))
        if not clock.daily:
            return [*found, _shifted(standard, 1)]
        found += bends(_recent_mean(_shifted(standard, 1), clock.steps(self.memory_days, 2)), 3)
        if clock.steps(1) < 6:
            return found
        found += bends(_recent_mean(standard, clock.steps(self.memory_days / 6, 2)), 2)
        angle = standard.new_tensor(clock.time_of_day) * (2 * torch.pi / clock.steps(1))
        waves = angle.cos(), angle.sin(), (2 * angle).cos(), (2 * angle).sin()
        return found + [bend * wave for bend in found[:3] for wave in waves]


class _Siblings:
    """The siblings' mean of what `values(rows)` gives, weighted by their size, along each side of the structure.

    Values that are `shared` are their own mean. The names stay, since a scenario can give one series values of its own.
    """

    def __init__(self, history: History, values: Callable[[slice], Tensor], shared: bool) -> None:
        self.size, self.shared, sides = history.size, shared, history.family.siblings
        self.names = tuple(f"siblings_{k}" for k in range(len(sides)))
        # The groups of all sides are numbered in turn.
        self.groups, count = self.size.new_empty(len(self.size), 0 if shared else len(sides), dtype=torch.long), 0
        for side, column in zip(sides, self.groups.T):
            column[:], count = side + count, count + int(side.max()) + 1
        self.sums, totals = self.size.new_zeros(count, history.clock.length), self.size.new_zeros(count, 1)
        for rows in row_blocks(len(self.size), history.clock.length) if count else ():
            weighted = values(rows) * self.size[rows]
            for column in self.groups[rows].T:
                add_rows(self.sums, column, weighted)
                add_rows(totals, column, self.size[rows])
        total = totals[self.groups, 0]
        self.others = (total - self.size).where(total - self.size > 1e-9 * total, torch.inf)

    def of(self, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's groups `[row, side]`, its size `[row, 1]`, and that of the others in each group."""
        return self.groups[rows], self.size[rows], self.others[rows]

    def means(self, rows: slice, own: Tensor) -> list[Tensor]:
        if self.shared:
            return [own] * len(self.names)
        groups, size, others = self.of(rows)
        sums = (self.sums.index_select(0, column) for column in groups.T)
        return [each.addcmul_(own, size, value=-1) / rest[:, None] for each, rest in zip(sums, others.T)]


def _not_reversed(coefficients: Tensor) -> Tensor:
    """What follows a price's first effect may undo it, but must not make a dearer item, or panel, sell more."""

    def within(others: Tensor, room: Tensor, gather: Callable[[Tensor], Tensor]) -> Tensor:
        up, down = others.clamp(min=0), others.clamp(max=0)
        return down + up * ((gather(room) - gather(down)) / gather(up).clamp(min=1e-12)).clamp(0, 1)

    first, later, siblings = coefficients.tensor_split([1, 3], 1)
    room = -first.clamp(max=0)
    later = within(later, room, lambda each: each.sum(1, keepdim=True))
    return torch.cat([first, later, within(siblings, room - later.sum(1, keepdim=True), torch.sum)], 1)


def _shifted(values: Tensor, steps: int) -> Tensor:
    """The values `steps` earlier, and zero where that is outside."""
    length = values.shape[1]
    padded = torch.nn.functional.pad(values, (max(steps, 0), max(-steps, 0)))
    return padded[:, :length] if steps > 0 else padded[:, -length:]


def _relative(prices: Tensor, usual: Tensor, most: float) -> Tensor:
    if compiled(prices, usual):
        launch(kernel.relative, len(prices), prices.numel() // 32, prices, usual, most, out := blank(*prices.shape))
        return out
    return (prices / usual).nan_to_num(1.0).clamp(1 / most, most).log()


def _highest(values: Tensor, steps: int) -> Tensor:
    """The maximum of the latest `steps`, by doubling."""
    covered = 1
    while (more := min(covered, steps - covered, values.shape[1] - 1)) > 0:
        values, covered = torch.cat([values[:, :more], values[:, more:].maximum(values[:, :-more])], 1), covered + more
    return values


def _recent_mean(values: Tensor, steps: float) -> Tensor:
    return values if steps <= 1 else decayed_sum(values, 1 / steps) / steps
