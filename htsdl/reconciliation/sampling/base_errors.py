"""The joint distribution of the base forecasts' errors, across nodes and steps."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.options import check_choice
from htsdl.reconciliation.linalg.covariance import completed, standardise
from htsdl.reconciliation.protocol import Evidence

KINDS = ("gaussian", "bootstrap")
_WINDOW = {"gaussian": 256, "bootstrap": 2000}
_INVENTED_DATES = 128
_LEAST_RESIDUALS = 3


class BaseErrors:
    """Errors `[sample, node, step]` with each node's `deviation`, correlated across nodes as the latest residuals are.

    One-step shocks are random normal mixtures of the residuals' dates (`gaussian`), or one block of consecutive dates
    for all nodes (`bootstrap`). They accumulate over the steps as `step_covariance` says; without it the steps are
    independent. The correlations are not shrunk, since that would hide how nearly the errors themselves add up.
    A bottom series without residuals gets independent shocks, and an upper node the sum of its bottom series'.
    Panagiotelis, Gamakumara, Athanasopoulos and Hyndman, Probabilistic forecast reconciliation.
    """

    def __init__(self, hierarchy: Hierarchy, evidence: Evidence, mean: Tensor, seed: int, kind: str) -> None:
        check_choice("kind of sampling called", kind, KINDS)
        if mean.ndim != 2 or len(mean) != hierarchy.n_nodes:
            raise HtsdlError(f"The forecasts have shape {tuple(mean.shape)}, but must be [{hierarchy.n_nodes}, step].")
        self.hierarchy, self.kind, self._step_covariance = hierarchy, kind, evidence.step_covariance
        self._generator = torch.Generator().manual_seed(seed)
        residuals, deviation = evidence.residuals, evidence.deviation
        if deviation is None and evidence.step_covariance is not None:
            deviation = evidence.step_covariance.diagonal(dim1=1, dim2=2).sqrt()
        if residuals is None and evidence.covariance is not None and kind == "gaussian":
            values, vectors = torch.linalg.eigh(evidence.covariance.double())
            residuals = vectors * (values.clamp(min=0) * len(values)).sqrt()
        elif residuals is not None and residuals.shape[1] >= _LEAST_RESIDUALS:
            residuals = residuals[:, -_WINDOW[kind] :]
        elif deviation is not None and kind == "gaussian":
            residuals = mean.new_full((len(mean), _INVENTED_DATES), torch.nan)
        else:
            raise HtsdlError(f"Intervals and samples need residuals for {_LEAST_RESIDUALS} dates or more. Pass them.")
        self._unit, variance, self._observed = standardise(residuals, centre=kind == "bootstrap")
        if deviation is None:
            positive = completed(variance, hierarchy)
            deviation = torch.where(variance == 0, 0.0, positive).sqrt()[:, None].expand_as(mean)
        self.deviation = deviation.detach().double()
        self._invent_missing()

    def _normal(self, *shape: int) -> Tensor:
        # Drawn on the host, so that a seed means the same on every device.
        return torch.randn(shape, generator=self._generator).to(self._unit)

    def _invent_missing(self) -> None:
        lacking = (self._observed.sum(1) < _LEAST_RESIDUALS) | ~self._unit.any(1)
        lacking &= self.deviation.any(1)
        if not lacking.any():
            return
        unit, n_upper = self._unit, self.hierarchy.n_upper
        unit[lacking] = torch.nn.functional.normalize(self._normal(int(lacking.sum()), unit.shape[1]), dim=1)
        if lacking[:n_upper].any():
            summed = self.hierarchy.aggregate(unit[n_upper:] * self.deviation[n_upper:, :1])
            upper = (lacking & summed.any(1))[:n_upper].nonzero()[:, 0]
            unit[upper] = summed[upper] / summed[upper].norm(dim=1, keepdim=True)
        self._observed[lacking] = True

    @cached_property
    def _accumulation(self) -> Tensor | None:
        """`[node, step, step]`: the lower-triangular factor that turns unit shocks into errors."""
        if self._step_covariance is None:
            return None
        covariance = self._step_covariance.detach().double()
        scale = covariance.diagonal(dim1=1, dim2=2).sqrt()
        correlation = (covariance / scale[:, None] / scale[..., None]).nan_to_num(0.0, 0.0, 0.0)
        correlation.diagonal(dim1=1, dim2=2).fill_(1 + 1e-9)
        factor, failed = torch.linalg.cholesky_ex(correlation)
        if failed.any():
            name = self.hierarchy.ids[int(failed.nonzero()[0])]
            raise HtsdlError(f"The step covariance of node {name!r} is not positive semi-definite. Give a valid one.")
        return factor * self.deviation[..., None]

    @cached_property
    def _shocks(self) -> Tensor:
        """`[node, time]`: residuals of unit variance, with each hole filled from the node's other dates."""
        count = self._observed.sum(1, keepdim=True)
        shocks = self._unit * count.double().sqrt()
        if self._observed.all():
            return shocks
        first_observed = (~self._observed).byte().argsort(dim=1, stable=True)
        # Counting back from the origin, so that nodes which started together borrow the same dates.
        back = torch.arange(shocks.shape[1], device=shocks.device) - shocks.shape[1]
        return torch.where(
            self._observed, shocks, shocks.gather(1, first_observed.gather(1, back % count.clamp(min=1)))
        )

    def draw(self, count: int) -> Tensor:
        """The next `count` samples."""
        (nodes, dates), steps = self._unit.shape, self.deviation.shape[1]
        if self.kind == "gaussian":
            shocks = (self._unit @ self._normal(dates, count * steps)).view(nodes, count, steps)
        else:
            starts = torch.randint(dates, (count, 1), generator=self._generator)
            shocks = self._shocks[:, (starts + torch.arange(steps)) % dates]
        errors = shocks * self.deviation[:, None] if self._accumulation is None else shocks @ self._accumulation.mT
        return errors.transpose(0, 1)

    def autocorrelation(self, nodes: slice) -> np.ndarray:
        """`[step]`: the mean product of those nodes' shocks that lie 0, 1, ... steps apart in a bootstrap block."""
        shocks = self._shocks[nodes]
        products = torch.fft.irfft(torch.fft.rfft(shocks).abs().square().mean(0), shocks.shape[1]) / shocks.shape[1]
        return products.cpu().numpy()[np.arange(self.deviation.shape[1]) % shocks.shape[1]]

    @property
    def rank(self) -> int:
        return min(self._unit.shape)

    def factors(self, steps: np.ndarray, size: int) -> Iterator[Tensor]:
        """`rank` errors at `steps`, `size` at a time, whose outer products add up to each step's covariance."""
        unit, deviation = self._unit, self.deviation[:, None, steps]
        if len(unit) < unit.shape[1]:
            unit = torch.linalg.qr(unit.T, mode="r").R.T
        for part in unit.split(size, dim=1):
            yield (part[..., None] * deviation).transpose(0, 1)
