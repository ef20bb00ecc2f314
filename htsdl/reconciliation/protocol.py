"""What every reconciler takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, runtime_checkable

import torch
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast, PastForecasts
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.runtime.settings import Runtime


@dataclass(frozen=True)
class Evidence:
    """What is known beside the base forecasts. Each method takes what it needs, and says so if that is absent.

    Residuals and history end at the origin.

    Args:
        residuals: `[node, time]`: one-step errors, actual minus fitted, with NaN for holes.
        history: `[node, time]`: the past values, with NaN for holes.
        covariance: `[node, node]`, of the base errors, in place of an estimate from residuals.
        step_covariance: `[node, step, step]`: each node's covariance of errors across steps.
        deviation: `[node, step]`: the base errors' standard deviations.
        past: Base forecasts from earlier origins, which are columns of `history`.
    """

    residuals: Tensor | None = None
    history: Tensor | None = None
    covariance: Tensor | None = None
    step_covariance: Tensor | None = None
    deviation: Tensor | None = None
    past: PastForecasts | None = None

    @classmethod
    def of(cls, base: BaseForecast, history: Tensor, reconciler: "Reconciler") -> "Evidence":
        """What a forecaster knows. The covariance across steps is large, so only a reconciler that asks gets it."""
        steps = base.step_covariance() if method_of(reconciler).needs_step_covariance else None
        return cls(base.residuals, history, step_covariance=steps, deviation=base.deviation, past=base.past)

    @property
    def device(self) -> torch.device:
        known = (self.residuals, self.history, self.covariance, self.step_covariance, self.deviation)
        return next((each.device for each in known if each is not None), torch.device("cpu"))


class Reconciliation(Protocol):
    def __call__(self, base: Tensor) -> Tensor:
        """Map base forecasts or samples `[..., node, step]` to coherent ones of the same shape."""


class Reconciler(Protocol):
    """The last stage. It gives a function from base forecasts `[..., node, step]` to coherent ones.

    One that derives from `Method` can say more of itself, such as what it refuses before any fit, or that it needs the
    covariance across steps.
    """

    def fit(self, hierarchy: Hierarchy, evidence: Evidence, runtime: Runtime) -> Reconciliation:
        """Learn whatever is saved with a model, and return what `prepare` would give.

        Args:
            hierarchy: The nodes and their sums.
            evidence: What is known beside the base forecasts.
            runtime: The run's seed, device, logger and working folder.
        """

    def prepare(self, hierarchy: Hierarchy, evidence: Evidence) -> Reconciliation:
        """Factorise once for this hierarchy and evidence, without learning.

        Args:
            hierarchy: The nodes and their sums.
            evidence: What is known beside the base forecasts.
        """


@runtime_checkable
class Propagating(Protocol):
    """A reconciliation whose errors are, step by step, linear in the base errors, so that its variance is exact."""

    def propagate(self, errors: Tensor, base: Tensor) -> Tensor:
        """The reconciled errors `[..., node, step]` that follow from errors around the forecasts `base`."""


@runtime_checkable
class Flooring(Protocol):
    """A reconciliation with a way of its own to keep the bottom series at zero or above."""

    def floored(self, base: Tensor) -> Tensor: ...


@runtime_checkable
class _Signed(Protocol):
    nonnegative: bool


def never_negative(reconciliation: Reconciliation) -> bool:
    """Whether it says that its forecasts are never negative. A plain function says nothing."""
    return isinstance(reconciliation, _Signed) and reconciliation.nonnegative


class Method:
    """A reconciler with all that the pipeline may ask of one, and the usual answers.

    `needs_step_covariance` asks for that part of the evidence. The forecasts of a `coherent` method add up. One that
    is `sparse` adjusts only some of the finest span's forecasts, along time.
    """

    needs_step_covariance: ClassVar[bool] = False
    coherent: ClassVar[bool] = True
    sparse: ClassVar[bool] = False
    nonnegative: bool = False
    fixed: Sequence[int | str] = ()

    def fit(self, hierarchy: Hierarchy, evidence: Evidence, runtime: Runtime) -> Reconciliation:
        raise NotImplementedError

    def prepare(self, hierarchy: Hierarchy, evidence: Evidence) -> Reconciliation:
        raise NotImplementedError

    def check(self, hierarchy: Hierarchy, horizon: int) -> None:
        """Refuse what cannot work, before any forecast is made."""

    def confine(self, spans: tuple[int, ...], along_time: bool) -> None:
        """Keep only the options that name `spans`, or else only those that name nodes."""


class Unlearned(Method):
    """The base of reconcilers that learn nothing, for which fitting is preparing."""

    def fit(self, hierarchy: Hierarchy, evidence: Evidence, runtime: Runtime) -> Reconciliation:
        return self.prepare(hierarchy, evidence)


class _Completed(Method):
    """A user's reconciler, which need have no more than `fit` and `prepare`. What else it has is kept."""

    def __init__(self, reconciler: Reconciler) -> None:
        for name in vars(Method):
            if not name.startswith("_") and hasattr(reconciler, name):
                setattr(self, name, getattr(reconciler, name))


def method_of(reconciler: Reconciler) -> Method:
    """Any reconciler as a `Method`."""
    return reconciler if isinstance(reconciler, Method) else _Completed(reconciler)
