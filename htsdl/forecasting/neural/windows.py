"""What a network sees of a series at one origin: a standardised window that nothing after the origin has touched."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.data.calendar import Calendar
from htsdl.forecasting.neural.month_days import MonthDays
from htsdl.forecasting.neural.settings import Inputs, Outputs
from htsdl.forecasting.protocol import SeriesBatch
from htsdl.runtime.placement import moved

N_STATIC = 5
_LAPS_A_BLOCK = 64


@dataclass(frozen=True)
class Layout:
    """The shape of a network's inputs, settled when it is fitted.

    A window holds `past` values, of which the last `context` have features. `cycles` are the calendar's cycles that
    the data showed at least twice, and their phase counts from the start of `calendar`. New series that make up more
    than `least_launch` of a parent over their first `context` dates are a step in it, which its windows do not show.
    A series that has just begun moves from its own mean by `young_share` of what the network says, and by all of it
    once it has `context` values. With `month_days`, the last feature is a profile by day of the month, and
    a day that has stood out by `least_peak` spreads twice running is expected to again.
    """

    calendar: Calendar
    horizon: int
    context: int
    past: int
    season: int
    cycles: tuple[float, ...]
    n_covariates: int
    n_levels: int
    least_launch: float = 1.0
    young_share: float = 1.0
    month_days: bool = False
    least_peak: float = 4.0
    inputs: Inputs = field(default_factory=Inputs)
    outputs: Outputs = field(default_factory=Outputs)

    @property
    def waves(self) -> list[float]:
        """The frequency of each calendar wave, in turns a step."""
        return [k / cycle for cycle in self.cycles for k in range(1, self.inputs.harmonics + 1) if 2 * k <= cycle]

    @property
    def n_features(self) -> int:
        return 1 + 2 * len(self.waves) + self.n_covariates + self.month_days


@dataclass
class Windows:
    """`past` `[window, past]` is `(value - centre) / spread`, and zero where unobserved.

    `features` `[window, context + step, feature]` holds the seasonal profile, the calendar and the covariates.
    `centre`, `spread` and `size` (the mean absolute value) `[window]` are float64 and in the data's units, as is
    `actual` `[window, step]`, which is NaN where unknown. `spread` is zero for a series that has never moved.
    `share` `[window]` is how far a forecast follows the network away from `centre`. `peak` `[window, step]` is what
    a count is expected to gain on that day of the month.
    """

    past: Tensor
    features: Tensor
    static: Tensor
    level: Tensor
    is_count: Tensor
    centre: Tensor
    spread: Tensor
    size: Tensor
    actual: Tensor
    share: Tensor
    peak: Tensor
    layout: Layout

    @property
    def unit(self) -> Tensor:
        """`spread`, made safe to divide by."""
        return torch.where(self.spread > 0, self.spread, 1.0)

    def standardise(self, values: Tensor) -> Tensor:
        """`[..., window, step]` in the data's units to a network's input."""
        return self.layout.inputs.limited((values - self.centre[:, None]).nan_to_num(0.0) / self.unit[:, None])

    @classmethod
    def join(cls, parts: Sequence[Windows]) -> Windows:
        return parts[0]._each(lambda name: torch.cat([getattr(part, name) for part in parts]))

    def to(self, device: torch.device, non_blocking: bool = False) -> Windows:
        """How Lightning moves a batch."""
        tensors = {name: each for name, each in vars(self).items() if name != "layout"}
        return self._each(dict(zip(tensors, moved(list(tensors.values()), torch.device(device)))).__getitem__)

    def _each(self, tensor: Callable[[str], Tensor]) -> Windows:
        return Windows(layout=self.layout, **{name: tensor(name) for name in vars(self) if name != "layout"})


class WindowCutter:
    """Cuts windows out of a batch of series, differentiably in their values. `is_count` is `[series]`."""

    def __init__(self, series: SeriesBatch, layout: Layout, is_count: Tensor) -> None:
        values, before, after = series.values, layout.past, layout.horizon
        self.make_up = _make_up(series, layout)
        if self.make_up is not None:
            values = values / self.make_up[:, 1:]
        self.layout, self.level, self.is_mean, self.is_count = layout, series.level, series.is_mean, is_count
        observed, known = values.isfinite(), values.nan_to_num(0.0)
        position = torch.arange(values.shape[1], device=values.device)
        latest = known.gather(1, (observed * position).cummax(1).values)
        # Column t of these four describes the columns before t.
        self.count = pad(observed.cumsum(1), (1, 0))
        self.latest = pad(latest, (1, 0))
        self.size = pad(known.abs().cumsum(1), (1, 0)) / self.count.clamp(min=1)
        moves = (latest - self.latest[:, :-1]).abs() * (self.count[:, :-1] > 0)
        self.movement = pad(moves.cumsum(1), (1, 0)) / (self.count - 1).clamp(min=1)
        self.values = pad(values, (before, after), value=torch.nan)
        self.profile = pad(_profile(known, observed, layout.season, layout.inputs), (before, 0))
        self.calendar = _waves(series.calendar, layout, values.shape[1] + after).to(values.device)
        self.month_days = (
            MonthDays(values, series.calendar, before, after, layout.inputs) if layout.month_days else None
        )
        self.covariates = None
        if series.covariates is not None:
            covariates = layout.inputs.limited(_standardised(series.covariates[:, : values.shape[1] + after]))
            self.covariates = pad(covariates, (0, 0, before, after))

    def at(self, origin: int) -> Windows:
        """Every series' window at one origin."""
        rows = torch.arange(len(self.count), device=self.count.device)
        return self(rows, torch.full_like(rows, origin))

    def __call__(self, rows: Tensor, origins: Tensor) -> Windows:
        """One window for each pair of `rows` and `origins`."""
        layout, inputs, row = self.layout, self.layout.inputs, rows[:, None]
        offsets = torch.arange(-layout.past, layout.horizon, device=rows.device)
        start = origins[:, None] + layout.past
        values = self.values[row, start + offsets]
        observed, known = values[:, : layout.past].isfinite(), values[:, : layout.past].nan_to_num(0.0)

        def average(terms: Tensor, width: int, otherwise: Tensor) -> Tensor:
            count = observed[:, -width:].sum(1)
            return torch.where(count > 0, (terms * observed)[:, -width:].sum(1) / count.clamp(min=1), otherwise)

        count, size, movement = (each[rows, origins] for each in (self.count, self.size, self.movement))
        centre = average(known, layout.context, self.latest[rows, origins])
        recent = average((known - centre[:, None]).abs(), 2 * layout.context, movement)
        spread = inputs.recent_share * recent + (1 - inputs.recent_share) * movement
        # Two values say nothing about how much a series moves, and rounding is not movement.
        spread = torch.where(
            count < 3, torch.maximum(spread, inputs.young_spread * size), spread * (spread > 1e-12 * size)
        )
        is_count = self.is_count[rows]
        size = torch.where(is_count, torch.maximum(size, 1 / (count + 1)), size)
        spread = torch.where(is_count & (spread > 0), torch.maximum(spread, inputs.count_spread * size.sqrt()), spread)
        unit = torch.where(spread > 0, spread, 1.0)

        shown = offsets[layout.past - layout.context :]
        profile = self.profile[row, start + torch.where(shown < 0, shown, shown % layout.season)] / unit[:, None]
        features = [inputs.limited(profile)[..., None], self.calendar[start + shown]]
        if self.covariates is not None:
            features.append(self.covariates[row, start + shown])
        peak = centre.new_zeros(len(rows), layout.horizon)
        if self.month_days is not None:
            monthly, peak = self.month_days(row, origins[:, None], shown)
            features.append(inputs.limited(monthly / unit[:, None])[..., None])
            peak = peak.where(peak > layout.least_peak * unit[:, None], 0.0)[:, layout.context :]
        static = [
            (unit / (centre.abs() + unit)).log() / 3 * (spread > 0),
            movement / unit,
            observed.double().mean(1),
            self.is_mean[rows],
            is_count * (1 + torch.where(is_count, size, 1.0).log() / 8),
        ]
        then = centre.new_ones(len(rows)) if self.make_up is None else self.make_up[rows, origins]
        return Windows(
            past=inputs.limited((known - centre[:, None]) * observed / unit[:, None]),
            features=torch.cat(features, 2),
            static=torch.stack([each.float() for each in static], 1),
            level=self.level[rows].clamp(max=layout.n_levels - 1),
            is_count=is_count,
            centre=centre * then,
            spread=spread * then,
            size=size * then,
            actual=values[:, layout.past :] * then[:, None],
            peak=peak * then[:, None],
            share=1 - (1 - layout.young_share) * (1 - (count.double() / layout.context).square()).clamp(min=0),
            layout=layout,
        )


