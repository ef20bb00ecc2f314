"""Arrays and data frames as tensors. Labels are matched or refused, and never taken by position."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.errors import HtsdlError

_ALIKE = ("actual", "forecast", "benchmark", "lower", "upper")


def as_tensor(name: str, values: Any, device: torch.device | None = None) -> Tensor:
    """Floating-point numbers from a tensor, a list of tensors, or anything that NumPy takes."""
    if isinstance(values, list | tuple) and values and all(isinstance(each, Tensor) for each in values):
        values = torch.stack(list(values))
    if not isinstance(values, Tensor):
        try:
            if isinstance(values, pd.DataFrame | pd.Series) and values.isna().any(axis=None):
                values = values.astype(float)
            array = np.asarray(values.toarray() if sp.issparse(values) else values)
            values = torch.from_numpy(np.require(array, np.float32 if array.dtype == np.float32 else float, ["C", "W"]))
        except (TypeError, ValueError) as error:
            raise HtsdlError(f"{name} must be an array or a tensor of numbers: {error}.") from error
    return (values if values.is_floating_point() else values.double()).to(device)


def is_labelled(values: Any) -> bool:
    """Whether `values` is a data frame or a series whose rows have names, and not just their positions."""
    return isinstance(values, pd.DataFrame | pd.Series) and not _counts_up(_indexed(values).index)


def in_node_order(name: str, values: Any, ids: np.ndarray, square: bool = False) -> Any:
    """A frame's rows, and with `square` its columns too, in the order of `ids`. Anything else is returned as it is."""
    if not isinstance(values, pd.DataFrame | pd.Series):
        return values
    values, wanted = _indexed(values), pd.Index(ids)
    if values.ndim == 2 and not square and _counts_up(values.index) and _holds(values.columns, wanted):
        raise HtsdlError(f"{name} has a column for each node, but must have a row for each. Pass its transpose.")
    rows = _order(f"rows of {name}", values.index, wanted, "the hierarchy's nodes")
    if not square or values.ndim == 1:
        return values.iloc[rows]
    columns = _order(f"columns of {name}", values.columns, wanted, "the hierarchy's nodes")
    # A square table that is labelled on one side has the same order on the other.
    return values.iloc[columns if _counts_up(values.index) else rows, rows if _counts_up(values.columns) else columns]


def matched(given: dict[str, Any]) -> dict[str, Any]:
    """A metric's arguments, with each frame in the order of the first one. A history keeps its own dates."""
    given = {name: _indexed(each) for name, each in given.items()}
    first: dict[int, tuple[str, pd.Index]] = {}
    for name, values in given.items():
        if not isinstance(values, pd.DataFrame | pd.Series):
            continue
        for axis in range(values.ndim if name in _ALIKE else values.ndim - 1):
            labels = values.axes[axis]
            if axis not in first and not _counts_up(labels):
                first[axis] = name, labels
            elif axis in first and not labels.equals(first[axis][1]):
                side, (other, wanted) = ("rows", "columns")[axis], first[axis]
                given[name] = given[name].take(_order(f"{side} of {name}", labels, wanted, f"those of {other}"), axis)
    return given


def takes_arrays(metric: Callable[..., Tensor]) -> Callable[..., Any]:
    """Let a metric of tensors take arrays and frames too. Unless it is given a tensor, it gives an array."""
    signature = inspect.signature(metric)
    numeric = [name for name, each in signature.parameters.items() if each.annotation is Tensor]

    @wraps(metric)
    def converting(*args: Any, **keywords: Any) -> Any:
        given = signature.bind(*args, **keywords).arguments
        devices = [given[name].device for name in numeric if isinstance(given[name], Tensor)]
        ordered = matched({name: given[name] for name in numeric})
        tensors = {name: as_tensor(name, each, devices[0] if devices else None) for name, each in ordered.items()}
        shapes = {name: tuple(each.shape) for name, each in tensors.items() if name in _ALIKE}
        if not _broadcast(*shapes.values()):
            raise HtsdlError(f"The shapes {shapes} do not match. Give each as [..., node, step].")
        result = metric(**given | tensors)
        return result if devices else result.numpy()[()]

    return converting


def quantiles_first(quantiles: Tensor, probabilities: Sequence[float], shape: Sequence[int]) -> Tensor:
    """`[quantile, ..., node, step]`, from that or from `[..., node, step, quantile]`, for actual values of `shape`.

    Where the shapes allow both, the quantiles lie along the axis on which they do not cross, or else the first.
    """
    order = np.argsort(probabilities).tolist()
    layouts = [quantiles, quantiles.movedim(-1, 0)] if quantiles.ndim else []
    layouts = [each for each in layouts if len(each) == len(order) and _broadcast(each.shape[1:], shape)]
    if not layouts:
        raise HtsdlError(
            f"The quantiles have shape {tuple(quantiles.shape)}, but there are {len(order)} probabilities and the "
            f"actual values have shape {tuple(shape)}. Give them as [..., node, step, quantile]."
        )
    layouts = [each for each in layouts if each.shape[1:] == tuple(shape)] or layouts
    return layouts[0] if len(layouts) == 1 else min(layouts, key=lambda each: int((each[order].diff(dim=0) < 0).sum()))


def _indexed(values: Any) -> Any:
    return values.set_index("unique_id") if isinstance(values, pd.DataFrame) and "unique_id" in values else values


def _counts_up(labels: pd.Index) -> bool:
    return labels.name != "unique_id" and labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def _text(labels: pd.Index) -> pd.Index:
    return labels.to_flat_index().astype(str)


def _holds(labels: pd.Index, wanted: pd.Index) -> bool:
    return not _counts_up(labels) and len(labels) == len(wanted) and bool(_text(wanted).isin(_text(labels)).all())


def _order(what: str, labels: pd.Index, wanted: pd.Index, whose: str) -> np.ndarray:
    """The position among `labels` of each that is `wanted`."""
    given, wanted = _text(labels), _text(wanted)
    faults = {
        "are repeated": given[given.duplicated()].append(wanted[wanted.duplicated()]),
        "are unknown": given.difference(wanted, sort=False),
        "are missing": wanted.difference(given, sort=False),
    }
    if not (found := [f"{names[:5].tolist()} {fault}" for fault, names in faults.items() if len(names)]):
        return given.get_indexer(wanted)
    if _counts_up(labels):
        return np.arange(len(labels))
    raise HtsdlError(
        f"The labels on the {what} do not match {whose}: {', and '.join(found)}. "
        "Use the same labels, or pass .to_numpy() if the order is right as it is."
    )


def _broadcast(*shapes: Sequence[int]) -> bool:
    try:
        np.broadcast_shapes(*map(tuple, shapes))
    except ValueError:
        return False
    return True
