"""Ranks that fail, and GPUs that are absent, unusable or another rank's."""

import os
import signal
import sys
from concurrent.futures import Future
from unittest import mock

import cloudpickle
import pytest
import torch
import torch.distributed as dist

from htsdl.errors import HtsdlError
from htsdl.runtime import devices, ranks
from htsdl.runtime.failures import first_failure
from htsdl.runtime.ranks import in_group, on_every_rank, rank
from htsdl.runtime.settings import Trainer
from pretend_gpu import pretend_cuda

cloudpickle.register_pickle_by_value(sys.modules[__name__])


def refuse():
    raise HtsdlError("only rank one saw this")


def die():
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize(("failure", "message"), [(refuse, "only rank one"), (die, "was killed")])
def test_another_ranks_failure_reaches_the_caller(failure, message):
    def work():
        if rank() == 1:
            failure()
        dist.all_reduce(torch.ones(1))

    with pytest.raises(HtsdlError, match=message):
        on_every_rank(work, Trainer("cpu", 2))
    assert not in_group()


def test_under_nccl_an_echo_gives_way_to_the_first_error_and_the_group_is_aborted_before_it_is_destroyed(monkeypatch):
    store, calls, failed = dist.HashStore(), [], Future()
    failed.set_exception(first_failure(store, 3, torch.OutOfMemoryError("CUDA out of memory. Tried to allocate")))
    monkeypatch.setattr(dist, "get_backend", lambda: "nccl")
    monkeypatch.setattr(dist.ProcessGroup, "abort", lambda group: calls.append(dist.is_initialized()))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    with pytest.raises(HtsdlError, match="Rank 3 ran out of memory"), ranks._group(store, 0, 1, Trainer("cpu")):
        ranks._abort_on_failure(failed)
        assert dist.get_rank() == 0
        raise ValueError("The communicator was aborted.")
    assert calls == [True, True] and not in_group()


def test_a_fault_on_another_rank_keeps_its_kind_and_traceback():
    store = dist.HashStore()
    try:
        raise KeyError("x")
    except KeyError as error:
        assert first_failure(store, 2, error) is error
    first = first_failure(store, 1, RuntimeError("Connection closed by peer"))
    assert str(first) == "Rank 2 failed: KeyError: 'x'" and "raise KeyError" in first.__notes__[0]


def test_under_torchrun_a_rank_has_its_own_gpu_from_the_start(monkeypatch):
    for name, value in {"RANK": "6", "WORLD_SIZE": "8", "LOCAL_RANK": "2"}.items():
        monkeypatch.setenv(name, value)
    with pretend_cuda():
        assert Trainer().device() == Trainer("gpu").available_device() == torch.device("cuda", 2)


@pytest.fixture
def fresh():
    for cached in (devices._trial, devices._warn):
        cached.cache_clear()
    yield
    devices._trial.cache_clear()


@pytest.mark.parametrize(
    ("build", "count", "message"), [(None, 0, "without CUDA"), ("13.0", 0, "sees none"), ("13.0", 1, "driver 580")]
)
def test_without_a_gpu_auto_takes_the_cpu_and_gpu_says_why(build, count, message, fresh, monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    monkeypatch.setattr(torch.version, "cuda", build)
    assert Trainer().device().type == Trainer().device().type == "cpu"
    assert caplog.text.count(message) == count
    with pytest.raises(HtsdlError, match=f"CUDA GPU.*{message}.*trainer=cpu"):
        Trainer("gpu").device()


def test_a_gpu_that_runs_no_kernel_is_reported(fresh, caplog):
    with pretend_cuda(), mock.patch.object(torch, "ones", side_effect=RuntimeError("no kernel image is available")):
        assert Trainer().device().type == "cpu" and "no kernel image" in caplog.text
        with pytest.raises(HtsdlError, match="no kernel image"):
            Trainer("gpu").device()
