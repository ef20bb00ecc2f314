"""What an effect is: terms on dates, whose coefficients make a factor for each bottom series."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from htsdl.forecasting.account import Response
from htsdl.forecasting.blend.history import History

SEASON, HOLIDAYS = "season", "holidays"
MAIN = "main"
"""The name of a covariate's own column, beside its lags and the like."""


@dataclass(frozen=True)
class Cause:
    """What a factor is put down to: the season, the holidays, or the `covariate` of that name."""

    name: str
    covariate: bool = False


@dataclass(frozen=True, eq=False)
class Categories:
    """Each date has one of `names`, by `codes` `[bottom or 1, time]`, and its factor is one plus that coefficient.

    Code 0 is the ordinary date, whose factor is one, and code k is `names[k - 1]`. `centred` factors average to
    one, since the level or another term carries their mean.
    """

    key: str
    cause: Cause
    names: tuple[str, ...]
    codes: Tensor
    centred: bool = False

    def factor(self, coefficients: Tensor, rows: slice = slice(None)) -> Tensor:
        table = torch.nn.functional.pad(1 + coefficients[rows], (1, 0), value=1.0)
        return table.gather(1, rows_of(self.codes, rows).long().expand(len(table), -1))


@dataclass(frozen=True, eq=False)
class Regressors:
    """The factor is `exp(coefficients . columns)`. `columns(rows)` gives a `[row or 1, time]` for each of `names`.

    `limited` takes fitted coefficients `[bottom, term]` to the nearest that make sense. A kernel may `fill` some
    rows' columns into a block `[row, term, time]`, from the given term on.
    """

    key: str
    cause: Cause
    names: tuple[str, ...]
    columns: Callable[[slice], Sequence[Tensor]]
    limited: Callable[[Tensor], Tensor] = Tensor.contiguous
    fill: Callable[[slice, int, Tensor], None] | None = None

    @classmethod
    def of(cls, key: str, cause: Cause, columns: dict[str, Tensor]) -> Regressors:
        """From columns that are small enough to hold whole."""
        return cls(key, cause, tuple(columns), lambda rows: [rows_of(column, rows) for column in columns.values()])


def rows_of(values: Tensor, rows: slice) -> Tensor:
    return values if len(values) == 1 else values[rows]


Terms = Categories | Regressors
Fitted = Mapping[str, tuple[Terms, Tensor]]
"""Terms by key, with their coefficients `[bottom, term]`."""


class Remember(Protocol):
    def __call__(self, key: str, estimate: Tensor) -> Tensor:
        """`estimate` `[bottom, number]` during a fit. Afterwards, what it was then, for the series that were there."""


class Effect(Protocol):
    def terms(self, history: History, remember: Remember) -> Iterator[Terms]:
        """The terms that this effect has for these series; there may be none. They may not depend on later values."""

    def responses(self, history: History, fitted: Fitted) -> Iterable[Response]:
        """What its drivers do, as a person would state it."""
