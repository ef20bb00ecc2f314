"""What the three modules share: checkpoints that hold their stages, and the way back to a pipeline."""

from __future__ import annotations

import io
import json
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import nn

from htsdl.data.panel import Panel
from htsdl.errors import HtsdlError
from htsdl.lightning.data import PanelDataModule, Splits
from htsdl.pipeline.pipeline import Pipeline
from htsdl.runtime.ranks import alone
from htsdl.runtime.seeds import seeded
from htsdl.runtime.settings import Runtime
from htsdl.saving.codec import Encoder, decode
from htsdl.saving.store import FORMAT, MIGRATIONS
from htsdl.training.module import TrainingModule, evaluating
from htsdl.training.schedule import Schedule


class StageModule(TrainingModule):
    """Trains a `network` that belongs to `stages`, a pipeline's parts by name. Make one with `from_data`.

    A checkpoint holds the stages as a saved model does, as JSON and plain arrays, and none of the data.

    Args:
        stages: The pipeline's parts, by name.
        network: What is trained. None builds it from `stages`.
        schedule: The optimiser's settings, as a `Schedule` or a mapping of its fields.
        seed: Seeds every random choice.
    """

    kind: ClassVar[str]

    def __init__(
        self,
        stages: Mapping[str, Any],
        network: nn.Module | None = None,
        schedule: Schedule | Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        stages = _unpacked(stages, self.kind) if "kind" in stages else dict(stages)
        if network is None:
            with seeded(seed):
                network = self.build(stages)
        super().__init__(network.train(), Schedule(**schedule) if isinstance(schedule, Mapping) else schedule, seed)
        self.stages = stages
        self._packed: dict[str, Any] | None = None

    def build(self, stages: Mapping[str, Any]) -> nn.Module:
        """The network as the `stages` stand."""
        raise NotImplementedError

    def splits(self, data: PanelDataModule) -> Splits:
        raise NotImplementedError

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Any:
        with evaluating(), seeded(0):
            return self(batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        self._packed = self._packed or _packed(self.stages, self.kind)
        schedule = asdict(self.schedule)
        own = {"stages": self._packed, "network": None, "schedule": schedule, "seed": self.seed}
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {**checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}), **own}

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **options: Any) -> Self:
        """Lightning's, except that no code from the file is run, wherever it comes from.

        Args:
            checkpoint_path: A file that Lightning saved.
            *args: Lightning's other arguments, such as `map_location`.
            **options: Its keywords.
        """
        try:
            return super().load_from_checkpoint(checkpoint_path, *args, **{"weights_only": True, **options})
        except (pickle.UnpicklingError, EOFError, KeyError, TypeError, RuntimeError) as error:
            reason = str(error).partition("\n")[0].partition(". ")[0]
            raise HtsdlError(
                f"{checkpoint_path} is damaged, holds code, or is no checkpoint of a {cls.__name__} ({reason}). "
                "Name one that a trainer wrote for this module."
            ) from error

    @classmethod
    def _made(cls, data: PanelDataModule, stages: Mapping[str, Any], **options: Any) -> Self:
        module = cls(stages=stages, **options)
        data.serve(module)
        return module

    def _check_horizon(self, horizon: int) -> None:
        if horizon != (trained := self.stages["forecaster"].layout.horizon):
            raise HtsdlError(f"The module was made for a horizon of {trained}, not {horizon}. Use that horizon.")


@contextmanager
def preparing(data: PanelDataModule, seed: int) -> Iterator[Runtime]:
    """The runtime in which `from_data` starts its stages, alike on every rank and without waiting for any."""
    if not isinstance(data, PanelDataModule):
        raise HtsdlError(f"from_data takes a PanelDataModule(panel, horizon), not a {type(data).__name__}.")
    runtime = Runtime(seed)
    runtime.trainer.accelerator = "cpu"
    with alone():
        yield runtime


def pipeline_of(
    panel: Panel, horizon: int, trained: Mapping[str, Any], fits: Mapping[str, Any], options: Any
) -> Pipeline:
    """A pipeline with the `trained` stages, in which each of `fits` stands in for that stage's `fit`."""
    if clash := sorted(options.keys() & {*trained, "temporal", "end_to_end", "horizon"}):
        raise HtsdlError(f"to_pipeline cannot take {clash[0]}: the module settles that. Leave it out.")
    model = Pipeline(horizon, **trained, **options)
    stages = {name: getattr(model, name) for name in fits}
    for name, fit in fits.items():
        setattr(model, name, _Trained(stages[name], fit))
    with alone():
        model.fit(panel)
    for name, stage in stages.items():
        setattr(model, name, stage)
    return model


class _Trained:
    """A stage that has learned already. `instead(stage, ...)` gives what its `fit` would."""

    def __init__(self, stage: Any, instead: Any) -> None:
        self.stage, self.instead = stage, instead

    def fit(self, *given: Any) -> Any:
        return self.instead(self.stage, *given)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.stage, name)


def assign(clusterer: Any, panel: Panel, runtime: Runtime) -> Any:
    return clusterer.assign(panel)


def _packed(stages: Mapping[str, Any], kind: str) -> dict[str, Any]:
    encode, file = Encoder(), io.BytesIO()
    try:
        body = json.dumps(encode(stages, "module"))
    except HtsdlError as error:
        # Such a stage can still be trained and resumed.
        return {"kind": kind, "refusal": str(error)}
    np.savez(file, **encode.arrays)  # type: ignore[arg-type]
    arrays = torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)
    return {"kind": kind, "format": FORMAT, "json": body, "arrays": arrays}


def _unpacked(packed: Mapping[str, Any], kind: str) -> dict[str, Any]:
    if packed["kind"] != kind:
        raise HtsdlError(f"This is a checkpoint of a {packed['kind']}, not a {kind}. Load it with that class.")
    if "refusal" in packed:
        raise HtsdlError(f"This checkpoint lacks its stages, so it serves only to resume. {packed['refusal']}")
    if packed["format"] > FORMAT:
        raise HtsdlError("This checkpoint is from a newer htsdl. Upgrade to load it.")
    with np.load(io.BytesIO(packed["arrays"].cpu().numpy().tobytes()), allow_pickle=False) as file:
        body, arrays = json.loads(packed["json"]), dict(file)
    for older in range(packed["format"], FORMAT):
        body = MIGRATIONS[older](body, arrays)
    return decode(body, arrays)