class WindowExamples:
    """Every window whose origin lies in `first:stop`, after its series' second value and up to its last.

    Targets from `stop` on are hidden. Each row's windows are listed `repeats` `[series]` times. Of more than `most`
    windows, that many are kept, evenly spaced.
    """

    def __init__(
        self, cutter: WindowCutter, first: int, stop: int, repeats: Tensor | int = 1, most: int | None = None
    ) -> None:
        count = cutter.count[:, : stop + 1]
        begin = torch.maximum((count < 2).sum(1), (cutter.movement[:, : stop + 1] == 0).sum(1)).clamp(min=first)
        self.end = (count < count[:, -1:]).sum(1)
        self.lengths = (self.end - begin).clamp(min=0)
        self.bounds = (self.lengths * repeats).cumsum(0)
        self.cutter, self.stop, self.total = cutter, stop, int(self.bounds[-1])
        self.kept = min(self.total, most or self.total)

    def __len__(self) -> int:
        return self.kept

    def __getitem__(self, positions: Tensor) -> Windows:
        positions = positions.to(self.bounds.device)
        if self.kept < self.total:
            positions = positions * self.total // self.kept
        rows = torch.searchsorted(self.bounds, positions, right=True)
        origins = self.end[rows] - 1 - (self.bounds[rows] - 1 - positions) % self.lengths[rows]
        windows = self.cutter(rows, origins)
        columns = origins[:, None] + torch.arange(windows.actual.shape[1], device=origins.device)
        windows.actual = windows.actual.masked_fill(columns >= self.stop, torch.nan)
        return windows


