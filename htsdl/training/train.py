"""Training any network that owns its loss. Lightning loads on the first call."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import torch

from htsdl import __version__
from htsdl.errors import HtsdlError
from htsdl.runtime.ranks import on_every_rank
from htsdl.runtime.seeds import seeded
from htsdl.runtime.settings import Runtime
from htsdl.training.batches import Examples
from htsdl.training.fingerprint import Checkpoints, fingerprint
from htsdl.training.journal import open_journal
from htsdl.training.schedule import History, Schedule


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
