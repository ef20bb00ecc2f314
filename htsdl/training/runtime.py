"""What a stage needs to know about the run that it is part of."""

from dataclasses import dataclass, field

import torch

from htsdl.errors import HtsdlError, choices


@dataclass
class Trainer:
    """Where the work runs, and for how long a network trains. Lightning's own trainer is built from it on use.

    `devices` is the number of processes on this machine; None means one for each GPU. Under torchrun or Slurm, the
    launcher's count holds instead. `workers` are data-loading processes, for training on a CPU.
    """

    accelerator: str = "auto"
    devices: int | None = 1
    precision: str = "32-true"
    max_steps: int = 1000
    workers: int = 0

    def __post_init__(self) -> None:
        self.precision = {"32": "32-true", "bf16": "bf16-mixed"}.get(str(self.precision), self.precision)
        _check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu"))
        _check_choice("trainer.precision", self.precision, ("32-true", "bf16-mixed"))
        check_counts("trainer", devices=self.devices, max_steps=self.max_steps)
        check_counts("trainer", 0, workers=self.workers)

    def device(self) -> torch.device:
        """This process's device."""
        if self.accelerator != "cpu" and torch.cuda.is_available():
            return torch.device("cuda", torch.cuda.current_device())
        if self.accelerator == "gpu":
            cause = (
                "PyTorch sees none: check nvidia-smi and CUDA_VISIBLE_DEVICES"
                if torch.version.cuda
                else f"PyTorch {torch.__version__} was built without CUDA: install a CUDA build"
            )
            raise HtsdlError(f"This trainer needs a CUDA GPU, but {cause}, or use trainer=cpu or trainer=ddp_cpu.")
        return torch.device("cpu")

    def processes(self) -> int:
        """How many processes work on this machine."""
        if self.device().type == "cpu":
            return self.devices or 1
        visible = torch.cuda.device_count()
        if (self.devices or 0) > visible:
            raise HtsdlError(f"trainer.devices is {self.devices}, but PyTorch sees {visible} GPUs. Ask for no more.")
        return self.devices or visible


@dataclass
class Logger:
    """Where losses and metrics are recorded. The other options are for wandb."""

    kind: str = "csv"
    project: str = "htsdl"
    entity: str | None = None
    group: str | None = None
    name: str | None = None
    offline: bool = False

    def __post_init__(self) -> None:
        _check_choice("logger.kind", self.kind, ("csv", "wandb"))


@dataclass
class Runtime:
    """`workdir` is a folder for checkpoints and logs, apart from the results. Without it nothing is kept."""

    seed: int = 0
    trainer: Trainer = field(default_factory=Trainer)
    logger: Logger = field(default_factory=Logger)
    workdir: str | None = None


def check_counts(group: str, least: int = 1, **options: int | None) -> None:
    """Refuse any of a config group's `options` that is below `least`. None stands for a default."""
    for name, value in options.items():
        if value is not None and value < least:
            raise HtsdlError(f"{group}.{name} must be {least} or more, not {value!r}.")


def _check_choice(key: str, value: str, known: tuple[str, ...]) -> None:
    if value not in known:
        raise HtsdlError(f"{key} cannot be {value!r}. {choices(str(value), known)}")
