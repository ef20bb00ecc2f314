"""The earlier origins on which every stage is judged."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Validation:
    """Up to `count` origins, evenly spaced over the latest `horizons` horizons or `least` steps, whichever is longer.

    None lies in the first third of the history. With a `stride`, they are that many steps apart instead, as the spans
    of one cycle need. They depend on the length and the horizon alone, so that all stages share them.
    """

    count: int = 12
    horizons: int = 4
    least: int = 24
    stride: int | None = None

    def origins(self, length: int, horizon: int) -> tuple[int, ...]:
        """Ascending columns. A forecast from one of them may use only the columns before it."""
        if self.stride is not None:
            return tuple(range(length - self.stride, 0, -self.stride))[: max(self.count, 0)][::-1]
        reach = min(max(self.horizons * horizon, self.least), length - max(-(-length // 3), 2))
        if reach <= 0 or self.count <= 0:
            return ()
        stride = -(-reach // self.count)
        return tuple(range(length - stride, length - reach - 1, -stride))[::-1]
