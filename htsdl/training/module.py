"""The one Lightning module, which trains any network that owns its loss."""

from __future__ import annotations

import logging
import math
from dataclasses import asdict
from typing import Any, NoReturn

import pytorch_lightning as pl
import torch
import torch.distributed as dist
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.runtime.ranks import rank, world_size
from htsdl.runtime.seeds import reseed
from htsdl.training.batches import Shard
from htsdl.training.fingerprint import Checkpoints
from htsdl.training.journal import Journal
from htsdl.training.schedule import History, Schedule

log = logging.getLogger(__name__)


class TrainingModule(pl.LightningModule):
    """Works in rounds of `schedule.validate_every` steps. Each ends with validation, the log and a checkpoint."""

    def __init__(
        self,
        network: torch.nn.Module,
        schedule: Schedule,
        steps: int,
        seed: int,
        name: str,
        journal: Journal,
        checkpoints: Checkpoints | None,
    ) -> None:
        super().__init__()
        self.network, self.schedule, self.steps, self.seed, self.name = network, schedule, steps, seed, name
        self.journal, self.checkpoints = journal, checkpoints
        self.history = History()
        self.weights: list[Tensor] = [weight for weight in network.parameters() if weight.requires_grad]
        self.averages = [weight.detach().clone() for weight in self.weights] if schedule.average else []
        self.best: dict[str, Tensor] | None = None
        self.optimizer_state: dict[str, Any] | None = None
        self.sums: dict[str, Tensor] = {}
        self.round_start = 0

    @property
    def finished(self) -> bool:
        waited = sum(step > self.history.best_step for step, _ in self.history.validation)
        return self.history.steps >= self.steps or waited >= self.schedule.patience

    def resume(self) -> None:
        if self.checkpoints is None or (state := self.checkpoints.last()) is None:
            return
        self.network.load_state_dict(state["state_dict"])
        self.averages, self.best, self.optimizer_state = state["averages"], state["best"], state["optimizer"]
        self.history = History(**state["history"])
        self.round_start = self.history.steps
        log.info("Resuming %s at step %d from %s", self.name, self.history.steps, self.checkpoints.folder)

    def keep_best(self) -> None:
        if self.best is not None:
            self.network.load_state_dict(self.best)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        schedule = self.schedule
        groups: dict[float, list[Tensor]] = {}
        for name, weight in self.network.named_parameters():
            if weight.requires_grad:
                factor = next((rate for prefix, rate in schedule.rates.items() if name.startswith(prefix)), 1.0)
                groups.setdefault(factor, []).append(weight)
        rates = [{"params": weights, "lr": factor * schedule.learning_rate} for factor, weights in groups.items()]
        self.optimizer = torch.optim.AdamW(rates, weight_decay=schedule.weight_decay, fused=True)
        if self.optimizer_state is not None:
            self.optimizer.load_state_dict(self.optimizer_state)
        self.averages = [average.to(weight.device) for average, weight in zip(self.averages, self.weights)]
        return self.optimizer

    def training_step(self, shard: Shard, index: int) -> Tensor:
        reseed(hash((self.seed, self.history.steps, rank())))
        loss = self._loss(shard, "train")
        if world_size() > 1:
            # DDP averages over ranks, and waits for a gradient for every weight.
            loss = loss * world_size() + 0 * sum(weight.sum() for weight in self.weights)
        # A bad loss on one rank spoils the shared gradient, so that all ranks stop together.
        return loss * torch.where(loss.isfinite(), 1.0, torch.nan)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if not torch.nn.utils.clip_grad_norm_(self.weights, self.schedule.clip, foreach=True).isfinite():
            self._stop_on_nan("loss or its gradient", self.history.steps + 1)

    def on_train_batch_end(self, outputs: Any, shard: Shard, index: int) -> None:
        self.history.steps += 1
        if self.averages:
            # The decay starts low, so that the random initial weights are soon forgotten.
            decay = min(self.schedule.average, self.history.steps / (self.history.steps + 9))
            with torch.no_grad():
                torch._foreach_lerp_(self.averages, self.weights, 1 - decay)
        last = self.history.steps >= self.steps
        if last:
            self.trainer.should_stop = True
        if not self.trainer.enable_validation and (last or self.history.steps % self.schedule.validate_every == 0):
            self._swap_averages()
            self._end_round()

    def on_validation_start(self) -> None:
        self._swap_averages()

    def validation_step(self, shard: Shard, index: int) -> None:
        reseed(hash((self.seed, -1, index)))
        self._loss(shard, "validation")

    def on_validation_end(self) -> None:
        self._end_round()

    def _loss(self, shard: Shard, split: str) -> Tensor:
        losses = self.network.loss(shard.batch)  # type: ignore[operator]
        terms = losses if isinstance(losses, dict) else {"loss": losses}
        terms = {name: term.sum() * shard.weight for name, term in terms.items()}
        for name, term in terms.items():
            self.sums[f"{split}_{name}"] = self.sums.get(f"{split}_{name}", 0) + term.detach().double()
        return terms["loss"]

    @torch.no_grad()
    def _swap_averages(self) -> None:
        for weight, average in zip(self.weights, self.averages):
            held = weight.clone()
            weight.copy_(average)
            average.copy_(held)

    def _end_round(self) -> None:
        """Called with the averaged weights in place."""
        history, means = self.history, self._round_means()
        score = means.get("validation_loss")
        if score is not None and not math.isfinite(score):
            self._stop_on_nan("validation loss", history.steps)
        improved = score is None or all(score < earlier for _, earlier in history.validation)
        if improved:
            history.best_step = history.steps
            self.best = {name: value.detach().cpu().clone() for name, value in self.network.state_dict().items()}
        self._swap_averages()
        if score is not None:
            history.validation.append((history.steps, score))
        if "train_loss" in means:
            history.training.append((history.steps, means["train_loss"]))
        self.journal.curve(self.name, history.steps, means)
        if self.checkpoints is not None:
            if improved:
                self.checkpoints.save("best", {"state_dict": self.best, "step": history.steps})
            state = {"state_dict": self.network.state_dict(), "optimizer": self.optimizer.state_dict()}
            self.checkpoints.save(
                "last", state | {"averages": self.averages, "best": self.best, "history": asdict(history)}
            )
        self.trainer.should_stop = self.finished

    def _round_means(self) -> dict[str, float]:
        totals = torch.stack(list(self.sums.values()))
        if world_size() > 1:
            dist.all_reduce(totals)
        steps = self.history.steps - self.round_start
        means = {
            name: total / (steps if name.startswith("train") else 1) for name, total in zip(self.sums, totals.tolist())
        }
        self.sums, self.round_start = {}, self.history.steps
        return means

    def _stop_on_nan(self, what: str, step: int) -> NoReturn:
        if self.history.steps == 0:
            cause = "No weight had changed yet, so the likely cause is an infinite or enormous value in the data."
        else:
            rate = self.schedule.learning_rate
            cause = f"The likely cause is too high a learning_rate ({rate:g}), or an extreme value in the data."
            if self.trainer.precision != "32-true":
                cause += " Also try trainer.precision=32-true."
        kept = ""
        if self.checkpoints is not None and self.best is not None:
            kept = f" The last good checkpoint is {self.checkpoints.folder / 'last.ckpt'}."
        raise HtsdlError(f"Training {self.name} stopped at step {step}: the {what} is NaN or infinite. {cause}{kept}")
