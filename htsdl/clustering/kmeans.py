"""K-means under the soft-DTW divergence, in scikit-learn's manner."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from htsdl.clustering.solvers.lloyd import nearest, refine, seed_centres
from htsdl.clustering.solvers.series import Divergence, Series
from htsdl.clustering.solvers.series_space import SeriesSpace
from htsdl.clustering.solvers.window import fill_holes
from htsdl.errors import HtsdlError
from htsdl.options import check_choice, check_count, check_number
from htsdl.softdtw.arguments import as_tensor

Data = Tensor | np.ndarray | Sequence[Any]

# The next assignment moves a mean by more than any finer descent would.
_ENOUGH = 1e-3


@dataclass(eq=False)
class SoftDTWKMeans:
    """Minimise the sum over series of min_k D(x, mean_k), where D is the soft-DTW divergence.

    Series are neither scaled nor cropped. Results are tensors on the device of `x` if that is a tensor, and otherwise
    arrays. `fit` sets `labels_` `[series]`, `cluster_centers_` `[cluster, time]`, `inertia_` (the sum above), `n_iter_`
    and `objective_` (the mean divergence at the start and after each iteration).

    Args:
        n_clusters: The number of means. There are fewer only where there are fewer distinct series.
        gamma: The smoothing, above 0, in the squared units of the series. Small values approach DTW.
        seed: Seeds every random choice.
        band: How many steps a path may warp, with series aligned at their last points. None is no limit.
        length: Points in a mean. None is as many as the longest series.
        max_iter: The most iterations.
        barycenter_steps: The most L-BFGS steps by which an iteration moves the means.
        tol: Iterations stop once the objective falls by less than this share of itself.
        n_init: Starts, of which the best is kept.
        sample: Above so many series, the means are fitted to a random sample of that size.
    """

    n_clusters: int
    gamma: float = 1.0
    seed: int = 0
    band: int | None = None
    length: int | None = None
    max_iter: int = 50
    barycenter_steps: int = 5
    tol: float = 1e-3
    n_init: int = 1
    sample: int | None = 16384

    def fit(self, x: Data, y: object = None) -> SoftDTWKMeans:
        """Find the means.

        Args:
            x: An array or tensor `[series, time]` or `[series, time, channel]`, or a list of series of any lengths. NaN
                at either end of a series is padding; a NaN inside it is a hole, which is interpolated.
            y: Ignored, as in scikit-learn.
        """
        self._check()
        series = _ragged(x)
        rng = np.random.default_rng(self.seed)
        sample = series
        if self.sample is not None and len(series) > self.sample:
            sample = series[torch.from_numpy(rng.choice(len(series), self.sample, replace=False))]
        divergence = Divergence(self.gamma, self.band)
        length = self.length or int(series.lengths.max())
        space = SeriesSpace(sample, divergence, length, self.barycenter_steps, enough=_ENOUGH)
        count = min(self.n_clusters, len(sample))
        starts = (refine(space, seed_centres(space, count, rng), self.max_iter, self.tol) for _ in range(self.n_init))
        best = min(starts, key=lambda partition: partition.objective[0][-1])
        distances = best.distances if sample is series else divergence.pairwise(series, best.centres)
        self.cluster_centers_ = _like(x, best.centres)
        self.labels_ = _like(x, nearest(distances))
        self.inertia_ = float(distances.amin(1).sum())
        self.objective_ = best.objective[0]
        self.n_iter_ = len(self.objective_) - 1
        return self

    def fit_predict(self, x: Data, y: object = None) -> Any:
        """`[series]`: `fit`, and then each series' cluster.

        Args:
            x: Series, as for `fit`.
            y: Ignored.
        """
        return self.fit(x).labels_

    def predict(self, x: Data) -> Any:
        """`[series]`: the nearest mean.

        Args:
            x: Series, as for `fit`.
        """
        return _like(x, nearest(self._divergences(x)))

    def transform(self, x: Data) -> Any:
        """`[series, cluster]`: the divergence from each mean.

        Args:
            x: Series, as for `fit`.
        """
        return _like(x, self._divergences(x))

    def fit_transform(self, x: Data, y: object = None) -> Any:
        """`[series, cluster]`: `fit`, and then `transform`.

        Args:
            x: Series, as for `fit`.
            y: Ignored.
        """
        return self.fit(x).transform(x)

    def score(self, x: Data, y: object = None) -> float:
        """Minus the sum of the divergences from the nearest means.

        Args:
            x: Series, as for `fit`.
            y: Ignored.
        """
        return -float(self._divergences(x).amin(1).sum())

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options, by name.

        Args:
            deep: Ignored, since no option is an estimator.
        """
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **options: Any) -> SoftDTWKMeans:
        """Change options, and return this object.

        Args:
            **options: Any of the constructor's.
        """
        for name, value in options.items():
            check_choice("option", name, tuple(self.get_params()))
            setattr(self, name, value)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags("clusterer", TargetTags(False), input_tags=InputTags(three_d_array=True, allow_nan=True))

    def _check(self) -> None:
        for name, least in (("n_clusters", 1), ("seed", 0), ("max_iter", 0), ("barycenter_steps", 1), ("n_init", 1)):
            check_count(name, getattr(self, name), least)
        for name, least in (("band", 0), ("length", 1), ("sample", 1)):
            check_count(name, getattr(self, name), least, None)
        check_number("gamma", self.gamma, 0)
        check_number("tol", self.tol, 0, inclusive=True)

    def _divergences(self, x: Data) -> Tensor:
        if not hasattr(self, "cluster_centers_"):
            raise HtsdlError("This SoftDTWKMeans has no means yet. Call fit first.")
        return Divergence(self.gamma, self.band).pairwise(_ragged(x), torch.as_tensor(self.cluster_centers_))


def _like(x: Data, result: Tensor) -> Any:
    return result if isinstance(x, Tensor) else result.cpu().numpy()


def _ragged(x: Data) -> Series:
    if isinstance(x, Sequence) and len(x):
        rows = [torch.atleast_1d(_numbers(row)) for row in x]
        if len({row.shape[1:] for row in rows}) > 1:
            raise HtsdlError("The series of x have different numbers of channels. Give all the same ones.")
        x = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=torch.nan) if np.ndim(x[0]) else x
    values = _numbers(x)
    if values.ndim not in (2, 3) or not values.numel():
        raise HtsdlError(
            f"x must be [series, time] or [series, time, channel] and not empty, not of shape {list(values.shape)}."
        )
    if values.isinf().any():
        raise HtsdlError(f"Series {int(values.isinf().nonzero()[0, 0])} of x holds an infinity. Use NaN for a hole.")
    if not values.isnan().any():
        return Series.whole(values).narrowed()
    channels = values.reshape(*values.shape[:2], -1)
    observed = ~channels.isnan().all(2)
    if not observed.any(1).all():
        raise HtsdlError(f"Series {int(observed.any(1).byte().argmin())} of x holds nothing but NaN. Leave it out.")
    first = observed.byte().argmax(1)
    lengths = values.shape[1] - observed.flip(1).byte().argmax(1) - first
    filled = fill_holes(channels.mT.flatten(0, 1)).unflatten(0, (len(values), -1)).mT.reshape(values.shape)
    steps = torch.arange(int(lengths.max()), device=values.device)
    return Series(Series(filled, first + lengths).at(first[:, None] + steps), lengths).narrowed()


def _numbers(x: Any) -> Tensor:
    return as_tensor(x.to_numpy() if hasattr(x, "to_numpy") else x, "x").detach().double()
