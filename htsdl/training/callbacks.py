"""Lightning's callbacks as `train` sets them, and the two that keep its history and show its progress."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, Timer, WeightAveraging
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from htsdl.errors import HtsdlError
from htsdl.progress import track
from htsdl.runtime.ranks import rank
from htsdl.training.journal import Journal
from htsdl.training.schedule import History


class Record(pl.Callback):
    """Adds each round between validations to the `history` and the journal, under the name of the `stage`."""

    def __init__(self, stage: str, journal: Journal, history: History) -> None:
        self.stage, self.journal, self.history = stage, journal, history
        self.names: list[str] = []
        self.terms: list[Tensor] = []

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, outputs: Any, *_: Any) -> None:
        self.names = list(outputs["terms"])
        self.terms.append(torch.stack([term.double() for term in outputs["terms"].values()]))

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        history, step, means = self.history, trainer.global_step, {}
        if self.terms:
            own = torch.stack(self.terms).mean(0).to(module.device)
            means = dict(zip(self.names, trainer.strategy.reduce(own).tolist()))
            history.training.append((step, means["train_loss"]))
        if module.validation_means:
            history.validation.append((step, module.validation_means["loss"]))
        history.steps, self.terms = step, []
        means |= {f"validation_{name}": mean for name, mean in module.validation_means.items()}
        self.journal.curve(self.stage, step, means)

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.history)


class Progress(pl.Callback):
    def __init__(self, stage: str) -> None:
        self.stage = stage

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        steps = range(trainer.global_step, trainer.max_steps)
        self.bar = iter(track(steps, f"Training {self.stage}") if rank() == 0 else steps)

    def on_train_batch_start(self, *_: Any) -> None:
        next(self.bar, None)

    def on_train_end(self, *_: Any) -> None:
        del self.bar


class Last(ModelCheckpoint):
    """`last.ckpt`, after each validation."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "last", enable_version_counter=False, save_on_train_epoch_end=False)


class Best(ModelCheckpoint):
    """`best.ckpt`. The initial weights compete too, by their loss in the validation before the first step."""

    def __init__(self, folder: Path, history: History) -> None:
        super().__init__(folder, "best", "val_loss", enable_version_counter=False, save_on_train_epoch_end=False)
        self.history = history

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        self.best_model_path = self.kth_best_model_path = self.format_checkpoint_name({})
        self.best_model_score = self.kth_value = _least(self.history, pl_module.device)
        self.best_k_models = {self.best_model_path: self.kth_value}
        if trainer.global_step == 0:
            trainer.save_checkpoint(self.best_model_path, weights_only=False)


class Patience(EarlyStopping):
    """Early stopping, in which the initial weights compete too."""

    def __init__(self, patience: int, history: History) -> None:
        super().__init__("val_loss", patience=patience, check_on_train_epoch_end=False)
        self.history = history

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.best_score = _least(self.history, pl_module.device)


class TimeLimit(Timer):
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A run that is resumed has its time anew."""


class MovingAverage(WeightAveraging):
    """An exponential average whose decay starts low, so that the random initial weights are soon forgotten."""

    def __init__(self, decay: float, device: torch.device) -> None:
        super().__init__(device, use_buffers=False, multi_avg_fn=self._update)
        self.decay, self.step = decay, 0

    def should_update(self, step_idx: int | None = None, epoch_idx: int | None = None) -> bool:
        self.step = self.step if step_idx is None else step_idx + 1
        return step_idx is not None

    def _update(self, averages: list[Tensor], weights: list[Tensor], count: Tensor) -> None:
        get_ema_multi_avg_fn(min(self.decay, self.step / (self.step + 9)))(averages, weights, count)


def _least(history: History, device: torch.device) -> Tensor:
    return torch.tensor(min(loss for _, loss in history.validation), device=device)


def users(callbacks: Iterable[Any] | Mapping[str, Any], validates: bool) -> list[pl.Callback]:
    """Those of the user's callbacks that apply to one training.

    A fit trains several networks, whose losses cannot be compared, so what watches a loss forgets its best.
    """
    kept = []
    for each in callbacks.values() if isinstance(callbacks, Mapping) else callbacks:
        if not isinstance(each, pl.Callback):
            raise HtsdlError(
                f"trainer.callbacks holds {each!r}, which is no pytorch_lightning.Callback. Give instances, and import "
                "their classes from pytorch_lightning: those of lightning.pytorch do not mix with it."
            )
        if isinstance(each, EarlyStopping | ModelCheckpoint) and each.monitor:
            if each.monitor.startswith("val_") and not validates:
                continue
            if isinstance(each, EarlyStopping):
                each.wait_count, each.best_score = 0, torch.tensor(torch.inf if each.mode == "min" else -torch.inf)
            else:
                each.best_k_models = {}
        kept.append(each)
    return kept
