"""Which pretend device holds a tensor. A place is a card's index, `HOST` or `ANY`."""

import contextlib

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from pretend_gpu.log import ANY, HOST, LOG


@contextlib.contextmanager
def for_real():
    """Run as plain PyTorch, unseen and uncounted."""
    with _disable_current_modes(), torch._C.DisableTorchFunction():
        yield


def _holder(tensor):
    with torch._C.DisableTorchFunction():
        return torch._C.TensorBase.untyped_storage(tensor) if tensor.layout == torch.strided else tensor


def where(tensor):
    return getattr(_holder(tensor), "_place", HOST)


def tag(tensor, place):
    _holder(tensor)._place = place
    return tensor


def place_of(device):
    with torch._C.DisableTorchFunction():
        device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    if device.type != "cuda":
        return HOST
    return LOG.current if device.index is None else device.index


def device_of(place):
    return torch.device("cpu") if place == HOST else torch.device("cuda", LOG.current if place == ANY else place)


def tensors(*values):
    """Every tensor in `values`, through lists, tuples and dicts."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors(*value)
        elif isinstance(value, dict):
            found += tensors(*value.values())
    return found


class _Move(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, target):
        ctx.source = where(tensor)
        if ctx.source != ANY:
            LOG.transfer(ctx.source, target)
        with for_real():
            return tag(tensor.detach().clone(), target)

    @staticmethod
    def backward(ctx, gradient):
        return _Move.apply(gradient, ctx.source), None


def move(tensor, target):
    if where(tensor) == ANY and target != HOST:
        return tag(tensor, target)
    return tensor if where(tensor) == target else _Move.apply(tensor, target)