def _make_up(series: SeriesBatch, layout: Layout) -> Tensor | None:
    """`[series, 1 + time]`: how much of each row's present size is owed to the series that began before that column.

    Divided by it, a parent's history is like for like. Otherwise a launch would read as a spike that is about to fade.
    """
    if series.launches is None or layout.least_launch >= 1:
        return None
    shares = series.launches(layout.context)[:, : series.values.shape[1]].detach()
    steps = shares > layout.least_launch
    return pad((1 - shares.where(steps, 0.0)).flip(1).cumprod(1).flip(1), (0, 1), value=1.0) if steps.any() else None


def _profile(known: Tensor, observed: Tensor, season: int, inputs: Inputs) -> Tensor:
    """`[series, time + season]`: how far each point of the season lay above the trend, on average, in earlier seasons.

    Column t uses the columns up to `t - season` alone.
    """
    length = known.shape[1]
    if season == 1:
        return known.new_zeros(len(known), length + 1)

    def trailing(terms: Tensor) -> Tensor:
        sums = pad(terms.cumsum(1), (season, 0))
        return sums[:, season:] - sums[:, :length]

    count = trailing(observed.double())
    weight = (observed & (count > inputs.profile_cover * season)).double()
    excess = (known - trailing(known) / count.clamp(min=1)) * weight
    laps = pad(torch.stack([excess, weight]), (0, -length % season)).unflatten(2, (-1, season))
    age = torch.arange(_LAPS_A_BLOCK + 1, dtype=laps.dtype, device=laps.device)
    decay = (inputs.profile_decay ** (age[:, None] - age).clamp(min=0)).tril()
    sums = [torch.zeros_like(laps[:, :, :1])]
    for block in laps.split(_LAPS_A_BLOCK, 2):
        size = block.shape[2] + 1
        sums.append(decay[1:size, :size] @ torch.cat([sums[-1][:, :, -1:], block], 2))
    total, weight = torch.cat(sums, 2).flatten(2)
    return (total / (weight + inputs.profile_prior))[:, : length + season]


def _waves(calendar: Calendar, layout: Layout, length: int) -> Tensor:
    """`[past + length, 2 * wave]`: sines and cosines of the calendar's cycles, in the fitted calendar's phase."""
    shifted = layout.waves and calendar.start != layout.calendar.start
    shift = layout.calendar.column(calendar.dates(0, 1)[0]) if shifted else 0
    steps = torch.arange(shift - layout.past, shift + length, dtype=torch.float64)
    angle = 2 * torch.pi * steps[:, None] * steps.new_tensor(layout.waves)
    return torch.cat([angle.sin(), angle.cos()], 1).float()


def _standardised(covariates: Tensor) -> Tensor:
    """Each series' covariates in units of their own variation, which is how its values are measured too."""
    centred = (covariates - covariates.nanmean(1, keepdim=True)).nan_to_num(0.0)
    variance = centred.square().mean(1, keepdim=True)
    varies = variance > 1e-20 * covariates.nan_to_num(0.0).square().mean(1, keepdim=True)
    return centred * varies / torch.where(varies, variance, 1.0).sqrt()
