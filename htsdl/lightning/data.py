"""A panel as a Lightning data module."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, DistributedSampler

from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.forecasting.neural.forecaster import NeuralForecaster
from htsdl.options import check_count
from htsdl.pipeline.chain import Origins
from htsdl.pipeline.end_to_end import split_origins
from htsdl.training.batches import Examples
from htsdl.training.loaders import loader
from htsdl.training.schedule import Schedule


@dataclass(frozen=True)
class Splits:
    """What a module learns from, what it is judged on, and the one batch that it predicts: the panel's end."""

    training: Examples
    validation: Examples | None
    latest: Any


@runtime_checkable
class Reader(Protocol):
    """A module that says how it cuts a panel into examples."""

    schedule: Schedule
    seed: int

    def splits(self, data: PanelDataModule) -> Splits: ...


class PanelDataModule(pl.LightningDataModule):
    """Batches of a panel, cut as the module in training takes them.

    Batches depend on the module's seed and the step alone. Each loader's `dataset` suits any other `DataLoader` too.
    Outside a trainer the module is the latest one made by `from_data`. With none, a batch is a few `Origins`.

    Args:
        panel: The series and their hierarchy.
        horizon: Steps to forecast.
        validation: The last dates, which are held out. None is the module's own number.
        batch_size: Examples in a step, over all devices together. None is the module's own.
        steps_per_epoch: Shuffled batches in an epoch.
        workers: Data-loading processes.
    """

    def __init__(
        self,
        panel: Panel,
        horizon: int,
        validation: int | None = None,
        batch_size: int | None = None,
        steps_per_epoch: int = 50,
        workers: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(panel, Panel):
            raise HtsdlError(f"Expected a Panel but got a {type(panel).__name__}. Make one with htsdl.read(...).")
        check_count("horizon", horizon, 1)
        check_count("validation", validation, 0, None)
        check_count("batch_size", batch_size, 1, None)
        check_count("steps_per_epoch", steps_per_epoch, 1)
        check_count("workers", workers, 0)
        if validation is not None and validation > panel.length - 3:
            raise HtsdlError(f"validation is {validation}, but the data has only {panel.length} dates. Lower it.")
        panel.check_horizon(horizon)
        self.panel, self.horizon, self.validation = panel.to("cpu"), int(horizon), validation
        self.batch_size, self.steps_per_epoch, self.workers = batch_size, steps_per_epoch, workers
        self.module: Reader | None = None
        self._splits: Splits | None = None

    def serve(self, module: Reader | None) -> None:
        """Cut the batches for `module` from now on."""
        self.module, self._splits = module, None

    def setup(self, stage: str | None = None) -> None:
        if self.trainer is not None:
            module = self.trainer.lightning_module
            self.serve(module if isinstance(module, Reader) else None)

    @property
    def splits(self) -> Splits:
        if self._splits is None:
            # Lightning may ask in its inference mode, whose tensors could not be trained on later.
            with torch.inference_mode(False), torch.no_grad():
                self._splits = self._origins() if self.module is None else self.module.splits(self)
        return self._splits

    def train_dataloader(self) -> DataLoader[Any]:
        if not len(examples := self.splits.training):
            raise HtsdlError("There is nothing to train on. Give longer series, or a shorter horizon or validation.")
        seed = 0 if self.module is None else self.module.seed
        return loader(examples, self._size, self._place, self.workers, seed, self.steps_per_epoch, self._batches_done)

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        examples = self.splits.validation
        return loader(examples, 4 * self._size, self._place) if examples is not None and len(examples) else []

    def predict_dataloader(self) -> DataLoader[Any]:
        """One batch, which every rank gets whole."""
        only: Any = [self.splits.latest]
        return DataLoader(only, sampler=DistributedSampler(only, 1, 0, shuffle=False), collate_fn=_first)

    def __getstate__(self) -> dict[str, Any]:
        # A process that is spawned cuts its own.
        return vars(self) | {"_splits": None}

    def _origins(self) -> Splits:
        held_out = NeuralForecaster(validation=self.validation).held_out(self.panel.length, self.horizon)
        return origin_splits(self.panel, self.horizon, held_out, self.horizon)

    @property
    def _place(self) -> tuple[int, int]:
        return (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)

    @property
    def _size(self) -> int:
        # Every device gets an example.
        return max(self.batch_size or (2 if self.module is None else self.module.schedule.batch_size), self._place[1])

    def _batches_done(self) -> int:
        return 0 if self.trainer is None else self.trainer.global_step * self.trainer.accumulate_grad_batches


def origin_splits(panel: Panel, horizon: int, held_out: int, context: int) -> Splits:
    training, validation = split_origins(panel.length, horizon, held_out, context)
    latest = Origins(panel, torch.tensor([panel.length]))
    return Splits(Origins(panel, training), None if validation is None else Origins(panel, validation), latest)


def _first(batch: list[Any]) -> Any:
    return batch[0]
