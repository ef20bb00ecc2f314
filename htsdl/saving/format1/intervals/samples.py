"""The reconciled distribution: its mean, sample paths and quantiles.

Base errors are drawn jointly and pushed through the reconciler. Drawing them independently, or using the covariance
that a diagonal weighting implies, would count each level as fresh evidence and make intervals far too narrow.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.options import check_count
from htsdl.reconciliation.bottom_up import Identity
from htsdl.reconciliation.linalg.nonnegative import NonNegative
from htsdl.reconciliation.linalg.projection import Projection
from htsdl.reconciliation.protocol import Propagating, Reconciliation
from htsdl.saving.format1.intervals.base_errors import BaseErrors
from htsdl.saving.format1.intervals.censoring import censored_normal

_CHUNK_CELLS = 2**21
_LEAST_SAMPLES, _MOST_SAMPLES, _BYTES = 100, 1000, 2**29
_EXACT_VALUES = 2**25


def point_forecast(reconciliation: Reconciliation, hierarchy: Hierarchy, mean: Tensor, floor: bool = False) -> Tensor:
    """The reconciled `[..., node, step]`. With `floor`, negative bottom series become zero and are summed again."""
    if floor and hasattr(reconciliation, "floored"):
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
    base: BaseForecast,
    count: int,
    seed: int,
    kind: str,
    floor: bool,
) -> Tensor:
    """Coherent paths `[sample, node, step]` around the base forecasts, once reconciled.

    `kind` is `gaussian` or `bootstrap`; see `BaseErrors`. With `floor`, or a non-negative reconciliation, the bottom
    series are floored at zero and summed again, having first been moved so that the floor leaves their mean and
    variance as they were.
    """
    floor = floor or getattr(reconciliation, "nonnegative", False)
    mean, errors = base.mean, BaseErrors(hierarchy, base, seed, kind)
    centre, spread = _spread(reconciliation, hierarchy, mean, errors, count, floor, torch.float64)
    return _paths(reconciliation, hierarchy, centre, spread, floor)


def quantiles(
    reconciliation: Reconciliation,
    hierarchy: Hierarchy,
    base: BaseForecast,
    probabilities: Sequence[float],
    seed: int,
    floor: bool,
) -> Tensor:
    """Quantiles `[quantile, node, step]` of the distribution that `sample_paths` draws from. They never cross.

    Gaussian errors through a linear map need no sampling: each node's deviation is computed, and its quantiles are
    a normal's, censored at zero under `floor`. Otherwise paths are drawn.
    """
    if not len(probabilities):
        return base.mean.new_empty(0, *base.mean.shape)
    floor = floor or getattr(reconciliation, "nonnegative", False)
    mean, errors = base.mean, BaseErrors(hierarchy, base, seed, "gaussian")
    if isinstance(reconciliation, Propagating):
        centre = point_forecast(reconciliation, hierarchy, mean, floor)
        variance = _variance(reconciliation, mean, errors)
        location, scale = censored_normal(centre, variance.sqrt()) if floor else (centre, variance.sqrt())
        result = location + scale * torch.special.ndtri(mean.new_tensor(probabilities))[:, None, None]
        return result.clamp_(min=0) if floor else result
    count = min(_MOST_SAMPLES, max(_LEAST_SAMPLES, _BYTES // (4 * mean.numel())))
    centre, spread = _spread(reconciliation, hierarchy, mean, errors, count, floor, torch.float32)
    # A new draw falls below the k-th of n with probability k / (n + 1), however small n is.
    position = (mean.new_tensor(probabilities) * (count + 1) - 1).clamp(0, count - 1)
    below, above = position.floor().long(), position.ceil().long()
    result = mean.new_empty(len(position), *mean.shape)
    for step in range(mean.shape[1]):
        paths = _paths(reconciliation, hierarchy, centre[:, step, None], spread[..., step, None].double(), floor)
        ordered = torch.from_numpy(np.sort(paths[..., 0].T.cpu().numpy())).to(mean.device).T
        result[..., step] = torch.lerp(ordered[below], ordered[above], (position - below)[:, None])
    return result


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


def _draws(errors: BaseErrors, count: int) -> Iterator[Tensor]:
    check_count("The number of samples", count, 1)
    size = max(1, _CHUNK_CELLS // errors.deviation.numel())
    for start in range(0, count, size):
        yield errors.draw(min(size, count - start))


def _spread(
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
        for chunk in _draws(errors, count)
    ]
    spread = parts[0].new_empty(count, *parts[0].shape[1:])
    for target in reversed(spread.split(len(parts[0]))):
        target.copy_(parts.pop())
    return point_forecast(reconciliation, hierarchy, mean, floor)[first:], spread


def _paths(reconciliation: Reconciliation, hierarchy: Hierarchy, centre: Tensor, spread: Tensor, floor: bool) -> Tensor:
    if floor:
        deviation = spread.square().mean(0).sqrt()
        location, scale = censored_normal(centre, deviation)
        paths = spread.mul_(torch.where(deviation > 0, scale / deviation, 0.0)).add_(location).clamp_(min=0)
    else:
        paths = spread.add_(centre)
    return paths if isinstance(reconciliation, Identity) else hierarchy.aggregate(paths)
