"""What a stage needs to know about the run that it is part of."""

from dataclasses import dataclass, field

import torch

from htsdl.errors import HtsdlError


@dataclass
class Trainer:
    """Where the work runs, and for how long a network trains. Lightning's own trainer is built from it on use."""

    accelerator: str = "auto"
    devices: int = 1
    precision: str = "32-true"
    max_steps: int = 1000

    def device(self) -> torch.device:
        if self.accelerator == "gpu" and not torch.cuda.is_available():
            raise HtsdlError("trainer=gpu needs a CUDA device, and PyTorch sees none. Use trainer=cpu.")
        return torch.device("cuda" if self.accelerator != "cpu" and torch.cuda.is_available() else "cpu")


@dataclass
class Logger:
    """Where losses and metrics are recorded."""

    kind: str = "csv"


@dataclass
class Runtime:
    """`workdir` is a folder for checkpoints and logs, apart from the results. Without it nothing is kept."""

    seed: int = 0
    trainer: Trainer = field(default_factory=Trainer)
    logger: Logger = field(default_factory=Logger)
    workdir: str | None = None
