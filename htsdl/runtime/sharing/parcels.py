"""Objects between ranks. Under Gloo, large arrays travel beside the pickle, straight from and into their own memory."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

_LEAST_BYTES = 2**18
_PLAIN = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)


def send(value: object, to: int) -> None:
    body, arrays = _packed(value)
    dist.send_object_list([body, list(map(len, arrays))], to)
    for each in arrays:
        dist.send(each, to)


def received(source: int) -> Any:
    dist.recv_object_list(box := [None, None], source)
    return _unpacked(box, lambda each: dist.recv(each, source))


def broadcast(value: object, source: int) -> Any:
    """The `value` of the rank `source`, which keeps its own."""
    if dist.get_rank() != source:
        dist.broadcast_object_list(box := [None, None], source)
        return _unpacked(box, lambda each: dist.broadcast(each, source))
    body, arrays = _packed(value)
    dist.broadcast_object_list([body, list(map(len, arrays))], source)
    for each in arrays:
        dist.broadcast(each, source)
    return value


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        plain = type(value) is Tensor and value.is_cpu and value.layout == torch.strided and value.dtype in _PLAIN
        if plain and value.is_contiguous() and not value.requires_grad:
            return _tensor, (value.numpy(),)
        return super().reducer_override(value)


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values)


def _packed(value: object) -> tuple[bytes, list[Tensor]]:
    """NCCL sends only what is on a GPU, so there all goes into the pickle."""
    arrays, direct = [], dist.get_backend() == "gloo"

    def stays(buffer: pickle.PickleBuffer) -> bool:
        if not direct or (raw := buffer.raw()).readonly or raw.nbytes < _LEAST_BYTES:
            return True
        arrays.append(torch.from_numpy(np.frombuffer(raw, np.uint8)))
        return False

    _Pickler(body := io.BytesIO(), protocol=5, buffer_callback=stays).dump(value)
    return body.getvalue(), arrays


def _unpacked(box: list[Any], fill: Callable[[Tensor], object]) -> Any:
    body, sizes = box
    buffers = [np.empty(size, np.uint8) for size in sizes]
    for each in buffers:
        fill(torch.from_numpy(each))
    return pickle.loads(body, buffers=buffers)
