"""What a forecaster can tell of how it came to the forecasts of the bottom series."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Response:
    """What one driver, or one of its named values, does to each bottom series.

    `effect` `[bottom]` is an elasticity, or an uplift of which 0.5 is +50%. It is NaN where it does not apply.
    """

    driver: str
    value: str | None
    kind: Literal["elasticity", "uplift"]
    effect: Tensor


@dataclass(frozen=True)
class Events:
    """Events of one kind, each in the bottom `series` at that `column`. All arrays are `[event]`.

    | `kind` | `column` | `size` |
    |---|---|---|
    | `new` | The first date, which may lie ahead | The number of dates observed |
    | `ended` | The first silent date | The mean before it |
    | `level_shift` | The first date at the new level | The new level over the old |
    | `outlier` | Its date | The value that stands in for it |
    | `unseen_driver` | The first date on which `driver` takes a value that the fit never saw | That value |
    """

    kind: Literal["new", "ended", "level_shift", "outlier", "unseen_driver"]
    series: np.ndarray
    column: np.ndarray
    size: np.ndarray
    driver: str | None = None


@dataclass(frozen=True)
class Account:
    """`parts` are `[bottom, step]`, in the target's units: `season`, `holidays` and `network`, where there are any.

    `covariates` holds the like for each covariate. What they leave of the base forecast is its baseline. `size`
    `[bottom]` is each series' recent level, by which its parents weigh it.
    """

    size: Tensor
    parts: dict[str, Tensor] = field(default_factory=dict)
    covariates: dict[str, Tensor] = field(default_factory=dict)
    responses: tuple[Response, ...] = ()
    events: tuple[Events, ...] = ()

    def first(self, steps: int) -> "Account":
        """For a shorter horizon."""
        parts, covariates = (
            {name: part[:, :steps] for name, part in each.items()} for each in (self.parts, self.covariates)
        )
        return replace(self, parts=parts, covariates=covariates)
