"""Fuzzy memberships."""

import torch
from torch import Tensor


def memberships(divergences: Tensor, fuzziness: float) -> Tensor:
    """w_ij = 1 / sum_k (D_ij / D_ik)^(2 / (m - 1)) over the last axis, where m > 1 is `fuzziness`.

    Eq. 7 of Han et al., Efficient Forecasting of Large Scale Hierarchical Time Series via Multilevel Clustering.
    A divergence of zero or less takes the whole weight, with finite gradients.
    """
    floor = (1e-12 * divergences.detach().amax(-1, keepdim=True)).clamp(min=torch.finfo(divergences.dtype).tiny ** 0.5)
    return torch.softmax(-2 / (fuzziness - 1) * divergences.maximum(floor).log(), -1)
