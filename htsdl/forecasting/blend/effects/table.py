"""The fitted effects of each bottom series, as a model saves them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.forecasting.blend.effects.layer import EffectsLayer
from htsdl.forecasting.blend.effects.protocol import Regressors, Remember, Terms
from htsdl.forecasting.blend.family import group_sums
from htsdl.forecasting.blend.history import History


@dataclass
class Table:
    """By key: `values` `[series, term]` under `names`, and the `scales` by which covariates were read.

    The rows are the series `ids`.
    """

    ids: np.ndarray
    names: dict[str, tuple[str, ...]] = field(default_factory=dict)
    values: dict[str, Tensor] = field(default_factory=dict)
    scales: dict[str, Tensor] = field(default_factory=dict)

    def keep(self, terms: Sequence[Terms], coefficients: dict[str, Tensor]) -> None:
        self.names = {each.key: each.names for each in terms}
        self.values = {key: values.cpu() for key, values in coefficients.items()}

    def as_layer(self) -> EffectsLayer:
        """The coefficients as a layer, whose parameters every later forecast uses and has gradients for."""
        layer = EffectsLayer(self.values)
        self.values = layer.by_key()
        return layer

    def memory(self, history: History, learn: bool) -> Remember:
        def remember(key: str, estimate: Tensor) -> Tensor:
            if learn:
                self.scales[key] = estimate.cpu().clone()
                return estimate
            if key not in self.scales:
                raise _mismatch(key)
            rows = self._rows(history)
            return self.scales[key].to(estimate)[rows].where(rows[:, None] >= 0, estimate)

        return remember

    def coefficients(self, history: History, terms: Sequence[Terms]) -> dict[str, Tensor]:
        """`[bottom, term]` by key. A series that the fit did not have takes its siblings' mean.

        A category that the fit did not have is the ordinary date. Any other mismatch is an error.
        """
        rows, found = self._rows(history), {}
        for each in terms:
            names = self.names.get(each.key, ())
            if isinstance(each, Regressors) and each.cause.covariate and names != each.names:
                raise _mismatch(each.key)
            saved = self.values.get(each.key, torch.zeros(len(self.ids), 0)).to(history.values)
            if saved.shape != (len(self.ids), len(names)):
                raise _mismatch(each.key)
            if names != each.names:
                saved = torch.nn.functional.pad(saved, (0, 1))[:, pd.Index(names).get_indexer(each.names).tolist()]
            found[each.key] = _completed(saved, rows, history)
        return found

    def _rows(self, history: History) -> Tensor:
        same = self.ids is history.ids or np.array_equal(self.ids, history.ids)
        rows = np.arange(len(self.ids)) if same else pd.Index(self.ids).get_indexer(history.ids)
        return torch.from_numpy(rows).to(history.values.device)


def _completed(saved: Tensor, rows: Tensor, history: History) -> Tensor:
    known = (rows >= 0).to(saved)[:, None]
    if known.all():
        return saved[rows]
    own, others = saved[rows] * known, saved.mean(0)
    for side in history.family.siblings[:1]:
        others = ((group_sums(own, side) + 1e-6 * others) / (group_sums(known, side) + 1e-6))[side]
    return own + (1 - known) * others


def _mismatch(key: str) -> HtsdlError:
    return HtsdlError(
        f"The model's effects of {key.partition('/')[0]!r} do not fit this data. Read it with the covariates and the "
        "structure that the model was fitted on, or fit it again."
    )
