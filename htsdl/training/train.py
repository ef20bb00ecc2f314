"""Training any network that owns its loss. Lightning loads on the first call."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import torch

from htsdl import __version__
from htsdl.errors import HtsdlError
from htsdl.runtime.ranks import on_every_rank
from htsdl.runtime.settings import Runtime
from htsdl.training.batches import Examples
from htsdl.training.checkpoints import Checkpoints, fingerprint
from htsdl.training.journal import open_journal


@dataclass(frozen=True)
class Schedule:
    """How AdamW runs, for `steps` steps (`trainer.max_steps` if None or larger).

    `batch_size` counts examples over all ranks together. Training stops after `patience` validations without a new
    best. `rates` multiplies the learning rate of the parameters whose names start with a key. With `average` above
    zero, a moving average of the weights with that decay is what is validated and kept.
    """

    batch_size: int = 64
    learning_rate: float = 1e-3
    weight_decay: float = 0.0
    steps: int | None = None
    validate_every: int = 50
    patience: int = 8
    clip: float = 10.0
    average: float = 0.0
    rates: Mapping[str, float] = field(default_factory=dict)


@dataclass
class History:
    """`steps` were taken, and the weights of `best_step` kept. Each curve holds (step, mean loss) pairs."""

    steps: int = 0
    best_step: int = 0
    training: list[tuple[int, float]] = field(default_factory=list)
    validation: list[tuple[int, float]] = field(default_factory=list)


def train(
    network: torch.nn.Module,
    examples: Examples,
    validation: Examples | None,
    runtime: Runtime,
    schedule: Schedule | None = None,
    name: str = "network",
) -> History:
    """Fit `network` in place, and leave it in evaluation mode with its best weights, which may be its first.

    `network.loss(batch)` returns one loss for each example, `[example]`, or a dict of such tensors in which "loss" is
    minimised and the rest are only logged. Without `validation` the last weights are kept.

    With a `runtime.workdir`, a run resumes from the checkpoint of an earlier one that had the same network, initial
    weights, examples, schedule and seed. Build the network under `seeded` so that its initial weights repeat.
    """
    if not len(examples):
        raise HtsdlError(f"There is nothing to train {name} on. Give it longer series, or a shorter horizon.")
    validation = validation if validation is not None and len(validation) else None
    run = partial(_train, network, examples, validation, runtime, schedule or Schedule(), name)
    return on_every_rank(run, runtime.trainer)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed PyTorch's random numbers, and put the caller's own stream back afterwards."""
    with torch.random.fork_rng([torch.cuda.current_device()] if torch.cuda.is_initialized() else []):
        reseed(seed)
        yield


def reseed(seed: int) -> None:
    """Seed the CPU and this process's GPU alone, which is far quicker than `torch.manual_seed`."""
    torch.default_generator.manual_seed(seed % 2**63)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(seed % 2**63)


def _train(
    network: torch.nn.Module,
    examples: Examples,
    validation: Examples | None,
    runtime: Runtime,
    schedule: Schedule,
    name: str,
) -> History:
    from htsdl.training.lightning import fit
    from htsdl.training.module import TrainingModule

    steps = min(runtime.trainer.max_steps if schedule.steps is None else schedule.steps, runtime.trainer.max_steps)
    network.train().zero_grad()
    checkpoints = None
    if runtime.workdir is not None:
        options = schedule, steps, runtime.seed, runtime.trainer.precision, __version__
        key = fingerprint(network, examples, validation, options)
        checkpoints = Checkpoints(Path(runtime.workdir) / "checkpoints" / f"{name}-{key[:12]}", key)
    device = next(network.parameters()).device
    with open_journal(runtime) as journal, seeded(runtime.seed), torch.enable_grad():
        module = TrainingModule(network, schedule, steps, runtime.seed, name, journal, checkpoints)
        module.resume()
        if not module.finished:
            fit(module, examples, validation, runtime.trainer)
    module.keep_best()
    network.to(device).eval().zero_grad()
    return module.history
