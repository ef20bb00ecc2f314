"""Which GPU is this process's own, and whether PyTorch can use it."""

import logging
import os
from functools import cache

import torch

log = logging.getLogger(__name__)

# The first NVIDIA driver for each major version of CUDA.
_DRIVERS = {"12": 525, "13": 580}


def launched() -> tuple[int, int, int] | None:
    """The rank, world size and local rank that torchrun or srun gave this process, if it is one of several."""
    for names in (("RANK", "WORLD_SIZE", "LOCAL_RANK"), ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID")):
        if all(name in os.environ for name in names):
            own, size, local = (int(os.environ[name]) for name in names)
            return (own, size, local) if size > 1 else None
    return None


def own_gpu() -> torch.device | None:
    """Under a launcher that of the local rank, and otherwise the current one. None if there is none that works."""
    if not torch.cuda.is_available():
        return None
    device = _chosen()
    return None if _trial(device) else device


def why_no_gpu() -> str:
    """Why `own_gpu` gives none, and the remedy."""
    if not torch.version.cuda and not torch.cuda.is_available():
        return f"PyTorch {torch.__version__} was built without CUDA: install a CUDA build"
    return _unusable() or "PyTorch sees none: check nvidia-smi and CUDA_VISIBLE_DEVICES"


def warn_of_idle_gpu() -> None:
    """Say once that there is a GPU, if there is, which the work will do without."""
    if cause := _unusable():
        _warn(cause)


def _chosen() -> torch.device:
    placement = launched()
    return torch.device("cuda", placement[2] % torch.cuda.device_count() if placement else torch.cuda.current_device())


def _unusable() -> str | None:
    build = f"PyTorch {torch.__version__} for CUDA {torch.version.cuda}"
    if torch.cuda.is_available():
        error = _trial(_chosen())
        return error and f"{build} cannot run on the one that it finds ({error}): free it, or install a build for it"
    # The count comes from the driver's management library, which answers even where CUDA itself cannot start.
    if not torch.version.cuda or not torch.cuda.device_count():
        return None
    driver = _DRIVERS.get(torch.version.cuda.partition(".")[0])
    needed = f"needs NVIDIA driver {driver} or later" if driver else "needs a newer NVIDIA driver"
    return f"{build} finds one and cannot start it. It {needed}: check nvidia-smi, or install a build for your driver"


@cache
def _trial(device: torch.device) -> str | None:
    """What goes wrong with one small kernel: a build may lack code for a card, or another job may hold it."""
    try:
        torch.ones(1, device=device).item()
    except RuntimeError as error:
        return str(error).partition("\n")[0]
    return None


@cache
def _warn(cause: str) -> None:
    log.warning("This runs on the CPU and not on a GPU, since %s. trainer=cpu silences this.", cause)
