"""Time as one more summing matrix: the same temporal hierarchy for each of many series."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy, Level

_LONGEST_PERIOD = 10**6


def spans_of(temporal: Any) -> tuple[int, ...]:
    """Every factor of a period, or the spans of a list, whose longest is the period. Coarsest first, and 1 last."""
    listed = isinstance(temporal, Iterable) and not isinstance(temporal, str | Mapping)
    given = list(temporal) if listed else [temporal]
    if not given or not all(
        isinstance(span, Integral) and not isinstance(span, bool) and 1 <= int(span) <= _LONGEST_PERIOD
        for span in given
    ):
        raise HtsdlError(
            f"temporal must be a period in steps, such as 48, or a list of spans, such as [1,7], not {temporal!r}."
        )
    period = int(max(given))
    factors = [span for span in range(1, period + 1) if period % span == 0]
    if wrong := [span for span in given if span not in factors]:
        raise HtsdlError(
            f"A span of {wrong[0]} does not divide the period {period}, the longest span in temporal={given}. "
            f"Use some of {factors}, or add the span {math.lcm(*given)}."
        )
    return tuple(span for span in factors[::-1] if not listed or span in given or span == 1)


def span_name(span: int) -> str:
    """The name of a span's level."""
    return f"span_{span}"


def block_sums(values: Tensor, span: int) -> Tensor:
    """Sums of `span` consecutive columns, from the first on. An incomplete last block is left out."""
    count = values.shape[-1] // span
    return values[..., : count * span].unflatten(-1, (count, span)).sum(-1)


@dataclass(frozen=True, eq=False)
class TemporalHierarchies:
    """One temporal hierarchy over `spans` for each series in `ids`. A step of it is a whole cycle."""

    spans: tuple[int, ...]
    ids: np.ndarray

    @property
    def period(self) -> int:
        return self.spans[0]

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """Nodes run span by span, then series by series, then block by block. The series are the owners."""
        count, blocks = len(self.ids), [self.period // span for span in self.spans]
        rows = [sp.kron(sp.identity(count * n), np.ones((1, span)), "csr") for span, n in zip(self.spans, blocks)]
        stops, keys = (count * np.cumsum(blocks)).tolist(), ("series", "span", "block")
        levels = (Level(span_name(s), keys, stop - count * n, stop) for s, n, stop in zip(self.spans, blocks, stops))
        codes = (
            np.concatenate([np.repeat(np.arange(count), n) for n in blocks]),
            np.repeat(np.arange(len(blocks)), count * np.array(blocks)),
            np.concatenate([np.tile(np.arange(n), count) for n in blocks]),
        )
        names = self.ids, self.spans, range(self.period)
        nodes = {key: pd.Categorical.from_codes(code, pd.Index(name)) for key, code, name in zip(keys, codes, names)}
        return Hierarchy(sp.vstack(rows, "csr"), pd.DataFrame(nodes), tuple(levels), "series")

    def join(self, by_span: Mapping[int, Tensor]) -> Tensor:
        """`[..., node, cycle]` from each span's `[..., series, block]`, which cover the same whole cycles."""
        parts = [by_span[span].unflatten(-1, (-1, self.period // span)).mT.flatten(-3, -2) for span in self.spans]
        return torch.cat(parts, -2)

    def split(self, values: Tensor) -> dict[int, Tensor]:
        """The inverse of `join`."""
        return {
            span: values[..., level.nodes, :].unflatten(-2, (len(self.ids), -1)).mT.flatten(-2)
            for span, level in zip(self.spans, self.hierarchy.levels)
        }

    def sums(self, finest: Tensor) -> Tensor:
        """`[..., node, cycle]` from `[..., series, step]` over whole cycles."""
        return self.join({span: block_sums(finest, span) for span in self.spans})
