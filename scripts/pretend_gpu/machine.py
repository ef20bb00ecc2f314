"""The rest of a machine with GPUs: `torch.cuda`, NCCL, DDP and the Triton kernels."""

import contextlib
from unittest import mock

import ot.backend
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from htsdl.runtime import ranks
from htsdl.softdtw import backends
from htsdl.softdtw.kernels import cpu, cuda
from pretend_gpu.functions import Functions
from pretend_gpu.log import ANY, HOST, LOG, site
from pretend_gpu.operations import Operations, cpu_only
from pretend_gpu.places import device_of, for_real, place_of, tag, tensors, where

_real_follow = ranks._follow


@contextlib.contextmanager
def pretend_cuda(strict=False, count=4):
    """Make `count` RTX 3090s appear, and yield the log of their work. With `strict`, a fault raises."""
    LOG.clear()
    LOG.strict, LOG.current = strict, 0
    cpu_only()
    # On its first call POT would make a real CUDA generator.
    ot.backend.get_backend(torch.zeros(1))
    with contextlib.ExitStack() as stack:
        for owner, name, value in (*_cards(count), *_autograd(), *_collectives(), *_kernels()):
            stack.enter_context(mock.patch.object(owner, name, value, create=True))
        with Functions(), Operations():
            yield LOG


def _nothing(*args, **kwargs):
    return None


def _cards(count):
    return [
        (torch.cuda, "is_available", lambda: True),
        (torch.cuda, "device_count", lambda: count),
        (torch.cuda, "current_device", lambda: LOG.current),
        (torch.cuda, "set_device", lambda device: setattr(LOG, "current", place_of(device))),
        (torch.cuda, "get_device_capability", lambda *_: (8, 6)),
        (torch.cuda, "get_device_name", lambda *_: "pretend RTX 3090"),
        (torch.cuda, "is_bf16_supported", lambda *_, **__: True),
        (torch.cuda, "is_current_stream_capturing", lambda: False),
        (torch.cuda, "get_rng_state_all", list),
        (torch.cuda, "Stream", type("Stream", (), {})),
        (torch.cuda, "stream", lambda *_: contextlib.nullcontext()),
        (torch.cuda, "synchronize", _nothing),
        (torch.cuda.device, "__enter__", _nothing),
        (torch.cuda.device, "__exit__", _nothing),
        (torch.backends.cudnn, "is_acceptable", lambda tensor: False),
    ]


def _autograd():
    run, group = torch.autograd._engine_run_backward, torch._C._group_tensors_by_device_and_dtype
    autocast = torch.autocast.__init__

    def backward(*args, **kwargs):
        with LOG.set("ambient", ANY), Functions():
            return run(*args, **kwargs)

    def grouped(lists, *args):
        return {(device_of(where(each[0][0][0])), dtype): each for (_, dtype), each in group(lists, *args).items()}

    return [
        (torch.autocast, "__init__", lambda self, device_type, *args, **kwargs: autocast(self, "cpu", *args, **kwargs)),
        (torch.autograd, "_engine_run_backward", backward),
        (torch._C, "_group_tensors_by_device_and_dtype", grouped),
    ]


def _collectives():
    start, reduce, barrier = dist.init_process_group, dist.all_reduce, dist.barrier
    wrap = DistributedDataParallel.__init__

    def all_reduce(tensor, *args, **kwargs):
        if where(tensor) not in (LOG.current, ANY):
            LOG.fault(f"NCCL: all_reduce of a tensor on {device_of(where(tensor))} by the rank of cuda:{LOG.current}")
        LOG.collectives[site()] += 1
        with for_real():
            return reduce(tensor, *args, **kwargs)

    def wrapped(self, module, device_ids=None, **options):
        if (places := {where(each) for each in module.parameters()}) != set(device_ids or [HOST]):
            LOG.fault(f"DDP: parameters on {places}, device_ids={device_ids}")
        with torch._C.DisableTorchFunction():
            wrap(self, module, **options)

    return [
        (dist, "init_process_group", lambda backend, **options: start("gloo", **options)),
        (dist, "all_reduce", all_reduce),
        (dist, "barrier", for_real()(lambda *args, **kwargs: barrier())),
        (dist, "broadcast_object_list", for_real()(dist.broadcast_object_list)),
        (DistributedDataParallel, "__init__", wrapped),
        (ranks, "_follow", _follow),
    ]


def _follow(*args):
    """Another rank pretends too. Its log is lost with it, so its faults raise."""
    with pretend_cuda(strict=True):
        _real_follow(*args)


def _kernels():
    return [
        (backends, "backend_for", lambda device: cpu.sweep if device.type == "cpu" else _sweep),
        *((cuda, name, _Kernel()) for name in ("advance_wave", "retreat_wave", "add_tile_slopes")),
    ]


class _Kernel:
    def __getitem__(self, grid):
        def launch(*args, **options):
            if any(where(each) == HOST for each in tensors(args)):
                LOG.fault("Triton: pointer argument cannot be accessed (cpu tensor?)")
            if not 0 < grid[0] < 2**31:
                LOG.fault(f"Triton: grid {grid}")
            LOG.launches[site()] += 1
            LOG.operations[f"triton_tile_{options['TILE']}"] += 1
            LOG.triton += 1

        return launch


def _sweep(points, windows, gamma, band, differentiate):
    """Plan and count the real launches, and take the numbers from the Numba kernel."""
    _, planned = cuda.sweep(points, windows, gamma, band, differentiate)
    place = where(points)
    with for_real():
        values, slopes = cpu.sweep(points.detach(), windows, gamma, band, differentiate)
        if differentiate and slopes.shape != planned.shape:
            LOG.fault(f"Triton: slopes of {list(planned.shape)}, where the CPU's are {list(slopes.shape)}")
        return tag(values.clone(), place), tag(slopes.clone(), place) if differentiate else planned
