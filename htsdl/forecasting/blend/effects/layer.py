"""From terms and their coefficients to factors, differentiably in both."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn

from htsdl.forecasting.blend.effects.protocol import Categories, Cause, Regressors, Terms
from htsdl.forecasting.blend.history import History

_CHUNK_CELLS, _KEPT_CELLS = 2**19, 2**25
_LARGEST_EXPONENT = 6.0


class Design:
    """The first `length` dates of the columns of several terms, a few series at a time and in single precision."""

    def __init__(self, terms: Sequence[Regressors], history: History, length: int) -> None:
        self.terms, self.history, self.length = terms, history, length
        self.names = [name for each in terms for name in each.names]
        self.count = len(self.names)
        self.small = len(history.ids) * self.count * length <= _KEPT_CELLS
        self._kept: list[tuple[slice, Tensor]] | None = None

    def chunks(self) -> Iterator[tuple[slice, Tensor]] | list[tuple[slice, Tensor]]:
        """Rows, and their columns `[row, term, time]`."""
        if self._kept is None and self.small:
            self._kept = list(self._chunks())
        return self._kept or self._chunks()

    def _chunks(self) -> Iterator[tuple[slice, Tensor]]:
        for rows in _slices(len(self.history.ids), self.count * self.length):
            block = self.history.values.new_empty(rows.stop - rows.start, self.count, self.length, dtype=torch.float32)
            for k, column in enumerate(column for each in self.terms for column in each.columns(rows)):
                block[:, k] = column[:, : self.length]
            yield rows, block

    def split(self, coefficients: Tensor) -> dict[str, Tensor]:
        parts = coefficients.split([len(each.names) for each in self.terms], 1)
        return {each.key: part.contiguous() for each, part in zip(self.terms, parts)}


def factor_of(terms: Terms, coefficients: Tensor, length: int) -> Tensor:
    """`[bottom, time]`, over the `length` dates that the terms cover."""
    if isinstance(terms, Categories):
        return terms.factor(coefficients)
    parts = []
    for rows in _slices(len(coefficients), 2 * length):
        total = coefficients.new_zeros(rows.stop - rows.start, length)
        for column, weight in zip(terms.columns(rows), coefficients[rows].T):
            total = torch.addcmul(total, column, weight[:, None])
        parts.append(total.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp())
    return torch.cat(parts)


class EffectsLayer(nn.Module):
    """Fitted coefficients `[bottom, term]` by key, as parameters that a loss further on can train."""

    def __init__(self, coefficients: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.keys = list(coefficients)
        self.coefficients = nn.ParameterList(each.detach().clone() for each in coefficients.values())

    def forward(self, terms: Sequence[Terms], length: int) -> dict[Cause, Tensor]:
        """The factor `[bottom, time]` of each cause."""
        found: dict[Cause, Tensor] = {}
        for each in terms:
            factor = factor_of(each, self.coefficients[self.keys.index(each.key)], length)
            found[each.cause] = found[each.cause] * factor if each.cause in found else factor
        return found


def _slices(count: int, cells: int) -> Iterator[slice]:
    size = max(_CHUNK_CELLS // max(cells, 1), 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
