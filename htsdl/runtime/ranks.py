"""Running one function in every process of a `torch.distributed` group.

The caller is always a rank itself, and the group lasts for the one call. So a sweep's job is never replayed, a script
needs no main guard, and whatever follows the call may run on rank zero alone.
"""

from __future__ import annotations

import io
import itertools
import logging
import os
import socket
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from htsdl.errors import HtsdlError
from htsdl.runtime.devices import launched
from htsdl.runtime.failures import KILLED, first_failure
from htsdl.runtime.settings import Trainer
from htsdl.runtime.threads import limited_threads

Result = TypeVar("Result")

_LOOPBACK = "127.0.0.1"
_calls = itertools.count()
_alone = ContextVar("alone", default=False)


@contextmanager
def alone() -> Iterator[None]:
    """Within this the process works by itself, whatever group it belongs to: the others need not join in."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def in_group() -> bool:
    return not _alone.get() and dist.is_available() and dist.is_initialized()


def world_size() -> int:
    """The size of the current group; one outside any."""
    return dist.get_world_size() if in_group() else 1


def rank() -> int:
    """This process's rank, also between groups under torchrun or Slurm. Only rank zero writes."""
    if in_group():
        return dist.get_rank()
    return placement[0] if (placement := launched()) else 0


def from_rank_zero(value: Result) -> Result:
    """Rank zero's `value`, on every rank of the current group."""
    box = [value]
    if world_size() > 1:
        dist.broadcast_object_list(box)
    return box[0]


def on_every_rank(
    function: Callable[[], Result], trainer: Trainer, others: Callable[[], Result] | None = None
) -> Result:
    """Call `function` in each of the trainer's processes, joined in a group, and return this process's result.

    Under torchrun or Slurm the processes exist already. Otherwise the others are started with a copy of `function`.
    Where `others` is given, all ranks but zero call that instead.
    """
    if _alone.get():
        return function()
    others = others or function
    if in_group():
        return others() if rank() else function()
    if placement := launched():
        own, size, _ = placement
        if (device := trainer.device()).type == "cuda":
            torch.cuda.set_device(device)
        with _group(dist.PrefixStore(f"htsdl/{next(_calls)}", _launcher_store(own, size)), own, size, trainer):
            return others() if own else function()
    return function() if trainer.processes() == 1 else _lead(function, others, trainer)


@cache
def _launcher_store(own: int, size: int) -> dist.Store:
    if "MASTER_ADDR" not in os.environ and "SLURM_PROCID" in os.environ:
        from pytorch_lightning.plugins.environments import SLURMEnvironment

        slurm = SLURMEnvironment(auto_requeue=False)
        os.environ.update(MASTER_ADDR=slurm.main_address, MASTER_PORT=str(slurm.main_port))
    return next(dist.rendezvous("env://", own, size))[0]


def _lead(function: Callable[[], Result], theirs: Callable[[], object], trainer: Trainer) -> Result:
    import cloudpickle
    from joblib.externals.loky import ProcessPoolExecutor

    size, payload = trainer.processes(), io.BytesIO()
    torch.save(theirs, payload, pickle_module=cloudpickle)
    threads = max(1, torch.get_num_threads() // size)
    settings = {"OMP_NUM_THREADS": str(threads)}
    if sys.platform == "linux":
        settings |= {name: os.environ.get(name, "lo") for name in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME")}
    # The system picks the port and the socket stays open, so that parallel jobs cannot collide.
    listener = socket.create_server((_LOOPBACK, 0))
    port = listener.getsockname()[1]
    store = dist.TCPStore(_LOOPBACK, port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach())
    # The idle timeout ends the others if this process is killed.
    pool = ProcessPoolExecutor(size - 1, timeout=5, env=settings | {"NUMBA_NUM_THREADS": str(threads)})
    on_gpu = trainer.device().type == "cuda"
    others = [pool.submit(_follow, payload.getvalue(), port, own, size, trainer, on_gpu) for own in range(1, size)]
    try:
        while not store.check([f"ready/{own}" for own in range(1, size)]):
            _raise_failure(others)
            time.sleep(0.02)
        try:
            with limited_threads(threads), environment(settings), _group(store, 0, size, trainer):
                if dist.get_backend() == "nccl":
                    for other in others:
                        other.add_done_callback(_abort_on_failure)
                result = function()
        except Exception as error:
            # A rank that was killed has left no word, and the broken collective is only the echo of its end.
            wait(others, timeout=2 if isinstance(error, RuntimeError) else 0, return_when="FIRST_EXCEPTION")
            _raise_failure(others, BrokenExecutor)
            raise
        wait(others)
        _raise_failure(others)
        return result
    finally:
        pool.shutdown(kill_workers=True)


def _follow(payload: bytes, port: int, own: int, size: int, trainer: Trainer, on_gpu: bool) -> None:
    logging.disable(logging.WARNING)
    if on_gpu:
        torch.cuda.set_device(own)
    # The payload comes straight from the parent process, never from a file.
    function = torch.load(io.BytesIO(payload), {"cuda:0": str(trainer.device())}, weights_only=False)
    store = dist.TCPStore(_LOOPBACK, port)
    store.set(f"ready/{own}", "")
    with _group(store, own, size, trainer):
        function()


def _raise_failure(others: list[Future[Any]], kind: type[Exception] = Exception) -> None:
    for own, other in enumerate(others, 1):
        if other.done() and isinstance(error := other.exception(), kind):
            if isinstance(error, BrokenExecutor):
                raise HtsdlError(KILLED) from error
            raise error if isinstance(error, HtsdlError) else RuntimeError(f"Rank {own} failed: {error}") from error


def _abort_on_failure(other: Future[Any]) -> None:
    """NCCL, unlike Gloo, does not notice that a peer has gone, and would wait for it until its timeout."""
    if other.exception() is not None:
        _abort()


def _abort() -> None:
    if (group := dist.group.WORLD) is not None and dist.get_backend() == "nccl":
        group.abort()


@contextmanager
def _group(store: dist.Store, own: int, size: int, trainer: Trainer) -> Iterator[None]:
    """If any rank fails, each raises the first one's error, and none waits for another."""
    hook = sys.excepthook
    backend = "nccl" if trainer.device().type == "cuda" else "gloo"
    try:
        dist.init_process_group(backend, store=store, rank=own, world_size=size)
    except dist.DistNetworkError as error:
        raise HtsdlError("The job's first machine has ended or cannot be reached. See its own messages.") from error
    try:
        yield
        dist.barrier()
    except BaseException as error:
        first = first_failure(store, own, error) if isinstance(error, Exception) else error
        # Otherwise NCCL's shutdown waits for collectives that the others will never finish.
        _abort()
        if first is error:
            raise
        raise first from error
    finally:
        sys.excepthook = hook
        if in_group():
            dist.destroy_process_group()


@contextmanager
def environment(settings: dict[str, str]) -> Iterator[None]:
    """Set environment variables, and put back what they held afterwards."""
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
