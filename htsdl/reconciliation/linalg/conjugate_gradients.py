"""Conjugate gradients for many right-hand sides at once."""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor], right: Tensor, reduction: float, limit: int, deadline: float = math.inf
) -> Tensor:
    """Solve `apply(x) = right` `[row, column]`, for a positive semi-definite map.

    Each column stops once its residual has shrunk by `reduction`, and all stop after `limit` iterations or at the
    `deadline`, which is on the clock of `time.monotonic`.
    """
    solution, residual, direction = torch.zeros_like(right), right.clone(), right.clone()
    size = residual.square().sum(0)
    target = size * reduction**2
    for _ in range(limit):
        image = apply(direction)
        curvature = (direction * image).sum(0)
        moving = (size > target) & (curvature > 0)
        length = torch.where(moving, size / curvature, 0.0)
        solution.addcmul_(direction, length)
        residual.addcmul_(image, -length)
        size, before = residual.square().sum(0), size
        if not (moving & (size > target)).any() or time.monotonic() > deadline:
            break
        direction.mul_(torch.where(moving, size / before, 0.0)).add_(residual)
    return solution
