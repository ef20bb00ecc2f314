"""Lightning's trainer and data module, set to work quietly inside the process group that exists."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_utilities.core import rank_zero as rank_zero_module
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch.utils.data import DataLoader

from htsdl.progress import track
from htsdl.runtime.ranks import environment, rank, world_size
from htsdl.runtime.settings import Trainer
from htsdl.training.batches import Batches, Examples, Shard
from htsdl.training.module import TrainingModule
from htsdl.training.precision import usable_precision

log = logging.getLogger(__name__)

_LIGHTNING_LOGGERS = ("pytorch_lightning", "lightning_fabric")


def fit(module: TrainingModule, examples: Examples, validation: Examples | None, trainer: Trainer) -> None:
    device = trainer.device()
    # On a GPU the examples are cut on the device itself, where a forked worker cannot go.
    data = _DataModule(module, examples, validation, trainer.workers if device.type == "cpu" else 0)
    with _contained():
        pl.Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index],
            num_nodes=world_size(),
            strategy=DDPStrategy(broadcast_buffers=False) if world_size() > 1 else "auto",
            plugins=[_CurrentGroup()],
            precision=usable_precision(trainer.precision, device),  # type: ignore[arg-type]
            max_epochs=1,
            val_check_interval=module.schedule.validate_every,
            check_val_every_n_epoch=None,
            limit_val_batches=0 if validation is None else None,
            num_sanity_val_steps=0 if module.history.validation else -1,
            callbacks=[_Progress()],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            inference_mode=False,
            use_distributed_sampler=False,
        ).fit(module, datamodule=data)
    log.info("Trained %s for %d steps; step %d was best", module.name, module.history.steps, module.history.best_step)


class _DataModule(pl.LightningDataModule):
    def __init__(self, module: TrainingModule, examples: Examples, validation: Examples | None, workers: int) -> None:
        super().__init__()
        size, place = module.schedule.batch_size, (rank(), world_size())
        self.training = Batches(examples, size, *place, module.seed)
        self.validation = None if validation is None else Batches(validation, 4 * size, *place)
        self.steps, self.workers = range(module.history.steps, module.steps), workers

    def train_dataloader(self) -> DataLoader[Shard]:
        # Inside a joblib worker the default start method is one that a DataLoader cannot use.
        method = "fork" if "fork" in multiprocessing.get_all_start_methods() else "spawn"
        return DataLoader(
            self.training,
            batch_size=None,
            sampler=self.steps,
            collate_fn=_unchanged,
            num_workers=self.workers,
            multiprocessing_context=method if self.workers else None,
        )

    def val_dataloader(self) -> DataLoader[Shard] | list[Shard]:
        return [] if self.validation is None else DataLoader(self.validation, batch_size=None, collate_fn=_unchanged)


def _unchanged(shard: Any) -> Any:
    return shard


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


class _Progress(pl.Callback):
    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        steps = range(module.history.steps, module.steps)
        self.bar = iter(track(steps, f"Training {module.name}") if rank() == 0 else steps)

    def on_train_batch_start(self, *_: Any) -> None:
        next(self.bar, None)

    def on_train_end(self, *_: Any) -> None:
        del self.bar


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
