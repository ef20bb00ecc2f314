"""Each series' regression, drawn toward its prior and toward default coefficients."""

import torch
from torch import Tensor

from htsdl.forecasting.blend.kernels import least_squares as kernel
from htsdl.forecasting.blend.priors import Prior
from htsdl.runtime.kernels import compiled


def solve(
    moments: Tensor, prior: Prior | None, borrowed: Tensor, ridge: tuple[float, float], default: Tensor
) -> Tensor:
    """`[series, size]` from normal equations `[series, size, size + 1]` and `borrowed` `[series]` of the `prior`'s.

    The `ridge` toward the `default` is a fixed part, and a share of the mean of the diagonal.
    """
    if compiled(moments, borrowed, *(prior or ())):
        return kernel.solve(moments, borrowed, *(prior or (moments[:, :0, 0], moments[:0, 0])), ridge, default)
    if prior:
        moments = moments + borrowed[:, None, None] * prior.per_observation().view(moments.shape)
    pull = ridge[0] + ridge[1] * moments.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)
    gram = moments[..., :-1] + torch.diag_embed(pull.expand(-1, len(default)))
    return torch.linalg.solve(gram, moments[..., -1] + pull * default)
