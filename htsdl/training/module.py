"""The Lightning module for any network that owns its loss, from which those of `htsdl.lightning` derive."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from htsdl.errors import HtsdlError
from htsdl.runtime.seeds import seeded
from htsdl.training.batches import Shard
from htsdl.training.schedule import Schedule


class NotFinite(HtsdlError):
    """Training has met a NaN or an infinity."""


class TrainingModule(pl.LightningModule):
    """Trains `network` by AdamW as `schedule` says, and logs `train_loss`, `val_loss` and the loss's other terms.

    Dropout depends on `seed` and the step alone, so that a resumed run ends where an unbroken one does.
    """

    def __init__(self, network: nn.Module, schedule: Schedule | None = None, seed: int = 0) -> None:
        super().__init__()
        self.network, self.schedule, self.seed = network, schedule or Schedule(), seed
        self.validation_means: dict[str, float] = {}
        self._names: list[str] = []
        self._totals: list[Tensor] = []
        self._resumed_at: int | None = None

    def loss(self, batch: Any) -> Tensor | dict[str, Tensor]:
        """One loss for each example, or a dict of such tensors in which "loss" is minimised and the rest are logged.

        Args:
            batch: One batch of the data module.
        """
        return self.network.loss(batch)  # type: ignore[operator]

    def configure_optimizers(self) -> Any:
        schedule, groups = self.schedule, dict[float, list[Tensor]]()
        for name, weight in self.named_parameters():
            if weight.requires_grad:
                own = name.removeprefix("network.")
                factor = next((rate for prefix, rate in schedule.rates.items() if own.startswith(prefix)), 1.0)
                groups.setdefault(factor, []).append(weight)
        rates = [{"params": weights, "lr": factor * schedule.learning_rate} for factor, weights in groups.items()]
        # Under mixed precision Lightning refuses to clip for a fused optimizer.
        kernel: dict[str, Any] = {"foreach" if "mixed" in self.trainer.precision else "fused": True}
        return torch.optim.AdamW(rates, weight_decay=schedule.weight_decay, **kernel)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        limit = self.schedule.clip if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def on_fit_start(self) -> None:
        # Lightning leaves each layer in the mode that it finds, and cuDNN refuses an LSTM's backward pass in the other.
        self.train()

    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Any]:
        ranks = self.trainer.world_size
        with seeded(hash((self.seed, self.global_step, batch_idx, self.global_rank))):
            sums, count = self._sums(batch)
        # DDP averages over the ranks, whereas shards add up.
        factor = batch.weight * ranks if isinstance(batch, Shard) else 1 / count
        means = {name: total * factor for name, total in sums.items()}
        terms = {f"train_{name}": mean.detach() for name, mean in means.items()}
        for name, term in terms.items():
            self.log(name, term, prog_bar=name == "train_loss", batch_size=count)
        loss = means["loss"]
        if ranks > 1:
            # DDP waits for a gradient for every weight.
            weights = torch.cat([each.flatten() for each in self.parameters() if each.requires_grad])
            loss = loss.to(self.device) + 0 * weights.sum()
        # A bad loss on one rank spoils the shared gradient, so that all ranks stop together.
        return {"loss": loss * torch.where(loss.isfinite(), 1.0, torch.nan), "terms": terms}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [weight.grad for weight in self.parameters() if weight.grad is not None]
        # In float16 an overflow is routine: the scaler skips that step.
        if self.trainer.precision != "16-mixed" and not nn.utils.get_total_norm(gradients, foreach=True).isfinite():
            self._stop("loss or its gradient", self.global_step + 1)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.global_step == self.trainer.max_steps:
            # Only a trainer that is told to stop validates, and so can keep, its last weights.
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["validation_means"] = self.validation_means

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.validation_means, self._resumed_at = checkpoint.get("validation_means", {}), checkpoint.get("global_step")

    def on_train_epoch_end(self) -> None:
        """Resumed under `max_steps`, Lightning ends the saved epoch again, but has forgotten what that one logged."""
        if self.global_step != self._resumed_at or "val_loss" in self.trainer.callback_metrics:
            return
        means = {f"val_{name}": torch.tensor(mean, device=self.device) for name, mean in self.validation_means.items()}
        self.trainer.callback_metrics.update(means)
        for stopping in self.trainer.early_stopping_callbacks:
            # It is about to count this validation for a second time.
            stopping.wait_count -= stopping.monitor in means and self.trainer.val_check_interval == 1.0

    def on_validation_epoch_start(self) -> None:
        self.validation_means, self._totals = {}, []

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        if isinstance(batch, Shard) and batch.batch is None:
            return
        with evaluating(), seeded(hash((self.seed, -1, batch_idx))):
            sums, count = self._sums(batch)
            totals = torch.stack([total.double() for total in sums.values()])
            counted = not isinstance(batch, Shard) or batch.weight > 0
            self._names = list(sums)
            self._totals.append(nn.functional.pad(totals, (0, 1), value=count) * counted)

    def on_validation_epoch_end(self) -> None:
        if not self._totals:
            return
        totals = torch.stack(self._totals).sum(0).to(self.device)
        # Lightning's own mean over ranks rounds their counts, which uneven shards would show.
        *sums, count = self.trainer.strategy.reduce(totals, reduce_op="sum").tolist()
        self.validation_means = {name: total / count for name, total in zip(self._names, sums)}
        if not abs(self.validation_means["loss"]) < torch.inf:
            self._stop("validation loss", self.global_step)
        for name, mean in self.validation_means.items():
            self.log(f"val_{name}", mean, prog_bar=name == "loss", sync_dist=True)

    def _sums(self, batch: Any) -> tuple[dict[str, Tensor], int]:
        """Each term summed over the examples, and their number."""
        losses = self.loss(batch.batch if isinstance(batch, Shard) else batch)
        terms = losses if isinstance(losses, dict) else {"loss": losses}
        if "loss" not in terms:
            raise HtsdlError(f'The loss has the terms {list(terms)}. Name the one to minimise "loss".')
        # A loss that has been averaged already stands for each of a shard's examples.
        count = batch.size if isinstance(batch, Shard) else terms["loss"].numel()
        return {name: term.sum() if term.ndim else term * count for name, term in terms.items()}, count

    def _stop(self, what: str, step: int) -> NoReturn:
        if self.global_step == 0:
            cause = "No weight had changed yet, so the likely cause is an infinite or enormous value in the data."
        else:
            rate = self.schedule.learning_rate
            cause = f"The likely cause is too high a learning_rate ({rate:g}), or an extreme value in the data."
            if self.trainer.precision != "32-true":
                cause += " Also try trainer.precision=32-true."
        raise NotFinite(f"Training stopped at step {step}: the {what} is NaN or infinite. {cause}")


@contextmanager
def evaluating() -> Iterator[None]:
    """No gradients, yet not Lightning's inference mode, whose tensors would stay in caches that training reads."""
    with torch.inference_mode(False), torch.no_grad():
        yield
