"""What a stage needs to know about the run that it is part of."""

from dataclasses import dataclass, field

import torch

from htsdl.errors import HtsdlError
from htsdl.options import check_choice, check_count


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
        check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu"))
        check_choice("trainer.precision", self.precision, ("32-true", "bf16-mixed"))
        check_count("trainer.devices", self.devices, 1, None)
        check_count("trainer.max_steps", self.max_steps, 1)
        check_count("trainer.workers", self.workers, 0)

    def device(self) -> torch.device:
        """This process's device. A GPU that was asked for and is absent is an error."""
        if self.accelerator == "gpu" and not torch.cuda.is_available():
            cause = (
                "PyTorch sees none: check nvidia-smi and CUDA_VISIBLE_DEVICES"
                if torch.version.cuda
                else f"PyTorch {torch.__version__} was built without CUDA: install a CUDA build"
            )
            raise HtsdlError(f"This trainer needs a CUDA GPU, but {cause}, or use trainer=cpu or trainer=ddp_cpu.")
        return self.available_device()

    def available_device(self) -> torch.device:
        """This process's device, or the CPU in place of an absent GPU: a fitted model predicts on any machine."""
        if self.accelerator != "cpu" and torch.cuda.is_available():
            return torch.device("cuda", torch.cuda.current_device())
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
        check_choice("logger.kind", self.kind, ("csv", "wandb"))


@dataclass
class Runtime:
    """`workdir` is a folder for checkpoints and logs, apart from the results. Without it nothing is kept."""

    seed: int = 0
    trainer: Trainer = field(default_factory=Trainer)
    logger: Logger = field(default_factory=Logger)
    workdir: str | None = None
