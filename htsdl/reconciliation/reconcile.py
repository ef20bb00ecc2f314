"""Reconciling arrays in one call."""

import dataclasses
from collections.abc import Sequence
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from torch import Tensor

from htsdl.errors import HtsdlError, choices
from htsdl.hierarchy.hierarchy import Hierarchy, Interleaved
from htsdl.metrics.inputs import as_tensor, in_node_order, is_labelled
from htsdl.reconciliation.protocol import Evidence, Reconciler, method_of

Values = TypeVar("Values", np.ndarray, Tensor, pd.DataFrame)

METHODS = {
    "mint_shrink": "minimum_trace.ShrunkMinT",
    "mint_robust": "robust.RobustMinT",
    "mint_sample": "minimum_trace.SampleMinT",
    "wls_var": "minimum_trace.VarianceWLS",
    "wls_struct": "minimum_trace.StructuralWLS",
    "ols": "minimum_trace.OLS",
    "bottom_up": "bottom_up.BottomUp",
    "kalman": "kalman.Kalman",
    "mint_block": "block_shrinkage.BlockMinT",
    "sparse_fused": "fused.sparse_fused.SparseFused",
    "top_down": "top_down.TopDown",
    "middle_out": "top_down.MiddleOut",
    "learned": "learned.Learned",
    "none": "bottom_up.Unreconciled",
}


def reconcile(
    base: Values,
    hierarchy: Hierarchy,
    method: str | Reconciler = "mint_shrink",
    *,
    residuals: np.ndarray | Tensor | pd.DataFrame | None = None,
    history: np.ndarray | Tensor | pd.DataFrame | None = None,
    covariance: np.ndarray | Tensor | pd.DataFrame | None = None,
    step_covariance: np.ndarray | Tensor | None = None,
    nonnegative: bool = False,
    fixed: Sequence[int | str] | np.ndarray | Tensor | None = None,
    **options: Any,
) -> Values:
    """Make forecasts or samples add up. Each method takes what it needs of the keywords.

    The algebra runs in float64 and gradients flow to `base`. The result has the input's type, so pass float64 for sums
    that hold to 1e-9. A data frame's rows are matched to the nodes by its index or its `unique_id` column, as are a
    covariance's columns, and other labels are refused.

    Args:
        base: `[..., node, step]`.
        hierarchy: The nodes and their sums.
        method: A reconciler, or its config's name.
        residuals: `[node, time]`: one-step errors, actual minus fitted, with NaN for holes.
        history: `[node, time]`: the past values, with NaN for holes.
        covariance: `[node, node]`, of the base errors, in place of an estimate from residuals.
        step_covariance: `[node, step, step]`: each node's covariance of errors across steps.
        nonnegative: Keep every bottom series at zero or above.
        fixed: Nodes that keep their base forecasts: positions, ids or names of levels. Contradictory ones are an error.
        **options: The method's own, such as `window` or `lasso`.

    Returns:
        An array for an array and a tensor for a tensor, shaped like `base`. A labelled frame gives one in the
        hierarchy's order.
    """
    if not isinstance(hierarchy, Hierarchy):
        raise HtsdlError(
            f"The hierarchy must be a Hierarchy, not a {type(hierarchy).__name__}. "
            "Use panel.hierarchy, or Hierarchy.from_summing_matrix(S)."
        )
    ordered = in_node_order("base", base, hierarchy.ids)
    values = as_tensor("base", ordered)
    n = hierarchy.n_nodes
    if values.ndim < 2 or values.shape[-2] != n:
        raise HtsdlError(f"base has shape {tuple(values.shape)}, but must be [..., node, step] with {n} nodes.")
    if not values.detach().sum().isfinite() and not values.isfinite().all():
        names = hierarchy.ids[(~values.isfinite()).movedim(-2, 0).flatten(1).any(1).cpu().numpy()]
        raise HtsdlError(f"base is NaN or infinite for nodes {names[:5].tolist()}. Give every node a forecast.")
    steps = values.shape[-1]
    evidence = Evidence(
        _checked("residuals", in_node_order("residuals", residuals, hierarchy.ids), values, (n, "time")),
        _checked("history", in_node_order("history", history, hierarchy.ids), values, (n, "time")),
        _checked("covariance", in_node_order("covariance", covariance, hierarchy.ids, square=True), values, (n, n)),
        _checked("step_covariance", step_covariance, values, (n, steps, steps)),
    )
    if nonnegative:
        options["nonnegative"] = True
    if fixed is not None and len(indices := hierarchy.node_indices(fixed)):
        options["fixed"] = indices.tolist()
    reconciled = _apply(configured(method, options), hierarchy, evidence, values.double()).to(values.dtype).contiguous()
    if is_labelled(ordered):
        return pd.DataFrame(reconciled.numpy(), ordered.index, ordered.columns)
    return reconciled if isinstance(base, Tensor) else reconciled.numpy()


def _apply(reconciler: Reconciler, hierarchy: Hierarchy, evidence: Evidence, base: Tensor) -> Tensor:
    if not isinstance(hierarchy, Interleaved):
        return reconciler.prepare(hierarchy, evidence)(base)
    order = hierarchy.order
    parts = {name: each[order] for name, each in vars(evidence).items() if each is not None}
    if "covariance" in parts:
        parts["covariance"] = parts["covariance"][:, order]
    if len(fixed := method_of(reconciler).fixed):
        reconciler = configured(reconciler, {"fixed": hierarchy.ids[hierarchy.node_indices(fixed)].tolist()})
    return reconciler.prepare(hierarchy.ordered, Evidence(**parts))(base[..., order, :])[..., np.argsort(order), :]


def configured(method: str | Reconciler, options: dict[str, Any]) -> Reconciler:
    """The reconciler of that name, or a copy of the one given, with `options` set."""
    kind: Any = type(method)
    if isinstance(method, str) and method in METHODS:
        module, name = METHODS[method].rsplit(".", 1)
        kind = getattr(import_module(f"htsdl.reconciliation.{module}"), name)
    elif isinstance(method, type) or not hasattr(method, "prepare"):
        raise HtsdlError(f"There is no reconciliation method {method!r}. {choices(str(method), METHODS)}")
    known = [field.name for field in dataclasses.fields(kind) if field.init] if dataclasses.is_dataclass(kind) else []
    options = {name: value for name, value in options.items() if value is not None or name in known}
    if unknown := [name for name in options if name not in known]:
        label = method if isinstance(method, str) else kind.__name__
        raise HtsdlError(f"The method {label} has no option {unknown[0]!r}. {choices(unknown[0], known)}")
    if isinstance(method, str):
        # Whoever passes arrays has chosen their window already.
        return kind(**({"window": None} if "window" in known else {}) | options)
    if not options:
        return method
    changed: Any = dataclasses.replace(method, **options)  # type: ignore[type-var]
    vars(changed).update({name: value for name, value in vars(method).items() if name.endswith("_")})
    return changed


def _checked(name: str, values: Any, base: Tensor, shape: tuple[int | str, ...]) -> Tensor | None:
    if values is None:
        return None
    tensor = as_tensor(name, values, base.device).detach().double()
    if tensor.ndim != len(shape) or any(isinstance(n, int) and n != got for n, got in zip(shape, tensor.shape)):
        wanted = ", ".join(map(str, shape))
        raise HtsdlError(f"{name} has shape {tuple(tensor.shape)}, but must be [{wanted}], with a row for each node.")
    if not tensor[..., -1:].isfinite().any() and not tensor.isfinite().any():
        raise HtsdlError(f"{name} of shape {tuple(tensor.shape)} holds no finite value. Give some, or leave it out.")
    return tensor
