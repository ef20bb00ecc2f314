"""A covariate's cells, which may be numbers or names."""

from __future__ import annotations

import numpy as np
import pandas as pd

from htsdl.data.notes import Notes, quote
from htsdl.data.parsing.form import Form
from htsdl.data.parsing.numbers import holds_words, read_numbers
from htsdl.data.parsing.table import Table
from htsdl.errors import HtsdlError

MAX_LABELS = 2000


def read_covariate(
    table: Table, column: int, kind: str | None, form: Form, notes: Notes
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Float64 `[row]` and no labels, or for text, codes into its sorted labels. An empty cell is the label `""`."""
    if kind != "text" and (kind is not None or not holds_words(table, column)):
        return read_numbers(table, [column], form, notes)[0], ()
    codes, texts = table.texts(column)
    ranks, labels = pd.factorize(np.array(texts, dtype=object), sort=True)
    if len(labels) > MAX_LABELS:
        raise HtsdlError(
            f"The covariate {quote(table.label(column))} has {len(labels):,} different texts, such as "
            f"{quote(labels[-1])}, too many to learn from. Group them into {MAX_LABELS:,} or fewer, or leave it out."
        )
    return ranks.astype(np.float64)[codes], tuple(labels)
