"""The validation origins of format 1."""

from dataclasses import dataclass

from htsdl.forecasting.validation import Validation
from htsdl.saving.retired import Retired


@dataclass(frozen=True)
class TwelveOrigins(Validation, Retired):
    """Up to twelve, evenly spaced over the latest four horizons or 24 steps, and none in the history's first third."""

    def successor(self) -> Validation:
        return Validation()

    def origins(self, length: int, horizon: int) -> tuple[int, ...]:
        reach = min(max(4 * horizon, 24), length - max(-(-length // 3), 2))
        if reach <= 0:
            return ()
        stride = -(-reach // 12)
        return tuple(range(length - stride, length - reach - 1, -stride))[::-1]
