"""One training under Lightning's trainer, set to work quietly inside the process group that exists."""

from __future__ import annotations

import logging
import os
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_utilities.core import rank_zero as rank_zero_module
from pytorch_lightning.callbacks import ModelSummary, ProgressBar, WeightAveraging
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch.utils.data import DataLoader

from htsdl.runtime.clock import seconds_left
from htsdl.runtime.disk import write_whole
from htsdl.runtime.ranks import environment, from_rank_zero, rank, world_size
from htsdl.runtime.settings import Runtime
from htsdl.training.batches import Examples, Shard
from htsdl.training.callbacks import Best, Last, MovingAverage, Patience, Progress, Record, TimeLimit, users
from htsdl.training.journal import Journal
from htsdl.training.loaders import loader
from htsdl.training.module import NotFinite, TrainingModule
from htsdl.training.precision import usable_precision
from htsdl.training.schedule import History

log = logging.getLogger(__name__)

_LIGHTNING_LOGGERS = ("pytorch_lightning", "lightning_fabric")


def fit(
    module: TrainingModule,
    examples: Examples,
    validation: Examples | None,
    steps: int,
    name: str,
    runtime: Runtime,
    journal: Journal,
    folder: Path,
) -> History:
    """Train for up to `steps` steps, from the checkpoints in `folder` if any, and leave `module` at its best."""
    settings = runtime.trainer
    schedule, device, validates = module.schedule, settings.device(), validation is not None
    last, kept = folder / "last.ckpt", folder / ("best.ckpt" if validates else "last.ckpt")
    history = _resumed(last, kept)
    if history.steps:
        log.info("Resuming %s at step %d from %s", name, history.steps, folder)
    scores = [loss for _, loss in history.validation]
    if history.steps < steps and (not scores or len(scores) - 1 - scores.index(min(scores)) < schedule.patience):
        callbacks = [Record(name, journal, history), *users(settings.callbacks, validates)]
        if schedule.average and not _holds(callbacks, WeightAveraging):
            callbacks.insert(0, MovingAverage(schedule.average, device))
        if not _holds(callbacks, ProgressBar):
            callbacks.append(Progress(name))
        if (left := from_rank_zero(seconds_left())) is not None:
            callbacks.append(TimeLimit(timedelta(seconds=max(left * schedule.time_share, 1e-3))))
        if validates:
            callbacks += [Patience(schedule.patience, history), Best(folder, history)]
        try:
            with _contained():
                trainer = _trainer(module, steps, [*callbacks, Last(folder)], _loggers(name, journal), runtime)
                data = _loaders(module, examples, validation, trainer, settings.workers)
                trainer.fit(module, *data, ckpt_path=last if history.steps else None, weights_only=True)
        except NotFinite as error:
            raise NotFinite(str(error).replace("Training", f"Training {name}", 1)) from None
    best = _Checkpoints().load_checkpoint(kept)
    module.load_state_dict(best["state_dict"])
    history.best_step = best["global_step"]
    log.info("Trained %s for %d steps; step %d was best", name, history.steps, history.best_step)
    return history


def _trainer(
    module: TrainingModule,
    steps: int,
    callbacks: list[pl.Callback],
    loggers: list[Logger],
    runtime: Runtime,
) -> pl.Trainer:
    device = runtime.trainer.device()
    return pl.Trainer(
        accelerator=device.type,
        devices=1 if device.type == "cpu" else [device.index],
        num_nodes=world_size(),
        strategy=DDPStrategy(broadcast_buffers=False) if world_size() > 1 else "auto",
        plugins=[_CurrentGroup(), _Checkpoints()],
        precision=usable_precision(runtime.trainer.precision, device),  # type: ignore[arg-type]
        max_steps=steps,
        gradient_clip_val=module.schedule.clip,
        val_check_interval=module.schedule.validate_every,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=-1 if _holds(callbacks, Best) else 0,
        callbacks=callbacks,
        logger=loggers,
        log_every_n_steps=10,
        default_root_dir=runtime.workdir,
        enable_progress_bar=_holds(callbacks, ProgressBar),
        enable_model_summary=_holds(callbacks, ModelSummary),
        inference_mode=False,
        use_distributed_sampler=False,
    )


def _loaders(
    module: TrainingModule, examples: Examples, validation: Examples | None, trainer: pl.Trainer, workers: int
) -> tuple[Any, Any]:
    size, place = module.schedule.batch_size, (rank(), world_size())
    # On a GPU the examples are cut on the device itself, where a forked worker cannot go.
    workers = workers if trainer.strategy.root_device.type == "cpu" else 0
    training = loader(examples, size, place, workers, module.seed, trainer.max_steps, lambda: trainer.global_step)
    if validation is None:
        # An empty batch still ends each round, with its record and its checkpoint.
        return training, DataLoader([Shard(None, 0.0)], batch_size=None)  # type: ignore[arg-type]
    return training, loader(validation, 4 * size, place)


def _holds(callbacks: list[pl.Callback], kind: type) -> bool:
    return any(isinstance(each, kind) for each in callbacks)


def _resumed(last: Path, kept: Path) -> History:
    """The history so far, on every rank. It is empty unless both checkpoints can be read."""
    history = History()
    if rank() == 0 and last.exists():
        try:
            _, state = (torch.load(path, map_location="cpu", weights_only=True) for path in (kept, last))
            history = History(**state["callbacks"][Record.__qualname__])
        except Exception:  # A damaged file can fail in the archive reader or anywhere in the unpickler.
            log.warning("A checkpoint in %s is damaged or is not this run's, so training starts afresh.", last.parent)
    return from_rank_zero(history)


class _Checkpoints(TorchCheckpointIO):
    """Only rank zero needs the folder. A kill leaves a whole file, and reading one runs no code from it."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_whole(Path(path).parent, Path(path).name, partial(torch.save, checkpoint))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return from_rank_zero(torch.load(path, map_location="cpu", weights_only=True) if rank() == 0 else {})


def _loggers(name: str, journal: Journal) -> list[Logger]:
    return list(journal.loggers) or [_ToJournal(name, journal)]


class _ToJournal(Logger):
    """Passes what callbacks log on to `log.csv`, which has the losses already as means over each round."""

    name, version = "", ""

    def __init__(self, stage: str, journal: Journal) -> None:
        self.stage, self.journal = stage, journal

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if others := {key: value for key, value in metrics.items() if not key.startswith(("train_", "val_", "epoch"))}:
            self.journal.curve(self.stage, step or 0, others)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The results folder has the config."""


class _CurrentGroup(LightningEnvironment):
    """Shows Lightning each process as a node with one device, whoever started it and however many share a machine."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return rank() if world_size() > 1 else 0

    def teardown(self) -> None:
        """The launcher's variables stay, for the next fit."""


@contextmanager
def _contained() -> Iterator[None]:
    """Keep Lightning's banners, advice, thread settings and signal handling from outlasting or reaching the caller."""
    loggers = [logging.getLogger(name) for name in _LIGHTNING_LOGGERS] + [rank_zero_module.log]
    levels, interrupt = [each.level for each in loggers], signal.getsignal(signal.SIGINT)
    threads = os.environ.get("OMP_NUM_THREADS", str(torch.get_num_threads()))
    with warnings.catch_warnings(), environment({"OMP_NUM_THREADS": threads}):
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        for each in loggers:
            each.setLevel(logging.ERROR)
        try:
            yield
        except SIGTERMException:
            # Lightning would exit with the status of success.
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as stop:
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, interrupt)
            raise KeyboardInterrupt from None
        finally:
            for each, level in zip(loggers, levels):
                each.setLevel(level)
