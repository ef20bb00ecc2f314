"""The reconciled distribution: its mean, sample paths and quantiles.

Base errors are drawn jointly and pushed through the reconciler. Drawing them independently, or using the covariance
that a diagonal weighting implies, would count each level as fresh evidence and make intervals far too narrow.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.options import check_count
from htsdl.reconciliation.bottom_up import Identity
from htsdl.reconciliation.linalg.nonnegative import NonNegative
from htsdl.reconciliation.linalg.projection import Projection
from htsdl.reconciliation.protocol import Evidence, Flooring, Propagating, Reconciliation, never_negative
from htsdl.reconciliation.sampling.base_errors import BaseErrors
from htsdl.reconciliation.sampling.censoring import censored_normal, floored_to

_CHUNK_CELLS = 2**21
_LEAST_SAMPLES = 100
_EXACT_VALUES = 2**25


def point_forecast(reconciliation: Reconciliation, hierarchy: Hierarchy, mean: Tensor, floor: bool = False) -> Tensor:
    """The reconciled `[..., node, step]`. With `floor`, negative bottom series become zero and are summed again."""
    if floor and isinstance(reconciliation, Flooring):
        return reconciliation.floored(mean)
    if floor and isinstance(reconciliation, Projection) and len(reconciliation.fixed):
        # Summing again would move the fixed nodes.
        return NonNegative(reconciliation)(mean)
    reconciled = reconciliation(mean)
    if not floor or not (reconciled < 0).any():
        return reconciled
    if isinstance(reconciliation, Identity):
        return reconciled.clamp(min=0)
    return hierarchy.aggregate(reconciled[..., hierarchy.n_upper :, :].clamp(min=0))


def sample_paths(
    reconciliation: Reconciliation,
    hierarchy: Hierarchy,
    mean: Tensor,
    evidence: Evidence,
    count: int = 1000,
    seed: int = 0,
    kind: str = "gaussian",
    floor: bool = False,
    exact: bool = False,
) -> Tensor:
    """Coherent paths `[sample, node, step]`: base errors, correlated as the residuals are, through the reconciler.

    Args:
        reconciliation: What a reconciler's `prepare` gave.
        hierarchy: The nodes and their sums.
        mean: The base forecasts `[node, step]`.
        evidence: What is known beside the base forecasts.
        count: The number of paths.
        seed: Seeds every random choice.
        kind: `gaussian`, or a `bootstrap` that takes one block of consecutive dates for all nodes.
        floor: Floor the bottom series at zero and sum them again, as a non-negative reconciliation also does. They are
            first moved so that the floor keeps their mean and variance, since thousands of plain floors would lift the
            total.
        exact: Reconcile each sample in full instead, by a non-negative solve where that applies.
    """
    floor = floor or never_negative(reconciliation)
    errors = BaseErrors(hierarchy, evidence, mean, seed, kind)
    if exact:
        solve = reconciliation.solve if isinstance(reconciliation, NonNegative) else reconciliation
        return torch.cat([point_forecast(solve, hierarchy, mean + chunk, floor) for chunk in in_chunks(errors, count)])
    check_count("The number of samples", count, 1)
    drawn = max(count, _LEAST_SAMPLES) if floor else count
    centre, departures = _reconciled_errors(reconciliation, hierarchy, mean, errors, drawn, floor, torch.float64)
    return _paths(reconciliation, hierarchy, centre, departures, floor, count)


def quantiles(
    reconciliation: Reconciliation,
    hierarchy: Hierarchy,
    mean: Tensor,
    evidence: Evidence,
    probabilities: Sequence[float],
    count: int = 1000,
    seed: int = 0,
    kind: str = "gaussian",
    floor: bool = False,
    memory: int = 2**29,
) -> Tensor:
    """Quantiles `[quantile, node, step]` of the distribution that `sample_paths` draws from. They never cross.

    Gaussian errors through a linear map need no sampling: each node's deviation is computed, and its quantiles are
    a normal's, censored at zero under `floor`. Otherwise `count` paths are drawn, or as many as fit in `memory` bytes.
    """
    if wrong := [p for p in probabilities if not 0 < p < 1]:
        raise HtsdlError(f"Quantiles must lie strictly between 0 and 1, but one is {wrong[0]!r}.")
    if not len(probabilities):
        return mean.new_empty(0, *mean.shape)
    floor = floor or never_negative(reconciliation)
    errors = BaseErrors(hierarchy, evidence, mean, seed, kind)
    if kind == "gaussian" and isinstance(reconciliation, Propagating):
        centre = point_forecast(reconciliation, hierarchy, mean, floor)
        variance = _variance(reconciliation, mean, errors)
        location, scale = censored_normal(centre, variance.sqrt()) if floor else (centre, variance.sqrt())
        result = location + scale * torch.special.ndtri(mean.new_tensor(probabilities))[:, None, None]
        return result.clamp_(min=0) if floor else result
    count = min(count, max(_LEAST_SAMPLES, memory // (4 * mean.numel())))
    centre, departures = _reconciled_errors(reconciliation, hierarchy, mean, errors, count, floor, torch.float32)
    # A new draw falls below the k-th of n with probability k / (n + 1), however small n is.
    position = (mean.new_tensor(probabilities) * (count + 1) - 1).clamp(0, count - 1)
    below, above = position.floor().long(), position.ceil().long()
    result = mean.new_empty(len(position), *mean.shape)
    for step in range(mean.shape[1]):
        paths = _paths(reconciliation, hierarchy, centre[:, step, None], departures[..., step, None].double(), floor)
        ordered = torch.from_numpy(np.sort(paths[..., 0].T.cpu().numpy())).to(mean.device).T
        result[..., step] = torch.lerp(ordered[below], ordered[above], (position - below)[:, None])
    return result


def deviations(
    reconciliation: Reconciliation, hierarchy: Hierarchy, mean: Tensor, evidence: Evidence, seed: int = 0
) -> Tensor:
    """`[node, step]`: the standard deviations of Gaussian base errors, once reconciled and before any floor."""
    errors = BaseErrors(hierarchy, evidence, mean, seed, "gaussian")
    if isinstance(reconciliation, Propagating):
        return _variance(reconciliation, mean, errors).sqrt()
    count, centre = min(1000, max(_LEAST_SAMPLES, _EXACT_VALUES // mean.numel())), reconciliation(mean)
    squares = torch.zeros_like(mean)
    for chunk in in_chunks(errors, count):
        squares += (reconciliation(mean + chunk) - centre).square().sum(0)
    return (squares / count).sqrt()


def _variance(reconciliation: Propagating, mean: Tensor, errors: BaseErrors) -> Tensor:
    """`[node, step]`. Past a budget it is exact at a few steps, and between them follows the base variance's shape."""
    horizon, count = mean.shape[1], max(4, _EXACT_VALUES // (len(mean) * errors.rank))
    steps = np.arange(horizon)
    if count < horizon:
        steps = np.unique((np.linspace(0, 1, count) ** 1.5 * (horizon - 1)).round().astype(int))
    exact = torch.zeros_like(mean[:, steps])
    for chunk in errors.factors(steps, max(1, _CHUNK_CELLS // exact.numel())):
        exact += reconciliation.propagate(chunk, mean[:, steps]).square().sum(0)
    if len(steps) == horizon:
        return exact
    between = mean.new_tensor(np.stack([np.interp(np.arange(horizon), steps, row) for row in np.eye(len(steps))]))
    own = errors.deviation.square()
    return torch.where((own > 0).all(1, keepdim=True), exact / own[:, steps] @ between * own, exact @ between)


def in_chunks(errors: BaseErrors, count: int) -> Iterator[Tensor]:
    """`count` draws `[sample, node, step]`, a few at a time."""
    check_count("The number of samples", count, 1)
    size = max(1, _CHUNK_CELLS // errors.deviation.numel())
    for start in range(0, count, size):
        yield errors.draw(min(size, count - start))


def _reconciled_errors(
    reconciliation: Reconciliation,
    hierarchy: Hierarchy,
    mean: Tensor,
    errors: BaseErrors,
    count: int,
    floor: bool,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """The point forecast and the reconciled errors around it, for the nodes from which the others are summed."""
    first = 0 if isinstance(reconciliation, Identity) else hierarchy.n_upper
    linear = reconciliation.propagate if isinstance(reconciliation, Propagating) else None
    reconciled = mean if linear else reconciliation(mean)
    parts = [
        (linear(chunk, mean) if linear else reconciliation(mean + chunk) - reconciled)[:, first:].to(dtype, copy=True)
        for chunk in in_chunks(errors, count)
    ]
    departures = parts[0].new_empty(count, *parts[0].shape[1:])
    for target in reversed(departures.split(len(parts[0]))):
        target.copy_(parts.pop())
    return point_forecast(reconciliation, hierarchy, mean, floor)[first:], departures


def _paths(
    reconciliation: Reconciliation,
    hierarchy: Hierarchy,
    centre: Tensor,
    departures: Tensor,
    floor: bool,
    count: int | None = None,
) -> Tensor:
    if floor:
        deviation = departures.square().mean(0).sqrt()
        location, scale = censored_normal(centre, deviation)
        paths = departures.mul_(torch.where(deviation > 0, scale / deviation, 0.0)).add_(location)
        paths = floored_to(paths, centre, location != centre)[:count]
    else:
        paths = departures.add_(centre)
    return paths if isinstance(reconciliation, Identity) else hierarchy.aggregate(paths)
