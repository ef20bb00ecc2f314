"""Training any network that owns its loss. Lightning loads on the first call."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory
from typing import Any

import torch

from htsdl import __version__
from htsdl.errors import HtsdlError
from htsdl.runtime.clock import time_limit
from htsdl.runtime.ranks import on_every_rank
from htsdl.runtime.seeds import seeded
from htsdl.runtime.settings import Runtime
from htsdl.training.batches import Examples
from htsdl.training.fingerprint import fingerprint
from htsdl.training.journal import open_journal
from htsdl.training.schedule import History, Schedule


def train(
    network: torch.nn.Module,
    examples: Examples,
    validation: Examples | None,
    runtime: Runtime,
    schedule: Schedule | None = None,
    name: str = "network",
    module: str | None = None,
    stages: Mapping[str, Any] | None = None,
) -> History:
    """Fit `network` in place, and leave it in evaluation mode with its best weights, which may be its first.

    `network.loss(batch)` returns one loss for each example, `[example]`, or a dict of such tensors in which "loss" is
    minimised and the rest are only logged. Without `validation` the last weights are kept.

    With a `runtime.workdir`, a run resumes from the checkpoint of an earlier one that had the same network, initial
    weights, examples, schedule and seed. Build the network under `seeded` so that its initial weights repeat.

    htsdl's own stages name the `module` of `htsdl.lightning` that trains them, and give it the `stages` that the
    network belongs to. It is looked up by name, since it knows the whole pipeline and they must not.

    Args:
        network: Any module with a method `loss(batch)`.
        examples: A tensor, a `TensorDataset`, or anything else that builds a batch from a tensor of positions.
        validation: Examples on which to stop early.
        runtime: The run's seed, device, logger and working folder.
        schedule: The optimiser's settings.
        name: Names the curves and the checkpoints' folder.
        module: For htsdl's own stages, the name of their Lightning module.
        stages: For those, the pipeline's parts by name.

    Returns:
        The `steps` taken, the `best_step`, and the `training` and `validation` curves as pairs of step and loss.
    """
    if not len(examples):
        raise HtsdlError(f"There is nothing to train {name} on. Give it longer series, or a shorter horizon.")
    validation = validation if validation is not None and len(validation) else None
    run = partial(_train, network, examples, validation, runtime, schedule or Schedule(), name, module, stages)
    return on_every_rank(run, runtime.trainer)


def _train(
    network: torch.nn.Module,
    examples: Examples,
    validation: Examples | None,
    runtime: Runtime,
    schedule: Schedule,
    name: str,
    module: str | None,
    stages: Mapping[str, Any] | None,
) -> History:
    from htsdl.training.lightning import fit
    from htsdl.training.module import NotFinite, TrainingModule

    steps = min(runtime.trainer.max_steps if schedule.steps is None else schedule.steps, runtime.trainer.max_steps)
    network.train().zero_grad()
    device = next(network.parameters()).device
    kind = TrainingModule if module is None else partial(resolve_name(f"htsdl.lightning:{module}"), stages=stages)
    with (
        open_journal(runtime) as journal,
        time_limit(runtime.trainer),
        TemporaryDirectory() as scratch,
        seeded(runtime.seed),
        torch.enable_grad(),
    ):
        folder = Path(scratch)
        if runtime.workdir is not None:
            options = schedule, steps, runtime.seed, runtime.trainer.precision, __version__
            key = fingerprint(network, examples, validation, options)
            folder = Path(runtime.workdir) / "checkpoints" / f"{name}-{key[:16]}"
        trained = kind(network=network, schedule=schedule, seed=runtime.seed)
        try:
            history = fit(trained, examples, validation, steps, name, runtime, journal, folder)
        except NotFinite as error:
            if runtime.workdir is None or not (folder / "last.ckpt").exists():
                raise
            raise NotFinite(f"{error} The last good checkpoint is {folder / 'last.ckpt'}.") from None
    network.to(device).eval().zero_grad()
    return history
