"""From terms and their coefficients to factors, differentiably in both."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from htsdl.forecasting.blend.effects.protocol import Categories, Cause, Terms

_LARGEST_EXPONENT = 6.0


def factor_of(terms: Terms, coefficients: Tensor, rows: slice = slice(None)) -> Tensor:
    """`[row, time]` over the dates that the terms cover, from all `coefficients` `[bottom, term]`."""
    if isinstance(terms, Categories):
        return terms.factor(coefficients, rows)
    (column, weight), *others = zip(terms.columns(rows), coefficients[rows].T[..., None])
    total = column * weight
    for column, weight in others:
        total.addcmul_(column, weight)
    return total.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp_()


def factors_by_cause(terms: Sequence[Terms], coefficients: Mapping[str, Tensor], rows: slice) -> dict[Cause, Tensor]:
    """The product `[row, time]` of each cause's factors."""
    found: dict[Cause, Tensor] = {}
    for each in terms:
        factor = factor_of(each, coefficients[each.key], rows)
        found[each.cause] = found[each.cause] * factor if each.cause in found else factor
    return found


class EffectsLayer(nn.Module):
    """Fitted coefficients `[bottom, term]` by key, as parameters that a loss further on can train."""

    def __init__(self, coefficients: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.keys = list(coefficients)
        self.coefficients = nn.ParameterList(each.detach().clone() for each in coefficients.values())

    def by_key(self) -> dict[str, Tensor]:
        return dict(zip(self.keys, self.coefficients))

    def forward(self, terms: Sequence[Terms]) -> Tensor:
        """The product of the factors of `terms`, `[bottom, time]`."""
        return torch.stack(list(factors_by_cause(terms, self.by_key(), slice(None)).values())).prod(0)
