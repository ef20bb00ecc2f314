"""Where each kind of work runs.

Data stays on the CPU, and so does the work that is float64, sparse or a recursion over time. Soft-DTW sweeps and
networks are dense and float32: they go to the accelerator, and their results come back.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_accelerator: ContextVar[torch.device | None] = ContextVar("accelerator", default=None)


@contextmanager
def accelerated(device: torch.device) -> Iterator[None]:
    """Within this, dense work on CPU tensors goes to `device`."""
    token = _accelerator.set(device)
    try:
        yield
    finally:
        _accelerator.reset(token)


def accelerator_for(data: Tensor) -> torch.device:
    """Where dense work on `data` runs. Data that is on a GPU already stays there."""
    return (_accelerator.get() if data.is_cpu else None) or data.device


def moved(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """`tensors` on `device`, differentiably. Those of one type travel together, as each read makes the host wait."""
    results, parcels = list(tensors), dict[tuple[object, ...], list[int]]()
    for index, each in enumerate(tensors):
        if each.device != device:
            parcels.setdefault((each.device, each.dtype, each.requires_grad), []).append(index)
    for indices in parcels.values():
        parcel = torch.cat([tensors[index].flatten() for index in indices]).to(device)
        for index, part in zip(indices, parcel.split([tensors[index].numel() for index in indices])):
            results[index] = part.view(tensors[index].shape)
    return results
