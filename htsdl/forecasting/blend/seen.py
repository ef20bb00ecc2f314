"""The values that each covariate took while a model was learning, and those that it meets for the first time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch

from htsdl.data.panel import Covariate
from htsdl.errors import HtsdlError
from htsdl.forecasting.account import Events
from htsdl.forecasting.blend.history import History, once


@dataclass(frozen=True)
class Seen:
    """By covariate: its `kinds`, a text's `labels` with the ordinary one first, and any other's `ranges`."""

    kinds: dict[str, str]
    labels: dict[str, tuple[str, ...]]
    ranges: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, history: History) -> Seen:
        labels, ranges = {}, {}
        for name, covariate in history.covariates.items():
            values = once(covariate.values)[:, : history.length].detach()
            if covariate.kind == "text":
                counts = torch.bincount(values.long().flatten(), minlength=len(covariate.labels)).tolist()
                labels[name] = tuple(label for k, label in enumerate(covariate.labels) if counts[k] or not k)
            else:
                ranges[name] = float(values.amin(1).min()), float(values.amax(1).max())
        return cls({name: each.kind for name, each in history.covariates.items()}, labels, ranges)

    def recoded(self, history: History) -> History:
        """With the fit's covariates, whose texts count by the fit's labels. One that it never saw is ordinary."""
        if missing := [name for name in self.kinds if name not in history.covariates]:
            raise HtsdlError(
                f"The model was fitted with the covariates {list(self.kinds)}, but the data lacks {missing}. Read it "
                "with the same ones."
            )
        covariates = {name: replace(history.covariates[name], kind=kind) for name, kind in self.kinds.items()}
        for name, labels in self.labels.items():
            given = covariates[name]
            if given.labels != labels:
                codes = given.values.new_tensor([labels.index(each) if each in labels else 0 for each in given.labels])
                values = codes[once(given.values).long()].expand_as(given.values)
                covariates[name] = Covariate(values, given.rule, given.kind, labels)
        return replace(history, covariates=covariates)

    def unseen(self, history: History) -> Iterator[Events]:
        """Where a covariate ahead is a new text, or beyond its range by half the range's width."""
        for name in self.kinds:
            covariate = history.covariates[name]
            values = covariate.values[:, history.length :].detach()
            if name in self.labels:
                new = torch.tensor([each not in self.labels[name] for each in covariate.labels], device=values.device)
                strange = new[values.long()]
            else:
                lowest, highest = self.ranges[name]
                strange = (values - (lowest + highest) / 2).abs() > (highest - lowest) + 1e-9 * abs(highest)
            if len(series := strange.any(1).nonzero()[:, 0]):
                step = strange[series].byte().argmax(1)
                found = series, step + history.length, values[series, step]
                rows, columns, sizes = (each.numpy(force=True) for each in found)
                yield Events("unseen_driver", rows, columns, sizes, driver=name)
