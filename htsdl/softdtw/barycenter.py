"""Barycenters under the soft-DTW divergence, for all clusters of a labelled set at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.options import check_count
from htsdl.softdtw.arguments import (
    Lengths,
    Series,
    as_tensor,
    checked_integers,
    checked_options,
    checked_series,
    lay_out,
)
from htsdl.softdtw.backends import add_at, add_window_gradients, window_values, zero_gradient
from htsdl.softdtw.kernels.windows import Indices, cross_windows, self_windows
from htsdl.softdtw.lbfgs import minimise_rows

Reduce = Callable[[Tensor], Tensor]


class Barycenters(NamedTuple):
    """The means, shaped like `initial`, and `[cluster]` the objective there (float64) and whether it has settled."""

    means: Tensor
    objective: Tensor
    converged: Tensor


def barycenters(
    x: Series,
    labels: Tensor | np.ndarray,
    initial: Series,
    gamma: float = 1.0,
    *,
    lengths: Lengths = None,
    weights: Tensor | np.ndarray | None = None,
    band: int | None = None,
    steps: int = 20,
    enough: float = 0.0,
    reduce: Reduce | None = None,
) -> Barycenters:
    """Move each row of `initial` towards the barycenter of its members in `x`.

        objective[c] = sum over the series i with labels[i] = c of weights[i] * D(x[i], means[c])

    Each cluster runs its own L-BFGS, all in step. A trial is kept only if it lowers that cluster's objective, so none
    ends above that of `initial`, and a cluster without members stays as it is. Blondel, Mensch and Vert,
    "Differentiable Divergences Between Time Series".

    Args:
        x: A tensor or an array, `[series, time]` or `[series, time, channel]`.
        labels: `[series]`: each one's cluster.
        initial: `[cluster, time]` or `[cluster, time, channel]`.
        gamma: The smoothing, above 0, in the squared units of the series. Small values approach DTW.
        lengths: `[series]`: each row's own length.
        weights: `[series]`. None is ones.
        band: How many steps a path may warp; the work shrinks in proportion. 0 allows none, and None any.
        steps: The most trial points.
        enough: A cluster stops once a further step promises less than this share of its objective.
        reduce: Sums a tensor over processes, each of which has the same `initial` and a shard of the series, which may
            be empty.

    Returns:
        The `means`, shaped like `initial` and without a gradient, and for each cluster its `objective` and whether it
        has `converged`.
    """
    gamma, band = checked_options(gamma, band)
    initial = as_tensor(initial, "initial")
    x, start = checked_series(x, initial, "initial")
    check_count("steps", steps, 0)
    with torch.no_grad():
        members = _checked_members(labels, weights, len(x), len(start))
        objective = _Objective(x, start, checked_integers(lengths, len(x), "lengths"), *members, gamma, band, reduce)
        means, values, converged = minimise_rows(
            objective, start.flatten(1), objective.inverse_curvature, steps, enough
        )
    return Barycenters(means.reshape(initial.shape), values, converged)


def _checked_members(
    labels: Tensor | np.ndarray, weights: Tensor | np.ndarray | None, count: int, clusters: int
) -> tuple[Indices, np.ndarray]:
    labels = as_tensor(labels, "labels")
    checked_integers(labels, count, "labels")
    indices = labels.cpu().numpy().astype(np.int64)
    if not clusters or ((indices < 0) | (indices >= clusters)).any():
        raise HtsdlError(f"labels must each name one of the {clusters} rows of initial, got {np.unique(indices)}.")
    shares = np.ones(count) if weights is None else as_tensor(weights, "weights").detach().cpu().double().numpy()
    if shares.shape != (count,) or not (np.isfinite(shares) & (shares >= 0)).all():
        raise HtsdlError(f"weights must hold a finite number, 0 or more, for each of the {count} series, got {shares}.")
    return indices, shares


class _Objective:
    """Every cluster's objective and gradient, with the members' self terms taken once."""

    def __init__(
        self,
        x: Tensor,
        start: Tensor,
        lengths: Tensor | None,
        labels: Indices,
        weights: np.ndarray,
        gamma: float,
        band: int | None,
        reduce: Reduce | None,
    ) -> None:
        clusters, time, channels = start.shape
        layout = lay_out(x, start, lengths, None, gamma, ("initial", "lengths", "series of one length"))
        self._points, self._gamma, self._band = layout.points, gamma, band
        self._reduce: Reduce = reduce or (lambda tensor: tensor)
        self._first_mean = len(layout.points) - clusters * time

        used = np.flatnonzero(weights)
        labels, weights = labels[used], weights[used]
        cross = cross_windows(
            layout.x_ends[used],
            layout.x_lengths[used],
            layout.y_ends[labels],
            layout.y_lengths[labels],
            band is not None,
        )
        # A mean has one self term for each length that its members crop it to.
        by_length = np.bincount(labels * time + time - cross[:, 3], weights, clusters * time).reshape(clusters, time)
        owners, skipped = np.nonzero(by_length)
        self._windows = np.concatenate([cross, self_windows(layout.y_ends[owners], time - skipped)])
        self._weights = torch.as_tensor(np.concatenate([weights, -0.5 * by_length[owners, skipped]]), device=x.device)
        self._owners = torch.as_tensor(np.concatenate([labels, owners]), device=x.device)

        own = window_values(self._points, np.ascontiguousarray(cross[:, [0, 1, 0, 1]]), gamma, band)
        self._constant = own.new_zeros(clusters)
        self._constant = self._by_cluster(-0.5 * own * self._weights[: len(used)])
        # A point of a mean that is matched once with each member covering it has twice their weight as curvature.
        covering = self._reduce(torch.as_tensor(by_length.cumsum(1), dtype=torch.float64, device=x.device))
        self.inverse_curvature = torch.where(covering > 0, 0.5 / covering, 0).repeat_interleave(channels, 1)

    def __call__(self, means: Tensor) -> tuple[Tensor, Tensor]:
        self._points[self._first_mean :] = means.view(-1, self._points.shape[1])
        gradient = zero_gradient(self._points)
        values = add_window_gradients(gradient, self._points, self._windows, self._weights, self._gamma, self._band)
        local = [self._by_cluster(values * self._weights)[:, None], gradient[self._first_mean :].view(means.shape)]
        total = self._reduce(torch.cat(local, 1))
        return total[:, 0], total[:, 1:]

    def _by_cluster(self, terms: Tensor) -> Tensor:
        return add_at(self._constant.clone(), self._owners[: len(terms)], terms)
