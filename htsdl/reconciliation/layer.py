"""Reconciliation as a layer of any network."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.linalg.covariance import Covariance, floored, structural
from htsdl.reconciliation.linalg.nonnegative import NonNegative
from htsdl.reconciliation.linalg.projection import Projection
from htsdl.reconciliation.protocol import Reconciliation


class ReconciliationLayer(nn.Module):
    """Maps `[..., node, step]` to the nearest coherent forecasts, weighing each node by one over its variance.

    Its parameter is `log_variance` `[node]`. The system is factorised outside autograd, and again only when the
    weights have changed. The solve runs in float64 whatever the input's type: on a GPU up to 8,192 upper nodes, and
    on the host beyond that. Rangapuram and others, End-to-end learning of coherent probabilistic forecasts for
    hierarchical time series.

    Args:
        hierarchy: The nodes and their sums.
        variance: `[node]`, to start from. None is each node's number of bottom series.
        learn: Whether `log_variance` is trained.
        nonnegative: Keep every bottom series at zero or above.
        fixed: Nodes that keep their base forecasts: positions, ids or names of levels. Contradictory ones are an error.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        variance: Tensor | None = None,
        learn: bool = True,
        nonnegative: bool = False,
        fixed: Sequence[int | str] = (),
    ) -> None:
        super().__init__()
        self.hierarchy, self.nonnegative, self.fixed = hierarchy, nonnegative, hierarchy.node_indices(fixed)
        variance = structural(hierarchy) if variance is None else torch.as_tensor(variance).detach().double()
        if variance.shape != (hierarchy.n_nodes,) or not (variance.isfinite() & (variance >= 0)).all():
            raise HtsdlError(
                f"The variance of shape {tuple(variance.shape)} must hold {hierarchy.n_nodes} finite numbers, one for "
                "each node and none negative."
            )
        self.log_variance = nn.Parameter(floored(variance, hierarchy).log(), requires_grad=learn)
        self._factorised: tuple[Tensor, Reconciliation] | None = None

    def forward(self, base: Tensor, log_variance: Tensor | None = None) -> Tensor:
        """Coherent forecasts in the shape of `base`, with gradients for both arguments.

        Args:
            base: `[..., node, step]`.
            log_variance: `[node]`, such as a network's output, in place of the parameter.
        """
        log_variance = self.log_variance if log_variance is None else log_variance
        n = self.hierarchy.n_nodes
        if base.ndim < 2 or base.shape[-2] != n or log_variance.shape != (n,):
            raise HtsdlError(
                f"The forecasts have shape {tuple(base.shape)} and the weights {tuple(log_variance.shape)}. "
                f"They must be [..., {n}, step] and [{n}]."
            )
        with torch.autocast(base.device.type, enabled=False):
            reconciliation = self._reconciliation(log_variance.detach().to(base.device, torch.float64))
            # Sums in half precision would not add up.
            precise = base.to(torch.promote_types(base.dtype, torch.float32))
            if not (torch.is_grad_enabled() and log_variance.requires_grad):
                return reconciliation(precise)
            return _Weighted.apply(precise.double(), log_variance, reconciliation).to(precise.dtype)

    def _reconciliation(self, log_variance: Tensor) -> Reconciliation:
        known = self._factorised
        if known is None or known[0].device != log_variance.device or not torch.equal(known[0], log_variance):
            if not log_variance.isfinite().all():
                raise HtsdlError("The layer's weights are NaN or infinite. Lower the learning rate.")
            projection = Projection(self.hierarchy, Covariance(log_variance.clamp(-600, 600).exp()), self.fixed)
            known = self._factorised = log_variance.clone(), NonNegative(projection) if self.nonnegative else projection
        return known[1]

    def __getstate__(self) -> dict[str, Any]:
        # The factorisation is large, tied to a device and quick to rebuild.
        return super().__getstate__() | {"_factorised": None}


class _Weighted(torch.autograd.Function):
    """With `g` the gradient for the base forecasts, that for `log_variance` is the sum of `g * adjustment`.

    Raising a variance by a small share moves the optimum as would moving that node's base forecast by the same share of
    its adjustment. This holds with fixed nodes and bounds too, and costs no further solve.
    """

    @staticmethod
    def forward(ctx: Any, base: Tensor, log_variance: Tensor, reconciliation: Reconciliation) -> Tensor:
        with torch.enable_grad():
            ctx.base = base.detach().requires_grad_()
            ctx.reconciled = reconciliation(ctx.base)
        ctx.save_for_backward(log_variance)
        ctx.adjustment = (ctx.reconciled - base).detach()
        return ctx.reconciled.detach().clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
        (for_base,) = torch.autograd.grad(ctx.reconciled, ctx.base, gradients[0], retain_graph=True)
        for_weights = (for_base * ctx.adjustment).movedim(-2, 0).flatten(1).sum(1)
        return for_base, for_weights.to(ctx.saved_tensors[0]), None
