"""How much of a history is worth reading."""

from dataclasses import dataclass

from htsdl.data.calendar import Calendar


@dataclass(frozen=True)
class Window:
    """At least `least` columns, and otherwise so many `horizons` or `seasons`, up to `most` columns.

    A longer cycle of up to `longest_cycle` steps asks for `cycles` of itself, up to `most_for_cycles` columns, and
    in any case for `least_cycles`. The caps keep the cost flat in the length beyond them.
    """

    least: int = 120
    horizons: int = 40
    seasons: int = 20
    most: int = 2000
    cycles: int = 8
    longest_cycle: int = 400
    most_for_cycles: int = 2700
    least_cycles: int = 0

    def length(self, calendar: Calendar, horizon: int) -> int:
        season = calendar.season
        longer = max((cycle for cycle in calendar.cycles if season + 1 < cycle <= self.longest_cycle), default=0)
        own = min(max(self.horizons * horizon, self.seasons * season), self.most)
        for_cycles = max(min(self.cycles * longer, self.most_for_cycles), self.least_cycles * longer)
        return int(max(self.least, own, 4 * season, for_cycles))
