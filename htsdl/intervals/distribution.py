"""One model of the errors around a coherent forecast, from which both quantiles and paths come."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import toeplitz
from torch import Tensor

from htsdl.forecasting.protocol import BaseForecast
from htsdl.hierarchy.hierarchy import Hierarchy, Level
from htsdl.intervals.calibration import NORMAL_SIZE, Calibration, Widths
from htsdl.intervals.counts import Counts
from htsdl.intervals.marginals import Marginals
from htsdl.intervals.paths import Paths, in_order, kept_correlation
from htsdl.intervals.persistence import Persistence
from htsdl.intervals.record import Record
from htsdl.intervals.shapes import Shapes, normal
from htsdl.intervals.sums import even_ranks, summed_quantiles
from htsdl.options import check_count
from htsdl.reconciliation.bottom_up import Identity
from htsdl.reconciliation.protocol import Evidence, Reconciliation, never_negative
from htsdl.reconciliation.sampling.base_errors import BaseErrors
from htsdl.reconciliation.sampling.samples import deviations, in_chunks
from htsdl.runtime.threads import one_thread_if_small

_CHUNK_CELLS = 2**20


@dataclass(frozen=True)
class ErrorModel:
    """The settings of each part of a `Distribution`."""

    widths: Widths = field(default_factory=Widths)
    shapes: Shapes = field(default_factory=Shapes)
    counts: Counts = field(default_factory=Counts)
    persistence: Persistence = field(default_factory=Persistence)
    paths: Paths = field(default_factory=Paths)


@dataclass(frozen=True, eq=False)
class Distribution:
    """Widths and shapes come from the errors of past forecasts. Without any, they are the reconciled normal's."""

    model: ErrorModel
    hierarchy: Hierarchy
    reconciliation: Reconciliation
    base: BaseForecast
    evidence: Evidence
    mean: Tensor
    nonnegative: bool
    seed: int

    def quantiles(self, probabilities: Sequence[float]) -> Tensor:
        """`[node, step, quantile]`."""
        with one_thread_if_small(self.mean.numel() * max(len(probabilities), 16)):
            return self._marginals.quantiles(np.array(probabilities, dtype=float))

    def sample(self, count: int, kind: str) -> Tensor:
        """`[sample, node, step]`."""
        check_count("The number of samples", count, 1)
        hierarchy, marginals, paths = self.hierarchy, self._marginals, self.model.paths
        draws, random = self._draws(max(count, paths.fewest), kind), np.random.default_rng(self.seed)
        standard = marginals.shape.strata(draws.shape[2])
        levels = [hierarchy.summing_matrix[level.nodes] for level in hierarchy.levels[:-1]]
        result = self.mean.new_empty(count, *self.mean.shape)
        for step, drawn in enumerate(draws):
            values = marginals.strata(step, standard, random).cpu().numpy()
            if self._coherent:
                bottom = paths.arrange(hierarchy, levels, values, drawn)[:, :count]
                result[..., step] = hierarchy.aggregate(torch.from_numpy(bottom)).T
            else:
                result[..., step] = torch.from_numpy(in_order(values, drawn)[:, :count]).T
        return result

    def quantiles_of_sums(self, weights: np.ndarray, probabilities: Sequence[float]) -> Tensor:
        """`[node, period, quantile]`, for `weights` `[step, period]`: each node's paths, without the other nodes'."""
        count, parts = self.model.paths.draws_for_sums(self.mean.numel()), []
        size = max(1, _CHUNK_CELLS // count)
        for position, level in enumerate(self.hierarchy.levels):
            ranks = even_ranks(self.model.persistence.nearest(self._between_draws(position, level)), count, self.seed)
            for start in range(level.start, level.stop, size):
                marginals = self._marginals.select(slice(start, min(start + size, level.stop)))
                parts.append(summed_quantiles(marginals, ranks, weights, probabilities, self.seed))
        return torch.cat(parts)[_twins(self.hierarchy) if self._coherent else slice(None)]

    @property
    def _coherent(self) -> bool:
        return not isinstance(self.reconciliation, Identity)

    @property
    def _floored(self) -> bool:
        return self.nonnegative or never_negative(self.reconciliation)

    @cached_property
    def _record(self) -> Record | None:
        past, history = self.base.past, self.evidence.history
        if past is None or history is None:
            return None
        return Record.of(self.hierarchy, self.reconciliation, past, history, self.nonnegative)

    @cached_property
    def _calibration(self) -> Calibration | None:
        if self._record is None:
            return None
        level = torch.from_numpy(self.hierarchy.level_of).long().to(self.mean.device)
        return self.model.widths.calibrate(self.base, self.mean.detach(), level, self._record)

    @cached_property
    def _marginals(self) -> Marginals:
        if self._record is None or (found := self._calibration) is None:
            evidence = replace(self.evidence, deviation=self.base.deviation, step_covariance=None)
            deviation = deviations(self.reconciliation, self.hierarchy, self.base.mean, evidence, self.seed).detach()
            scale, shape = NORMAL_SIZE * deviation, normal(self._floored)
        else:
            rows = slice(None, None, 1 + found.errors.numel() // self.model.shapes.most)
            errors, noisiness = found.errors[:, rows], found.past_scale[:, rows] / self._record.forecast[:, rows].abs()
            seen = np.isfinite(errors.cpu().numpy())
            known, ratios = (each.cpu().numpy()[seen] for each in (errors, noisiness))
            scale, deviation, shape = found.scale, found.deviation, self.model.shapes.fit(known, ratios, self._floored)
        if self.base.closed is not None:
            scale, deviation = (each.masked_fill(self.base.closed, 0.0) for each in (scale, deviation))
        return Marginals(**self._around(self.mean.detach(), scale, deviation), shape=shape, nonnegative=self._floored)

    def _around(self, mean: Tensor, scale: Tensor, deviation: Tensor) -> dict[str, Tensor]:
        if self._coherent:
            scale, deviation = _attainable(self.hierarchy, torch.stack([scale, deviation]))
        variance = deviation.square().minimum(self.model.counts.lumpiest * mean.abs())
        counts = self.model.counts.nodes(mean, self.evidence.history)
        return {"mean": mean, "scale": scale, "variance": variance, "counts": counts}

    def _draws(self, count: int, kind: str) -> np.ndarray:
        """`[step, node, sample]`: correlated across nodes as the residuals are, across steps as past errors were."""
        evidence = replace(self.evidence, deviation=torch.ones_like(self.mean), step_covariance=None)
        errors, blur = BaseErrors(self.hierarchy, evidence, self.mean, self.seed, kind), self.model.paths.blur
        draws, start = np.empty((*self.mean.shape[::-1], count), np.float32), 0
        random, persistence = np.random.default_rng([self.seed, 1]), self.model.persistence
        for chunk in in_chunks(errors, count):
            draws[..., start : start + len(chunk)] = chunk.cpu().numpy().T
            start += len(chunk)
        first, wholes = draws[0].copy(), list[np.ndarray]()
        for position, level in enumerate(self.hierarchy.levels):
            target = self._between_draws(position, level)
            share, parent = _inherited(self.hierarchy, position, first) if self._coherent else (0.0, 0)
            correlation, whole = persistence.own_and_whole(target, wholes[parent] if share else 0 * target, share)
            own, factor = draws[:, level.nodes], np.linalg.cholesky(correlation)
            if kind == "bootstrap":
                # Blocks bring a correlation of their own, which would otherwise count twice.
                own += blur * random.standard_normal(own.shape, np.float32)
                given, above = (errors.autocorrelation(self.hierarchy.levels[k].nodes) for k in (position, parent))
                values, vectors = np.linalg.eigh(toeplitz(persistence.own(given, above, share)))
                factor = factor @ np.linalg.inv(
                    np.linalg.cholesky(vectors * (values.clip(min=0) + blur**2) @ vectors.T)
                )
            own[:] = np.tensordot(factor.astype(np.float32), own, 1)
            wholes.append(whole)
        return draws

    def _between_draws(self, position: int, level: Level) -> np.ndarray:
        """`[step, step]`. Skewed or whole values keep only a share of their draws' correlation, so that is raised."""
        marginals, random = self._marginals.select(level.nodes), np.random.default_rng(self.seed)
        standard = marginals.shape.strata(self.model.paths.fewest_sums)
        values = marginals.strata(self.mean.shape[1] // 2, standard, random).cpu().numpy()
        return self._lasting(position, level) / kept_correlation(values)

    def _lasting(self, position: int, level: Level) -> np.ndarray:
        """`[step, step]`: the correlation of one level's errors."""
        some = slice(level.nodes.start, level.nodes.stop, -(-len(level) // self.model.persistence.implied_nodes))
        covariance = self.base.select(some).step_covariance()
        deviation = covariance.diagonal(dim1=1, dim2=2).sqrt()
        correlation = (covariance / deviation[:, None] / deviation[..., None]).nanmean(0)
        implied = correlation.nan_to_num(0.0, 0.0, 0.0).numpy(force=True)
        if (found := self._calibration) is None:
            return implied
        errors = found.errors[:, level.nodes].flatten(0, 1).cpu().numpy()
        return self.model.persistence.measured(errors, float(found.evidence[position]), implied)


def _inherited(hierarchy: Hierarchy, level: int, draws: np.ndarray) -> tuple[float, int]:
    """The largest share of the variance of a level's `draws` `[node, sample]` that one above explains, and which."""

    def unit(nodes: slice) -> np.ndarray:
        centred = draws[nodes] - draws[nodes].mean(1, keepdims=True)
        return centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(min=1e-30)

    own, found = unit(hierarchy.levels[level].nodes), [(0.0, 0)]
    for above in range(level):
        if (parents := hierarchy.parents(level, above)) is not None:
            squares = (own * unit(hierarchy.levels[above].nodes)[parents]).sum(1) ** 2 * (parents >= 0)
            found.append((float(squares.mean()) - 1 / draws.shape[1], above))
    return max(found)


def _attainable(hierarchy: Hierarchy, widths: Tensor) -> Tensor:
    """`[..., node, step]`: no sum is wider than its parts together, and nodes that sum the same series are alike."""
    if hierarchy.summing_matrix.data.min() < 0:
        return widths
    widths = widths[..., _twins(hierarchy), :]
    return widths.minimum(hierarchy.aggregate(widths[..., hierarchy.n_upper :, :]))


def _twins(hierarchy: Hierarchy) -> np.ndarray:
    """`[node]`: the last node that sums the same series."""
    matrix = hierarchy.summing_matrix
    mark = matrix @ np.random.default_rng(0).integers(2**30, size=hierarchy.n_bottom)
    marks = mark + 1j * (matrix @ np.arange(1, hierarchy.n_bottom + 1))
    _, last, twin = np.unique(marks[::-1], return_index=True, return_inverse=True)
    return len(marks) - 1 - last[twin][::-1]
