"""PyTorch's Python functions that name a device, or report one."""

import contextlib

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes

from pretend_gpu.log import HOST, LOG, site
from pretend_gpu.places import device_of, move, place_of, tag, tensors, where

_FROM_DATA = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}
_UNTOUCHED = {"_parse_to", "__set__", "size", "dim", "numel", "__len__"}


class Functions(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name == "__get__":
            return _attribute(func, *args)
        if func is torch.device or name in _UNTOUCHED:
            return func(*args, **kwargs)
        if name in ("numpy", "__array__", "tolist") and where(args[0]) >= 0:
            if name != "tolist" and not kwargs.get("force"):
                LOG.fault("TypeError: can't convert cuda tensor to numpy")
            LOG.syncs[site()] += 1
            with _disable_current_modes():
                return func(args[0].detach().clone(), *args[1:], **kwargs)
        if name in ("cpu", "cuda") and args and isinstance(args[0], Tensor):
            card = args[1] if args[1:] and args[1] is not None else "cuda"
            return move(args[0], HOST if name == "cpu" else place_of(card))
        if name in ("to", "type_as") and isinstance(args[0], Tensor):
            return _converted(*args, **kwargs)
        if name == "__deepcopy__":
            with _disable_current_modes():
                return tag(func(*args, **kwargs), where(args[0]))
        return _placed(func, name, args, kwargs)


def _attribute(getter, tensor, *rest):
    field = getattr(getter.__self__, "__name__", "")
    if field == "device":
        return device_of(where(tensor))
    if field in ("is_cuda", "is_cpu"):
        return (where(tensor) == HOST) == (field == "is_cpu")
    return getter(tensor, *rest)


def _converted(tensor, *args, device=None, dtype=None, copy=False, **_):
    target = where(tensor)
    for each in (*args, device):
        if isinstance(each, Tensor):
            target, dtype = where(each), each.dtype
        elif isinstance(each, torch.dtype):
            dtype = each
        elif isinstance(each, str | torch.device) or type(each) is int:
            target = place_of(each)
    moved = move(tensor, target)
    return moved.to(dtype or tensor.dtype, copy=copy and moved is tensor)


def _placed(func, name, args, kwargs):
    """Any other function. Its result goes to the `device` that it names, or else to that of its arguments."""
    asked, device = None, kwargs.get("device")
    if device is not None and (type(device) is int or torch.device(device).type != "meta"):
        asked, kwargs = place_of(device), kwargs | {"device": "cpu"}
    if func in _FROM_DATA or name == "new_tensor":
        own, from_tensor = where(args[0]) if isinstance(args[0], Tensor) else HOST, isinstance(args[-1], Tensor)
        for each in [] if from_tensor else tensors(args[-1]):
            LOG.transfer(where(each), HOST)
        with LOG.set("ambient", HOST), contextlib.nullcontext() if from_tensor else _disable_current_modes():
            made = func(*args, **kwargs)
        return move(made, own if asked is None else asked)
    given = tensors(args, kwargs)
    inner = next((place for place in map(where, given) if place != HOST), HOST)
    if asked is not None and given and asked != inner:
        with _disable_current_modes():
            return tag(func(*args, **kwargs), asked)
    with LOG.set("ambient", inner if asked is None else asked):
        return _recurrent(func, args, kwargs) if name in ("lstm", "gru") and inner != HOST else func(*args, **kwargs)


def _recurrent(func, args, kwargs):
    """One launch, as under cuDNN. It runs in float32, since oneDNN has no bfloat16 LSTM on some CPUs."""
    with LOG.set("quiet", True), torch.autocast("cpu", enabled=False):
        state = args[1].float() if isinstance(args[1], Tensor) else [each.float() for each in args[1]]
        result = func(args[0].float(), state, *args[2:], **kwargs)
    LOG.launches[site()] += 1
    LOG.operations["cudnn_rnn"] += 1
    training = args[6]
    if not training and result[0].requires_grad:
        for each in result:
            each.register_hook(lambda _: LOG.fault("cudnn RNN backward can only be called in training mode"))
    return result
