"""The numbers that give a network's weights their meaning. They are saved with them."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Inputs:
    """How a window is made.

    Standardised inputs are cut off at `limit`, so that one spike cannot saturate a network. A window's spread is
    `recent_share` from its own values and the rest from all earlier steps. It is at least `young_spread` of the size of
    a series with under three values, and `count_spread` of the root of a count's size.

    The seasonal profile forgets by `profile_decay` a season, counts a date once over `profile_cover` of the season
    before it is observed, and is shrunk as by `profile_prior` seasons of zeros. Each calendar cycle has up to
    `harmonics` waves. DeepAR reads `recent_lags` steps and `seasonal_lags` seasons back.
    """

    limit: float = 12.0
    recent_share: float = 0.75
    young_spread: float = 0.2
    count_spread: float = 0.1
    profile_decay: float = 0.85
    profile_cover: float = 0.75
    profile_prior: float = 0.5
    harmonics: int = 3
    recent_lags: int = 7
    seasonal_lags: int = 4

    def limited(self, standardised: Tensor) -> Tensor:
        return standardised.clamp(-self.limit, self.limit).float()


@dataclass(frozen=True)
class Outputs:
    """How a network's numbers become forecasts.

    On runs of equal values the likelihood has no maximum, so scales stay above `least_scale`. Under `auto`, whole
    numbers are counts once over `zero_share` of them are zero, and a count's mean is measured from at least
    `count_floor` of its size. There are up to `residuals` one-step errors, and past forecasts follow `past_paths`.
    """

    least_scale: float = 0.02
    zero_share: float = 0.05
    count_floor: float = 0.25
    residuals: int = 96
    past_paths: int = 4
