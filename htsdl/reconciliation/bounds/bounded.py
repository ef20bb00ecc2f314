"""Moving a coherent forecast, and its paths, by as little as meets bounds and targets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.bounds.nearest import Nearest, Solution
from htsdl.reconciliation.bounds.rows import Bounds, clashing
from htsdl.reconciliation.sampling.censoring import floored_to

_CHUNK_CELLS = 2**21
_NUGGET = 1e-8


class Bounded:
    """The coherent forecast nearest to `mean` `[node, step]` that meets `bounds`, in the metric of the bottom series'
    error `covariance` `[bottom, step, step]`.

    Each run of steps that rows tie together is solved in turn, and its change carries on to later steps. With `smooth`
    the whole horizon is one run. `uncertainty` `[row]` is each sum's standard deviation: a target that is as
    uncertain moves it half way. The `floored` cells stay at zero or above, and the `closed` ones stay as they are; both
    are `[bottom, step]`. A series without errors, or a sum that is to be kept, moves only where nothing else can.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        mean: Tensor,
        covariance: Tensor,
        bounds: Bounds,
        uncertainty: np.ndarray,
        floored: np.ndarray,
        closed: np.ndarray,
        smooth: bool,
    ) -> None:
        self.hierarchy, self._bounds, self._floored = hierarchy, bounds, floored
        start, errors = mean[hierarchy.n_upper :, :, None].numpy(force=True), covariance.numpy(force=True)
        bottom, self._runs = start.copy(), list[tuple[_Run, np.ndarray, np.ndarray]]()
        for steps in [slice(0, mean.shape[1])] if smooth else bounds.stretches():
            inside = (steps.start <= bounds.first) & (bounds.first < steps.stop)
            whole = _Run(hierarchy, bounds.where(inside), uncertainty[inside], steps, errors, floored, closed)
            run, after = whole.settled(bottom, start)
            carried = run.carried(after - bottom[run.series, steps])
            bottom[run.series, steps] = after
            bottom[run.series, steps.stop :] += carried
            self._runs.append((run, after, carried))
        bottom[floored] = bottom[floored].clip(min=0)
        self.mean = self._summed(mean.new_tensor(bottom[..., 0]))

    def sample(self, paths: Tensor, seed: int) -> Tensor:
        """Bring coherent `paths` `[sample, node, step]` within the bounds, in place."""
        n_upper, random = self.hierarchy.n_upper, np.random.default_rng([seed, 2])
        for part in paths.split(max(1, _CHUNK_CELLS // paths[0].numel())):
            start = part[:, n_upper:].movedim(0, -1).numpy(force=True)
            bottom = start.copy()
            for run, mean, carried in self._runs:
                before = bottom[run.series, run.steps]
                after, met = run.moved(bottom, start, random)
                bottom[run.series, run.steps] = after = np.where(met, after, mean)
                # A path that met a capacity has learned nothing, whereas a target says where it really was.
                bottom[run.series, run.steps.stop :] += run.carried(after - before) if run.has_target else carried
            part[:, n_upper:] = part.new_tensor(bottom).movedim(-1, 0)
        below = (paths[:, n_upper:] < 0).any(0)
        near = below & torch.from_numpy(self._floored).to(below.device)
        if near.any():
            values = paths[:, n_upper:][:, near]
            paths[:, n_upper:][:, near] = floored_to(values, self.mean[n_upper:][near], near[near])
        for part in paths.split(max(1, _CHUNK_CELLS // paths[0].numel())):
            part.copy_(self._summed(part[:, n_upper:]))
        return paths

    def _summed(self, bottom: Tensor) -> Tensor:
        """The sums pass a firm bound on a single step by rounding alone, which is taken off."""
        values, bounds = self.hierarchy.aggregate(bottom), self._bounds
        firm = bounds.where((bounds.first == bounds.last) & (bounds.deviation == 0) & ~np.isnan(bounds.low))
        low, high = np.full(values.shape[-2:], -np.inf), np.full(values.shape[-2:], np.inf)
        np.maximum.at(low, (firm.node, firm.first), firm.low)
        np.minimum.at(high, (firm.node, firm.first), firm.high)
        return values.clamp(values.new_tensor(low), values.new_tensor(high))


@dataclass(frozen=True, eq=False)
class _Run:
    """The rows that lie within `steps`. Values are `[bottom, step, sample]`, and results hold `series` and `steps`.

    With `forced`, series that have no errors are lent some.
    """

    hierarchy: Hierarchy
    bounds: Bounds
    uncertainty: np.ndarray
    steps: slice
    errors: np.ndarray
    floored: np.ndarray
    closed: np.ndarray
    forced: bool = False

    def settled(self, mean: np.ndarray, start: np.ndarray) -> tuple[_Run, np.ndarray]:
        """The exact optimum, and this run with as little given up as allows one."""
        asked = ~np.isnan(self.bounds.low) | (self.bounds.deviation > 0)
        runs = (
            [self]
            if asked.all()
            else [
                self,
                replace(self, bounds=self.bounds.where(asked), uncertainty=self.uncertainty[asked]),
            ]
        )
        for run in (replace(each, forced=forced) for each in runs for forced in (False, True)):
            if (found := run._optimum(mean, start)).met.all():
                return run, run._shaped(found.values)
        raise HtsdlError(runs[-1]._clash())

    def moved(self, paths: np.ndarray, start: np.ndarray, random: np.random.Generator) -> Solution:
        """Paths that meet the floor are then moved by variances alone, which is nearly the optimum and much faster."""
        values, (low, high) = self._flat(paths), self._limits(start)
        drawn = self.bounds.deviation[:, None] * random.standard_normal(low.shape) * ~np.isnan(self.bounds.low)[:, None]
        low, high = low + drawn, high + drawn
        if self.steps.stop - self.steps.start == 1:
            values, met = self._by_variances(values, low, high)
        else:
            values, met = self._by_covariances(values, low, high)
            if (again := (values < self._floor[:, None]).any(0)).any():
                firm = (self.bounds.deviation == 0)[:, None]
                low, high = np.where(firm, low, -np.inf)[:, again], np.where(firm, high, np.inf)[:, again]
                values[:, again], met[again] = self._by_variances(values[:, again], low, high)
        return Solution(self._shaped(values), met)

    def carried(self, change: np.ndarray) -> np.ndarray:
        """What a change within the steps implies for the later ones."""
        return self._regression @ change

    @property
    def has_target(self) -> bool:
        return not (self.bounds.low < self.bounds.high).all()

    @property
    def series(self) -> np.ndarray:
        return self._sums[1]

    @cached_property
    def _sums(self) -> tuple[sp.csr_matrix, np.ndarray]:
        return self.bounds.matrix(self.hierarchy, self.steps)

    @cached_property
    def _floor(self) -> np.ndarray:
        return np.where(self.floored[self.series, self.steps].ravel(), 0.0, -np.inf)

    @cached_property
    def _blocks(self) -> np.ndarray:
        """`[series, step, step]`. The nugget lets steps whose errors are perfectly correlated move apart."""
        blocks = self.errors[self.series, self.steps, self.steps]
        variance = np.einsum("stt->st", blocks)
        if self.forced:
            typical = np.median(variance[variance > 0]) if variance.any() else 1.0
            np.maximum(variance, 1e-4 * typical * ~self.closed[self.series, self.steps], out=variance)
        variance *= 1 + _NUGGET
        return blocks

    @cached_property
    def _covariance(self) -> sp.csr_matrix:
        count, width = self._blocks.shape[:2]
        return sp.bsr_matrix((self._blocks, np.arange(count), np.arange(count + 1)), (count * width,) * 2).tocsr()

    @cached_property
    def _regression(self) -> np.ndarray:
        idle = np.eye(self._blocks.shape[1]) * (self._blocks == 0)
        return np.linalg.solve(self._blocks + idle, self.errors[self.series, self.steps, self.steps.stop :]).swapaxes(
            1, 2
        )

    @cached_property
    def _noise(self) -> np.ndarray:
        """The covariance is not calibrated, so a target's variance is rescaled to be weighed fairly against it."""
        rows, soft, noise = self._sums[0], self.bounds.deviation > 0, self.bounds.deviation**2
        own = np.asarray((rows[soft] @ self._covariance).multiply(rows[soft]).sum(1)).ravel()
        uncertainty = self.uncertainty[soft]
        noise[soft] *= np.divide(own, uncertainty**2, out=np.ones_like(own), where=(uncertainty > 0) & (own > 0))
        return noise

    @cached_property
    def _by_covariances(self) -> Nearest:
        return Nearest(self._sums[0], self._covariance, self._noise)

    @cached_property
    def _by_variances(self) -> Nearest:
        return Nearest(self._sums[0], sp.diags(self._covariance.diagonal()), self._noise, self._floor)

    def _optimum(self, mean: np.ndarray, start: np.ndarray) -> Solution:
        """Series that fall below their floor are bound by rows of their own, until none does."""
        values, (low, high) = self._flat(mean), self._limits(start)
        if self.steps.stop - self.steps.start == 1:
            return self._by_variances(values, low, high)
        found, bound = self._by_covariances(values, low, high), np.zeros(len(values), dtype=bool)
        while found.met.all() and (below := (found.values[:, 0] < self._floor) & ~bound).any():
            bound |= np.repeat(self._shaped(below[:, None]).any((1, 2)), len(self._blocks[0])) & (self._floor == 0)
            rows, zeros = sp.identity(len(values), format="csr")[bound], np.zeros((bound.sum(), 1))
            nearest = Nearest(sp.vstack([self._sums[0], rows]), self._covariance, np.append(self._noise, zeros))
            found = nearest(values, np.vstack([low, zeros]), np.vstack([high, zeros + np.inf]))
        rounding = 1e-10 * (np.abs(values[:, 0]) + 1e-3 * np.sqrt(self._covariance.diagonal()))
        found.values[bound & (found.values[:, 0] < rounding)] = 0.0
        return found

    def _limits(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present, low, high = self._sums[0] @ self._flat(start), self.bounds.low[:, None], self.bounds.high[:, None]
        return np.where(np.isnan(low), present, low), np.where(np.isnan(low), present, high)

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values[self.series, self.steps].reshape(-1, values.shape[2])

    def _shaped(self, cells: np.ndarray) -> np.ndarray:
        return cells.reshape(len(self.series), self.steps.stop - self.steps.start, cells.shape[1])

    def _clash(self) -> str:
        firm = self.bounds.deviation == 0
        rows, bounds, shut = self._sums[0][firm], self.bounds.where(firm), self.closed[self.series, self.steps].ravel()
        free = np.full(len(shut), np.inf)
        for least, most, why in (
            (-free, free, ""),
            (self._floor, free, " without a series below zero, and none has ever been"),
            (np.where(shut, 0.0, self._floor), np.where(shut, 0.0, free), " unless something that is closed opens"),
        ):
            if len(found := clashing(rows, bounds.low, bounds.high, least, most)):
                named = "; ".join(bounds.text[found[:12]]) + (f" and {len(found) - 12:,} more" * (len(found) > 12))
                return f"These overrides cannot all hold{why}: {named}. Drop or change one."
        return f"The overrides leave too little room to be met, among them {'; '.join(bounds.text[:5])}. Loosen one."
