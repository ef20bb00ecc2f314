"""Which of a forecaster's events still matter, and what it did about them, in a planner's words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from htsdl.data.calendar import show_date
from htsdl.data.notes import counted, quote
from htsdl.data.panel import Panel
from htsdl.forecasting.account import Events
from htsdl.pipeline.explaining.wording import number, share, steps

# An outlier matters while it would move the mean of the dates since then by this share.
_MATERIAL = 0.05
# A doubtful shift is believed only in part, and is no news unless that part is such a factor.
_LEAST_SHIFT = 1.2

Found = Iterator[tuple[int, str]]


@dataclass(frozen=True)
class Teller:
    """Tells of the events in `panel` before a forecast of `horizon` steps. `size` `[bottom]` is each series' level."""

    panel: Panel
    horizon: int
    size: np.ndarray

    @cached_property
    def year(self) -> int:
        """The steps within which the past is still news: a year, or twelve weeks of hours, and twelve at least."""
        calendar = self.panel.calendar
        if isinstance(calendar.freq, int):
            return max(2 * calendar.season, 12)
        dates = calendar.dates(0, 6)
        days = (dates[-1] - dates[0]).total_seconds() / 86400 / 5
        return max(round((365.25 if days > 0.9 else 84) / days), 12)

    def tell(self, events: Events) -> Found:
        """Each bottom series with an event that still matters, and its detail."""
        tellers = {
            "new": self._new,
            "ended": self._ended,
            "level_shift": self._shifted,
            "outlier": self._outliers,
            "unseen_driver": self._unseen,
        }
        return tellers[events.kind](events)

    def launches(self) -> Found:
        """The young series, for a forecaster that gives no account and so treats them like any other."""
        start, observed = (each.numpy(force=True) for each in (self.panel.start, self.panel.bottom.isfinite().sum(1)))
        events = Events("new", np.arange(len(start)), start, observed)
        for series, date, count in self._rows(events, self._young(events)):
            basis = f"has {counted(int(count), 'value')} of its own to go on" if count else "has no history to go on"
            yield series, f"It {'started' if count else 'starts'} on {date}, so its forecast {basis}."

    def _young(self, events: Events) -> np.ndarray:
        age = self.panel.length - events.column
        return (age <= min(max(self.year // 4, 6), self.panel.length // 2)) & (age > -self.horizon)

    def _new(self, events: Events) -> Found:
        for series, date, count in self._rows(events, self._young(events)):
            own = f"its level comes from {counted(int(count), 'value')} of its own, and its season from its siblings"
            planned = f"It starts on {date}, and is forecast from its siblings."
            yield series, f"It started on {date}, so {own}." if count else planned

    def _ended(self, events: Events) -> Found:
        unit = steps(1, self.panel.calendar).removeprefix("1 ")
        for series, date, before in self._rows(events, self.panel.length - events.column <= self.year):
            what = f"It has been silent since {date}, after about {number(before)} per {unit}."
            yield series, f"{what} The model takes it as ended, and forecasts zero."

    def _shifted(self, events: Events) -> Found:
        recent = self.panel.length - events.column <= max(self.year // 2, 12)
        slight = (events.size > 1 / _LEAST_SHIFT) & (events.size < _LEAST_SHIFT)
        for series, date, ratio in self._rows(events, recent & ~slight):
            move = f"{'rose' if ratio > 1 else 'fell'} by {share(abs(ratio - 1))}" if 0 <= ratio < np.inf else "changed"
            move = f"rose to {number(ratio)} times what it was" if 3 <= ratio < np.inf else move
            yield series, f"Its level {move} on {date}. The forecast follows the new level."

    def _outliers(self, events: Events) -> Found:
        """A series' largest one stands for its others."""
        actual, age = (
            self.panel.bottom.numpy(force=True)[events.series, events.column],
            self.panel.length - events.column,
        )
        excess, level = np.abs(actual - events.size), np.maximum(self.size[events.series], np.abs(events.size))
        kept = np.flatnonzero((age <= 1.5 * self.year) & (excess > _MATERIAL * age * level))
        kept = kept[np.argsort(-excess[kept], kind="stable")]
        _, largest, counts = np.unique(events.series[kept], return_index=True, return_counts=True)
        chosen = kept[largest]
        for (series, date, stand_in), value, count in zip(self._rows(events, chosen), actual[chosen], counts.tolist()):
            others = f", and did the like on {counted(count - 1, 'other date')}" if count > 1 else ""
            what = f"Its {number(value)} on {date} looks like a one-off."
            yield series, f"{what} The model used {number(stand_in)} in its place{others}."

    def _unseen(self, events: Events) -> Found:
        name, labels = quote(events.driver), self.panel.covariates[str(events.driver)].labels
        for series, date, value in self._rows(events, events.column < self.panel.length + self.horizon):
            if labels:
                what = f"{quote(labels[int(value)])}, which the model has never seen. It is taken as an ordinary day"
            else:
                what = f"{number(value)}, far from any value that the model has seen. Its effect there is a guess"
            yield series, f"On {date}, {name} is {what}."

    def _rows(self, events: Events, chosen: np.ndarray) -> Iterator[tuple[int, str, float]]:
        """The series, date and size of the events that a mask or positions choose."""
        columns, index = np.unique(events.column[chosen], return_inverse=True)
        dates = np.array([show_date(self.panel.calendar.dates(int(column), 1)[0]) for column in columns], dtype=object)
        return zip(events.series[chosen].tolist(), dates[index], events.size[chosen].tolist())
