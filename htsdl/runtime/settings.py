"""What a stage needs to know about the run that it is part of."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, Protocol, runtime_checkable

import torch

from htsdl.errors import HtsdlError
from htsdl.options import check_choice, check_count, check_number
from htsdl.runtime.devices import own_gpu, warn_of_idle_gpu, why_no_gpu

# The user's live objects, which no saved model holds and no copy duplicates.
_LIVE = {"saved": False}


@dataclass
class Trainer:
    """Where the work runs, and for how long a network trains. Lightning's own trainer is built from it on use.

    Args:
        accelerator: `cpu`, `gpu`, or `auto` for a GPU where there is one.
        devices: Processes on this machine; None is one for each GPU. Under torchrun or Slurm, the launcher's count
            holds instead.
        precision: Lightning's, such as `32-true` or `bf16-mixed`, which falls back to float32 on a device without it.
        max_steps: The most optimiser steps of each training in a fit.
        workers: Data-loading processes, for training on a CPU.
        max_time: Ends all the training of one fit: seconds, a `timedelta`, or text such as `90s`, `5m`, `2h` or
            Lightning's `DD:HH:MM:SS`.
        callbacks: Lightning's, in a list or by name. They join every training, and are not saved.
    """

    accelerator: str = "auto"
    devices: int | None = 1
    precision: str = "32-true"
    max_steps: int = 1000
    workers: int = 0
    max_time: float | str | timedelta | Mapping[str, float] | None = None
    callbacks: Sequence[Any] | Mapping[str, Any] = field(default=(), metadata=_LIVE)

    def __post_init__(self) -> None:
        self.max_time = self.seconds
        self.callbacks = self.callbacks or ()
        if isinstance(self.callbacks, str) or not isinstance(self.callbacks, Sequence | Mapping):
            self.callbacks = [self.callbacks]
        self.precision = {"32": "32-true", "bf16": "bf16-mixed"}.get(str(self.precision), self.precision)
        check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu"))
        check_choice("trainer.precision", self.precision, ("32-true", "bf16-mixed"))
        check_count("trainer.devices", self.devices, 1, None)
        check_count("trainer.max_steps", self.max_steps, 1)
        check_count("trainer.workers", self.workers, 0)

    def __deepcopy__(self, memo: dict[int, Any]) -> Trainer:
        return copy(self)

    @property
    def seconds(self) -> float | None:
        """`max_time` as a number."""
        return None if self.max_time is None else _seconds(self.max_time)

    def device(self) -> torch.device:
        """This process's device. A GPU that was asked for and is absent is an error."""
        if self.accelerator == "gpu" and own_gpu() is None:
            raise HtsdlError(f"This trainer needs a CUDA GPU, but {why_no_gpu()}, or use trainer=cpu or ddp_cpu.")
        return self.available_device()

    def available_device(self) -> torch.device:
        """This process's device, or the CPU in place of an absent GPU: a fitted model predicts on any machine."""
        if self.accelerator != "cpu":
            if (gpu := own_gpu()) is not None:
                return gpu
            warn_of_idle_gpu()
        return torch.device("cpu")

    def processes(self) -> int:
        """How many processes work on this machine."""
        if self.device().type == "cpu":
            return self.devices or 1
        visible = torch.cuda.device_count()
        if (self.devices or 0) > visible:
            raise HtsdlError(f"trainer.devices is {self.devices}, but PyTorch sees {visible} GPUs. Ask for no more.")
        return self.devices or visible


def _seconds(time: Any) -> float:
    if isinstance(time, Mapping) and set(time) <= {"weeks", "days", "hours", "minutes", "seconds", "milliseconds"}:
        time = timedelta(**time)
    if isinstance(time, timedelta):
        time = time.total_seconds()
    elif isinstance(time, str):
        if match := re.fullmatch(r"(\d+\.?\d*) *(s|m|min|h|d|)", time.strip()):
            time = float(match[1]) * {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}[match[2]]
        elif re.fullmatch(r"\d+(:\d\d){2,3}", time.strip()):
            time = sum(int(part) * unit for part, unit in zip(reversed(time.split(":")), (1, 60, 3600, 86400)))
        else:
            raise HtsdlError(f"trainer.max_time must be seconds, or like 90s, 5m, 2h or DD:HH:MM:SS, not {time!r}.")
    check_number("trainer.max_time", time, 0)
    return float(time)


@runtime_checkable
class Recording(Protocol):
    """A Lightning logger, known without importing Lightning."""

    log_metrics: Callable[..., None]


@dataclass
class Logger:
    """Where losses and metrics are recorded, beside `log.csv`.

    Args:
        kind: `csv`, `tensorboard` or `wandb`.
        project: The wandb project.
        entity: The wandb user or team.
        group: The wandb group. By default a sweep is one.
        name: The wandb run, or the folder of a TensorBoard run.
        offline: Whether wandb only writes to disk.
        lightning: Lightning loggers of your own.
    """

    kind: str = "csv"
    project: str = "htsdl"
    entity: str | None = None
    group: str | None = None
    name: str | None = None
    offline: bool = False
    lightning: Sequence[Any] = field(default=(), metadata=_LIVE)

    def __post_init__(self) -> None:
        check_choice("logger.kind", self.kind, ("csv", "tensorboard", "wandb"))
        if wrong := [each for each in self.lightning if not isinstance(each, Recording)]:
            raise HtsdlError(f"logger must be a name or Lightning's loggers, not {wrong[0]!r}.")

    def __deepcopy__(self, memo: dict[int, Any]) -> Logger:
        return copy(self)

    @classmethod
    def of(cls, logger: Logger | Recording | list[Recording]) -> Logger:
        """The settings that stand for one or more Lightning loggers, or else `logger` itself."""
        return logger if isinstance(logger, Logger) else cls(lightning=logger if isinstance(logger, list) else [logger])


@dataclass
class Runtime:
    """What a stage needs to know about the run that it is part of.

    Args:
        seed: Seeds every random choice.
        trainer: The device, and the limits of training.
        logger: Where curves go.
        workdir: A folder for checkpoints and logs, apart from the results. Without it nothing is kept.
    """

    seed: int = 0
    trainer: Trainer = field(default_factory=Trainer)
    logger: Logger = field(default_factory=Logger)
    workdir: str | None = None

    def __post_init__(self) -> None:
        self.logger = Logger.of(self.logger)
